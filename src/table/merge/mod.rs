//! The three-way merge of `revert` and `branch publish`.
//!
//! The change that leads from an *ancestor* to *theirs* is made to *ours*, the table's newest version. A revert has the
//! reverted version for its ancestor and the one before for theirs. A publish has the branch's base and its newest
//! version. Files that the versions share are not read, and rows are compared only where files do not tell.

mod apply;
mod branch_files;
mod columns;
mod layouts;
mod progress;
mod rows;
mod sides;
mod stored_base;

pub(crate) use self::apply::ConflictingRows;
pub(crate) use self::branch_files::adopt_remembered_changes;
pub(crate) use self::progress::{FORMATS_KEY, ProgressMerge, describe_key};
pub(crate) use self::sides::ThreeWayMerge;
pub(super) use self::stored_base::STORED_BASES;
pub(crate) use self::stored_base::{MergeBase, PUBLISHED_PREFIX, PublishedVersion};
