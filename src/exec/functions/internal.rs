//! The functions that steps and rules build into their expressions. Each is plain data, so it can be sent to a cluster.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, DurationMicrosecondArray, StringArray, UInt64Array,
};
use arrow::compute::kernels::numeric;
use arrow::compute::{take, try_binary};
use arrow::datatypes::{
    DataType, Field, FieldRef, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit, TimeUnit,
    TimestampMicrosecondType,
};
use arrow::error::ArrowError;
use datafusion::common::Result as PlanResult;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, cast,
};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh64::xxh64;

use super::condition::Condition;
use super::native::{any_arguments, argument_arrays};
use super::parse_dates::parse_dates;
use super::{DateField, compare, decimals};
use crate::error::{At, Error, Result};
use crate::exec::floats;
use crate::text::date::MICROS_PER_DAY;
use crate::text::period::Period;
use crate::text::reading::Reading;
use crate::types::hash::row_hashes;
use crate::types::render::{self, Renderer};
use crate::types::{self, convert};

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum InternalFunction {
    /// Any value as JSON text.
    Json,
    /// A 128-bit hash of all its arguments.
    RowHash,
    /// The XXH64 of its arguments' text, with this seed.
    KeyHash(u64),
    /// The value in this type, or an error that names the place.
    Exactly(DataType, String),
    /// The value in this type, or null.
    WhereExact(DataType),
    /// Text as a date or timestamp by the first format that fits, or null.
    ParseDates {
        to: DataType,
        formats: Vec<String>,
        zone: Option<String>,
    },
    /// Text as the reading has it, or null. An error names the place.
    ReadText(Box<Reading>, String),
    /// Whether text passes the Luhn check. Spaces and hyphens are ignored.
    Luhn,
    /// Whether this regular expression, which may look around and refer back, is found in text.
    Finds(String),
    /// Arithmetic on longs that fails where it would wrap around: `+`, `-`, `*`, or `/` for whole division.
    Checked(char),
    /// One of `count` pieces of a text; the last has all the rest.
    Piece {
        separator: String,
        index: usize,
        count: usize,
    },
    /// The number of the period that a time is in.
    PeriodOf(Period),
    /// The time at which the period of this number starts.
    PeriodStart(Period),
    /// A part of a date or time.
    PartOf(DateField),
    /// Whether a condition holds for its arguments.
    Holds(Condition),
    /// A long that stands for a short text in a test of equality.
    ShortKey,
    /// The value, with the one NaN in place of any other.
    OneNan,
    /// The value in a form in which equal ones have equal bits.
    Key,
    /// `+`, `-`, `*`, `/` or `%` of two decimals, rounded to this type.
    Decimal(char, DataType),
    /// An interval as a length of time, in which a month has 30 days.
    AsDuration,
    /// An interval times a long.
    IntervalTimes,
    /// The one element of a list of a subquery's rows, or null if it has none.
    OnlyElement,
}

/// The value in another type; an error at `place` if it would change.
pub(crate) fn converted(value: Expr, to: &DataType, place: impl Into<String>) -> Expr {
    InternalFunction::Exactly(to.clone(), place.into()).call(vec![value])
}

pub(crate) fn text_of(value: Expr) -> Expr {
    InternalFunction::WhereExact(DataType::Utf8).call(vec![value])
}

/// An interval of any kind as a duration.
pub(crate) fn length_of(interval: Expr) -> Expr {
    InternalFunction::AsDuration.call(vec![cast(interval, DataType::Interval(IntervalUnit::MonthDayNano))])
}

impl InternalFunction {
    pub fn call(self, arguments: Vec<Expr>) -> Expr {
        ScalarUDF::new_from_impl(self).call(arguments)
    }

    /// Whether an expression is a call of this function.
    pub fn is_called_by(&self, expression: &Expr) -> bool {
        matches!(expression, Expr::ScalarFunction(call) if call.func.inner().downcast_ref::<Self>() == Some(self))
    }

