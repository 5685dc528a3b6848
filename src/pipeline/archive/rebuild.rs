//! Makes the versions of an archive again, one commit at a time.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use futures::FutureExt;
use serde_json::Value;

use super::manifest::{ArchiveManifest, ArchivedVersion, VersionId};
use super::scratch_table::ScratchTable;
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::operators::fingerprint::fingerprint_of;
use crate::pipeline::recorded::{RecordedCommit, RecordedWork};
use crate::pipeline::replay::repeat_job;
use crate::source::{PathResolver, Pins};
use crate::storage::Location;
use crate::sync::lock;
use crate::table::commit::{BaseVersion, Change, Transaction, transact};
use crate::table::file::{DataFile, except, rows_in};
use crate::table::layout::TableLayout;
use crate::table::progress::Progress;
use crate::table::record::Input;
use crate::table::write::Staging;
use crate::table::{AsOf, Optimize, Table, Version, remembered};
use crate::versions::copy::copy_files;

pub(super) const DIFFERS: &str = "computing it again gives other rows";

pub(super) struct Rebuild<'a> {
    session: Session,
    archive: &'a Location,
    manifest: &'a ArchiveManifest,
    /// One for each of the archive's.
    tables: Vec<RebuiltTable>,
    /// Where the archive has each content, by its hash.
    copies: Arc<HashMap<String, String>>,
    _folder: tempfile::TempDir,
}

struct RebuiltTable {
    /// The copy of its log in the archive.
    log: Location,
    scratch: ScratchTable,
    /// The files that its last load added, and what the steps of that run have made of them since.
    last_load: Vec<DataFile>,
}

impl<'a> Rebuild<'a> {
    pub fn new(session: &Session, archive: &'a Location, manifest: &'a ArchiveManifest) -> Result<Self> {
        let folder = tempfile::tempdir().at("a temporary folder")?;
        let mut tables = Vec::new();
        for (position, table) in manifest.tables.iter().enumerate() {
            tables.push(RebuiltTable {
                log: session.locate(&archive.resolve_relative(&table.folder))?,
                scratch: ScratchTable::inside(&folder.path().join(position.to_string()), session)?,
                last_load: Vec::new(),
            });
        }
        let mut copies = HashMap::new();
        for file in &manifest.files {
            let path = archive.resolve_relative(&file.path);
            copies.extend(file.hashes.iter().map(|hash| (hash.clone(), path.clone())));
        }
        Ok(Self {
            session: session.clone(),
            archive,
            manifest,
            tables,
            copies: Arc::new(copies),
            _folder: folder,
        })
    }

    /// A version that has been made.
    pub async fn table(&self, id: VersionId) -> Result<Table> {
        self.tables[id.table].scratch.at(id.version).await
    }

    /// A version that the archive has as a table, in this folder.
    pub async fn stored(&self, folder: &str, version: Version) -> Result<Table> {
        let location = self.session.locate(&self.archive.resolve_relative(folder))?;
        let table = Table::load(&self.session, &location, version).await?;
        table.check_files().await?;
        Ok(table)
    }

    /// Takes a version's rows as they are. If it only added files to the last one that was made, so does its commit.
    pub async fn place(&mut self, id: VersionId, stored: &Table) -> Result<()> {
        let table = &mut self.tables[id.table];
        let mut layout = stored.layout.clone();
        let mut files = stored.files.to_vec();
        let mut new_files = files.clone();
        if let Some(made) = table.scratch.newest().await? {
            if let Some(added) = table.files_added_since_last(&made, stored).await {
                let now = chrono::Utc::now().timestamp_millis();
                new_files = added;
                new_files.iter_mut().for_each(|file| file.modification_time = now);
                files = [made.files.to_vec(), new_files.clone()].concat();
                layout = made.layout.clone();
            } else {
                new_files = except(&files, &made.files);
            }
        }
        let progress = stored.progress().await?;
        let mut names: Vec<String> = stored.with_files(new_files).needs().collect();
        names.extend(progress.files());
        copy_files(&stored.location, &table.scratch.location, names).await?;
        table.scratch.commit(id.version, &layout, &files, None).await?;
        table.scratch.has_made(id.version, progress.get(remembered::KEY)?);
        table.last_load.clear();
        Ok(())
    }

