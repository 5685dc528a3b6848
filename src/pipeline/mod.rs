//! Jobs and pipelines. Every write has the same stages: source, steps, checks, data files, commit.

mod builder;
mod columns;
mod describe;
mod file;
mod follow;
mod freshness;
mod inputs;
mod job;
mod modes;
mod plan;
mod query;
mod recipe;
mod replay;
mod run;
mod schedule;
mod target;
mod timetable;
mod transaction;
mod validate;
mod write;

pub use self::builder::Pipeline;
pub(crate) use self::follow::Stop;
pub use self::job::{Commits, Job, Mode, WriteOptions};
pub use self::query::Query;
pub use self::replay::Replayed;
pub(crate) use self::schedule::Scheduled;

#[cfg(test)]
mod tests {
    mod faults;
}
