//! What a commit says of how its version was made.

use std::collections::BTreeMap;

use serde_json::Value;

use super::definition::{called_functions, texts_in};
use super::job::{Job, Origin};
use crate::error::{ErrorKind, Result};
use crate::exec::functions::SqlFunction;
use crate::options::{Keys, Options};
use crate::quality::Rule;
use crate::source::delta::changes_rows;
use crate::step::Step;
use crate::storage::Location;
use crate::table::log::{Log, LogEntry, restored_version};
use crate::table::record::{CommitRecord, Input};
use crate::table::rejects::RejectStatus;
use crate::table::{OnFail, Version};

/// The operations of the commits that jobs make. Any other may have done more than its record says.
const JOB_OPERATIONS: [&str; 4] = ["WRITE", "MERGE", "UPDATE", "DELETE"];

/// The job that a commit recorded, on the table at `path`.
pub(super) fn recorded_job(record: &CommitRecord, path: &str) -> Result<Option<Job>> {
    let Some(mut keys) = record.job.clone() else {
        return Ok(None);
    };
    keys.insert("path".into(), path.into());
    let rules: Vec<Keys> = keys
        .get("check")
        .cloned()
        .map(serde_json::from_value)
        .transpose()?
        .unwrap_or_default();
    let mut job = Job::from_keys(&keys)?;
    job.rules = rules
        .iter()
        .map(|rule| Rule::from_keys(rule, &[]))
        .collect::<Result<_, _>>()?;
    job.steps = record
        .steps
        .iter()
        .map(|step| Ok((Step::from_keys(&step.step)?, None)))
        .collect::<Result<_>>()?;
    Ok(Some(job))
}

/// What a commit did to its table's rows.
pub(super) enum RecordedWork {
    Job(Box<Job>),
    Restore(Version),
    /// It left them as they were, as a compaction, a vacuum or a new property does.
    SameRows,
    /// Why it is not known how they were computed.
    Unknown(String),
}

pub(super) struct RecordedCommit {
    pub entry: LogEntry,
    /// With its inputs and fitted values. It is empty for another engine's commit.
    pub record: CommitRecord,
    pub work: RecordedWork,
}

impl RecordedCommit {
    /// Nothing if the log no longer has it.
    pub async fn read(table: &Location, version: Version) -> Result<Option<Self>> {
        let Some(entry) = Log::of(table).entry(version).await? else {
            return Ok(None);
        };
        let short = entry.record.clone().unwrap_or_default();
        let (record, work) = match short.clone().complete(table).await {
            Ok(record) => {
                let work = work_of(&entry, &record, table);
                (record, work)
            }
            Err(error) if error.kind() == ErrorKind::NotFound => (short, RecordedWork::Unknown(error.to_string())),
            Err(error) => return Err(error),
        };
        Ok(Some(Self { entry, record, work }))
    }

    pub fn version(&self) -> Version {
        self.entry.version
    }

    pub fn job(&self) -> Option<&Job> {
        match &self.work {
            RecordedWork::Job(job) => Some(job),
            _ => None,
        }
    }

    /// Whether it did more than keep or bring back the rows of another version.
    pub fn makes_rows(&self) -> bool {
        matches!(self.work, RecordedWork::Job(_) | RecordedWork::Unknown(_))
    }

    /// The earlier version of its table whose rows went into it, if any did.
    pub fn based_on(&self) -> Option<Version> {
        let before = self.version().checked_sub(1);
        match &self.work {
            RecordedWork::Restore(version) => Some(*version),
            RecordedWork::Job(job) => {
                let starts_over = !job.is_in_place() && (self.record.full_refresh || job.replaces_all_rows());
                before.filter(|_| !starts_over)
            }
            RecordedWork::SameRows | RecordedWork::Unknown(_) => before,
        }
    }

    /// Its job with only the rules that bear on the rows.
    pub fn job_to_repeat(&self) -> Option<Job> {
        let mut job = self.job()?.clone();
        job.rules
            .retain(|rule| matches!(rule.on_fail, Some(OnFail::Drop | OnFail::Quarantine)));
        Some(job)
    }

