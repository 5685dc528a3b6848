//! Checks each value against the type of its column, since databases round, cut and replace values without a word.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Date32Type, Float32Type, Float64Type, TimestampMicrosecondType};
use chrono::Datelike;

use super::target::{Fitted, TargetColumn, TargetSystem, TargetType, TargetValue, TextLimit};
use super::{literal, numbers, times};
use crate::error::{At, Error, Result};
use crate::text::{counted, excerpt};
use crate::types::render;

/// The values as they are to be sent, or an error for the first that would change. `before` rows came earlier.
pub(super) fn fit_column(
    values: &ArrayRef,
    column: &TargetColumn,
    system: TargetSystem,
    before: usize,
) -> Result<Vec<TargetValue>> {
    let texts = render::texts(values).at(format_args!("column `{}`", column.name))?;
    let fit = |(row, text): (usize, Option<&str>)| {
        let refusal = |message: String| {
            Error::data(message).at(format_args!("row {}, column `{}`", before + row + 1, column.name))
        };
        match text {
            None if column.refuses_null => Err(refusal("the value is null, which the column does not hold".into())
                .with_hint("nothing was written; leave the column out with --columns, or the rows with --where")),
            None => Ok(TargetValue::Null),
            Some(text) => ExportedValue::at(values, row, text, system).fit(&column.holds).map_err(|reason| {
                refusal(format!("`{}` does not fit {} exactly: {reason}", excerpt(text), column.declared)).with_hint(
                    "nothing was written; change the column's type, or round or cast the values with `limno sql --output` and export those",
                )
            }),
        }
    };
    texts.iter().enumerate().map(fit).collect()
}

/// What a value is besides its text.
enum ExportedKind<'a> {
    Text,
    Boolean(bool),
    /// An integer or a decimal.
    Exact,
    Float(f64),
    Bytes(&'a [u8]),
    /// A date or a timestamp.
    Time(TargetValue),
    List(ArrayRef),
}

/// A value that is not null, on its way to a database.
struct ExportedValue<'a> {
    text: &'a str,
    kind: ExportedKind<'a>,
    system: TargetSystem,
}

impl<'a> ExportedValue<'a> {
    fn at(values: &'a ArrayRef, row: usize, text: &'a str, system: TargetSystem) -> Self {
        let time = |value: Option<TargetValue>| value.map_or(ExportedKind::Text, ExportedKind::Time);
        let kind = match values.data_type() {
            DataType::Boolean => ExportedKind::Boolean(values.as_boolean().value(row)),
            DataType::Float32 => ExportedKind::Float(values.as_primitive::<Float32Type>().value(row).into()),
            DataType::Float64 => ExportedKind::Float(values.as_primitive::<Float64Type>().value(row)),
            DataType::Binary => ExportedKind::Bytes(values.as_binary::<i32>().value(row)),
            DataType::List(_) => ExportedKind::List(values.as_list::<i32>().value(row)),
            DataType::Date32 => time(
                values
                    .as_primitive::<Date32Type>()
                    .value_as_date(row)
                    .map(TargetValue::Date),
            ),
            DataType::Timestamp(_, zone) => {
                let times = values.as_primitive_opt::<TimestampMicrosecondType>();
                let (value, is_instant) = (times.and_then(|times| times.value_as_datetime(row)), zone.is_some());
                time(value.map(|time| TargetValue::Timestamp { time, is_instant }))
            }
            number if number.is_numeric() => ExportedKind::Exact,
            _ => ExportedKind::Text,
        };
        Self { text, kind, system }
    }

