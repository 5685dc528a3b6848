//! Jobs and pipelines. Every write has the same stages: source, steps, checks, data files, commit.

mod archive;
mod bisect;
mod builder;
mod columns;
mod consumed;
mod definition;
mod describe;
mod file;
mod follow;
mod freshness;
mod input_changes;
mod inputs;
mod job;
mod job_errors;
mod last_run;
mod lineage;
mod load;
mod logged_run;
mod modes;
mod outdated;
mod plan;
mod publish;
mod query;
mod recipe;
mod recorded;
mod refresh;
mod rejects;
mod replay;
mod run;
mod run_context;
mod schedule;
mod schema;
mod staged_run;
mod target;
mod timetable;
mod transaction;
mod validate;
mod widening;
mod write;

pub(crate) use self::archive::{ReplayVerdict, StoredVersion};
pub use self::builder::Pipeline;
pub(crate) use self::follow::Stop;
pub use self::job::{Commits, Job, Mode, WriteOptions};
pub(crate) use self::lineage::{LineageEntry, LineageInput};
pub use self::publish::Publish;
pub use self::query::Query;
pub(crate) use self::rejects::KEYS_OF_SOURCES;
pub use self::replay::Replayed;
pub(crate) use self::schedule::Scheduled;
pub(crate) use self::schema::pipeline_schema;

#[cfg(test)]
mod tests {
    mod faults;
}
