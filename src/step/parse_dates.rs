//! The step `parse-dates`.

use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, Expr, ident};

use super::context::{targets, wrong_type};
use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::exec::functions::InternalFunction;
use crate::exec::operators::retype::{OnBadRow, Retyping};
use crate::exec::run::count_rows;
use crate::options::options;
use crate::text::counted;
use crate::text::date::DateFormat;
use crate::text::reading::{Chooser, REPEATED_HOUR, Reading};
use crate::text::zone::Zone;
use crate::types;

options! {
    /// Read text as dates or timestamps
    pub struct ParseDates {
        required {
            /// The columns of text
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            columns: Vec<String>,
        }
        optional {
            /// A format, as %d/%m/%Y or dd/MM/yyyy (repeatable; tried in order) [default: ISO 8601]
            #[arg(value_name = "FORMAT")]
            formats: Vec<String>,
            /// The zone of times that name none; they become instants
            #[arg(value_name = "ZONE", allow_hyphen_values = true)]
            timezone: Option<String>,
            /// What to do with a row whose value does not fit [default: fail]
            #[arg(value_name = "ACTION")]
            on_bad_row: Option<OnBadRow>,
            /// Put the results in these columns, and keep the originals
            #[arg(value_delimiter = ',', value_name = "NAMES")]
            into: Vec<String>,
        }
    }
}

impl Transform for ParseDates {
    fn check(&self) -> Result<()> {
        self.result_type().map(drop)
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let fields = frame
            .resolve(&self.columns)?
            .iter()
            .map(|name| frame.field(name))
            .collect::<Result<Vec<_>>>()?;
        let to = self.result_type()?;
        let mut retypings = Vec::new();
        let mut wanted = if self.formats.is_empty() {
            "ISO 8601".into()
        } else {
            format!("the format {}", self.formats.join(" or "))
        };
        wanted.extend(self.timezone.iter().map(|zone| format!(" in {zone}")));
        for (field, into) in fields.iter().zip(targets(&fields, &self.into)?) {
            let formats: Option<&[String]> = match field.data_type() {
                // A load has read it already; only a zone is left to add.
                DataType::Timestamp(_, None) if self.timezone.is_some() => Some(&[]),
                time if time.is_temporal() => None,
                text if *text == DataType::Utf8 || text.is_integer() => Some(&self.formats),
                _ => return Err(wrong_type(field, "text")),
            };
            let column = field.name().clone();
            let mut value = ident(&column);
            if let Some(formats) = formats {
                let parse = InternalFunction::ParseDates {
                    to: to.clone(),
                    formats: formats.to_vec(),
                    zone: self.timezone.clone(),
                };
                value = parse.call(vec![value]);
                if let Some(is_repeated) = self.is_in_repeated_hour(&column, formats, value.clone())? {
                    let rows = count_rows(context.session, &frame.clone().filter(is_repeated)?).await?;
                    if rows > 0 {
                        let rows = counted(rows, "row");
                        context.warn(&format!(
                            "in {rows}, `{column}` is in the hour that the clocks repeat; {REPEATED_HOUR}"
                        ));
                    }
                }
            }
            retypings.push(Retyping {
                column,
                into,
                value,
                wanted: wanted.clone(),
            });
        }
        context.retype(frame, retypings, self.on_bad_row)
    }
}

impl ParseDates {
    /// True where a time has a second instant besides `first`. Nothing if the zone's clocks never go back.
    fn is_in_repeated_hour(&self, column: &str, formats: &[String], first: Expr) -> Result<Option<Expr>> {
        let zone = self.timezone.as_deref().map(Zone::parse).transpose()?;
        if !zone.is_some_and(Zone::may_repeat_hours) {
            return Ok(None);
        }
        let mut reading = Reading {
            zone,
            second_pass: true,
            ..Reading::new(types::timestamp(), Chooser::User)
        };
        if !formats.is_empty() {
            reading.dates = formats
                .iter()
                .map(|format| DateFormat::new(format))
                .collect::<Result<_>>()?;
        }
        let second = InternalFunction::ReadText(Box::new(reading), format!("column `{column}`"));
        Ok(Some(first.not_eq(second.call(vec![ident(column)]))))
    }

    fn result_type(&self) -> Result<DataType> {
        let formats = self
            .formats
            .iter()
            .map(|format| DateFormat::new(format))
            .collect::<Result<Vec<_>>>()?;
        let zoned = self.timezone.as_deref().map(Zone::parse).transpose()?.is_some()
            || formats.iter().any(DateFormat::has_offset);
        Ok(
            match (zoned, formats.is_empty() || formats.iter().any(DateFormat::has_time)) {
                (true, _) => types::timestamp(),
                (false, true) => types::TIMESTAMP_NTZ,
                (false, false) => DataType::Date32,
            },
        )
    }
}