    fn fit(&self, holds: &TargetType) -> Fitted {
        match (holds, &self.kind) {
            (TargetType::Text(limit), _) => self.text_within(*limit),
            (TargetType::Bytes(length), _) => self.bytes(*length),
            (TargetType::Array(element), _) => self.array(element),
            // The shortest text of a large float is not its exact value.
            (TargetType::Integer { least, most }, ExportedKind::Float(whole)) if whole.fract() == 0.0 => {
                numbers::integer(&format!("{whole:.0}"), *least, *most)
            }
            (TargetType::Integer { least, most }, _) => numbers::integer(self.number_text()?, *least, *most),
            (TargetType::Bits(_) | TargetType::Other, ExportedKind::Bytes(bytes)) => {
                Ok(TargetValue::Bytes(bytes.to_vec()))
            }
            (TargetType::Bits(count), _) => numbers::integer(self.number_text()?, 0, (1 << count) - 1),
            (TargetType::Decimal(digits), _) => numbers::decimal(self.number_text()?, *digits, self.system),
            (
                TargetType::Money {
                    scale,
                    has_decimal_comma,
                },
                kind,
            ) => {
                let is_text = matches!(kind, ExportedKind::Text);
                numbers::money(self.number_text()?, *scale, *has_decimal_comma, is_text)
            }
            (TargetType::Float { is_single, digits }, _) => {
                if digits.is_some() {
                    numbers::decimal(self.number_text()?, *digits, self.system)?;
                }
                numbers::float(self.double()?, *is_single, self.system)
            }
            (TargetType::Date | TargetType::Timestamp { .. }, ExportedKind::Time(time)) => {
                self.within_years(times::typed_moment(time, holds)?)
            }
            (TargetType::Date | TargetType::Timestamp { .. }, _) => times::text_moment(self.text, holds, self.system),
            (TargetType::Time { digits, has_zone }, _) => times::time_of_day(self.text, *digits, *has_zone),
            (TargetType::Interval(unit), _) => times::interval(self.text, *unit).map(|()| self.as_text()),
            (TargetType::OneOf(labels), _) => self.text_if(
                labels.iter().any(|label| label == self.text),
                "it is not among the labels",
            ),
            (TargetType::SomeOf(labels), _) => {
                let mut rest = labels.iter();
                let is_in_order = self.text.split(',').all(|item| rest.any(|label| label == item));
                self.text_if(
                    self.text.is_empty() || is_in_order,
                    "it is not a list of the labels, in their order",
                )
            }
            (TargetType::Json, _) => literal::check_json(self.text, self.system).map(|()| self.as_text()),
            (TargetType::Record(fields), _) => self.literal(fields.iter()),
            (
                TargetType::NumericAffinity
                | TargetType::RealAffinity
                | TargetType::TextAffinity
                | TargetType::NoAffinity,
                _,
            ) => self.with_affinity(holds),
            (TargetType::Other, _) => Ok(self.as_text()),
        }
    }

    fn as_text(&self) -> TargetValue {
        TargetValue::Text(self.text.into())
    }

    fn text_if(&self, fits: bool, reason: &str) -> Fitted {
        if fits { Ok(self.as_text()) } else { Err(reason.into()) }
    }

    fn number_text(&self) -> Fitted<&str> {
        match self.kind {
            ExportedKind::Boolean(flag) => Ok(if flag { "1" } else { "0" }),
            ExportedKind::Bytes(_) => Err("it is bytes".into()),
            _ => Ok(self.text.trim_ascii()),
        }
    }

    fn double(&self) -> Fitted<f64> {
        match self.kind {
            ExportedKind::Float(double) => Ok(double),
            _ => numbers::double(self.number_text()?),
        }
    }

    fn within_years(&self, value: TargetValue) -> Fitted {
        let year = match &value {
            TargetValue::Date(date) => date.year(),
            TargetValue::Timestamp { time, .. } => time.year(),
            _ => return Ok(value),
        };
        if self.system != TargetSystem::Postgres && !(0..=9999).contains(&year) {
            return Err("its year is not from 0 to 9999".into());
        }
        Ok(value)
    }

