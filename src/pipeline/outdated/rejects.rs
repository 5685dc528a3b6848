//! Finds among the rejects of a commit those that a half-written line gave.

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use futures::TryStreamExt;

use super::history::JobCommit;
use crate::error::Result;
use crate::exec::rejects::Rejects;
use crate::options::Keys;
use crate::table::Table;
use crate::table::rejects::{RejectHistory, RejectId, RejectedRow};
use crate::types::render;

/// The open rejects of one commit, oldest first.
pub(super) struct OpenRejects<'a> {
    rows: Vec<RejectedRow>,
    /// The columns that a row need not have had the same values in.
    ignored: &'a [String],
    /// Receives those that are found.
    superseded: &'a mut Vec<RejectId>,
}

impl<'a> OpenRejects<'a> {
    pub async fn of(
        commit: &JobCommit,
        table: &Table,
        ignored: &'a [String],
        superseded: &'a mut Vec<RejectId>,
    ) -> Result<Self> {
        let mut rows = Vec::new();
        if commit.record.rejects.is_some() {
            let of_commit = format!("version = {}", commit.version);
            rows = RejectHistory::of(table).await?.open_rows(Some(&of_commit)).await?;
        }
        rows.retain(|row| !superseded.contains(&row.id));
        Ok(Self {
            rows,
            ignored,
            superseded,
        })
    }

    /// Finds one for each of the rejects that came of reading the line again.
    pub async fn find(&mut self, again: &Rejects) -> Result<()> {
        for part in &again.parts {
            let mut batches = part.read(None);
            while let Some(batch) = batches.try_next().await? {
                for own in RejectedRow::in_batch(&batch, |_| RejectId::default())? {
                    if own.line.is_none() {
                        self.take_row(&serde_json::from_slice(&own.raw)?, true);
                    } else if !self.take(|open| open.line == own.line && open.raw == own.raw) {
                        self.take(|open| open.line.is_some() && open.raw == own.raw);
                    }
                }
            }
        }
        Ok(())
    }

    /// Finds those of these rows that were stopped after the steps, and gives the others.
    pub fn without_stopped(&mut self, rows: &RecordBatch) -> Result<RecordBatch> {
        if self.rows.is_empty() {
            return Ok(rows.clone());
        }
        let objects = render::objects(rows)?;
        let has_passed: Vec<bool> = objects.iter().map(|row| !self.take_row(row, false)).collect();
        Ok(filter_record_batch(rows, &BooleanArray::from(has_passed))?)
    }

    fn take_row(&mut self, values: &Keys, may_be_of_a_step: bool) -> bool {
        let ignored = self.ignored;
        self.take(|open| {
            if open.line.is_some() || (open.source.starts_with("step ") && !may_be_of_a_step) {
                return false;
            }
            let theirs: Keys = serde_json::from_slice(&open.raw).unwrap_or_default();
            let mut compared = values.iter().filter(|(name, _)| !ignored.contains(name)).peekable();
            compared.peek().is_some() && compared.all(|(name, value)| theirs.get(name) == Some(value))
        })
    }

    fn take(&mut self, matches: impl Fn(&RejectedRow) -> bool) -> bool {
        let position = self.rows.iter().rposition(matches);
        self.superseded
            .extend(position.map(|position| self.rows.remove(position).id));
        position.is_some()
    }
}
