//! Retrying and dismissing rejects. The commit that takes a reject's row is the one that closes the reject, so no
//! crash or race can load it twice.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use arrow::datatypes::{DataType, Schema};
use futures::{FutureExt, TryStreamExt};

use super::annotate::annotate_rejects;
use super::batch::{RejectForm, RetriedRow, RetryBatch};
use super::reload::plan_retry;
use crate::error::Result;
use crate::exec::rejects::{RejectWriter, Rejects};
use crate::pipeline::plan::{RowsFrom, WritePlan};
use crate::pipeline::run::merged;
use crate::pipeline::write::prepare_commit;
use crate::source::delta::CommitsSince;
use crate::source::{Destination, PathResolver, ReadContext, ReadOptions, SourceListing};
use crate::sync::lock;
use crate::table::commit::{BaseVersion, Change, Transaction, transact};
use crate::table::rejects::{RejectHistory, RejectId, RejectStatus, RejectedRow};
use crate::table::write::Staging;
use crate::table::{Committed, Outcome, Table};
use crate::text::{counted, grouped};

const NO_MATCH: &str = "there is no such open reject";

impl Table {
    /// Marks the open rejects that match a condition as dealt with.
    pub(crate) async fn dismiss_rejects(&self, condition: Option<&str>, message: Option<&str>) -> Result<Outcome> {
        let dismissal = Dismissal { condition, message };
        let committed = transact(&self.session, &self.location, &dismissal).boxed().await?;
        Ok(Outcome::new(&self.session, &self.location, committed).or_note(NO_MATCH))
    }

    /// Puts the open rejects that match a condition through the loads that quarantined them, with `read` over the
    /// options of those. The rows that are still bad stay open.
    pub(crate) async fn retry_rejects(
        &self,
        condition: Option<&str>,
        read: &ReadOptions,
        message: Option<&str>,
    ) -> Result<Outcome> {
        let history = RejectHistory::of(self).await?;
        let mut rejects = history.open_rows(condition).await?;
        let matching = rejects.len();
        rejects.retain(|reject| !history.is_overwritten(reject.id));
        let mut warnings = Vec::new();
        if rejects.len() < matching {
            let count = counted((matching - rejects.len()) as u64, "reject");
            warnings.push(format!(
                "left out {count} of loads that were overwritten since; --dismiss closes them"
            ));
        }
        let mut outcome =
            Outcome::new(&self.session, &self.location, Committed::nothing(self.version)).or_note(NO_MATCH);
        for mut batch in plan_retry(self, &rejects, read).boxed().await? {
            batch.job.message = message.map(Into::into);
            let session = self.session.with_sql_functions(batch.functions.clone());
            let retry = RejectRetry {
                batch: &batch,
                warnings: Mutex::default(),
            };
            let mut committed = transact(&session, &self.location, &retry).boxed().await?;
            warnings.append(&mut lock(&retry.warnings));
            warnings.append(&mut committed.warnings);
            let has_committed = !committed.commits.is_empty();
            if has_committed && self.may_undo_later_upserts(&batch).await? {
                warnings.push(format!(
                    "the table has changed since these rows were rejected, and without --sequence-by they replace what \
                     their keys had; `limno restore {self}` takes that back"
                ));
            }
            let of_batch = Outcome::new(&session, &self.location, committed).or_note("no reject could be loaded");
            outcome = merged(outcome, of_batch);
        }
        outcome.rows_read = outcome.commits.iter().map(|commit| commit.rows_read).sum();
        outcome.rows_written = outcome.commits.iter().filter_map(|commit| commit.rows_written).sum();
        outcome.warnings = warnings;
        Ok(outcome)
    }

    async fn may_undo_later_upserts(&self, batch: &RetryBatch) -> Result<bool> {
        if !batch.job.matches_keys() || batch.job.write.sequence_by.is_some() {
            return Ok(false);
        }
        let rejected_in = batch.rows.first().map(|row| row.reject.id.version);
        Ok(!CommitsSince::of(self, rejected_in).await?.left_the_rows())
    }
}

struct Dismissal<'a> {
    condition: Option<&'a str>,
    message: Option<&'a str>,
}

impl Transaction for Dismissal<'_> {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        let table = base.existing(&staging.table)?;
        let rejects = RejectHistory::of(table).await?.open_rows(self.condition).await?;
        if rejects.is_empty() {
            return Ok(Vec::new());
        }
        let mut change = Change::new("DISMISS REJECTS", &table.layout);
        change.record.summary = format!("dismiss {}", counted(rejects.len() as u64, "reject"));
        change.record.closed_rejects = RejectStatus::Dismissed.given_to(rejects.iter().map(|reject| reject.id));
        change.message = self.message.map(Into::into);
        Ok(vec![change])
    }
}

struct RejectRetry<'a> {
    batch: &'a RetryBatch,
    /// Of the last attempt.
    warnings: Mutex<Vec<String>>,
}