    /// Does what a version's commit did. If the `original` table is given, other rows than it has are an error.
    pub async fn compute(&mut self, version: &ArchivedVersion, original: Option<&Location>) -> Result<()> {
        let number = version.id.version;
        let commit = RecordedCommit::read(&self.tables[version.id.table].log, number).await?;
        let commit = commit.ok_or_else(|| Error::not_found("the archive lacks its commit"))?;
        if let Some(reason) = commit.obstacle() {
            return Err(Error::unsupported(reason));
        }
        let resolver = self.resolver_for(version, &commit);
        let id = &self.manifest.tables[version.id.table].id;
        let table = &mut self.tables[version.id.table];
        let based_on = commit.based_on();
        match &commit.work {
            RecordedWork::Restore(restored) => table.restore(number, *restored).await,
            _ if based_on.is_some() && table.scratch.holds != based_on => {
                Err(Error::data("the archive lacks the version before it"))
            }
            RecordedWork::Job(_) => {
                let job = RebuiltJob {
                    commit: &commit,
                    resolver,
                    table_id: id,
                    original,
                    progress: table.prepare_for(number, &self.session).await?,
                    last_load: table.last_load.clone(),
                    change: Mutex::default(),
                };
                table.run(&job, &self.session).boxed().await
            }
            _ => table.keep_rows(&commit, &self.session).boxed().await,
        }
    }

    /// Leads a job's names to the archive's files, and to the tables that have been made.
    fn resolver_for(&self, version: &ArchivedVersion, commit: &RecordedCommit) -> PathResolver {
        let own = &self.tables[version.id.table].scratch.location;
        let pin = |input: &Input| {
            let location = match (&input.hash, version.reads.get(&input.reference)) {
                (None, Some(table)) => self.tables[*table].scratch.location.canonical(),
                (Some(hash), _) if self.copies.contains_key(hash) => own.resolve_relative(&input.location),
                _ => return None,
            };
            Some(Input {
                location,
                ..input.clone()
            })
        };
        PathResolver {
            pins: Pins::Replay(commit.record.inputs.iter().filter_map(pin).collect()),
            copies: self.copies.clone(),
            ..PathResolver::default()
        }
    }
}

impl RebuiltTable {
    /// The files that `stored` has beyond the last version that was made, if it has all of that one's.
    async fn files_added_since_last(&self, made: &Table, stored: &Table) -> Option<Vec<DataFile>> {
        let last = Table::load(&made.session, &self.log, self.scratch.holds?).await.ok()?;
        let reads_alike = |a: &TableLayout, b: &TableLayout| {
            a.columns == b.columns && a.partition_by() == b.partition_by() && a.protocol == b.protocol
        };
        let only_adds = except(&last.files, &stored.files).is_empty() && reads_alike(&made.layout, &stored.layout);
        only_adds.then(|| except(&stored.files, &last.files))
    }

    fn remembered_at(&self, version: Option<Version>) -> Option<Value> {
        self.scratch.remembered.get(&version?).cloned()
    }

    async fn restore(&mut self, version: Version, restored: Version) -> Result<()> {
        let old = self.scratch.at(restored).await?;
        self.scratch
            .commit(version, &old.layout, &old.files, Some(restored))
            .await?;
        self.scratch.has_made(version, self.remembered_at(Some(restored)));
        Ok(())
    }

    /// A compaction is done again, since later steps may depend on the order of rows that it left.
    async fn keep_rows(&mut self, commit: &RecordedCommit, session: &Session) -> Result<()> {
        let version = commit.version();
        let before = self.scratch.at(version.saturating_sub(1)).await?;
        let is_committed = match optimize_options(commit) {
            Some(options) => before.optimize(&options).await?.committed,
            None => false,
        };
        if !is_committed {
            let mut layout = before.layout.clone();
            if commit.entry.changes_metadata {
                layout = Table::load(session, &self.log, version).await?.layout;
            }
            self.scratch.commit(version, &layout, &before.files, None).await?;
        }
        self.scratch.has_made(version, self.remembered_at(Some(before.version)));
        Ok(())
    }

