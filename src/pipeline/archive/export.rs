//! Writes an archive, and makes sure that it computes what it says.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::Path;

use futures::FutureExt;

use super::manifest::{
    ArchiveManifest, ArchivedFile, ArchivedRows, ArchivedTable, ArchivedVersion, FOLDER, StoredVersion, VersionId,
};
use super::plan::{ArchivePlan, VersionFate, open_original};
use super::rebuild::{DIFFERS, Rebuild};
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::operators::fingerprint::fingerprint_of;
use crate::pipeline::lineage::{TableVersion, shown_path};
use crate::pipeline::outdated::may_pass;
use crate::pipeline::recorded::RecordedCommit;
use crate::storage::Location;
use crate::table::Version;
use crate::versions::copy::{copy_files, data_files_to_copy, log_files};
use crate::versions::{Pinned, Snapshot};

impl Snapshot {
    /// Like [`Self::export`], and adds the raw files, the lookups and the recipes from which [`Self::replay`] computes
    /// the tables again. It tries that once. Gives the copy, and the versions that it holds as tables since they cannot
    /// be computed.
    pub(crate) async fn export_with_inputs(&self, folder: impl AsRef<Path>) -> Result<(Self, Vec<StoredVersion>)> {
        let copy = self.copy_tables(folder.as_ref()).await?;
        let mut pinned = Vec::new();
        for table in self.tables() {
            pinned.push(TableVersion::of(&self.table(&table.name).await?));
        }
        let mut plan = ArchivePlan::of(&self.session, pinned).boxed().await?;
        let manifest = loop {
            let versions = plan.decide().boxed().await?;
            let mut draft = ArchiveDraft::new(&plan, &copy);
            draft.fill(&versions).boxed().await?;
            let refused = draft.try_replay().boxed().await?;
            let manifest = draft.manifest;
            if refused.is_empty() {
                break manifest;
            }
            for (version, reason) in refused {
                tracing::info!("{}@v{} is not computed: {reason}", version.location, version.version);
                plan.refuse(&version, reason);
            }
            let inputs = copy.folder.resolve_relative(FOLDER);
            tokio::fs::remove_dir_all(&inputs).await.at(&inputs)?;
        };
        manifest.write(&copy.folder).await?;
        copy.write().await?;
        let stored = manifest.stored_behind(manifest.pinned.values().copied());
        Ok((copy, stored))
    }
}

/// An archive that has yet to be tried.
struct ArchiveDraft<'a> {
    plan: &'a ArchivePlan,
    archive: &'a Location,
    pinned: &'a [Pinned],
    manifest: ArchiveManifest,
    /// For each of the manifest's tables, one of its versions.
    originals: Vec<TableVersion>,
}

impl<'a> ArchiveDraft<'a> {
    fn new(plan: &'a ArchivePlan, copy: &'a Snapshot) -> Self {
        Self {
            plan,
            archive: &copy.folder,
            pinned: copy.tables(),
            manifest: ArchiveManifest::default(),
            originals: Vec::new(),
        }
    }

    /// Lists the version's table, if it is new.
    fn id_of(&mut self, version: &TableVersion) -> VersionId {
        let is_same = |other: &TableVersion| other.at(version.version) == *version;
        let table = self.originals.iter().position(is_same).unwrap_or(self.originals.len());
        if table == self.originals.len() {
            self.originals.push(version.clone());
            self.manifest.tables.push(ArchivedTable {
                name: shown_path(&self.plan.session, &version.location),
                id: version.id.clone(),
                folder: format!("{FOLDER}/tables/{}-{}", table + 1, last_name(&version.location)),
            });
        }
        VersionId {
            table,
            version: version.version,
        }
    }

    fn original(&self, id: VersionId) -> TableVersion {
        self.originals[id.table].at(id.version)
    }

    /// Lists the versions, and copies all that making them takes.
    async fn fill(&mut self, versions: &[(TableVersion, VersionFate)]) -> Result<()> {
        let plan = self.plan;
        for (pinned, version) in self.pinned.iter().zip(&plan.pinned) {
            let id = self.id_of(version);
            self.manifest.pinned.insert(pinned.name.clone(), id);
        }
        let mut names: BTreeMap<usize, BTreeSet<String>> = BTreeMap::new();
        let mut hashes = HashSet::new();
        for (version, fate) in versions {
            let id = self.id_of(version);
            let mut listed = ArchivedVersion {
                id,
                needs: Vec::new(),
                reads: BTreeMap::new(),
                only_keeps_rows: false,
                stored: None,
            };
            let of_table = names.entry(id.table).or_default();
            if let VersionFate::Stored(reason) | VersionFate::Lost(reason) = fate {
                let folder = self.store(id, of_table).await?;
                let reason = reason.clone();
                listed.stored = Some(ArchivedRows { folder, reason });
            } else if let Some(needs) = plan.needs.get(version) {
                listed.only_keeps_rows = needs.only_keeps_rows;
                listed.needs = needs.versions.iter().map(|needed| self.id_of(needed)).collect();
                for (reference, read) in &needs.reads {
                    listed.reads.insert(reference.clone(), self.id_of(read).table);
                }
                of_table.extend(needs.bookkeeping.iter().cloned());
                let files = needs.files.iter().chain(&needs.checked_files);
                hashes.extend(files.filter_map(|input| input.hash.clone()));
            }
            self.manifest.versions.push(listed);
        }
        for (table, names) in names {
            self.copy_table(table, names).await?;
        }
        self.copy_raw_files(&hashes).await
    }

