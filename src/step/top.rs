//! The step `top`.

use datafusion::prelude::{DataFrame, ident};

use super::context::need_order;
use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::columns::{Columns, SortKey};
use crate::exec::operators::ranks;
use crate::exec::operators::row_numbers::{mark_rows, number_rows};
use crate::options::options;
use crate::types::names::working;

options! {
    /// Keep the first rows in some order
    pub struct Top {
        required {
            /// How many, of each group
            n: u64,
            /// The order of the rows; add `desc` after a column to reverse it
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            order_by: Vec<String>,
        }
        optional {
            /// Work within each group of these columns
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
        }
    }
}

impl Transform for Top {
    fn check(&self) -> Result<()> {
        need_order(&self.order_by, "taking the top rows")
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let groups = frame.resolve(&self.group_by)?;
        let order = frame.sort_keys(&self.order_by)?;
        let numbered = number_rows(context.session, frame).await?;
        let leaders = ranks::leaders(context.session, &numbered, &groups, &order, self.n).await?;
        let kept = mark_rows(context.session, numbered, leaders, &working("top"))
            .await?
            .filter(ident(working("top")))?
            .without_working()?;
        let order: Vec<SortKey> = groups
            .iter()
            .map(SortKey::ascending)
            .chain(ranks::total_order(&kept, &groups, &order))
            .collect();
        context.sorted(kept, &order).await
    }
}
