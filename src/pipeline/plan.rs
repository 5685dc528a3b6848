//! The part of a job that makes one commit.

use std::ops::Range;

use super::job::Job;
use crate::error::Result;
use crate::quality::Rule;
use crate::source::{Destination, PathResolver, ReadContext, SourceListing};
use crate::step::Step;
use crate::table::commit::{BaseVersion, Change};
use crate::table::file::DataFile;
use crate::table::record::Input;
use crate::table::write::Staging;
use crate::table::{StepRecord, Table};

/// All of a job, or its source alone, or one of its steps.
pub(super) struct WritePlan<'a> {
    pub job: &'a Job,
    pub resolver: &'a PathResolver,
    pub rows_from: RowsFrom,
    /// Positions among the job's steps.
    pub steps: Range<usize>,
    pub rules: &'a [Rule],
    /// The only files that its steps see, where they follow an append.
    pub scope: Option<Vec<DataFile>>,
    /// In a replay, what each step did at the time.
    pub replayed: Option<&'a [StepRecord]>,
    /// Whether the load replaces all the table's rows and progress, whatever the job's mode.
    pub full_refresh: bool,
    /// What the job's last run read, if nothing but its inputs has changed since.
    pub last_inputs: Option<&'a [Input]>,
}

/// Where the rows of a write come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RowsFrom {
    /// The job's source.
    Source,
    /// The table that is written.
    Table,
}

/// The outcome of a plan: its data files are written, and nothing is committed.
pub(super) struct PreparedCommit {
    /// Absent if there was nothing to load.
    pub change: Option<Change>,
    /// Whether the change is worth a commit.
    pub changes_anything: bool,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl RowsFrom {
    /// Where a job that runs from its start takes its rows.
    pub fn start_of(job: &Job) -> Self {
        if job.is_in_place() { Self::Table } else { Self::Source }
    }
}

impl WritePlan<'_> {
    pub fn loads(&self) -> bool {
        self.rows_from == RowsFrom::Source
    }

    /// Its step and that step's message, if it has just one.
    pub fn only_step(&self) -> Option<&(Step, Option<String>)> {
        match &self.job.steps[self.steps.clone()] {
            [only] => Some(only),
            _ => None,
        }
    }
}

/// Lists a job's sources, as they bear on its table. A full refresh lists them for a base with no table.
pub(super) async fn list_sources(
    job: &Job,
    sources: &[String],
    resolver: &PathResolver,
    base: &BaseVersion,
    staging: &Staging,
) -> Result<SourceListing> {
    let table = base.table.as_ref();
    let destination = Destination {
        table: Some(staging.table.clone()),
        progress: base.progress.clone(),
        adds_rows: table.is_some() && !job.replaces_all_rows(),
        schema: table.filter(|_| job.steps.is_empty()).map(Table::schema),
        keys: job.write.keys.clone(),
        upserts: job.matches_keys(),
        marks_absent_columns: job.matches_keys() || table.is_some_and(|table| table.layout.has_defaults()),
        is_empty: table.is_none_or(|table| table.files.is_empty()),
    };
    let mut options = job.read.clone();
    // These replace rows by what the sources hold as a whole, so nothing may be left out for having been loaded.
    options.force |= job.write.replace_where.is_some() || job.write.delete_missing;
    let context = ReadContext::new(&staging.session, &options, destination, resolver)?;
    SourceListing::of(sources, context).await
}