    /// Whether an input bears on the rows, as one does not that a rule only looked at.
    pub fn needs(&self, input: &Input) -> bool {
        let (Some(whole), Some(repeated)) = (self.job(), self.job_to_repeat()) else {
            return true;
        };
        let reference = &input.reference;
        let may_be_read =
            whole.has_source(reference) || matches!(whole.origin, Origin::Query { .. } | Origin::Calendar(_));
        may_be_read || !whole.only_checks_against(reference) || repeated.only_checks_against(reference)
    }

    /// Why its rows cannot be computed again, even if all its inputs are still there.
    pub fn obstacle(&self) -> Option<String> {
        if let RecordedWork::Unknown(reason) = &self.work {
            return Some(reason.clone());
        }
        let (job, record) = (self.job_to_repeat()?, &self.record);
        let mut varying = job.varying_calls(&record.functions);
        varying.extend(job.varying_calls_in_rules(&record.functions));
        if let Some(call) = varying.first() {
            return Some(format!("it uses {}, which gives another value each time", call.text));
        }
        let mut closed = record.closed_rejects.iter();
        if closed.any(|closed| closed.status == RejectStatus::Retried.name()) {
            return Some("it retried rejects, and only loads and steps are repeated".into());
        }
        let mut inputs = record.inputs.iter();
        let input = inputs.find(|input| is_unrepeatable(input) && self.needs(input))?;
        Some(format!(
            "its source, {}, cannot be read again as it was, so the version cannot be recomputed",
            input.location
        ))
    }

    /// The keys of its job and of its steps.
    fn options(&self) -> Value {
        let steps = self.record.steps.iter().map(|step| &step.step);
        self.record
            .job
            .iter()
            .chain(steps)
            .cloned()
            .map(Value::Object)
            .collect()
    }

    pub fn called_functions(&self) -> BTreeMap<String, SqlFunction> {
        called_functions(&self.options(), &self.record.functions)
    }

    /// Says so if its record hides a part of an expression, because that looked like a secret in a URL.
    pub fn hidden_text(&self) -> Option<String> {
        let is_hidden = |text: &str| text.contains("://") && (text.contains("=***") || text.contains(":***@"));
        let names_input = |text: &str| self.record.inputs.iter().any(|input| input.reference == text);
        let options = self.options();
        let mut texts = texts_in(&options).into_iter();
        texts
            .any(|text| is_hidden(text) && !names_input(text))
            .then(|| "its record leaves out a part of a URL, which may have been a secret".into())
    }
}

/// Whether an input is neither a file with known bytes nor a version of a table.
pub(super) fn is_unrepeatable(input: &Input) -> bool {
    input.unrepeatable || (input.version.is_none() && input.hash.is_none())
}

fn work_of(entry: &LogEntry, record: &CommitRecord, table: &Location) -> RecordedWork {
    if let Some(reason) = record.why_not_repeatable() {
        return RecordedWork::Unknown(reason.into());
    }
    let operation = entry.operation();
    if let Some(version) = restored_version(entry).filter(|_| operation == "RESTORE") {
        return RecordedWork::Restore(version);
    }
    match recorded_job(record, &table.canonical()) {
        Ok(Some(job)) if JOB_OPERATIONS.contains(&operation) => RecordedWork::Job(Box::new(job)),
        Err(error) => RecordedWork::Unknown(format!("its recipe cannot be read: {error}")),
        Ok(_) if entry.version > 0 && !changes_rows(entry) => RecordedWork::SameRows,
        Ok(_) if entry.record.is_some() => {
            RecordedWork::Unknown(format!("its operation, {operation}, has no recipe to follow"))
        }
        Ok(_) => RecordedWork::Unknown(format!(
            "it was committed by {}, which recorded no recipe",
            entry.text("engineInfo").unwrap_or("another engine")
        )),
    }
}
