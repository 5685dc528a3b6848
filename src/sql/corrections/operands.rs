//! Brings operands together without loss, where DataFusion's common type would lose something.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, cast, lit, try_cast};

use crate::exec::functions::decimals::{DecimalSize, MOST_DIGITS, Unscaled};
use crate::exec::functions::{InternalFunction, length_of};

/// `Null` if it is not known yet, which DataFusion reports later.
pub(super) fn type_of(value: &Expr, schema: &DFSchema) -> DataType {
    // DataFusion would go down the whole of a long sum again for each of its terms.
    let own = match value {
        Expr::ScalarFunction(call) => call.func.inner().downcast_ref::<InternalFunction>(),
        _ => None,
    };
    match own {
        Some(InternalFunction::Checked(_)) => DataType::Int64,
        Some(InternalFunction::Decimal(_, result)) => result.clone(),
        _ => value.get_type(schema).unwrap_or(DataType::Null),
    }
}

/// A double that remembers the digits it was written with. One written with an exponent is only a double.
pub(super) fn spelt_number(number: Expr, text: &str) -> Expr {
    if text.contains(['e', 'E']) {
        return cast(number, DataType::Float64);
    }
    try_cast(lit(ScalarValue::LargeUtf8(Some(text.into()))), DataType::Float64)
}

/// The exact value of a literal number, or of a sum or product of them.
pub(super) fn written_number(value: &Expr) -> Option<Unscaled> {
    match value {
        Expr::Literal(ScalarValue::Float64(number), _) => Unscaled::of_double((*number)?),
        Expr::Literal(ScalarValue::Int64(number), _) => Some(Unscaled::new((*number)?.into(), 0)),
        Expr::TryCast(spelt) => match spelt.expr.as_literal()? {
            ScalarValue::LargeUtf8(text) => Unscaled::parse(text.as_ref()?),
            _ => None,
        },
        Expr::Negative(inner) => Unscaled::new(0, 0).apply('-', written_number(inner)?, 0),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let sign = match op {
                Operator::Plus => '+',
                Operator::Minus => '-',
                Operator::Multiply => '*',
                _ => return None,
            };
            written_number(right).and_then(|right| written_number(left)?.apply(sign, right, 0))
        }
        _ => None,
    }
}

pub(super) fn decimal_literal(number: Unscaled, size: DecimalSize) -> Option<Expr> {
    let (precision, scale) = (size.precision.min(MOST_DIGITS) as u8, size.scale.min(MOST_DIGITS) as i8);
    let is_whole = size.precision <= MOST_DIGITS;
    let value = number.fit(precision, scale).filter(|_| is_whole)?;
    Some(lit(ScalarValue::Decimal128(Some(value), precision, scale)))
}

/// What is done with some operands.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OperandUse {
    Compared,
    /// They are added, or one of them is chosen.
    Combined,
}

pub(super) fn harmonize(mut operands: Vec<&mut Expr>, purpose: OperandUse, schema: &DFSchema) {
    let types: Vec<DataType> = operands.iter().map(|operand| type_of(operand, schema)).collect();
    let has = |test: fn(&DataType) -> bool| types.iter().any(test);
    let has_duration = has(|of| matches!(of, DataType::Duration(_)));
    let has_interval = has(|of| matches!(of, DataType::Interval(_)));
    let time_type = shared_time_type(&types);
    for (operand, data_type) in operands.iter_mut().zip(&types) {
        let changed = match data_type {
            DataType::Float64 if has(|of| matches!(of, DataType::Decimal128(..))) => {
                written_number(operand).and_then(|number| decimal_literal(number, DecimalSize::holding(number)))
            }
            DataType::Float64 if purpose == OperandUse::Compared && has(|of| *of == DataType::Float32) => {
                let is_in_range = written_number(operand).is_some_and(|number| (number.to_double() as f32).is_finite());
                is_in_range.then(|| cast(operand.clone(), DataType::Float32))
            }
            DataType::Interval(_) | DataType::Utf8
                if has_duration || (has_interval && purpose == OperandUse::Compared) =>
            {
                Some(length_of(operand.clone()))
            }
            DataType::Utf8 | DataType::Date32 => time_type.clone().map(|time_type| cast(operand.clone(), time_type)),
            _ => None,
        };
        if let Some(changed) = changed {
            **operand = changed;
        }
    }
}

/// The timestamps' type, if they count microseconds. DataFusion would take nanoseconds, which end in the year 2262.
fn shared_time_type(types: &[DataType]) -> Option<DataType> {
    types
        .iter()
        .find(|of| matches!(of, DataType::Timestamp(TimeUnit::Microsecond, _)))
        .cloned()
}