    /// Gives the folder that has a stored version, and adds to `names` the files that must be copied for that.
    async fn store(&self, id: VersionId, names: &mut BTreeSet<String>) -> Result<String> {
        if let Some((name, _)) = self.manifest.pinned.iter().find(|(_, pinned)| **pinned == id) {
            return Ok(name.clone());
        }
        let table = open_original(&self.plan.session, &self.original(id)).await?;
        let vacuumed = || Error::not_found(format!("{} was vacuumed meanwhile", self.manifest.name_of(id)));
        let table = table.ok_or_else(vacuumed)?;
        names.extend(data_files_to_copy(&table)?);
        names.extend(table.progress().await?.files());
        Ok(self.manifest.tables[id.table].folder.clone())
    }

    /// Copies these files of a table, and its log from the version before the first that is listed.
    async fn copy_table(&self, table: usize, mut names: BTreeSet<String>) -> Result<()> {
        let session = &self.plan.session;
        let listed = self.manifest.versions.iter().filter(|listed| listed.id.table == table);
        let versions: BTreeSet<Version> = listed.map(|listed| listed.id.version).collect();
        let source = session.locate(&self.originals[table].location)?;
        if let Some((first, last)) = versions.first().zip(versions.last()) {
            names.extend(log_files(&source, first.saturating_sub(1)..=*last).await?);
        }
        let target = session.locate(&self.archive.resolve_relative(&self.manifest.tables[table].folder))?;
        copy_files(&source, &target, names).await
    }

    async fn copy_raw_files(&mut self, hashes: &HashSet<String>) -> Result<()> {
        let plan = self.plan;
        for file in &plan.files {
            if !file.hashes.iter().any(|hash| hashes.contains(hash)) {
                continue;
            }
            let number = self.manifest.files.len() + 1;
            let path = format!("{FOLDER}/files/{number}/{}", last_name(&file.location));
            file.copy_to(Path::new(&self.archive.resolve_relative(&path))).await?;
            self.manifest.files.push(ArchivedFile {
                name: shown_path(&plan.session, &file.location),
                path,
                size: file.size(),
                hashes: file.hashes.clone(),
            });
        }
        Ok(())
    }

    /// Makes every version from the archive. Gives those that cannot be computed after all, each with the reason.
    async fn try_replay(&self) -> Result<Vec<(TableVersion, String)>> {
        let session = &self.plan.session;
        let mut rebuild = Rebuild::new(session, self.archive, &self.manifest)?;
        let needed: HashSet<&VersionId> = self.manifest.versions.iter().flat_map(|listed| &listed.needs).collect();
        let mut unmade = HashSet::new();
        let mut refused = Vec::new();
        for listed in &self.manifest.versions {
            let (id, original) = (listed.id, self.original(listed.id));
            if let Some(stored) = &listed.stored {
                if needed.contains(&id) {
                    let rows = rebuild.stored(&stored.folder, id.version).await?;
                    rebuild.place(id, &rows).boxed().await?;
                }
                continue;
            }
            if !listed.needs.iter().any(|needed| unmade.contains(needed)) {
                match self.try_version(listed, &mut rebuild).boxed().await {
                    Ok(()) => continue,
                    Err(error) if may_pass(&error) => return Err(error.at(self.manifest.name_of(id))),
                    Err(error) => refused.push((original.clone(), self.reason_for(&original, &error).await?)),
                }
            }
            // The later versions are tried on its true rows.
            match open_original(session, &original).await? {
                Some(rows) if rebuild.place(id, &rows).boxed().await.is_ok() => {}
                _ => _ = unmade.insert(id),
            }
        }
        Ok(refused)
    }

    async fn try_version(&self, listed: &ArchivedVersion, rebuild: &mut Rebuild<'_>) -> Result<()> {
        let session = &self.plan.session;
        let original = session.locate(&self.original(listed.id).location)?;
        rebuild.compute(listed, Some(&original)).await?;
        let is_this = |pinned: &&Pinned| self.manifest.pinned.get(&pinned.name) == Some(&listed.id);
        let Some(pinned) = self.pinned.iter().find(is_this) else {
            return Ok(());
        };
        let found = fingerprint_of(session, &rebuild.table(listed.id).await?.frame()?).await?;
        if found.hash != pinned.fingerprint {
            return Err(Error::new(ErrorKind::Check, DIFFERS));
        }
        Ok(())
    }

    async fn reason_for(&self, version: &TableVersion, error: &Error) -> Result<String> {
        let location = self.plan.session.locate(&version.location)?;
        let commit = RecordedCommit::read(&location, version.version).await?;
        let hidden = commit.and_then(|commit| commit.hidden_text());
        Ok(hidden.unwrap_or_else(|| match error.to_string() {
            differs if differs == DIFFERS => differs,
            failure => format!("computing it again fails: {failure}"),
        }))
    }
}

/// The last part of a path or URL, in letters that any file system takes.
fn last_name(location: &str) -> String {
    let path = location
        .split_once("://")
        .map_or(location, |(_, url)| url.split('?').next().unwrap_or(url));
    let name = path.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    let plain = |letter: char| {
        if letter.is_alphanumeric() || "._-".contains(letter) {
            letter
        } else {
            '_'
        }
    };
    let name: String = name.chars().map(plain).collect();
    let name = name.trim_start_matches('.');
    let start = name.char_indices().rev().nth(59).map_or(0, |(start, _)| start);
    if name.is_empty() {
        "data".into()
    } else {
        name[start..].into()
    }
}
