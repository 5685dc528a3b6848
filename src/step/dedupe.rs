//! The step `dedupe`.

use datafusion::prelude::DataFrame;

use super::context::need_order;
use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::exec::operators::ranks::drop_duplicates;
use crate::options::{choice, options};

choice! {
    /// Which of several rows to keep.
    pub enum Keep {
        /// The first in order
        First,
        /// The last in order
        Last,
    }
}

options! {
    /// Keep one row of each set that has the same keys
    pub struct Dedupe {
        required {}
        optional {
            /// The columns that make a row a repeat [default: all]
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            keys: Vec<String>,
            /// Which row to keep, in the order of --order-by [default: first]
            keep: Option<Keep>,
            /// The order of the rows; add `desc` after a column to reverse it
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            order_by: Vec<String>,
            /// Work within each group of these columns
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
        }
    }
}

impl Transform for Dedupe {
    fn check(&self) -> Result<()> {
        match self.keep {
            // With every column a key, the rows are the same and no order can matter.
            Some(keep) if !self.keys.is_empty() => need_order(&self.order_by, &format!("keeping the {keep}")),
            _ => Ok(()),
        }
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let keys = frame.resolve(&[frame.resolve_or_all(&self.keys)?, self.group_by.clone()].concat())?;
        let mut order = frame.sort_keys(&self.order_by)?;
        if self.keep == Some(Keep::Last) {
            for key in &mut order {
                key.descending = !key.descending;
            }
        }
        drop_duplicates(context.session, frame, &keys, &order).await
    }
}
