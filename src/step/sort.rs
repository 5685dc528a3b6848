//! The step `sort`.

use datafusion::prelude::{DataFrame, ident, lit};
use futures::TryStreamExt;

use super::context::need_order;
use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::{Columns, SortKey};
use crate::exec::operators::ranks::total_order;
use crate::exec::operators::row_numbers::{ROW, number_rows, row_numbers};
use crate::exec::run::stream_rows;
use crate::options::options;

options! {
    /// Write the rows in order, so that reads come in that order and filters on it skip files
    pub struct Sort {
        required {
            /// The order of the rows; add `desc` after a column to reverse it
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            order_by: Vec<String>,
        }
        optional {
            /// Put the groups of these columns in order first, and sort within each
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
        }
    }
}

impl Transform for Sort {
    fn check(&self) -> Result<()> {
        need_order(&self.order_by, "sorting")
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let groups = frame.resolve(&self.group_by)?;
        let mut keys: Vec<SortKey> = groups.iter().map(SortKey::ascending).collect();
        keys.extend(total_order(&frame, &groups, &frame.sort_keys(&self.order_by)?));
        keys.push(SortKey::ascending(ROW));
        let sorted = context
            .sorted(number_rows(context.session, frame).await?, &keys)
            .await?;
        // The rows themselves are the same, so only this count tells a write that there is something to commit.
        let moved = !is_in_original_order(&sorted, context.session).await?;
        context.count(sorted, Some(lit(moved)), None)
    }
}

async fn is_in_original_order(numbered: &DataFrame, session: &Session) -> Result<bool> {
    let mut batches = stream_rows(session, &numbered.clone().select([ident(ROW)])?).await?;
    let mut previous = 0;
    while let Some(batch) = batches.try_next().await? {
        for &number in row_numbers(&batch)? {
            if number < previous {
                return Ok(false);
            }
            previous = number;
        }
    }
    Ok(true)
}