    /// Makes sure of a version for a job to start from, and gives what the original remembered of its sources then.
    async fn prepare_for(&mut self, version: Version, session: &Session) -> Result<Progress> {
        let Some(before) = version.checked_sub(1) else {
            return Ok(Progress::default());
        };
        let original = Table::load(session, &self.log, before).await?;
        // An overwrite needs none of the old rows, and keeps what the table declares.
        if self.scratch.next < version {
            self.scratch.commit(before, &original.layout, &[], None).await?;
        }
        let rebuilt = self.remembered_at(Some(before));
        let rebuilt = rebuilt.map(|entry| (remembered::KEY.to_string(), entry));
        Ok(original.progress().await?.with(&rebuilt.into_iter().collect()))
    }

    async fn run(&mut self, job: &RebuiltJob<'_>, session: &Session) -> Result<()> {
        let version = job.commit.version();
        if self.scratch.next != version {
            return Err(Error::data("the archive lists its versions out of order"));
        }
        let session = session.with_sql_functions(job.commit.record.functions.clone());
        transact(&session, &self.scratch.location, job).await?;
        let change = lock(&job.change).take();
        let change = change.ok_or_else(|| Error::internal("a commit was made without its change"))?;
        let update = &change.progress_update;
        let kept = self
            .remembered_at(version.checked_sub(1))
            .filter(|_| update.from.is_none());
        let remembered = update.entries.get(remembered::KEY).cloned().or(kept);
        self.scratch.has_made(version, remembered);
        if job.commit.record.scope.is_none() {
            self.last_load.clear();
        }
        self.last_load.extend(change.adds);
        Ok(())
    }
}

fn optimize_options(commit: &RecordedCommit) -> Option<Optimize> {
    let entry = &commit.entry;
    let is_ours = entry.record.is_some() && entry.operation() == "OPTIMIZE";
    let parameters = entry.info.get("operationParameters").filter(|_| is_ours)?;
    let mut options = Optimize::new();
    options.z_order = serde_json::from_str(parameters.get("zOrderBy")?.as_str()?).ok()?;
    options.target_size = Some(parameters.get("targetSize")?.as_str()?.into());
    Some(options)
}

/// The job of one commit, on a table that is being made again.
struct RebuiltJob<'a> {
    commit: &'a RecordedCommit,
    resolver: PathResolver,
    table_id: &'a str,
    original: Option<&'a Location>,
    progress: Progress,
    last_load: Vec<DataFile>,
    /// What it has committed.
    change: Mutex<Option<Change>>,
}

impl Transaction for RebuiltJob<'_> {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        let base = BaseVersion {
            table: base.table.clone(),
            progress: self.progress.clone(),
        };
        // Files that were stored have their recorded names, and those that were computed have others.
        let scope = self.commit.record.scope.clone().map(|mut paths| {
            paths.extend(self.last_load.iter().map(|file| file.path.clone()));
            paths
        });
        let repeated = repeat_job(self.commit, &self.resolver, scope.as_deref(), &base, staging);
        let mut change = repeated.boxed().await?;
        change.record.scope = scope;
        Arc::make_mut(&mut change.layout).metadata.id = self.table_id.into();
        if let Some(original) = self.original {
            let rebuilt = change.applied_to(base.table.as_ref(), staging);
            self.compare(original, &rebuilt, &change).boxed().await?;
        }
        *lock(&self.change) = Some(change.clone());
        Ok(vec![change])
    }
}

impl RebuiltJob<'_> {
    /// Compares as much as has not been vacuumed. Of an append, that is only the new rows.
    async fn compare(&self, original: &Location, rebuilt: &Table, change: &Change) -> Result<()> {
        let (session, entry) = (&rebuilt.session, &self.commit.entry);
        let differs = Error::new(ErrorKind::Check, DIFFERS);
        let counts = self.commit.record.rows.zip(rows_in(&rebuilt.files));
        if counts.is_some_and(|(then, now)| then != now) {
            return Err(differs);
        }
        let original = match Table::open_at(session, original, &AsOf::Version(entry.version)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            opened => opened?,
        };
        let (then, now) = if entry.removes.is_empty() && change.removes.is_empty() {
            let mut added = entry.adds.clone();
            added.retain(|file| file.data_change);
            (original.with_files(added), rebuilt.with_files(change.adds.clone()))
        } else {
            (original, rebuilt.clone())
        };
        if fingerprint_of(session, &then.frame()?).await? != fingerprint_of(session, &now.frame()?).await? {
            return Err(differs);
        }
        Ok(())
    }
}
