//! What limno notes in a commit, under `commitInfo.limno`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Version;
use super::format::{StoredFormat, read_stored};
use crate::error::{Error, Result};
use crate::exec::functions::SqlFunction;
use crate::options::{Keys, choice};
use crate::storage::Location;

pub(crate) const RECORDS: &str = "_limno/records";

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct CommitRecord {
    /// What was done, in a line.
    pub summary: String,
    /// The actions that follow in the commit file, so that one cut short is noticed.
    pub actions: usize,
    /// The rows of the table after the commit.
    pub rows: Option<u64>,
    pub rows_read: u64,
    pub rows_written: u64,
    pub rows_rejected: u64,
    /// The job as a pipeline file would have it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub job: Option<Keys>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub functions: BTreeMap<String, SqlFunction>,
    /// The hash of the pipeline entry that made the commit. Work by hand has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub definition: Option<String>,
    /// In an each-step run that appends, the paths of the only files that the step saw.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub inputs: Vec<Input>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<StepRecord>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub checks: Vec<CheckResult>,
    /// The file of quarantined rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rejects: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored: Option<Version>,
    /// The one commit that it undid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reverted: Option<Version>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub published: Option<PublishedBranch>,
    /// The old and the new names of the columns that a revert or a publish has renamed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub renamed: Vec<(String, String)>,
    /// Whether `erase` made it. As after the start of a vacuum, files are about to be deleted.
    #[serde(skip_serializing_if = "is_default")]
    pub erases: bool,
    /// Whether `erase` has since taken values out of the record.
    #[serde(skip_serializing_if = "is_default")]
    pub redacted: bool,
    /// Whether the job replaced all rows, whatever its mode.
    #[serde(skip_serializing_if = "is_default")]
    pub full_refresh: bool,
    /// What a retry of this commit's rejects needs to know: the whole job, and the headers of its files.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<Value>,
    /// The rejects of earlier commits that this one dealt with.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub closed_rejects: Vec<ClosedRejects>,
    /// The rows that it removed because they were made of lines that were still being written.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub replaced: Vec<ReplacedRows>,
    /// If it removed no others, the paths of the added files that hold only copies of old rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copies: Option<Vec<String>>,
    /// Whether it is a full refresh that was made because such a line had decided the table's columns.
    #[serde(skip_serializing_if = "is_default")]
    pub starts_over: bool,
    /// The file that has the whole record, where its inputs and fitted values are too long for the log.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub whole: Option<String>,
}

impl CommitRecord {
    /// A reader of format 1 would take a commit without a job for one that changed no rows, a full refresh for an
    /// append, and closed rejects for open ones.
    pub fn format(&self) -> StoredFormat {
        if self.why_not_repeatable().is_some() || self.full_refresh || !self.closed_rejects.is_empty() {
            StoredFormat::Two
        } else {
            StoredFormat::One
        }
    }

    /// Whether the rows that it adds are copies of rows that the table or a branch has had.
    pub fn copies_known_rows(&self) -> bool {
        self.restored.is_some() || self.reverted.is_some() || self.published.is_some() || self.erases
    }

    /// Why the commit cannot be computed again from its record, if it changed rows without a job or has lost some of that.
    pub fn why_not_repeatable(&self) -> Option<&'static str> {
        let reasons = [
            (
                self.reverted.is_some(),
                "it reverted a commit, and only loads and steps are replayed",
            ),
            (
                self.published.is_some(),
                "it published a branch, and only loads and steps are replayed",
            ),
            (self.erases, "it erased rows, and which is not recorded"),
            (self.redacted, "values have been erased from its record"),
        ];
        reasons.into_iter().find(|(holds, _)| *holds).map(|(_, reason)| reason)
    }

    /// The record of the load that quarantined one of its rejects: its own, unless it published that load.
    pub fn of_reject(&self, position: u64) -> &Self {
        let mut loads = self.published.iter().flat_map(|branch| &branch.loads);
        let load = loads.find(|load| load.rejects.contains(&position));
        load.map_or(self, |load| &load.record)
    }

    /// The record with its inputs and fitted values, wherever they are.
    pub async fn complete(self, table: &Location) -> Result<Self> {
        let Some(name) = &self.whole else { return Ok(self) };
        read_stored(table, name)
            .await?
            .ok_or_else(|| Error::not_found(format!("{} is missing", table.describe(name))))
    }
}