    fn evaluate(&self, arrays: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let first = &arrays[0];
        Ok(match self {
            Self::Json => Arc::new(json_texts(first)?),
            Self::RowHash => Arc::new(BinaryArray::from_iter_values(
                row_hashes(arrays, rows)?.into_iter().map(u128::to_be_bytes),
            )),
            Self::KeyHash(seed) => Arc::new(key_hashes(arrays, rows, *seed)?),
            Self::Exactly(to, place) => convert::exactly(first, to).at(place)?,
            Self::WhereExact(to) => convert::where_exact(first, to)?,
            Self::ParseDates { to, formats, zone } => parse_dates(first, to, formats, zone.as_deref())?,
            Self::ReadText(reading, place) => convert::read_text(first, reading).at(place)?,
            Self::PartOf(part) => part.of(first)?,
            Self::Holds(condition) => Arc::new(condition.evaluate(arrays, rows)?),
            Self::OneNan => floats::one_nan(first)?,
            Self::Key => floats::as_key(first)?,
            Self::AsDuration => Arc::new(as_durations(first)?),
            Self::IntervalTimes => interval_times(first, &arrays[1])?,
            Self::OnlyElement => only_elements(first)?,
            Self::Decimal(sign, result) => decimals::arithmetic(*sign, first, &arrays[1], result)?,
            Self::ShortKey => Arc::new(compare::short_keys(first.as_string())),
            Self::Luhn => Arc::new(
                render::texts(first)?
                    .iter()
                    .map(|text| text.map(luhn))
                    .collect::<BooleanArray>(),
            ),
            Self::Finds(pattern) => Arc::new(finds(pattern, first.as_string())?),
            Self::Piece {
                separator,
                index,
                count,
            } => Arc::new(
                first
                    .as_string::<i32>()
                    .iter()
                    .map(|text| text?.splitn(*count, separator.as_str()).nth(*index))
                    .collect::<StringArray>(),
            ),
            Self::PeriodOf(period) => {
                let micros = convert::exactly(first, &types::TIMESTAMP_NTZ)?;
                Arc::new(
                    micros
                        .as_primitive::<TimestampMicrosecondType>()
                        .unary_opt::<_, Int64Type>(|micros| period.number(micros)),
                )
            }
            Self::PeriodStart(period) => Arc::new(
                first
                    .as_primitive::<Int64Type>()
                    .unary_opt::<_, TimestampMicrosecondType>(|number| period.start(number)),
            ),
            Self::Checked(sign) => checked_arithmetic(*sign, first, &arrays[1])?,
        })
    }
}

/// The keys' text with the byte 0x1F between them; a null is the byte 0.
fn key_hashes(arrays: &[ArrayRef], rows: usize, seed: u64) -> Result<UInt64Array> {
    let renderers = arrays
        .iter()
        .map(|array| Renderer::new(array))
        .collect::<Result<Vec<_>>>()?;
    let mut text = String::new();
    let mut hashes = Vec::with_capacity(rows);
    for row in 0..rows {
        text.clear();
        for key in &renderers {
            if key.is_null(row) {
                text.push('\0')
            } else {
                key.text(row, &mut text)?
            }
            text.push('\x1f');
        }
        text.pop();
        hashes.push(xxh64(text.as_bytes(), seed));
    }
    Ok(hashes.into())
}

fn json_texts(values: &ArrayRef) -> Result<StringArray> {
    let renderer = Renderer::new(values)?;
    let json = |row| {
        if renderer.is_null(row) {
            return Ok(None);
        }
        let mut json = String::new();
        renderer.json(row, &mut json)?;
        Ok(Some(json))
    };
    (0..values.len()).map(json).collect()
}

fn checked_arithmetic(sign: char, left: &ArrayRef, right: &ArrayRef) -> Result<ArrayRef> {
    let left = convert::exactly(left, &DataType::Int64)?;
    let right = convert::exactly(right, &DataType::Int64)?;
    let result = match sign {
        '+' => numeric::add(&left, &right),
        '-' => numeric::sub(&left, &right),
        '*' => numeric::mul(&left, &right),
        _ => numeric::div(&left, &right),
    };
    result.map_err(|error| Error::from(error).with_hint("cast one side to DOUBLE or DECIMAL"))
}

fn as_durations(intervals: &ArrayRef) -> Result<DurationMicrosecondArray> {
    intervals
        .as_primitive::<IntervalMonthDayNanoType>()
        .try_unary(|interval| {
            let days = i64::from(interval.months) * 30 + i64::from(interval.days);
            let micros = days
                .checked_mul(MICROS_PER_DAY)
                .and_then(|micros| micros.checked_add(interval.nanoseconds / 1000));
            micros.ok_or_else(|| Error::data("an interval is too long to compare"))
        })
}

fn interval_times(intervals: &ArrayRef, factors: &ArrayRef) -> Result<ArrayRef> {
    let product = |mut interval: IntervalMonthDayNano, factor: i64| {
        let part = |part: i32| i32::try_from(factor.checked_mul(part.into())?).ok();
        (interval.months, interval.days) = (part(interval.months)?, part(interval.days)?);
        interval.nanoseconds = interval.nanoseconds.checked_mul(factor)?;
        Some(interval)
    };
    let products = try_binary::<_, _, _, IntervalMonthDayNanoType>(
        intervals.as_primitive::<IntervalMonthDayNanoType>(),
        factors.as_primitive::<Int64Type>(),
        |interval, factor| {
            product(interval, factor)
                .ok_or_else(|| ArrowError::ArithmeticOverflow(format!("an interval times {factor}")))
        },
    )?;
    Ok(Arc::new(products))
}

