//! A pipeline: jobs that run in order.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::definition::Definition;
use super::job::Job;
use super::query::resolver_for;
use super::timetable::Timetable;
use crate::exec::functions::SqlFunction;
use crate::source::PathResolver;
use crate::storage::{Location, redact};
use crate::versions::Snapshot;

/// Jobs that run in order. One is skipped if its definition, its inputs and its table are as its last run left them.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Pipeline {
    pub(super) jobs: Vec<Job>,
    pub(super) functions: BTreeMap<String, SqlFunction>,
    pub(super) snapshot: Option<Snapshot>,
    pub(super) timetable: Option<Timetable>,
    pub(super) origin: PipelineOrigin,
    /// For each job from a file, a hash of its text before the variables are filled in.
    pub(super) templates: Vec<String>,
    pub(super) full_refresh: bool,
    /// The tables that a run is confined to, if it is.
    pub(super) only: Vec<String>,
    /// For the jobs that have none.
    branch: Option<String>,
}

/// What tells a pipeline from others that write the same table.
#[derive(Debug, Clone, Default)]
pub(super) enum PipelineOrigin {
    #[default]
    Code,
    /// A file, by its absolute path.
    File(PathBuf),
    /// A command that follows its sources, by the hash of its definition.
    Command(String),
}

impl Pipeline {
    /// A pipeline with no jobs.
    pub fn new() -> Self {
        Self::default()
    }

    /// The one job of a command.
    pub(crate) fn of_command(job: Job) -> Self {
        Self {
            origin: PipelineOrigin::Command(Definition::of(&job, &BTreeMap::new(), None).hash),
            ..Self::new().job(job)
        }
    }

    /// Adds a job after the others.
    pub fn job(mut self, job: Job) -> Self {
        self.jobs.push(job);
        self
    }

    /// Reads a snapshot's tables at their pinned versions, wherever a job names one as an input.
    pub fn snapshot(self, snapshot: Snapshot) -> Self {
        Self {
            snapshot: Some(snapshot),
            ..self
        }
    }

    /// Gives this message to the jobs that have none.
    pub fn message(mut self, message: &str) -> Self {
        for job in &mut self.jobs {
            job.message.get_or_insert(message.into());
        }
        self
    }

    /// Makes a run build every table again from its sources, as a new version.
    pub fn full_refresh(mut self) -> Self {
        self.full_refresh = true;
        self
    }

    /// Confines a run to the jobs on this table, and on any others that are named in the same way.
    pub fn only(mut self, table: impl Into<String>) -> Self {
        self.only.push(table.into());
        self
    }

    /// Runs every job on this branch of its table, which is created if it is missing. Later jobs read those branches.
    pub fn branch(mut self, name: impl Into<String>) -> Self {
        self.branch = Some(name.into());
        self
    }

    /// What a table's progress calls it. A file and a local table can move together and stay known to each other.
    pub(super) fn name_for(&self, table: &Location) -> String {
        match &self.origin {
            PipelineOrigin::Code => String::new(),
            PipelineOrigin::Command(hash) => hash.clone(),
            PipelineOrigin::File(path) if table.local_path().is_some() => {
                table.relative_path_to(&path.to_string_lossy())
            }
            PipelineOrigin::File(path) => path.file_name().unwrap_or_default().display().to_string(),
        }
    }

    pub(super) fn resolver(&self, job: &Job) -> PathResolver {
        PathResolver {
            folder: job.folder.clone(),
            branch: job.branch.clone().or_else(|| self.branch.clone()),
            ..resolver_for(self.snapshot.as_ref())
        }
    }

    /// What to call a job in an error.
    pub(super) fn place(&self, job: &Job) -> String {
        format!("table {}", redact(&self.resolver(job).resolve(&job.path)))
    }
}
