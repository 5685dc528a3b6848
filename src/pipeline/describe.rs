//! What a write's commit says of itself: its counts, its summary, and the job that would repeat it.

use std::sync::Arc;

use super::job::{Job, Origin, redact_within};
use super::modes::WriteMode;
use super::plan::WritePlan;
use crate::error::{Result, some_of};
use crate::exec::operators::counter::RowCounter;
use crate::options::Keys;
use crate::step::{PlannedStep, summary_of};
use crate::table::commit::Change;
use crate::table::file::rows_in;
use crate::table::log::Log;
use crate::table::record::Input;
use crate::table::write::Staging;
use crate::table::{CheckResult, OnFail, Table};
use crate::text::counted;

/// The counters that a write's rows pass.
pub(super) struct RowCounters {
    pub read: Arc<RowCounter>,
    pub steps: Vec<PlannedStep>,
    /// They hold the rows that did not fit the table, or that a rule quarantined.
    pub set_aside: Vec<Arc<RowCounter>>,
    pub written: Arc<RowCounter>,
    /// The rows that count as having passed every step unchanged.
    pub untouched_rows: u64,
    /// The rows of the input, for a plan that has no need to read them, as when it removes them all.
    pub known_input: Option<u64>,
}

impl RowCounters {
    /// Call it once the rows are written, with the source's own rejects in `change`.
    pub fn record_in(self, change: &mut Change) {
        let record = &mut change.record;
        let mut rows = self.known_input.or_else(|| Some(self.read.totals()?.rows));
        record.rows_read = rows.unwrap_or(0) + change.rejects.count;
        let written = self.written.totals().map(|totals| totals.rows);
        record.rows_written = written.or_else(|| rows_in(&change.adds)).unwrap_or(0);
        for step in self.steps {
            let (mut step, rejects) = step.finish(rows);
            rows = step.rows_out;
            step.rows_in = step.rows_in.map(|rows| rows + self.untouched_rows);
            step.rows_out = step.rows_out.map(|rows| rows + self.untouched_rows);
            step.step.values_mut().for_each(redact_within);
            change.rejects.extend(rejects);
            record.steps.push(step);
        }
        for totals in self.set_aside.iter().filter_map(|counter| counter.totals()) {
            change.rejects.extend(totals.rejects);
        }
    }
}

/// Fills in all but the counts. Gives a warning for each check that failed.
pub(super) fn describe(
    change: &mut Change,
    plan: &WritePlan,
    mode: &dyn WriteMode,
    source: Option<&str>,
    staging: &Staging,
) -> Result<Vec<String>> {
    let source = match &plan.job.origin {
        Origin::Query { .. } => "a query".into(),
        Origin::Calendar(_) => "a calendar".into(),
        _ if source == Some("-") => "standard input".into(),
        _ => with_files_found(source.unwrap_or_default(), &change.record.inputs),
    };
    let headline = mode.describe(change, &source)?;
    change.record.summary = summary(change, headline);
    change.record.job = Some(recorded_job(plan, change));
    change.record.functions = staging.session.sql_functions().clone();
    for input in change.record.inputs.iter_mut().filter(|input| !input.unrepeatable) {
        input.location = staging.table.relative_path_to(&input.location);
    }
    let step_message = plan
        .only_step()
        .filter(|_| !plan.loads())
        .and_then(|(_, message)| message.clone());
    change.message = step_message.or_else(|| plan.job.message.clone());
    for check in &mut change.record.checks {
        check.examples.clear();
    }
    let failed = change.record.checks.iter().filter(|check| !check.passed);
    let from_steps = change.record.steps.iter().flat_map(|step| step.warnings.clone());
    Ok(from_steps.chain(failed.map(warning)).collect())
}

/// The sources, and the files that were taken from their folders and globs: `inbox/*.csv (monday.csv)`.
fn with_files_found(sources: &str, inputs: &[Input]) -> String {
    let files = inputs
        .iter()
        .filter(|input| input.size.is_some() && !input.unrepeatable);
    let mut names = Vec::new();
    for file in files.filter(|file| !file.reference.starts_with("http://") && !file.reference.starts_with("https://")) {
        let name = file.location.rsplit(['/', '\\']).next().unwrap_or_default();
        if !file.reference.ends_with(name) {
            names.push(name);
        }
    }
    names.dedup();
    if names.is_empty() {
        return sources.into();
    }
    format!("{sources} ({})", some_of(&names, 2))
}

fn summary(change: &Change, headline: Option<String>) -> String {
    let record = &change.record;
    let mut parts: Vec<String> = headline
        .into_iter()
        .chain(record.steps.iter().map(summary_of))
        .collect();
    let rejected_by_steps: u64 = record.steps.iter().map(|step| step.rows_rejected).sum();
    let rejected_elsewhere = change.rejects.count - rejected_by_steps;
    if rejected_elsewhere > 0 {
        parts.push(format!("quarantined {}", counted(rejected_elsewhere, "row")));
    }
    if !record.checks.is_empty() {
        let passed = record.checks.iter().filter(|check| check.passed).count();
        parts.push(format!(
            "{passed} of {} passed",
            counted(record.checks.len() as u64, "check")
        ));
    }
    parts.join("; ")
}

fn warning(check: &CheckResult) -> String {
    let consequence = match check.on_fail {
        OnFail::Drop => ", and were dropped",
        OnFail::Quarantine => ", and were quarantined",
        OnFail::Fail | OnFail::Warn => "",
    };
    format!("check `{}`: {}{consequence}", check.name, check.detail)
}

/// The keys of a job that does what this one commit did.
fn recorded_job(plan: &WritePlan, change: &Change) -> Keys {
    let mut job = if plan.loads() {
        plan.job.clone()
    } else {
        let mut write = plan.job.write.clone();
        write.mode = None;
        Job::new("").write(write)
    };
    job.rules = plan.rules.to_vec();
    job.dialect = plan.job.dialect;
    job.write.partition_by.retain(|name| change.layout.is_partition(name));
    job.to_keys()
}

/// Whether a change quarantines rows that the table's last commit does not hold already.
pub(super) async fn has_new_rejects(change: &Change, table: &Table) -> Result<bool> {
    if change.rejects.count == 0 {
        return Ok(false);
    }
    let last = Log::of(&table.location).entry(table.version).await?;
    let Some(last) = last.and_then(|entry| entry.record) else {
        return Ok(true);
    };
    let last = last.complete(&table.location).await?;
    let record = &change.record;
    let is_repeatable = !record.inputs.iter().any(|input| input.unrepeatable);
    let same_work = last.job == record.job && last.steps == record.steps && last.inputs == record.inputs;
    Ok(!(is_repeatable && same_work && last.rows_rejected == change.rejects.count))
}
