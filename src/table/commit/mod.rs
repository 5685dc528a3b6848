//! The one way to commit.
//!
//! A commit is made on the very version that was read, by creating the next log file if it does not exist. Whoever
//! loses that race either has only added files, and tries the next version, or has read the table, and computes again.

mod actions;
mod attempt;
mod change;
mod checkpoint;
mod complete;
mod followers;
mod put;
mod timestamps;
mod transaction;
mod validate;
mod validate_rows;

pub(crate) use self::change::{BaseVersion, Change};
pub(super) use self::checkpoint::write_checkpoint;
pub(crate) use self::transaction::{Transaction, before_any_commit, transact};
