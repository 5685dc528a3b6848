//! Turns the comparisons of a condition, and the logic between them, into one call. DataFusion takes several times as
//! long over them, which shows where many rules share one scan.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use super::InternalFunction;
use super::branches::{cannot_fail, lazy};
use super::compare::{Comparison, Operand, Representation, short_key};
use super::condition::Condition;
use super::in_lists::separate_lists;
use super::nesting::is_deeply_nested;
use crate::error::Result;
use crate::exec::expr::{only_if, varies};

/// An expression that is true in the rows where both `scope` and `condition` are. In the others it is false or null,
/// and outside the scope it cannot fail.
pub(crate) fn quick_flag(scope: Option<Expr>, condition: Expr, schema: &DFSchemaRef) -> Result<Expr> {
    let simplifier = ExprSimplifier::new(SimplifyContext::builder().with_schema(schema.clone()).build());
    // What cannot be simplified here is left for the plan to compute, or to complain of.
    let simple = |part: Expr| {
        let simplified = |part| {
            let guarded = lazy(simplifier.coerce(part, schema)?, schema)?.data;
            simplifier.simplify(separate_lists(guarded)?.data)
        };
        if varies(&part) || is_deeply_nested(&part) {
            part
        } else {
            simplified(part.clone()).unwrap_or(part)
        }
    };
    let flag = match (scope.map(simple), simple(condition)) {
        (None, condition) => condition,
        (Some(scope), condition) if cannot_fail(&condition, schema) => scope.and(condition),
        (Some(scope), condition) => only_if(scope, condition),
    };
    let fuse = |part: Expr| {
        let mut builder = ConditionBuilder {
            schema,
            arguments: Vec::new(),
        };
        Ok(match builder.fuse(&part) {
            Some(fused) if !builder.arguments.is_empty() => {
                Transformed::yes(InternalFunction::Holds(fused).call(builder.arguments))
            }
            _ => Transformed::no(part),
        })
    };
    Ok(flag.transform_down(fuse)?.data)
}

struct ConditionBuilder<'a> {
    schema: &'a DFSchema,
    arguments: Vec<Expr>,
}

