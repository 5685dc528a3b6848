//! The one road that every write travels: source, steps, checks, data files, commit.

mod account;
mod attempt;
#[cfg(test)]
mod faults;
mod file;
mod follow;
mod freshness;
mod inputs;
mod job;
mod query;
mod recipe;
mod replay;
mod road;
mod schedule;
mod target;
mod timetable;
mod upsert;

pub use self::file::Pipeline;
pub(crate) use self::follow::Stop;
pub use self::job::{Commits, Job, Mode, WriteOptions};
pub use self::query::Query;
pub use self::replay::Replayed;
pub(crate) use self::schedule::Scheduled;
