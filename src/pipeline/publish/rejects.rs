//! Carries what a branch has done to rejects over to its table.

use std::collections::{HashMap, HashSet};

use crate::error::Result;
use crate::exec::rejects::RejectWriter;
use crate::pipeline::rejects::by_load;
use crate::table::Table;
use crate::table::commit::Change;
use crate::table::merge::ThreeWayMerge;
use crate::table::record::{CommitRecord, PublishedLoad};
use crate::table::rejects::{RejectHistory, RejectId, RejectStatus, RejectedRow};

/// Gives `change` the rejects that the branch has opened since `common`, and closes those that it has closed.
pub(super) async fn carry_rejects(
    merge: &ThreeWayMerge,
    branch: &Table,
    common: Option<&Table>,
    ours: Option<&Table>,
    change: &mut Change,
) -> Result<Vec<PublishedLoad>> {
    let history = RejectHistory::of(branch).await?;
    let mut open = history.open_rows(None).await?;
    open.retain(|row| !history.is_overwritten(row.id));
    let before = open_rejects(common).await?;
    let ids = |rows: &[RejectedRow]| rows.iter().map(|row| row.id).collect::<HashSet<RejectId>>();
    let (open_before, open_now) = (ids(&before), ids(&open));

    let closed: Vec<&RejectedRow> = before.iter().filter(|row| !open_now.contains(&row.id)).collect();
    if !closed.is_empty() {
        close_in_table(merge, &closed, &history, &open_rejects(ours).await?, change)?;
    }
    open.retain(|row| !open_before.contains(&row.id));
    add_to_table(branch, &open, change).await
}

/// Leaves out those of loads that were overwritten, which no retry takes.
async fn open_rejects(table: Option<&Table>) -> Result<Vec<RejectedRow>> {
    let Some(table) = table else { return Ok(Vec::new()) };
    let history = RejectHistory::of(table).await?;
    let mut open = history.open_rows(None).await?;
    open.retain(|row| !history.is_overwritten(row.id));
    Ok(open)
}

/// A reject that an earlier publish brought has another id in the table, so they are known by their content.
fn content(row: &RejectedRow) -> (&str, Option<u64>, &[u8]) {
    (&row.source, row.line, &row.raw)
}

fn close_in_table(
    merge: &ThreeWayMerge,
    closed: &[&RejectedRow],
    on_branch: &RejectHistory<'_>,
    open_in_table: &[RejectedRow],
    change: &mut Change,
) -> Result<()> {
    let mut by_content: HashMap<_, Vec<RejectId>> = HashMap::new();
    for row in open_in_table.iter().rev() {
        by_content.entry(content(row)).or_default().push(row.id);
    }
    let statuses = [RejectStatus::Retried, RejectStatus::Dismissed, RejectStatus::Reverted];
    let mut given: HashMap<RejectId, RejectStatus> = HashMap::new();
    for row in closed {
        let status = statuses
            .into_iter()
            .find(|status| status.name() == on_branch.status_of(row.id));
        match by_content.get_mut(&content(row)).and_then(Vec::pop) {
            Some(id) => _ = given.insert(id, status.unwrap_or(RejectStatus::Superseded)),
            None if status == Some(RejectStatus::Retried) => {
                return Err(merge.clash(format_args!("the status of a reject of {}", row.source)));
            }
            None => {}
        }
    }
    for status in statuses.into_iter().chain([RejectStatus::Superseded]) {
        let ids = open_in_table.iter().map(|row| row.id);
        let closed = status.given_to(ids.filter(|id| given.get(id) == Some(&status)));
        change.record.closed_rejects.extend(closed);
    }
    Ok(())
}

/// Gives the records by which they can be retried.
async fn add_to_table(branch: &Table, opened: &[RejectedRow], change: &mut Change) -> Result<Vec<PublishedLoad>> {
    let mut writer = RejectWriter::default();
    let mut loads = Vec::new();
    for (record, rows) in by_load(branch, opened).await? {
        let first = writer.count();
        for row in rows {
            writer.push(&row.source, row.line, &row.reason, &row.raw)?;
        }
        loads.push(PublishedLoad {
            rejects: first..writer.count(),
            record: for_retry(record),
        });
    }
    if writer.count() > 0 {
        change.rejects = writer.finish()?;
    }
    Ok(loads)
}

/// As much of a record as a retry reads.
fn for_retry(mut record: CommitRecord) -> CommitRecord {
    for step in &mut record.steps {
        step.fitted.clear();
    }
    if record.retry.is_some() {
        record.inputs.retain(|input| !input.folders.is_empty());
    }
    CommitRecord {
        job: record.job,
        functions: record.functions,
        definition: record.definition,
        inputs: record.inputs,
        steps: record.steps,
        retry: record.retry,
        ..CommitRecord::default()
    }
}