impl ConditionBuilder<'_> {
    /// Gives nothing, and adds no argument, if there is no comparison to speed up.
    fn fuse(&mut self, expression: &Expr) -> Option<Condition> {
        let BinaryExpr { left, op, right } = match expression {
            Expr::Not(inner) => return Some(Condition::Not(self.fuse(inner)?.into())),
            Expr::BinaryExpr(binary) => binary,
            _ => return None,
        };
        let (sides, equal, negated) = match op {
            Operator::Lt => ([left, right], false, false),
            Operator::GtEq => ([left, right], false, true),
            Operator::Gt => ([right, left], false, false),
            Operator::LtEq => ([right, left], false, true),
            Operator::Eq => ([left, right], true, false),
            Operator::NotEq => ([left, right], true, true),
            Operator::And | Operator::Or if cannot_fail(right, self.schema) => {
                let fused = [self.fuse(left), self.fuse(right)];
                if fused.iter().all(Option::is_none) {
                    return None;
                }
                let [first, second] = fused;
                let sides = [(first, left), (second, right)]
                    .map(|(fused, side)| fused.unwrap_or_else(|| Condition::Argument(self.argument(side))));
                return Some(match op {
                    Operator::And => Condition::And(sides.into()),
                    _ => Condition::Or(sides.into()),
                });
            }
            _ => return None,
        };
        let shared = left
            .get_type(self.schema)
            .ok()
            .filter(|of| right.get_type(self.schema).is_ok_and(|other| other == *of))?;
        if shared == DataType::Utf8 && equal {
            // The keys of a column are computed once, however many rules ask for them.
            let key = |side: &Expr| short_key(side.as_literal()?.try_as_str()??.as_bytes());
            let (text, key) = key(right)
                .map(|key| (left, key))
                .or_else(|| Some((right, key(left)?)))?;
            let keys = self.argument(&InternalFunction::ShortKey.call(vec![text.as_ref().clone()]));
            let sides = [Operand::Argument(keys), Operand::Constant(key)];
            return Some(Condition::Compare(Comparison {
                stored: Representation::Long,
                sides,
                equal,
                negated,
            }));
        }
        let stored = Representation::of(&shared)?;
        let sides = sides.map(|side| {
            side.as_literal()
                .and_then(Operand::constant)
                .unwrap_or_else(|| Operand::Argument(self.argument(side)))
        });
        Some(Condition::Compare(Comparison {
            stored,
            sides,
            equal,
            negated,
        }))
    }

    fn argument(&mut self, value: &Expr) -> usize {
        self.arguments
            .iter()
            .position(|known| known == value)
            .unwrap_or_else(|| {
                self.arguments.push(value.clone());
                self.arguments.len() - 1
            })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Date32Array, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray};
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::Session;
    use crate::exec::materialize::scan_batch;
    use crate::exec::run::collect_rows;
    use crate::sql::plan_condition;

    fn column<T: Copy, A: FromIterator<Option<T>>>(rng: &mut StdRng, values: &[T]) -> A {
        (0..200)
            .map(|_| values.get(rng.random_range(0..=values.len())).copied())
            .collect()
    }

    fn condition(rng: &mut StdRng, depth: u32) -> String {
        let families: [&[&str]; 3] = [
            &[
                "x",
                "y",
                "x + y",
                "i",
                "n",
                "0",
                "0.0",
                "1.5",
                "-2",
                "NULL",
                "CAST('NaN' AS DOUBLE)",
            ],
            &["d", "DATE '1970-01-02'", "TIMESTAMP '1969-12-31 12:00:00'"],
            &["s", "s", "s", "''", "'a'", "'é'", "'abcdefg'", "'abcdefgh'"],
        ];
        let family = families[[0, 0, 0, 1, 2, 2][rng.random_range(0..6)]];
        let [a, b, c] = [(); 3].map(|()| family.choose(rng).unwrap());
        match rng.random_range(if depth == 0 { 3 } else { 0 }..8) {
            0 => format!("NOT ({})", condition(rng, depth - 1)),
            1 => format!("({}) AND ({})", condition(rng, depth - 1), condition(rng, depth - 1)),
            2 => format!("({}) OR ({})", condition(rng, depth - 1), condition(rng, depth - 1)),
            3 => format!("{} BETWEEN {b} AND {c}", family[0]),
            _ => format!("{a} {} {b}", ["<", "<=", ">", ">=", "=", "<>"].choose(rng).unwrap()),
        }
    }

    #[tokio::test]
    async fn a_quick_flag_marks_the_rows_that_datafusion_would() {
        let session = Session::new().unwrap();
        let rng = &mut StdRng::seed_from_u64(1);
        let doubles = [f64::NEG_INFINITY, -2.0, -0.0, 0.0, 5e-324, 1.5, f64::NAN];
        let columns: [(&str, ArrayRef); 6] = [
            ("x", Arc::new(column::<_, Float64Array>(rng, &doubles))),
            ("y", Arc::new(column::<_, Float64Array>(rng, &doubles))),
            (
                "i",
                Arc::new(column::<_, Int32Array>(rng, &[i32::MIN, -2, 0, 1, i32::MAX])),
            ),
            (
                "n",
                Arc::new(column::<_, Int64Array>(rng, &[i64::MIN, -2, 0, 1, i64::MAX])),
            ),
            ("d", Arc::new(column::<_, Date32Array>(rng, &[-1, 0, 1, 2]))),
            (
                "s",
                Arc::new(column::<_, StringArray>(
                    rng,
                    &["", "a", "a\0", "é", "abcdefg", "abcdefgh", "abcdefghi"],
                )),
            ),
        ];
        let (batch, mut fused) = (RecordBatch::try_from_iter(columns).unwrap(), 0);
        for _ in 0..400 {
            let frame = scan_batch(&session, batch.slice(rng.random_range(0..70), rng.random_range(1..130))).unwrap();
            let texts = [condition(rng, 0), condition(rng, 3)];
            let [scope, condition] = texts
                .each_ref()
                .map(|text| plan_condition(&session, text, &frame).unwrap());
            let scope = rng.random_bool(0.3).then_some(scope);
            let quick = quick_flag(scope.clone(), condition.clone(), frame.logical_plan().schema()).unwrap();
            fused += usize::from(quick.schema_name().to_string().contains("Holds"));
            let plain = scope.into_iter().fold(condition, Expr::and);
            let both = frame
                .select([quick.is_true().alias("quick"), plain.is_true().alias("plain")])
                .unwrap();
            let both = collect_rows(&session, &both).await.unwrap();
            assert_eq!(both.column(0), both.column(1), "{texts:?}");
        }
        assert!(fused > 150, "only {fused} conditions were sped up");
    }
}
