//! The tables, versions, files and steps behind a version.

use std::collections::HashSet;

use chrono::{DateTime, Utc};
use serde::Serialize;
use serde_json::{Map, Value};

use super::recorded::{RecordedCommit, RecordedWork, is_unrepeatable};
use crate::error::{ErrorKind, Result};
use crate::exec::Session;
use crate::storage::Location;
use crate::table::log::{Log, optional_millisecond_text};
use crate::table::record::Input;
use crate::table::{Commit, Table, Version};

/// One version behind another, and what it was made from.
#[derive(Debug, Clone, Default, Serialize)]
pub(crate) struct LineageEntry {
    /// Its table: a path from the current folder if it is inside that, or else an absolute path or URL.
    pub table: String,
    /// Its number.
    pub version: Version,
    /// When it was committed.
    #[serde(serialize_with = "optional_millisecond_text")]
    pub timestamp: Option<DateTime<Utc>>,
    /// Delta's name for its operation.
    pub operation: Option<String>,
    /// What it did, in a line.
    pub summary: Option<String>,
    /// What its author said of it.
    pub message: Option<String>,
    /// The version of the same table whose rows it started from. An overwrite has none.
    pub based_on: Option<Version>,
    /// What else it read.
    pub inputs: Vec<LineageInput>,
    /// The query that gave its rows, if one did.
    pub query: Option<String>,
    /// Its steps, as in a pipeline file.
    pub steps: Vec<Map<String, Value>>,
    /// Why it is not known how it was made, if that is so.
    pub unknown_because: Option<String>,
}

/// Something that a commit read.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct LineageInput {
    /// `table`, `file`, or `stream` for what cannot be read again as it was, such as a server.
    pub kind: &'static str,
    /// Where it was.
    pub location: String,
    /// A table's version, which has an entry of its own.
    pub version: Option<Version>,
    /// A file's length at the time.
    pub size: Option<u64>,
    /// The hash of those bytes.
    pub hash: Option<String>,
}

/// A version of the table that had this id at a place.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct TableVersion {
    /// Absolute.
    pub location: String,
    pub id: String,
    pub version: Version,
}

impl TableVersion {
    pub fn of(table: &Table) -> Self {
        Self {
            location: table.location.canonical(),
            id: table.id().into(),
            version: table.version,
        }
    }

    /// The version that a commit of the table at `reader` read, if the input is one.
    pub fn read_as(input: &Input, reader: &Location) -> Option<Self> {
        Some(Self {
            location: reader.resolve_relative(&input.location),
            id: input.table_id.clone()?,
            version: input.version.filter(|_| !is_unrepeatable(input))?,
        })
    }

    pub fn at(&self, version: Version) -> Self {
        Self {
            version,
            ..self.clone()
        }
    }
}

/// Reads commits, making sure once for each table that it is still the one that was read.
pub(super) struct CommitReader {
    session: Session,
    /// The locations and ids.
    confirmed: HashSet<(String, String)>,
}

impl CommitReader {
    pub fn new(session: &Session) -> Self {
        Self {
            session: session.clone(),
            confirmed: HashSet::new(),
        }
    }

    /// The commit of a version, or why there is none.
    pub async fn read(&mut self, wanted: &TableVersion) -> Result<Result<RecordedCommit, String>> {
        let location = self.session.locate(&wanted.location)?;
        let identity = (wanted.location.clone(), wanted.id.clone());
        if !self.confirmed.contains(&identity) {
            match Table::newest(&self.session, &location).await {
                Ok(Some(table)) if table.id() == wanted.id => _ = self.confirmed.insert(identity),
                Ok(Some(_)) => return Ok(Err("the table has been recreated since".into())),
                Ok(None) => return Ok(Err("the table is gone".into())),
                Err(error) if error.kind() == ErrorKind::Storage => return Err(error),
                Err(error) => return Ok(Err(error.to_string())),
            }
        }
        let commit = RecordedCommit::read(&location, wanted.version).await?;
        Ok(commit.ok_or_else(|| "its commit is no longer in the log".into()))
    }
}

/// A place by its path from the current folder, if it is inside that.
pub(super) fn shown_path(session: &Session, absolute: &str) -> String {
    let relative = session.locate(".").map(|here| here.relative_path_to(absolute));
    let inside = relative.ok().filter(|relative| !relative.starts_with(".."));
    inside.unwrap_or_else(|| absolute.into())
}

impl Table {
    /// This version and then, each once, all the versions of this table and of others that its rows came through. It
    /// reads only logs. What a restore undid or an overwrite replaced is left out.
    pub(crate) async fn lineage(&self) -> Result<Vec<LineageEntry>> {
        let mut reader = CommitReader::new(&self.session);
        let mut waiting = vec![TableVersion::of(self)];
        let mut seen = HashSet::new();
        let mut entries = Vec::new();
        while let Some(next) = waiting.pop() {
            if !seen.insert(next.clone()) {
                continue;
            }
            let mut entry = LineageEntry {
                table: shown_path(&self.session, &next.location),
                version: next.version,
                ..LineageEntry::default()
            };
            match reader.read(&next).await? {
                Ok(commit) => {
                    let location = self.session.locate(&next.location)?;
                    entry.describe(&commit, &location, &self.session).await?;
                    waiting.extend(entry.based_on.map(|version| next.at(version)));
                    let inputs = commit.record.inputs.iter().rev();
                    waiting.extend(inputs.filter_map(|input| TableVersion::read_as(input, &location)));
                }
                Err(reason) => entry.unknown_because = Some(reason),
            }
            entries.push(entry);
        }
        Ok(entries)
    }
}

impl LineageEntry {
    async fn describe(&mut self, commit: &RecordedCommit, table: &Location, session: &Session) -> Result<()> {
        let described = Commit::of(&commit.entry, Log::of(table).time_of(&commit.entry).await?);
        let record = &commit.record;
        self.timestamp = Some(described.timestamp);
        self.operation = Some(described.operation);
        self.summary = Some(described.summary);
        self.message = described.message;
        self.based_on = commit.based_on();
        self.inputs = record
            .inputs
            .iter()
            .map(|input| LineageInput::of(input, table, session))
            .collect();
        self.query = record
            .job
            .as_ref()
            .and_then(|job| Some(job.get("sql")?.as_str()?.into()));
        self.steps = record.steps.iter().map(|step| step.step.clone()).collect();
        if let RecordedWork::Unknown(reason) = &commit.work {
            self.unknown_because = Some(reason.clone());
        }
        Ok(())
    }
}

impl LineageInput {
    fn of(input: &Input, reader: &Location, session: &Session) -> Self {
        let shown = || shown_path(session, &reader.resolve_relative(&input.location));
        let (kind, location) = match input.version {
            _ if is_unrepeatable(input) => ("stream", input.location.clone()),
            Some(_) => ("table", shown()),
            None => ("file", shown()),
        };
        Self {
            kind,
            location,
            version: input.version.filter(|_| kind == "table"),
            size: input.size,
            hash: input.hash.clone(),
        }
    }
}
