//! The step `date-parts`.

use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, Expr, cast, ident};

use super::context::temporal;
use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::exec::functions::{DateField, InternalFunction};
use crate::options::{choice, options};
use crate::text::zone::Zone;
use crate::types::names::refuse_repeats;

choice! {
    /// A part of a date or time.
    pub enum DatePart {
        /// The year
        Year,
        /// 1 to 4
        Quarter,
        /// 1 to 12
        Month,
        /// The ISO week, 1 to 53
        Week,
        /// The day of the month
        Day,
        /// 1 to 366
        Dayofyear,
        /// Monday is 1
        Weekday,
        /// Sunday is 1, as in Spark
        Dayofweek,
        /// 0 to 23
        Hour,
        /// 0 to 59
        Minute,
        /// 0 to 59
        Second,
    }
}

impl DatePart {
    fn computed(self) -> DateField {
        match self {
            Self::Year => DateField::Year,
            Self::Quarter => DateField::Quarter,
            Self::Month => DateField::Month,
            Self::Week => DateField::IsoWeek,
            Self::Day => DateField::Day,
            Self::Dayofyear => DateField::DayOfYear,
            Self::Weekday => DateField::DayFromMonday,
            Self::Dayofweek => DateField::DayFromSunday,
            Self::Hour => DateField::Hour,
            Self::Minute => DateField::Minute,
            Self::Second => DateField::Second,
        }
    }
}

options! {
    /// Add columns for the parts of a date or time, each named after its part
    pub struct DateParts {
        required {
            /// The column of dates or times
            column: String,
            /// The parts to add
            #[arg(value_delimiter = ',')]
            parts: Vec<DatePart>,
        }
        optional {
            /// Put this before each new name
            prefix: Option<String>,
            /// Read instants by the clocks of this zone [default: UTC]
            #[arg(value_name = "ZONE", allow_hyphen_values = true)]
            timezone: Option<String>,
        }
    }
}

impl Transform for DateParts {
    fn check(&self) -> Result<()> {
        self.timezone.iter().try_for_each(|zone| Zone::parse(zone).map(drop))
    }

    async fn apply(&self, frame: DataFrame, _: &mut StepContext<'_>) -> Result<DataFrame> {
        let field = temporal(&frame, &self.column)?;
        let time = match (field.data_type(), &self.timezone) {
            (DataType::Timestamp(unit, Some(_)), Some(zone)) => cast(
                ident(field.name()),
                DataType::Timestamp(*unit, Some(Zone::parse(zone)?.to_string().into())),
            ),
            _ => ident(field.name()),
        };
        let column = |part: &DatePart| {
            let name = format!("{}{part}", self.prefix.as_deref().unwrap_or(""));
            (name, InternalFunction::PartOf(part.computed()).call(vec![time.clone()]))
        };
        let columns: Vec<(String, Expr)> = self.parts.iter().map(column).collect();
        let names = frame.names();
        refuse_repeats(
            names
                .iter()
                .chain(columns.iter().map(|(name, _)| name))
                .map(String::as_str),
        )
        .map_err(|error| error.with_hint("add a --prefix, or drop the old column first"))?;
        frame.with(columns)
    }
}