/// The work on a branch that a commit has brought to the table.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PublishedBranch {
    pub name: String,
    /// The branch's newest version.
    pub version: Version,
    /// The id of that version's commit, if it is known what else the table has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_commit: Option<String>,
    /// The version after which the table has had rows of its own, unless it now has the very rows of the branch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub diverged_after: Option<Version>,
    /// The commits on the branch whose open rejects it has taken over.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub loads: Vec<PublishedLoad>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct PublishedLoad {
    /// The positions of its rejects among those of the commit that published it.
    pub rejects: std::ops::Range<u64>,
    pub record: CommitRecord,
}

/// Some of the rejects of one commit, and what became of them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct ClosedRejects {
    /// The version that quarantined them.
    pub version: Version,
    /// `retried`, `dismissed`, `superseded` or `reverted`.
    pub status: String,
    /// Their positions among that version's rejects.
    pub rows: Vec<std::ops::Range<u64>>,
}

/// The positions of some rows in their files, by the paths of those.
pub(crate) type PositionsByFile = BTreeMap<String, Vec<u32>>;

/// What a commit removed of the rows that an earlier one made of a half-written line.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ReplacedRows {
    /// The version that loaded the line.
    pub loaded_in: Version,
    /// In the files that the commit removes.
    pub positions: PositionsByFile,
    /// The hashes of the keys that it set back to before that version.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<String>,
}

/// Something that a commit was computed from.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Input {
    /// As the job names it.
    pub reference: String,
    /// A URL, or a path: absolute while the job runs, and relative to the table in its record.
    pub location: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub table_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<Version>,
    /// A file's length and hash.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hash: Option<String>,
    /// Where the new records of a file that had grown started, in its text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<u64>,
    /// The hash that the file had before, if some of the first of those records was loaded then.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub continues: Option<String>,
    /// The `key=value` folders above a file.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub folders: Vec<(String, Option<String>)>,
    /// What `--source-column` held for a file's rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// Whether it cannot be read again as it was: a database, a topic, standard input.
    #[serde(rename = "fleeting", skip_serializing_if = "is_default")]
    pub unrepeatable: bool,
}

/// What one step did.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct StepRecord {
    /// The step and its options, as in a pipeline file.
    pub step: Map<String, Value>,
    /// Rows that it was given. Unknown if a later step stopped reading early.
    pub rows_in: Option<u64>,
    /// Rows that it gave.
    pub rows_out: Option<u64>,
    /// Rows in which it changed a value, for the steps that count them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rows_changed: Option<u64>,
    /// Rows that it quarantined.
    #[serde(skip_serializing_if = "is_default")]
    pub rows_rejected: u64,
    /// The statistics that it used: an object for each column and group.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub fitted: Vec<Map<String, Value>>,
    /// What else its summary says, such as that a group was too short.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    /// What deserves a look in its input.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

choice! {
    /// What a rule that fails does to a write.
    pub enum OnFail {
        /// Commit nothing.
        Fail,
        /// Commit everything, and say so.
        Warn,
        /// Commit without the failing rows.
        Drop,
        /// Commit without the failing rows, and keep them as rejects.
        Quarantine,
    }
}

/// How one rule fared.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CheckResult {
    /// The rule's name, or a description of it.
    pub name: String,
    /// Whether it held.
    pub passed: bool,
    /// How many rows broke it. For a rule about groups, how many groups.
    pub failing_rows: u64,
    /// How many rows or groups it judged.
    pub checked_rows: u64,
    /// The failing rows as a share of those judged, from 0 to 1.
    pub share: f64,
    /// What failing does to a write.
    pub on_fail: OnFail,
    /// What was found, in words.
    pub detail: String,
    /// A few of the failing rows. They are not stored in commits.
    #[serde(default)]
    pub examples: Vec<Map<String, Value>>,
}
