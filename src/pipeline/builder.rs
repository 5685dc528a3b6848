//! A pipeline: jobs that run in order.

use std::collections::BTreeMap;

use super::job::Job;
use super::query::resolver_for;
use super::timetable::Timetable;
use crate::exec::functions::SqlFunction;
use crate::source::PathResolver;
use crate::storage::redact;
use crate::versions::Snapshot;

/// Jobs that run in order. One whose inputs and definition have not changed since its last run is skipped.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Pipeline {
    pub(super) jobs: Vec<Job>,
    pub(super) functions: BTreeMap<String, SqlFunction>,
    pub(super) snapshot: Option<Snapshot>,
    pub(super) timetable: Option<Timetable>,
}

impl Pipeline {
    /// A pipeline with no jobs.
    pub fn new() -> Self {
        Self::default()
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

    pub(super) fn resolver(&self, job: &Job) -> PathResolver {
        PathResolver {
            folder: job.folder.clone(),
            ..resolver_for(self.snapshot.as_ref())
        }
    }

    /// What to call a job in an error.
    pub(super) fn place(&self, job: &Job) -> String {
        format!("table {}", redact(&self.resolver(job).resolve(&job.path)))
    }
}
