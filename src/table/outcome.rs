//! What a commit did, and what a command that writes has done.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::file::rows_in;
use super::log::{LogEntry, millisecond_text, moment};
use super::record::Input;
use super::{CheckResult, StepRecord, Version};
use crate::exec::Session;
use crate::storage::Location;
use crate::text::{counted, excerpt};
use crate::types::render;

/// One version in a table's history.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Commit {
    /// The version that it made.
    pub version: Version,
    /// When, to the millisecond. Reading as of this moment gives this version.
    #[serde(serialize_with = "millisecond_text")]
    pub timestamp: DateTime<Utc>,
    /// Delta's name for the operation, such as `WRITE` or `RESTORE`.
    pub operation: String,
    /// What was done, in a line.
    pub summary: String,
    /// What its author said of it.
    pub message: Option<String>,
    /// The rows of the table afterwards, where the commit says.
    pub rows: Option<u64>,
    /// The rows that it wrote.
    pub rows_written: Option<u64>,
    /// The rows that it quarantined.
    pub rows_rejected: u64,
    /// Whether all that this version needs is still there.
    pub readable: bool,
    /// The tags that name it.
    pub tags: Vec<String>,
    /// The program that wrote it.
    pub engine: Option<String>,
    /// Its steps, with their counts and fitted values.
    pub steps: Vec<StepRecord>,
    /// The results of the rules that guarded it.
    pub checks: Vec<CheckResult>,
    /// What it was computed from: files, and tables as `path@v3`.
    pub inputs: Vec<String>,
    #[serde(skip)]
    pub(crate) rows_read: u64,
}

impl Commit {
    pub(crate) fn of(entry: &LogEntry, time: i64) -> Self {
        let record = entry.record.clone().unwrap_or_default();
        let ours = entry.record.is_some();
        let input = |input: &Input| match input.version {
            Some(version) => format!("{}@v{version}", input.location),
            None => input.location.clone(),
        };
        Self {
            version: entry.version,
            timestamp: moment(time),
            operation: entry.operation().into(),
            summary: if ours { record.summary } else { foreign_summary(entry) },
            message: entry.text("userMetadata").map(Into::into),
            rows: record.rows,
            rows_written: if ours {
                Some(record.rows_written)
            } else {
                rows_in(&entry.adds)
            },
            rows_rejected: record.rows_rejected,
            readable: true,
            tags: Vec::new(),
            engine: entry.text("engineInfo").or(entry.text("clientVersion")).map(Into::into),
            steps: record.steps,
            checks: record.checks,
            inputs: record.inputs.iter().map(input).collect(),
            rows_read: record.rows_read,
        }
    }
}

/// What can be said of another engine's commit.
fn foreign_summary(entry: &LogEntry) -> String {
    let parameter = |key| {
        entry
            .info
            .get("operationParameters")?
            .get(key)
            .map(render::plain)
            .filter(|text| !text.is_empty() && text != "[]")
    };
    let mut summary = entry.operation().to_lowercase();
    if let Some(mode) = parameter("mode") {
        summary += &format!(" ({})", mode.to_lowercase());
    }
    if let Some(predicate) = parameter("predicate") {
        summary += &format!(" where {}", excerpt(&predicate));
    }
    if let Some(rows @ 1..) = rows_in(&entry.adds) {
        summary += &format!(": wrote {}", counted(rows, "row"));
    }
    summary
}

/// What a command that writes has done to one table.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The table, as it was named.
    pub table: String,
    /// Whether the table has a new version. It has none after a dry run, or if there was nothing to change.
    pub committed: bool,
    /// The table's version now; after a dry run, the one that it would have. There is none if no table was created.
    pub version: Option<Version>,
    /// Rows taken from the source, or given to the first step.
    pub rows_read: u64,
    /// Rows that went into the table.
    pub rows_written: u64,
    /// Rows that were quarantined.
    pub rows_rejected: u64,
    /// Whether this was a dry run.
    pub dry_run: bool,
    /// The commits, oldest first. There are several only if each step was committed.
    pub commits: Vec<Commit>,
    /// What was detected, or why nothing was done.
    pub notes: Vec<String>,
    /// What deserves a look.
    pub warnings: Vec<String>,
}

/// What a transaction has done.
pub(crate) struct Committed {
    pub commits: Vec<Commit>,
    /// The table's version afterwards.
    pub version: Option<Version>,
    /// What went wrong after the commits, which stand.
    pub warnings: Vec<String>,
}

impl Committed {
    pub fn nothing(version: Version) -> Self {
        Self {
            commits: Vec::new(),
            version: Some(version),
            warnings: Vec::new(),
        }
    }
}

impl Outcome {
    pub(crate) fn new(session: &Session, table: &Location, committed: Committed) -> Self {
        let Committed {
            commits,
            version,
            warnings,
        } = committed;
        Self {
            table: table.to_string(),
            committed: !commits.is_empty() && !session.is_dry_run(),
            version,
            rows_read: commits.first().map_or(0, |commit| commit.rows_read),
            rows_written: commits.last().and_then(|commit| commit.rows_written).unwrap_or(0),
            rows_rejected: commits.iter().map(|commit| commit.rows_rejected).sum(),
            dry_run: session.is_dry_run(),
            commits,
            notes: Vec::new(),
            warnings,
        }
    }

    /// Says why, if nothing was done.
    pub(crate) fn or_note(mut self, why: impl Into<String>) -> Self {
        if self.commits.is_empty() {
            self.notes.push(why.into());
        }
        self
    }
}
