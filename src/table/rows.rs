//! Reading rows out of a table.

use std::fmt;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::prelude::DataFrame;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::Table;
use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::{Columns, SortKey};
use crate::exec::operators::ranks::total_order;
use crate::exec::operators::windows::rewrite::compute_windows;
use crate::exec::run::{stream_rows, with_enough_memory};
use crate::options::options;
use crate::sql::plan_condition;
use crate::types::{self, convert};

options! {
    /// Which rows and columns of a table to read.
    pub struct Selection {
        required {}
        optional {
            /// Only these columns, in this order
            #[arg(value_delimiter = ',')]
            columns: Vec<String>,
            /// Only the rows where this SQL condition is true
            #[arg(value_name = "EXPR", allow_hyphen_values = true)]
            r#where: Option<String>,
            /// Sort by these columns; add `desc` after one to reverse it
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            order_by: Vec<String>,
            /// At most this many rows
            #[arg(short = 'n', value_name = "N")]
            limit: Option<usize>,
        }
    }
}

/// Rows that are computed as they are read.
#[derive(Clone)]
pub struct Rows {
    pub(crate) session: Session,
    pub(crate) frame: DataFrame,
    pub(crate) limit: Option<usize>,
    /// What deserves a look in the files that they come from.
    pub(crate) warnings: Vec<String>,
}

impl Table {
    /// Its rows, in the order in which they were written unless `selection` sorts them.
    pub fn rows(&self, selection: &Selection) -> Result<Rows> {
        let mut frame = self.frame()?;
        if let Some(condition) = &selection.r#where {
            frame = frame
                .clone()
                .filter(plan_condition(&self.session, condition, &frame)?)?;
        }
        let columns = frame.resolve_or_all(&selection.columns)?;
        if !selection.order_by.is_empty() {
            let keys = frame.sort_keys(&selection.order_by)?;
            let keys = total_order(&frame.clone().only(&columns)?, &[], &keys);
            let sorted = |key: SortKey| Ok(frame.comparable(&key.column)?.sort(!key.descending, false));
            let keys = keys.into_iter().map(sorted).collect::<Result<_>>()?;
            frame = frame
                .sort(keys)?
                .limit(0, selection.limit.map(|limit| limit.min(i64::MAX as usize)))?;
        }
        Ok(Rows {
            limit: selection.limit,
            ..Rows::new(&self.session, frame.only(&columns)?)
        })
    }
}

impl Rows {
    pub(crate) fn new(session: &Session, frame: DataFrame) -> Self {
        Self {
            session: session.clone(),
            frame,
            limit: None,
            warnings: Vec::new(),
        }
    }

    /// Their columns, in the types that a table would hold.
    pub fn schema(&self) -> SchemaRef {
        let schema = self.frame.schema().inner();
        types::storable_schema(schema).unwrap_or_else(|_| schema.clone())
    }

    /// The first batch, and the rest. Joins and sorts take their memory before they yield a row.
    async fn start(&self, session: Session) -> Result<(Option<RecordBatch>, crate::exec::Batches)> {
        let frame = compute_windows(&session, self.frame.clone()).await?;
        let mut batches = stream_rows(&session, &frame).await?;
        Ok((batches.try_next().await?, batches))
    }

    /// Computes them a batch at a time.
    pub async fn stream(&self) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let (first, batches) = with_enough_memory(&self.session, |session| self.start(session)).await?;
        let schema = self.schema();
        let batches = futures::stream::iter(first.map(Ok)).chain(batches.fuse()).boxed();
        // A limit in the plan would take rows from whichever partition is quickest.
        let limited = futures::stream::try_unfold(
            (batches, self.limit.unwrap_or(usize::MAX)),
            |(mut batches, left)| async move {
                if left == 0 {
                    return Result::<_>::Ok(None);
                }
                let Some(batch) = batches.try_next().await? else {
                    return Ok(None);
                };
                let taken = batch.num_rows().min(left);
                Ok(Some((batch.slice(0, taken), (batches, left - taken))))
            },
        );
        Ok(limited.map(move |batch| convert::conform(&batch?, &schema)).boxed())
    }

    /// Computes them all into one batch.
    pub async fn collect(&self) -> Result<RecordBatch> {
        let batches: Vec<RecordBatch> = self.stream().await?.try_collect().await?;
        Ok(arrow::compute::concat_batches(&self.schema(), &batches)?)
    }
}

impl fmt::Debug for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Rows").field(&self.frame.names()).finish()
    }
}
