//! What a job knows of the run that it is part of.

use std::collections::BTreeMap;

use super::definition::{Definition, JobKind};
use super::last_run::{LastRun, TableEntry};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::source::PathResolver;
use crate::source::delta::CommitsSince;
use crate::storage::{Location, is_glue};
use crate::table::commit::before_any_commit;
use crate::table::{Outcome, Table, Version, branches};

#[derive(Clone)]
pub(super) struct RunContext {
    pub resolver: PathResolver,
    /// The jobs of the run that write this table, in order.
    pub entries: Vec<TableEntry>,
    /// The job's own among them.
    pub position: usize,
    /// A job outside a pipeline waits for no input.
    pub in_pipeline: bool,
    /// A job that keeps no record of its run is never skipped.
    pub keeps_record: bool,
    pub forced: Option<ForcedRun>,
    pub earlier: EarlierRuns,
}

/// Why a job runs even if it is up to date.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum ForcedRun {
    FullRefresh,
    /// A later entry on the table must start from this one's result again, for this reason.
    ForLaterEntry(String),
}

/// The entries on a table that this run has brought up to date so far.
///
/// A job's commit stores their records again, with itself as a follower. So they take its work for no outside change,
/// and one that ran and had nothing to commit is on record too.
#[derive(Debug, Clone, Default)]
pub(super) struct EarlierRuns {
    /// The version for which the records hold.
    pub version: Option<Version>,
    /// By the position of their entries.
    pub records: BTreeMap<usize, LastRun>,
}

/// How one job of a run came out.
pub(super) struct JobReport {
    pub outcome: Outcome,
    /// With this job among them.
    pub earlier: EarlierRuns,
    pub sequel: Option<Sequel>,
}

/// What a job leaves for its run to do.
pub(super) enum Sequel {
    /// It finished a run that was cut short, and has yet to look for what is new.
    RunAgain,
    /// It did nothing, since the table must first be made again by its first entry. It has a reason to run.
    RebuildTable(String),
}

impl RunContext {
    pub fn alone(definition: Definition, resolver: PathResolver) -> Self {
        Self {
            resolver,
            entries: vec![TableEntry::alone(definition)],
            position: 0,
            in_pipeline: false,
            keeps_record: false,
            forced: None,
            earlier: EarlierRuns::default(),
        }
    }

    /// The table that the job writes, on the run's branch if it has one.
    pub async fn locate_target(&self, path: &str, session: &Session) -> Result<Location> {
        if is_glue(path) {
            // A name that Glue lacks gets its folder here.
            Table::locate_folder(session, path).await?;
        }
        let table = Table::locate_for_writing(session, &self.resolver.resolve(path)).await?;
        if table.local_path().is_some_and(|path| path.is_file()) {
            return Err(Error::usage(format!("{table} is a file, and a table is a folder"))
                .with_hint("the table comes last: limno ingest FILE TABLE"));
        }
        let Some(name) = &self.resolver.branch else {
            return Ok(table);
        };
        // Where there is no table, nobody can have created the branch beforehand.
        let branch = if self.in_pipeline || !Table::exists(&table).await? {
            branches::find_or_create(session, &table, name).await
        } else {
            branches::find(&table, name).await
        };
        branch.map_err(before_any_commit)
    }

    pub fn entry(&self) -> &TableEntry {
        &self.entries[self.position]
    }

    pub fn definition(&self) -> &Definition {
        &self.entry().definition
    }

    pub fn is_full_refresh(&self) -> bool {
        self.forced == Some(ForcedRun::FullRefresh)
    }

    /// Whether an earlier entry brings rows into the table.
    pub fn follows_a_load(&self) -> bool {
        let earlier = &self.entries[..self.position];
        earlier.iter().any(|entry| entry.definition.kind != JobKind::InPlace)
    }

    /// The records of the earlier entries, unless another writer has come between.
    pub async fn earlier_records(&self, table: Option<&Table>) -> Result<BTreeMap<usize, LastRun>> {
        let Some(table) = table.filter(|_| !self.earlier.records.is_empty()) else {
            return Ok(BTreeMap::new());
        };
        let still_hold = CommitsSince::of(table, self.earlier.version).await?.left_the_rows();
        Ok(if still_hold {
            self.earlier.records.clone()
        } else {
            BTreeMap::new()
        })
    }
}

/// The record of the table's first entry, if that makes all its rows from other inputs than the table itself.
pub(super) fn rebuilding_run<'a>(records: &'a BTreeMap<usize, LastRun>, table: &Table) -> Option<&'a LastRun> {
    let first = records.get(&0)?;
    let reads_itself = first
        .inputs
        .iter()
        .any(|input| input.table_id.as_deref() == Some(table.id()));
    (first.definition.kind == JobKind::Overwrite && !reads_itself).then_some(first)
}
