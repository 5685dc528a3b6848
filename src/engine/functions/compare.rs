//! A comparison of doubles that the compiler can vectorise. DataFusion's takes several times as long, which shows
//! where many rules share one scan.

use arrow::array::{Array, BooleanArray, Float64Array};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Between, BinaryExpr, Expr, ExprSchemable, Operator, cast};

use super::Own;
use crate::error::Result;

/// Where `left` is less than `right`. NaN is above every number, and the two zeros are equal.
pub(super) fn below(left: &Float64Array, right: &Float64Array) -> BooleanArray {
    let is_below = |(a, b): (&f64, &f64)| (a < b) | (b.is_nan() & !a.is_nan());
    let ((lefts, left_rest), (rights, right_rest)) = (left.values().as_chunks::<8>(), right.values().as_chunks::<8>());
    let byte = |a: &[f64], b: &[f64]| a.iter().zip(b).rev().fold(0, |bits, pair| bits << 1 | u8::from(is_below(pair)));
    let mut bytes = Vec::with_capacity(lefts.len() + 1);
    bytes.extend(lefts.iter().zip(rights).map(|(a, b)| byte(a, b)));
    bytes.push(byte(left_rest, right_rest));
    BooleanArray::new(
        BooleanBuffer::new(Buffer::from(bytes), 0, left.len()),
        NullBuffer::union(left.nulls(), right.nulls()),
    )
}

/// The same condition, with [`below`] wherever it compares a double with a double or an integer.
pub(crate) fn with_quick_comparisons(condition: Expr, schema: &DFSchema) -> Result<Expr> {
    let less = |a: &Expr, b: &Expr| {
        let types = [a.get_type(schema).ok()?, b.get_type(schema).ok()?];
        let suits =
            types.contains(&DataType::Float64) && types.iter().all(|of| *of == DataType::Float64 || of.is_integer());
        suits.then(|| Own::Below.call([a, b].map(|side| cast(side.clone(), DataType::Float64)).into()))
    };
    let quick = |part: &Expr| match part {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Lt => less(left, right),
            Operator::Gt => less(right, left),
            Operator::GtEq => Some(!less(left, right)?),
            Operator::LtEq => Some(!less(right, left)?),
            _ => None,
        },
        Expr::Between(Between { expr, negated, low, high }) => {
            let outside = less(expr, low)?.or(less(high, expr)?);
            Some(if *negated { outside } else { !outside })
        }
        _ => None,
    };
    Ok(condition.transform_up(|part| Ok(quick(&part).map_or(Transformed::no(part), Transformed::yes)))?.data)
}
