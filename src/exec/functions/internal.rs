//! The functions that steps and rules build into their expressions. Each is plain data, so a plan that has one can travel.

use std::sync::{Arc, LazyLock};

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, BooleanArray, Datum, Int64Array, StringArray, UInt64Array};
use arrow::compute::kernels::numeric;
use arrow::datatypes::{DataType, Int64Type, TimestampMicrosecondType};
use arrow::error::ArrowError;
use datafusion::common::Result as PlanResult;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh64::xxh64;

use super::condition::Condition;
use super::parse_dates::parse_dates;
use super::{DateField, compare};
use crate::error::{At, Error, Result};
use crate::text::period::Period;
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
    /// Whether text passes the Luhn check. Spaces and hyphens are ignored.
    Luhn,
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
}

/// The value in another type; an error at `place` if it would change.
pub(crate) fn converted(value: Expr, to: &DataType, place: impl Into<String>) -> Expr {
    InternalFunction::Exactly(to.clone(), place.into()).call(vec![value])
}

pub(crate) fn text_of(value: Expr) -> Expr {
    InternalFunction::WhereExact(DataType::Utf8).call(vec![value])
}

impl InternalFunction {
    pub fn call(self, arguments: Vec<Expr>) -> Expr {
        ScalarUDF::new_from_impl(self).call(arguments)
    }

    fn evaluate(&self, arrays: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let first = &arrays[0];
        Ok(match self {
            Self::Json => {
                let renderer = Renderer::new(first)?;
                let json = |row| {
                    let mut json = String::new();
                    renderer
                        .json(row, &mut json)
                        .map(|()| Some(json).filter(|_| !renderer.is_null(row)))
                };
                Arc::new((0..rows).map(json).collect::<Result<StringArray>>()?)
            }
            Self::RowHash => Arc::new(BinaryArray::from_iter_values(
                row_hashes(arrays, rows)?.into_iter().map(u128::to_be_bytes),
            )),
            Self::KeyHash(seed) => Arc::new(key_hashes(arrays, rows, *seed)?),
            Self::Exactly(to, place) => convert::exactly(first, to).at(place)?,
            Self::WhereExact(to) => convert::where_exact(first, to)?,
            Self::ParseDates { to, formats, zone } => parse_dates(first, to, formats, zone.as_deref())?,
            Self::PartOf(part) => part.of(first)?,
            Self::Holds(condition) => Arc::new(condition.evaluate(arrays, rows)?),
            Self::ShortKey => Arc::new(compare::short_keys(first.as_string())),
            Self::Luhn => Arc::new(
                render::texts(first)?
                    .iter()
                    .map(|text| text.map(luhn))
                    .collect::<BooleanArray>(),
            ),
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
            Self::Checked(sign) => {
                let operation: fn(&dyn Datum, &dyn Datum) -> Result<ArrayRef, ArrowError> = match sign {
                    '+' => numeric::add,
                    '-' => numeric::sub,
                    '*' => numeric::mul,
                    _ => numeric::div,
                };
                let long = |array: &ArrayRef| {
                    convert::exactly(array, &DataType::Int64).map(|array| Int64Array::from(array.to_data()))
                };
                operation(&long(first)?, &long(&arrays[1])?)
                    .map_err(|error| Error::from(error).with_hint("cast one side to DOUBLE or DECIMAL"))?
            }
        })
    }
}

/// The keys' text with the byte 0x1F between them; a null is the byte 0.
fn key_hashes(arrays: &[ArrayRef], rows: usize, seed: u64) -> Result<UInt64Array> {
    let renderers = arrays
        .iter()
        .map(|array| Renderer::new(array))
        .collect::<Result<Vec<_>>>()?;
    let (mut text, mut hashes) = (String::new(), Vec::with_capacity(rows));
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

fn luhn(text: &str) -> bool {
    let digits: Option<Vec<u32>> = text
        .chars()
        .filter(|letter| !matches!(letter, ' ' | '-'))
        .rev()
        .map(|letter| letter.to_digit(10))
        .collect();
    let weighed = |(place, digit): (usize, &u32)| {
        if place % 2 == 1 {
            digit * 2 % 10 + digit / 5
        } else {
            *digit
        }
    };
    digits.is_some_and(|digits| {
        digits.len() >= 2
            && digits
                .iter()
                .enumerate()
                .map(weighed)
                .fold(0, |sum, digit| (sum + digit) % 10)
                == 0
    })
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
            Self::Checked(sign) => format!("({})", arguments.join(&format!(" {sign} "))),
            other => format!("{other:?}({})", arguments.join(", ")),
        })
    }

    fn signature(&self) -> &Signature {
        static ANY: LazyLock<Signature> = LazyLock::new(|| Signature::variadic_any(Volatility::Immutable));
        &ANY
    }

    fn return_type(&self, _: &[DataType]) -> PlanResult<DataType> {
        Ok(match self {
            Self::Json | Self::Piece { .. } => DataType::Utf8,
            Self::PeriodStart(_) => types::TIMESTAMP_NTZ,
            Self::RowHash => DataType::Binary,
            Self::KeyHash(_) => DataType::UInt64,
            Self::PartOf(_) => DataType::Int32,
            Self::Exactly(to, _) | Self::WhereExact(to) | Self::ParseDates { to, .. } => to.clone(),
            Self::Luhn | Self::Holds(_) => DataType::Boolean,
            Self::Checked(_) | Self::PeriodOf(_) | Self::ShortKey => DataType::Int64,
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        let arrays = call
            .args
            .iter()
            .map(|argument| argument.to_array(call.number_rows))
            .collect::<PlanResult<Vec<_>>>()?;
        Ok(ColumnarValue::Array(self.evaluate(&arrays, call.number_rows)?))
    }
}
