//! The version of a branch that its next publish starts from.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::exec::Session;
use crate::storage::{BranchId, Location};
use crate::table::file::DataFile;
use crate::table::format::{StoredFormat, read_stored};
use crate::table::progress::Progress;
use crate::table::{Table, Version};

/// Starts the key of a [`PublishedVersion`] in the table's progress, so a restore or a revert takes a publish back.
pub(crate) const PUBLISHED_PREFIX: &str = "branch:";
/// In a branch's folder: the files of its bases, where `erase` has replaced some.
pub(in crate::table) const STORED_BASES: &str = "bases";

/// How much of a branch the table has.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct PublishedVersion {
    /// In the branch's numbers.
    pub version: Version,
    /// The version of the table that took it in.
    pub merged_in: Version,
    /// Whether the table then had the very rows of the branch.
    pub was_fast_forward: bool,
}

impl PublishedVersion {
    pub fn key(branch: &BranchId) -> String {
        format!("{PUBLISHED_PREFIX}{}.{}", branch.name, branch.token)
    }
}

#[derive(Serialize, Deserialize)]
struct StoredBase {
    files: Vec<DataFile>,
}

/// The last state that a branch and its table have had in common.
pub(crate) struct MergeBase {
    /// As seen from the branch.
    pub table: Table,
    /// The version of the table that had it, or took it in.
    pub merged_in: Version,
    pub was_fast_forward: bool,
}

impl MergeBase {
    /// `progress` is the table's. There is none for a branch that made the table, until that is published.
    pub async fn of(session: &Session, branch: &Location, progress: &Progress) -> Result<Option<Self>> {
        let Some(id) = branch.branch() else { return Ok(None) };
        let at_start = id.base.map(|version| PublishedVersion {
            version,
            merged_in: version,
            was_fast_forward: true,
        });
        let Some(published) = progress.get(&PublishedVersion::key(id))?.or(at_start) else {
            return Ok(None);
        };
        Ok(Some(Self {
            table: Self::load(session, branch, published.version).await?,
            merged_in: published.merged_in,
            was_fast_forward: published.was_fast_forward,
        }))
    }

    /// A version of a branch, with the files that stand for those that were erased.
    pub(in crate::table) async fn load(session: &Session, branch: &Location, version: Version) -> Result<Table> {
        let table = Table::load(session, branch, version).await?;
        Ok(match read_stored::<StoredBase>(branch, &file_name(&table)).await? {
            Some(stored) => table.with_files(stored.files),
            None => table,
        })
    }

    /// Makes these the files of a version of a branch, wherever it is a base.
    pub(in crate::table) async fn store(base: &Table, files: Vec<DataFile>) -> Result<()> {
        let text = StoredFormat::Two.encode(&StoredBase { files })?.to_string();
        base.location.write(&file_name(base), text).await
    }
}

fn file_name(base: &Table) -> String {
    base.location.own_name(&format!("{STORED_BASES}/{}.json", base.version))
}
