//! Computes an archive's tables again, and compares them with its lock file.

use std::collections::{HashMap, HashSet};

use futures::FutureExt;
use serde::Serialize;

use super::manifest::{ArchiveManifest, ArchivedVersion, StoredVersion, VersionId};
use super::rebuild::Rebuild;
use crate::error::{Error, Result};
use crate::exec::operators::fingerprint::{Fingerprint, fingerprint_of};
use crate::pipeline::outdated::may_pass;
use crate::pipeline::recorded::RecordedCommit;
use crate::storage::Location;
use crate::table::Version;
use crate::text::counted;
use crate::versions::{Pinned, Snapshot};

/// What came of computing one table of an archive again.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct ReplayVerdict {
    /// The table's name in the snapshot.
    pub name: String,
    /// Its pinned version.
    pub version: Version,
    /// Whether it has the pinned fingerprint.
    pub matches: bool,
    /// Whether its rows were computed. If not, the archive has only the table, and that was read.
    pub recomputed: bool,
    /// The fingerprint in the lock file.
    pub fingerprint: String,
    /// The one that was found, unless there were no rows to take it of.
    pub replayed_fingerprint: Option<String>,
    /// The versions that were taken as the archive has them: itself, or those that it was computed from.
    pub archived_as_tables: Vec<StoredVersion>,
    /// If it does not match, why.
    pub problem: Option<String>,
}

impl Snapshot {
    /// Computes every table of an archive that [`Self::export_with_inputs`] made again, from what the archive holds
    /// and in a temporary folder, and says of each whether it is the same.
    pub(crate) async fn replay(&self) -> Result<Vec<ReplayVerdict>> {
        let manifest = ArchiveManifest::read(&self.folder).await?;
        let mut replay = ArchiveReplay {
            snapshot: self,
            manifest: &manifest,
            rebuild: Rebuild::new(&self.session, &self.folder, &manifest)?,
            altered: altered_files(&manifest, &self.folder).await?,
            problems: HashMap::new(),
        };
        let needed: HashSet<&VersionId> = manifest.versions.iter().flat_map(|listed| &listed.needs).collect();
        for listed in &manifest.versions {
            if listed.stored.is_none() || needed.contains(&listed.id) {
                replay.make(listed).boxed().await?;
            }
        }
        let mut verdicts = Vec::new();
        for pinned in self.tables() {
            verdicts.push(replay.verdict(pinned).boxed().await?);
        }
        Ok(verdicts)
    }
}

/// What has become of each raw file that is missing or has another length, by the hashes of its contents.
async fn altered_files(manifest: &ArchiveManifest, archive: &Location) -> Result<HashMap<String, String>> {
    let mut altered = HashMap::new();
    for file in &manifest.files {
        let fate = match archive.head(&file.path).await? {
            Some(found) if found.size == file.size => continue,
            Some(_) => "has been altered",
            None => "is missing",
        };
        let problem = format!("{}, the copy of {}, {fate}", file.path, file.name);
        altered.extend(file.hashes.iter().map(|hash| (hash.clone(), problem.clone())));
    }
    Ok(altered)
}

struct ArchiveReplay<'a> {
    snapshot: &'a Snapshot,
    manifest: &'a ArchiveManifest,
    rebuild: Rebuild<'a>,
    altered: HashMap<String, String>,
    /// Why some versions could not be made.
    problems: HashMap<VersionId, String>,
}

impl ArchiveReplay<'_> {
    async fn make(&mut self, listed: &ArchivedVersion) -> Result<()> {
        let name = self.manifest.name_of(listed.id);
        let inherited = listed
            .needs
            .iter()
            .find_map(|needed| self.problems.get(needed))
            .cloned();
        let problem = match inherited {
            Some(problem) => problem,
            None => match self.try_to_make(listed).await {
                Ok(()) => return Ok(()),
                Err(error) if may_pass(&error) => return Err(error.at(name)),
                Err(error) => format!("{name} cannot be made again: {error}"),
            },
        };
        self.problems.insert(listed.id, problem);
        Ok(())
    }

    async fn try_to_make(&mut self, listed: &ArchivedVersion) -> Result<()> {
        tracing::info!("making {} again", self.manifest.name_of(listed.id));
        if let Some(stored) = &listed.stored {
            let rows = self.rebuild.stored(&stored.folder, listed.id.version).await?;
            return self.rebuild.place(listed.id, &rows).boxed().await;
        }
        if !self.altered.is_empty() {
            let folder = &self.manifest.tables[listed.id.table].folder;
            let log = self
                .snapshot
                .session
                .locate(&self.snapshot.folder.resolve_relative(folder))?;
            let commit = RecordedCommit::read(&log, listed.id.version).await?;
            let mut inputs = commit.iter().flat_map(|commit| &commit.record.inputs);
            if let Some(problem) = inputs.find_map(|input| self.altered.get(input.hash.as_ref()?)) {
                return Err(Error::data(problem));
            }
        }
        self.rebuild.compute(listed, None).boxed().await
    }

    async fn verdict(&self, pinned: &Pinned) -> Result<ReplayVerdict> {
        let id = self.manifest.pinned.get(&pinned.name).copied();
        let listed = self.manifest.versions.iter().find(|listed| Some(listed.id) == id);
        let found = match listed {
            Some(listed) => self.fingerprint(listed).await,
            None => Err(Error::data("the archive does not say how it was made")),
        };
        let problem = match &found {
            Err(error) if may_pass(error) => return Err(error.clone()),
            Err(error) => Some(error.to_string()),
            Ok(found) if found.hash == pinned.fingerprint && found.rows == pinned.rows => None,
            Ok(found) => Some(format!(
                "it was pinned with {} and {}, and now has {} and {}",
                counted(pinned.rows, "row"),
                pinned.fingerprint,
                counted(found.rows, "row"),
                found.hash
            )),
        };
        Ok(ReplayVerdict {
            name: pinned.name.clone(),
            version: pinned.version,
            matches: problem.is_none(),
            recomputed: found.is_ok() && id.is_some_and(|id| self.is_computed(id)),
            fingerprint: pinned.fingerprint.clone(),
            replayed_fingerprint: found.ok().map(|found| found.hash),
            archived_as_tables: self.manifest.stored_behind(id),
            problem,
        })
    }

    /// Whether a job ran on the way to a version. Restores and compactions of stored rows compute nothing.
    fn is_computed(&self, mut id: VersionId) -> bool {
        for listed in self.manifest.versions.iter().rev() {
            if listed.id != id {
                continue;
            }
            match listed.needs.first() {
                Some(earlier) if listed.only_keeps_rows => id = *earlier,
                _ => return listed.stored.is_none(),
            }
        }
        false
    }

    async fn fingerprint(&self, listed: &ArchivedVersion) -> Result<Fingerprint> {
        if let Some(problem) = self.problems.get(&listed.id) {
            return Err(Error::data(problem));
        }
        let table = match &listed.stored {
            Some(stored) => self.rebuild.stored(&stored.folder, listed.id.version).await?,
            None => self.rebuild.table(listed.id).await?,
        };
        fingerprint_of(&self.snapshot.session, &table.frame()?).await
    }
}
