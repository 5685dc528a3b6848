//! The step `parse-dates`.

use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, ident};

use super::context::{targets, wrong_type};
use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::exec::functions::InternalFunction;
use crate::exec::operators::retype::{OnBadRow, Retyping};
use crate::options::options;
use crate::text::date::DateFormat;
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
            let parse = |formats: &[String]| {
                InternalFunction::ParseDates {
                    to: to.clone(),
                    formats: formats.to_vec(),
                    zone: self.timezone.clone(),
                }
                .call(vec![ident(field.name())])
            };
            let value = match field.data_type() {
                // A load has read it already; only a zone is left to add.
                DataType::Timestamp(_, None) if self.timezone.is_some() => parse(&[]),
                time if time.is_temporal() => ident(field.name()),
                text if *text == DataType::Utf8 || text.is_integer() => parse(&self.formats),
                _ => return Err(wrong_type(field, "text")),
            };
            retypings.push(Retyping {
                column: field.name().clone(),
                into,
                value,
                wanted: wanted.clone(),
            });
        }
        context.retype(frame, retypings, self.on_bad_row)
    }
}

impl ParseDates {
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