impl Transaction for RejectRetry<'_> {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        lock(&self.warnings).clear();
        let table = base.existing(&staging.table)?;
        let open = RejectHistory::of(table).await?.open_rows(None).await?;
        let open: HashSet<RejectId> = open.into_iter().map(|reject| reject.id).collect();
        let rows: Vec<&RetriedRow> = self
            .batch
            .rows
            .iter()
            .filter(|row| open.contains(&row.reject.id))
            .collect();
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        Ok(Vec::from_iter(self.load(&rows, table, base, staging).boxed().await?))
    }
}

impl RejectRetry<'_> {
    async fn load(
        &self,
        rows: &[&RetriedRow],
        table: &Table,
        base: &BaseVersion,
        staging: &Staging,
    ) -> Result<Option<Change>> {
        let job = &self.batch.job;
        let resolver = PathResolver {
            folder: job.folder.clone(),
            ..PathResolver::default()
        };
        let context = ReadContext::new(&staging.session, &job.read, self.destination(table, base), &resolver)?;
        let listing = SourceListing::of_texts("rejects", &self.batch.files(rows), context)?;
        let plan = WritePlan {
            job,
            resolver: &resolver,
            rows_from: RowsFrom::Source,
            steps: 0..job.steps.len(),
            rules: &job.rules,
            scope: None,
            replayed: None,
            full_refresh: false,
            last_inputs: None,
        };
        let prepared = prepare_commit(&plan, Some(&listing), base, staging).boxed().await?;
        lock(&self.warnings).extend(prepared.warnings);
        let Some(mut change) = prepared.change else {
            return Ok(None);
        };
        let result = RetryResult::of(rows, &change.rejects).await?;
        if let Some(reason) = &result.first_reason {
            let count = grouped((rows.len() - result.closed.len()) as u64);
            self.warn(format!(
                "still bad, and still open: {count} of {}; the first: {reason}",
                counted(rows.len() as u64, "reject")
            ));
        }
        if result.closed.is_empty() {
            return Ok(None);
        }
        if change.record.rows_read != rows.len() as u64 {
            let read = counted(change.record.rows_read, "row");
            self.warn(format!("{} gave {read}", counted(rows.len() as u64, "reject")));
        }
        if self.batch.is_overwritten_by_pipeline {
            self.warn("the pipeline's next run overwrites these rows: give it the same read options".into());
        }
        change.rejects = result.new_rejects;
        change.blind = false;
        // The options of a retry are for its rows alone.
        change.progress_update.entries.remove("formats");
        let retried = counted(result.closed.len() as u64, "reject");
        change.record.summary = format!("retry {retried}: wrote {}", counted(change.record.rows_written, "row"));
        change.record.closed_rejects = RejectStatus::Retried.given_to(result.closed);
        annotate_rejects(&mut change, &plan, Some(&listing), Some(table), staging)
            .boxed()
            .await?;
        Ok(Some(change))
    }

    fn warn(&self, warning: String) {
        lock(&self.warnings).push(warning);
    }

    fn destination(&self, table: &Table, base: &BaseVersion) -> Destination {
        let mut destination = Destination {
            table: Some(table.location.clone()),
            adds_rows: true,
            schema: self.batch.job.steps.is_empty().then(|| table.schema()),
            is_empty: table.files.is_empty(),
            ..Destination::default()
        };
        if !matches!(self.batch.form, RejectForm::Row { .. }) {
            destination.progress = base.progress.clone();
        } else if destination.schema.is_none() {
            // Text that has been read once must not be taken for dates now.
            let mut texts = table.schema().fields().to_vec();
            texts.retain(|field| *field.data_type() == DataType::Utf8);
            destination.schema = Some(Arc::new(Schema::new(texts)));
        }
        destination
    }
}

/// What came of retrying some rejects.
struct RetryResult {
    /// Those that were not rejected again as they are, in order.
    closed: Vec<RejectId>,
    /// Why the first of the others was.
    first_reason: Option<String>,
    /// The rows that got further than before, and were stopped there.
    new_rejects: Rejects,
}

impl RetryResult {
    async fn of(rows: &[&RetriedRow], rejected: &Rejects) -> Result<Self> {
        let mut by_text: HashMap<&[u8], Vec<RejectId>> = HashMap::new();
        for row in rows {
            by_text.entry(row.text.trim_ascii()).or_default().push(row.reject.id);
        }
        let mut still_open = HashSet::new();
        let mut first_reason = None;
        let mut new_rejects = RejectWriter::default();
        for part in &rejected.parts {
            let mut batches = part.read(None);
            while let Some(batch) = batches.try_next().await? {
                for again in RejectedRow::in_batch(&batch, |_| RejectId::default())? {
                    if let Some(id) = by_text.get_mut(again.raw.trim_ascii()).and_then(Vec::pop) {
                        still_open.insert(id);
                        first_reason.get_or_insert(again.reason);
                    } else {
                        new_rejects.push(&again.source, again.line, &again.reason, &again.raw)?;
                    }
                }
            }
        }
        Ok(Self {
            closed: rows
                .iter()
                .map(|row| row.reject.id)
                .filter(|id| !still_open.contains(id))
                .collect(),
            first_reason,
            new_rejects: new_rejects.finish()?,
        })
    }
}