    fn text_within(&self, limit: TextLimit) -> Fitted {
        let text = match self.kind {
            ExportedKind::Bytes(_) if self.system == TargetSystem::Postgres => format!("\\x{}", self.text),
            ExportedKind::Bytes(_) => return Err("it is bytes".into()),
            _ => self.text.into(),
        };
        match limit {
            TextLimit::TrimmedCharacters(_) if text.ends_with(' ') => {
                Err("its trailing spaces would be dropped".into())
            }
            TextLimit::Characters(most) | TextLimit::TrimmedCharacters(most) if text.chars().count() > most => {
                Err(format!("it has more than {}", counted(most as u64, "character")))
            }
            TextLimit::Bytes(most) if text.len() > most => {
                Err(format!("it has more than {}", counted(most as u64, "byte")))
            }
            _ if self.system == TargetSystem::Postgres && text.contains('\0') => Err("it has a NUL character".into()),
            _ => Ok(TargetValue::Text(text)),
        }
    }

    fn bytes(&self, length: Option<usize>) -> Fitted {
        let bytes = match self.kind {
            ExportedKind::Bytes(bytes) => bytes,
            // This is how PostgreSQL itself spells bytes as text.
            _ if self.system == TargetSystem::Postgres && self.text.starts_with("\\x") => return Ok(self.as_text()),
            _ => self.text.as_bytes(),
        };
        match length {
            Some(length) if length != bytes.len() => Err(format!("it has {}", counted(bytes.len() as u64, "byte"))),
            _ => Ok(TargetValue::Bytes(bytes.into())),
        }
    }

    fn array(&self, element: &TargetType) -> Fitted {
        let ExportedKind::List(items) = &self.kind else {
            return self.literal(std::iter::repeat(element));
        };
        let texts = render::texts(items).map_err(|error| error.to_string())?;
        let fit = |(index, text): (usize, Option<&str>)| match text {
            Some(text) => ExportedValue::at(items, index, text, self.system).fit_as_part(element),
            None => Ok(TargetValue::Null),
        };
        Ok(TargetValue::Array(
            texts.iter().enumerate().map(fit).collect::<Fitted<_>>()?,
        ))
    }

    /// Checks the parts of an array, a record or a range that is held as PostgreSQL spells it.
    fn literal<'t>(&self, types: impl Iterator<Item = &'t TargetType>) -> Fitted {
        for (part, holds) in literal::parts(self.text).iter().zip(types) {
            if let Some(text) = part {
                let part = ExportedValue {
                    text,
                    kind: ExportedKind::Text,
                    system: self.system,
                };
                part.fit_as_part(holds)?;
            }
        }
        Ok(self.as_text())
    }

    fn fit_as_part(&self, holds: &TargetType) -> Fitted {
        self.fit(holds)
            .map_err(|reason| format!("of `{}`, {reason}", excerpt(self.text)))
    }

    /// SQLite keeps a value of any type in any column, but first converts it as the column's affinity says.
    fn with_affinity(&self, affinity: &TargetType) -> Fitted {
        match (&self.kind, affinity) {
            (ExportedKind::Bytes(bytes), _) => Ok(TargetValue::Bytes(bytes.to_vec())),
            (ExportedKind::Time(time), _) => self.within_years(time.clone()),
            (_, TargetType::TextAffinity) | (ExportedKind::Text | ExportedKind::List(_), TargetType::NoAffinity) => {
                Ok(self.as_text())
            }
            (ExportedKind::Text | ExportedKind::List(_), _) if !numbers::is_number_to_sqlite(self.text) => {
                Ok(self.as_text())
            }
            (ExportedKind::Float(_), _) | (_, TargetType::RealAffinity) => {
                numbers::float(self.double()?, false, self.system)
            }
            (ExportedKind::Exact, TargetType::NoAffinity)
                if self.text.contains('.') || self.text.parse::<i64>().is_err() =>
            {
                Ok(self.as_text())
            }
            _ => numbers::integer(self.number_text()?, i64::MIN.into(), i64::MAX.into())
                .or_else(|_| numbers::float(self.double()?, false, self.system)),
        }
    }
}
