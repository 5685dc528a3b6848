//! Removing rows for good: from a table, its old versions, its branches and all that it stores beside them.
//!
//! An erase finds the files that hold the rows, announces them as a vacuum does, commits their replacements, and looks
//! again until nothing new turns up. Then it takes the values out of the log and `_limno/`, and deletes the files last.
//! Up to there a second run finds the values again in those files, and after that it finishes from the announcement.

mod checkpoints;
mod command;
mod journal;
mod kinds;
mod lines;
mod log_files;
mod plan;
mod purge;
mod redact;
mod rejects;
mod remembered;
mod replace;
mod search;
mod values;

pub use self::command::{Erase, Erased, ErasedOnBranch};
