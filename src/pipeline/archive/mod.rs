//! Archives that hold a snapshot's raw inputs and recipes, and compute its tables again from them.
//!
//! An export finds the versions behind the pinned ones (`plan`), and copies their files and logs. A replay makes those
//! versions again, commit by commit, in a temporary folder (`rebuild`). An export ends with such a replay, and stores as
//! a table each version that does not come out the same.

mod export;
mod manifest;
mod plan;
mod rebuild;
mod replay;
mod scratch_table;

pub(crate) use self::manifest::StoredVersion;
pub(crate) use self::replay::ReplayVerdict;
