//! The list of what an archive holds, and of the order in which its versions are made.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::storage::Location;
use crate::table::Version;
use crate::table::format::{StoredFormat, read_stored};

/// Beside the pinned tables, none of which can have a dot in its name.
pub(super) const FOLDER: &str = "inputs.d";
const FILE: &str = "inputs.d/manifest.json";

/// Folders and files go by their paths from the lock file's folder.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct ArchiveManifest {
    /// By the tables' names in the lock file.
    pub pinned: BTreeMap<String, VersionId>,
    pub tables: Vec<ArchivedTable>,
    pub files: Vec<ArchivedFile>,
    /// Each comes after all that it needs.
    pub versions: Vec<ArchivedVersion>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct VersionId {
    /// A position among the archive's tables.
    pub table: usize,
    pub version: Version,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ArchivedTable {
    /// Where it was.
    pub name: String,
    pub id: String,
    /// It has the table's log, and the data files of only its stored versions.
    pub folder: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ArchivedFile {
    /// Where it was.
    pub name: String,
    pub path: String,
    pub size: u64,
    /// Those of the contents that commits read. They are several if it grew.
    pub hashes: BTreeSet<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ArchivedVersion {
    #[serde(flatten)]
    pub id: VersionId,
    /// The versions that must be made before it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub needs: Vec<VersionId>,
    /// The tables that its job reads, by the names that it has for them.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub reads: BTreeMap<String, usize>,
    /// Whether it has the rows of the one version that it needs, as a restore or a compaction has.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub only_keeps_rows: bool,
    /// Absent if it is computed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stored: Option<ArchivedRows>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ArchivedRows {
    /// The table in the archive that has them.
    pub folder: String,
    /// Why they cannot be computed.
    pub reason: String,
}

/// A version that an archive holds as a table, because it cannot be computed again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub(crate) struct StoredVersion {
    /// Where its table was.
    pub table: String,
    /// Its number.
    pub version: Version,
    /// Why it cannot be computed.
    pub reason: String,
}

impl ArchiveManifest {
    pub async fn read(archive: &Location) -> Result<Self> {
        let missing = || {
            Error::not_found(format!("{archive} holds no inputs to compute its tables from"))
                .with_hint("make an archive that does with `limno snapshot export FILE DIR --with-inputs`")
        };
        let manifest: Self = read_stored(archive, FILE).await?.ok_or_else(missing)?;
        if !manifest.is_consistent() {
            let problem = "it is damaged: it names a table that it does not list, or a path outside the archive";
            return Err(Error::data(problem).at(archive.describe(FILE)));
        }
        Ok(manifest)
    }

    fn is_consistent(&self) -> bool {
        let mut tables: Vec<usize> = self.pinned.values().map(|id| id.table).collect();
        let mut paths: Vec<&String> = self.tables.iter().map(|table| &table.folder).collect();
        paths.extend(self.files.iter().map(|file| &file.path));
        for version in &self.versions {
            tables.extend(version.needs.iter().chain([&version.id]).map(|id| id.table));
            tables.extend(version.reads.values());
            paths.extend(version.stored.iter().map(|stored| &stored.folder));
        }
        let is_inside = |path: &&String| !path.contains(':') && path.split('/').all(|part| !["", ".."].contains(&part));
        tables.iter().all(|table| *table < self.tables.len()) && paths.iter().all(is_inside)
    }

    pub async fn write(&self, archive: &Location) -> Result<()> {
        archive
            .write(FILE, format!("{:#}\n", StoredFormat::Two.encode(self)?))
            .await
    }

    /// As in `lake/trips@v12`.
    pub fn name_of(&self, id: VersionId) -> String {
        format!("{}@v{}", self.tables[id.table].name, id.version)
    }

    /// The stored versions among these and all that they need, in the order in which they are made.
    pub fn stored_behind(&self, wanted: impl IntoIterator<Item = VersionId>) -> Vec<StoredVersion> {
        let mut wanted = BTreeSet::from_iter(wanted);
        let mut stored = Vec::new();
        for version in self.versions.iter().rev() {
            if wanted.contains(&version.id) {
                wanted.extend(&version.needs);
                stored.extend(version.stored.iter().map(|rows| StoredVersion {
                    table: self.tables[version.id.table].name.clone(),
                    version: version.id.version,
                    reason: rows.reason.clone(),
                }));
            }
        }
        stored.reverse();
        stored
    }
}
