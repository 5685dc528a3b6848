//! Picks rows by their rank within a group: the repeats of a key, or the top few.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use arrow::compute::concat;
use arrow::datatypes::FieldRef;
use datafusion::prelude::{DataFrame, ident};
use serde::{Deserialize, Serialize};

use super::bloom::key_filters;
use super::repeated_keys::with_repeated_keys;
use super::row_numbers::{ROW, mark_rows, number_rows, row_field, row_numbers};
use super::row_order::equal_runs;
use super::sorted_groups::{TieBreak, apply_sorted};
use crate::error::Result;
use crate::exec::Session;
use crate::exec::batches::batch_columns;
use crate::exec::columns::{Columns, SortKey};
use crate::exec::extension::{BatchProcessor, InputOrder, Operator, PartitionContext};
use crate::exec::floats::as_keys;
use crate::types::names::working;

/// The frame with only the first row, in `order`, of those that have the same keys.
pub(crate) async fn drop_duplicates(
    session: &Session,
    frame: DataFrame,
    keys: &[String],
    order: &[SortKey],
) -> Result<DataFrame> {
    let numbered = number_rows(session, frame).await?;
    let repeats = duplicate_rows(session, &numbered, keys, order).await?;
    mark_rows(session, numbered, repeats, &working("repeat"))
        .await?
        .filter(!ident(working("repeat")))?
        .without_working()
}

/// The numbers of the rows that repeat the keys of a row that comes before them in `order`.
pub(crate) async fn duplicate_rows(
    session: &Session,
    numbered: &DataFrame,
    keys: &[String],
    order: &[SortKey],
) -> Result<DataFrame> {
    let (narrow, input_order) = sort_columns(numbered, keys, order)?;
    let candidates = possible_duplicates(session, narrow.clone(), &input_order.groups).await?;
    let ranking = Ranking {
        input_order,
        first: 1,
        yields_first: false,
    };
    let ties = ranking.ties(narrow, order);
    apply_sorted(session, candidates, Arc::new(ranking), ties).await
}

/// Drops most of the rows whose keys occur once, so that only the rest need a sort.
async fn possible_duplicates(session: &Session, frame: DataFrame, keys: &[String]) -> Result<DataFrame> {
    if session.remote().is_some() {
        return with_repeated_keys(session, frame, keys).await;
    }
    let [_, twice] = key_filters(session, &frame, keys).await?;
    twice.filter_rows(frame, true)
}

/// The numbers of the first `count` rows of each group.
pub(crate) async fn leaders(
    session: &Session,
    numbered: &DataFrame,
    groups: &[String],
    order: &[SortKey],
    count: u64,
) -> Result<DataFrame> {
    let (narrow, input_order) = sort_columns(numbered, groups, order)?;
    let ranking = Ranking {
        input_order,
        first: count,
        yields_first: true,
    };
    let ties = ranking.ties(narrow.clone(), order);
    apply_sorted(session, narrow, Arc::new(ranking), ties).await
}

/// The keys of `order`, then every column that it and `groups` leave out. Rows that still tie are equal, so the
/// result depends neither on threads nor on how the rows are spread over files.
pub(crate) fn total_order(frame: &DataFrame, groups: &[String], order: &[SortKey]) -> Vec<SortKey> {
    let rest = frame
        .names()
        .into_iter()
        .filter(|name| !groups.contains(name) && !order.iter().any(|key| key.column == *name));
    order.iter().cloned().chain(rest.map(SortKey::ascending)).collect()
}

/// The row numbers and the columns that rank them, and the order that those columns give.
fn sort_columns(numbered: &DataFrame, groups: &[String], order: &[SortKey]) -> Result<(DataFrame, InputOrder)> {
    let mut selected = vec![ident(ROW)];
    let mut input_order = InputOrder {
        groups: Vec::new(),
        order: Vec::new(),
    };
    let mut add = |name: &str| {
        let alias = working(selected.len());
        selected.push(numbered.comparable(name)?.alias(&alias));
        Result::<String>::Ok(alias)
    };
    for name in groups {
        input_order.groups.push(add(name)?);
    }
    for key in total_order(numbered, groups, order) {
        input_order.order.push(SortKey {
            column: add(&key.column)?,
            ..key
        });
    }
    // Rows that still tie can differ only in the sign of a zero.
    for name in numbered.names() {
        if numbered.field(&name)?.data_type().is_floating() {
            let alias = working(selected.len());
            selected.push(ident(name).alias(&alias));
            input_order.order.push(SortKey {
                column: alias,
                descending: true,
            });
        }
    }
    input_order.order.push(SortKey::ascending(ROW));
    Ok((numbered.clone().select(selected)?, input_order))
}

/// Finds where groups begin in a stream that is sorted by them.
#[derive(Default)]
pub(crate) struct GroupStarts {
    /// The keys of the last row so far.
    last: Vec<ArrayRef>,
}

impl GroupStarts {
    /// For each row, whether its group differs from that of the row before. With no groups, none does.
    pub fn find(&mut self, batch: &RecordBatch, groups: &[String]) -> Result<Vec<bool>> {
        let rows = batch.num_rows();
        let mut starts = vec![false; rows];
        if groups.is_empty() || rows == 0 {
            return Ok(starts);
        }
        let columns = as_keys(&batch_columns(batch, groups)?)?;
        for run in equal_runs(&columns, rows)? {
            starts[run.start] = true;
        }
        if !self.last.is_empty() {
            let pair = |(last, column): (&ArrayRef, &ArrayRef)| concat(&[last.as_ref(), column.slice(0, 1).as_ref()]);
            let pairs: Vec<ArrayRef> = self.last.iter().zip(&columns).map(pair).collect::<Result<_, _>>()?;
            starts[0] = equal_runs(&pairs, 2)?.len() > 1;
        }
        self.last = columns.iter().map(|column| column.slice(rows - 1, 1)).collect();
        Ok(starts)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Ranking {
    input_order: InputOrder,
    first: u64,
    /// Whether it yields the first rows of each group, or the others.
    yields_first: bool,
}

impl Ranking {
    /// All of its order but the keys that were `given`.
    fn ties(&self, source: DataFrame, given: &[SortKey]) -> TieBreak {
        TieBreak {
            source,
            keys: self.input_order.order.len() - given.len(),
            cut: Some(self.first),
        }
    }
}

impl Operator for Ranking {
    fn reads(&self) -> Vec<String> {
        vec![ROW.into()]
    }

    fn adds(&self) -> Vec<FieldRef> {
        vec![row_field()]
    }

    fn input_order(&self) -> Option<&InputOrder> {
        Some(&self.input_order)
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        let mut groups = GroupStarts::default();
        let mut rank = 0;
        Ok(Box::new(move |batch: RecordBatch| {
            let mut picked = Vec::new();
            for (row, starts) in row_numbers(&batch)?
                .iter()
                .zip(groups.find(&batch, &self.input_order.groups)?)
            {
                rank = if starts { 1 } else { rank + 1 };
                if (rank <= self.first) == self.yields_first {
                    picked.push(*row);
                }
            }
            let count = picked.len();
            context.batch(vec![Arc::new(UInt64Array::from(picked))], count)
        }))
    }
}
