//! The step `drop-nulls`.

use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, Expr, cast, lit};

use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{all, any, is_missing};
use crate::options::{choice, options};

choice! {
    /// How many of the columns must be missing.
    pub enum Missing {
        /// At least one
        Any,
        /// Every one
        All,
    }
}

options! {
    /// Remove the rows with missing values, which are nulls and NaN
    pub struct DropNulls {
        required {}
        optional {
            /// The columns to look at [default: all]
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            columns: Vec<String>,
            /// How many must be missing for a row to go [default: any]
            how: Option<Missing>,
            /// Instead, keep the rows with at least this many values
            #[arg(value_name = "N")]
            min_non_null: Option<u32>,
        }
    }
}

impl Transform for DropNulls {
    fn check(&self) -> Result<()> {
        if self.how.is_some() && self.min_non_null.is_some() {
            Err(Error::usage("--how and --min-non-null contradict each other"))
        } else {
            Ok(())
        }
    }

    async fn apply(&self, frame: DataFrame, _: &mut StepContext<'_>) -> Result<DataFrame> {
        let dropped = self.dropped(&frame)?;
        Ok(frame.filter(!dropped)?)
    }

    fn removes_touched_rows(&self) -> bool {
        true
    }

    fn touches(&self, frame: &DataFrame, _: &Session) -> Result<Option<Expr>> {
        self.dropped(frame).map(Some)
    }
}

impl DropNulls {
    fn dropped(&self, frame: &DataFrame) -> Result<Expr> {
        let missing = frame
            .resolve_or_all(&self.columns)?
            .iter()
            .map(|name| Ok(is_missing(&frame.field(name)?)))
            .collect::<Result<Vec<_>>>()?;
        Ok(match (self.min_non_null, self.how) {
            (Some(least), _) => {
                let present = missing
                    .into_iter()
                    .map(|missing| cast(!missing, DataType::Int64))
                    .collect();
                crate::exec::expr::balanced(present, std::ops::Add::add)
                    .unwrap_or(lit(0))
                    .lt(lit(i64::from(least)))
            }
            (None, Some(Missing::All)) => all(missing),
            (None, _) => any(missing),
        })
    }
}