fn only_elements(lists: &ArrayRef) -> Result<ArrayRef> {
    let Some(lists) = lists.as_list_opt::<i32>() else {
        return Ok(lists.clone());
    };
    let position = |row: usize| match lists.value_length(row) {
        length if length == 0 || lists.is_null(row) => Ok(None),
        1 => Ok(Some(lists.value_offsets()[row] as u64)),
        length => Err(
            Error::data(format!("a subquery that stands for one value has {length} rows"))
                .with_hint("aggregate them, or add ORDER BY and LIMIT 1"),
        ),
    };
    let positions: UInt64Array = (0..lists.len()).map(position).collect::<Result<_>>()?;
    Ok(take(lists.values(), &positions, None)?)
}

fn finds(pattern: &str, texts: &StringArray) -> Result<BooleanArray> {
    let failure = |error: fancy_regex::Error| Error::data(format!("the pattern `{pattern}` failed: {error}"));
    let regex = fancy_regex::Regex::new(pattern).map_err(failure)?;
    let is_found = |text: &str| regex.is_match(text).map_err(failure);
    texts.iter().map(|text| text.map(is_found).transpose()).collect()
}

fn luhn(text: &str) -> bool {
    let mut count = 0;
    let mut sum = 0;
    for letter in text.chars().rev().filter(|letter| !matches!(letter, ' ' | '-')) {
        let Some(digit) = letter.to_digit(10) else { return false };
        let weighted = if count % 2 == 1 {
            digit * 2 % 10 + digit / 5
        } else {
            digit
        };
        sum = (sum + weighted) % 10;
        count += 1;
    }
    count >= 2 && sum == 0
}

impl ScalarUDFImpl for InternalFunction {
    fn name(&self) -> &str {
        match self {
            Self::Checked(_) => "exact_arithmetic",
            _ => "limno",
        }
    }

    fn schema_name(&self, arguments: &[Expr]) -> PlanResult<String> {
        let arguments: Vec<String> = arguments
            .iter()
            .map(|argument| argument.schema_name().to_string())
            .collect();
        Ok(match self {
            Self::Checked(sign) | Self::Decimal(sign, _) => format!("({})", arguments.join(&format!(" {sign} "))),
            other => format!("{other:?}({})", arguments.join(", ")),
        })
    }

    fn signature(&self) -> &Signature {
        any_arguments()
    }

    fn return_type(&self, arguments: &[DataType]) -> PlanResult<DataType> {
        Ok(match self {
            Self::OneNan | Self::Key | Self::IntervalTimes => arguments[0].clone(),
            Self::OnlyElement => match &arguments[0] {
                DataType::List(element) => element.data_type().clone(),
                other => other.clone(),
            },
            Self::Decimal(_, result) => result.clone(),
            Self::AsDuration => DataType::Duration(TimeUnit::Microsecond),
            Self::Json | Self::Piece { .. } => DataType::Utf8,
            Self::PeriodStart(_) => types::TIMESTAMP_NTZ,
            Self::RowHash => DataType::Binary,
            Self::KeyHash(_) => DataType::UInt64,
            Self::ReadText(reading, _) => reading.result_type(),
            Self::PartOf(_) => DataType::Int32,
            Self::Exactly(to, _) | Self::WhereExact(to) | Self::ParseDates { to, .. } => to.clone(),
            Self::Luhn | Self::Finds(_) | Self::Holds(_) => DataType::Boolean,
            Self::Checked(_) | Self::PeriodOf(_) | Self::ShortKey => DataType::Int64,
        })
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> PlanResult<FieldRef> {
        let given: Vec<DataType> = call.arg_fields.iter().map(|field| field.data_type().clone()).collect();
        let nullable = !matches!(self, Self::OneNan | Self::Key) || call.arg_fields[0].is_nullable();
        Ok(Arc::new(Field::new(self.name(), self.return_type(&given)?, nullable)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        let arrays = argument_arrays(&call)?;
        Ok(ColumnarValue::Array(self.evaluate(&arrays, call.number_rows)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn luhn_takes_spaces_and_hyphens_and_finds_a_wrong_digit() {
        assert!(luhn("4111 1111-1111 1111"));
        assert!(luhn("79927398713"));
        assert!(!luhn("79927398714"));
        assert!(!luhn("0"));
        assert!(!luhn("7992739871x"));
    }
}
