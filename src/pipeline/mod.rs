//! The one road that every write travels: source, steps, checks, data files, commit.

mod attempt;
mod file;
mod freshness;
mod inputs;
mod job;
mod query;
mod recipe;
mod replay;
mod road;
mod target;
mod upsert;

pub use self::file::Pipeline;
pub use self::job::{Commits, Job, Mode, WriteOptions};
pub use self::query::Query;
pub use self::replay::Replayed;
