//! Opening a table as of a version.

use std::sync::Arc;

use arrow::array::{RecordBatch, StructArray};
use delta_kernel::engine::arrow_data::ArrowEngineData;
use delta_kernel::scan::StatsOptions;
use delta_kernel::{Engine, Snapshot, SnapshotRef};

use futures::{FutureExt, TryStreamExt};

use serde_json::Value;

use super::checkpoint_counts::{self, DAMAGED_CHECKPOINT_HINT};
use super::file::DataFile;
use super::layout::TableLayout;
use super::log::{CHECKPOINT_INTERVAL, Log, LogListing, commit_name};
use super::{AsOf, Table, Version, announcement, domains, glue, kernel, reference, tags, time_travel, untyped};
use crate::error::{Error, ErrorKind, Result, some_of};
use crate::exec::Session;
use crate::parquet::read::ParquetFile;
use crate::storage::{Location, is_glue};
use crate::text::counted;
use crate::types::render::Renderer;

impl Table {
    /// Opens a folder, URL or `glue://` name at its newest version, or at the one after an `@`: `lake/trips@v12`,
    /// `lake/trips@2026-01-31T12:00:00Z`, `lake/trips@paper-1`. A branch is `lake/trips@NAME`, and one of its
    /// versions `lake/trips@NAME@v12`.
    pub async fn open(session: &Session, reference: &str) -> Result<Self> {
        let (location, as_of) = Self::locate(session, reference).await?;
        Self::open_at(session, &location, &as_of).await
    }

    /// Another version of the same table.
    pub async fn as_of(&self, as_of: AsOf) -> Result<Self> {
        Self::open_at(&self.session, &self.location, &as_of).await
    }

    /// Takes a reference apart. A table whose own name has an `@` in it wins over reading that as a version.
    pub(crate) async fn locate(session: &Session, reference: &str) -> Result<(Location, AsOf)> {
        if is_glue(reference) {
            return glue::locate_in_glue(session, reference).boxed().await;
        }
        let whole = session.locate(reference)?;
        let Some((path, as_of)) = reference::split(reference) else {
            return Ok((whole, AsOf::Latest));
        };
        if Self::exists(&whole).await? || whole.local_path().is_some_and(|path| path.exists()) {
            return Ok((whole, AsOf::Latest));
        }
        if let Some(branch) = named_branch(session, reference).await? {
            return Ok((branch, AsOf::Latest));
        }
        let location = session.locate(path)?;
        if Self::exists(&location).await? {
            return Ok((location, as_of.parse()?));
        }
        match named_branch(session, path).await? {
            Some(branch) => Ok((branch, as_of.parse()?)),
            None => Ok((whole, AsOf::Latest)),
        }
    }

    /// The folder of a table that a job is to write, and may create.
    pub(crate) async fn locate_folder(session: &Session, path: &str) -> Result<Location> {
        if is_glue(path) {
            return glue::locate_glue_target(session, path).boxed().await;
        }
        session.locate(path)
    }

    /// The place of a table that is to be written, which cannot be an old version.
    pub(crate) async fn locate_for_writing(session: &Session, path: &str) -> Result<Location> {
        match Self::locate(session, path).await? {
            (location, AsOf::Latest) => Ok(location),
            (location, _) => Err(Error::usage(format!(
                "{path} is one version of a table, and a version never changes"
            ))
            .with_hint(format!(
                "write to {location}, or to another table; `limno restore` brings an old version back"
            ))),
        }
    }

    pub(crate) async fn exists(location: &Location) -> Result<bool> {
        Log::of(location).exists().await
    }

    /// The version that `as_of` means, and the newest.
    pub(crate) async fn resolve(location: &Location, as_of: &AsOf) -> Result<(Version, Version)> {
        let log = Log::of(location);
        let latest = log.latest().await?.ok_or_else(|| no_table(location))?;
        Ok((time_travel::resolve(as_of, &log, latest).await?, latest))
    }

    /// Opens a version, making sure of an old one that its files are still there.
    pub(crate) async fn open_at(session: &Session, location: &Location, as_of: &AsOf) -> Result<Self> {
        let branch = match as_of {
            AsOf::Tag(name) => tags::locate_branch(location, name).await?,
            _ => None,
        };
        let (location, as_of) = branch
            .as_ref()
            .map_or((location, as_of), |branch| (branch, &AsOf::Latest));
        let (version, latest) = Self::resolve(location, as_of).await?;
        session.offer_scratch(location)?;
        let table = Self::load(session, location, version).await?;
        if version < latest {
            table.check_files().await?;
        }
        Ok(table)
    }

    /// The newest version, unless there is no table.
    pub(crate) async fn newest(session: &Session, location: &Location) -> Result<Option<Self>> {
        match Log::of(location).latest().await? {
            Some(version) => Self::load(session, location, version).await.map(Some),
            None => Ok(None),
        }
    }

    /// Replays the log up to a version, without looking at its data files.
    pub(crate) async fn load(session: &Session, location: &Location, version: Version) -> Result<Self> {
        // Delta's reader takes a commit file that is empty or cut short for a shorter commit.
        match futures::join!(check_segment(location, version), replay(session, location, version)) {
            (Err(error), _) => Err(error),
            (Ok(()), Ok(mut table)) => {
                checkpoint_counts::check(&table).await?;
                table.untyped_columns = untyped::columns(&table).await?;
                Ok(table)
            }
            (Ok(()), Err(error)) => Err(diagnose(location, version, error).await),
        }
    }

    /// The names of all the files that reading it needs.
    pub(crate) fn needs(&self) -> impl Iterator<Item = String> {
        self.files.iter().flat_map(|file| file.needs(&self.location))
    }

    /// Fails, naming them, if any data files are gone.
    pub(crate) async fn check_files(&self) -> Result<()> {
        self.refuse_missing(&self.location.missing(self.needs().collect::<Vec<_>>()).await?)
    }

    /// The same, also for files that a vacuum or an erase is about to delete.
    pub(super) async fn check_files_stay(&self) -> Result<()> {
        self.refuse_missing(&announcement::missing_or_announced(&self.location, self.needs().collect()).await?)
    }

    fn refuse_missing(&self, missing: &[String]) -> Result<()> {
        if missing.is_empty() {
            return Ok(());
        }
        let files = counted(missing.len() as u64, "file");
        let error = Error::not_found(format!(
            "{self} was vacuumed, or its files were deleted or erased; it is missing {files}: {}",
            some_of(missing, 10)
        ));
        Err(error.with_hint(format!(
            "`limno history {}` shows which versions can still be read",
            self.location
        )))
    }
}

/// The branch that a reference of the form `TABLE@NAME` names, if it names one.
async fn named_branch(session: &Session, reference: &str) -> Result<Option<Location>> {
    let Some((path, name)) = reference::split(reference).filter(|(_, name)| tags::check_name(name).is_ok()) else {
        return Ok(None);
    };
    let table = session.locate(path)?;
    if table.local_path().is_some_and(|path| path.is_file()) {
        return Ok(None);
    }
    tags::locate_branch(&table, name).await
}

pub(crate) fn no_table(location: &Location) -> Error {
    let hint = match location.local_path() {
        Some(path) if path.is_file() => {
            format!("that is a file: load it with `limno ingest {location} TABLE`, or query it with `limno sql`")
        }
        _ if location.glue_name().is_some() => format!("its folder, {}, has no Delta log", location.canonical()),
        _ => format!("create it with `limno ingest FILE {location}`"),
    };
    Error::not_found(format!("there is no table at {location}")).with_hint(hint)
}

async fn replay(session: &Session, location: &Location, version: Version) -> Result<Table> {
    let (engine, url) = kernel::log_access(location);
    let session = session.clone();
    let location = location.clone();
    let read = move || {
        let engine = engine.as_ref();
        let snapshot = Snapshot::builder_for(url).at_version(version).build(engine)?;
        let layout = layout_of(&snapshot, engine)?;
        let files = live_files(&snapshot, &layout, engine)?;
        let mut last_row_id = files.iter().filter_map(DataFile::last_row_id).max();
        if layout.protocol.supports("rowTracking") {
            last_row_id = last_row_id.max(domains::last_row_id(&snapshot, engine)?);
        }
        Ok::<_, Error>(Table {
            session,
            location,
            version,
            layout: Arc::new(layout),
            files: Arc::new(files),
            last_row_id,
            untyped_columns: Vec::new(),
            snapshot: Some(snapshot),
        })
    };
    tokio::task::spawn_blocking(read)
        .await
        .map_err(|_| Error::data("its log is damaged"))?
}

fn layout_of(snapshot: &Snapshot, engine: &dyn Engine) -> Result<TableLayout> {
    let configuration = snapshot.table_configuration();
    let metadata = serde_json::from_value(serde_json::to_value(configuration.metadata())?)?;
    let protocol = serde_json::from_value(serde_json::to_value(configuration.protocol())?)?;
    let mut layout = TableLayout::new(metadata, protocol, Vec::new())?;
    if layout.protocol.supports("clustering") {
        layout.clustering = domains::clustering(snapshot, engine)?;
    }
    Ok(layout)
}

/// In the order in which they were written.
fn live_files(snapshot: &SnapshotRef, layout: &TableLayout, engine: &dyn Engine) -> Result<Vec<DataFile>> {
    let mut scan = snapshot.clone().scan_builder();
    let as_json = layout.property("delta.checkpoint.writeStatsAsJson");
    if as_json.is_some_and(|as_json| as_json.eq_ignore_ascii_case("false")) {
        // Checkpoints then have statistics only as structs, which the kernel turns into JSON if it is asked for both.
        scan = scan.with_stats(StatsOptions::all());
    }
    let mut files = Vec::new();
    for found in scan.build()?.scan_metadata(engine)? {
        let live = ArrowEngineData::try_from_engine_data(found?.scan_files.apply_selection_vector()?)?;
        files.extend(data_files(live.record_batch())?);
    }
    files.sort_by(|a, b| (a.modification_time, &a.path).cmp(&(b.modification_time, &b.path)));
    Ok(files)
}

/// Reads the rows that Delta's kernel gives for files. The `Add` of delta-rs would decode each path, and not every path encodes
/// back to what its writer put in the log.
fn data_files(batch: &RecordBatch) -> Result<Vec<DataFile>> {
    let wanted = [
        "path",
        "size",
        "modificationTime",
        "stats",
        "deletionVector",
        "fileConstantValues",
    ];
    let position = |name: &&str| batch.schema_ref().index_of(name).ok();
    let positions: Vec<usize> = wanted.iter().filter_map(position).collect();
    let rows = StructArray::from(batch.project(&positions)?);
    let renderer = Renderer::new(&rows)?;
    let mut json = String::new();
    let file = |row| {
        json.clear();
        renderer.json(row, &mut json)?;
        let mut file: Value = serde_json::from_str(&json)?;
        for key in [
            "partitionValues",
            "tags",
            "baseRowId",
            "defaultRowCommitVersion",
            "clusteringProvider",
        ] {
            file[key] = file["fileConstantValues"][key].take();
        }
        if file["deletionVector"]["storageType"].is_null() {
            file["deletionVector"] = Value::Null;
        }
        Ok(serde_json::from_value(file)?)
    };
    (0..batch.num_rows()).map(file).collect()
}

/// Reads the commits back to the usual place of a checkpoint, which checks each.
async fn check_segment(location: &Location, version: Version) -> Result<()> {
    let since_checkpoint = (version + 1) % CHECKPOINT_INTERVAL;
    Log::of(location)
        .entries(version + 1 - since_checkpoint.max(1)..=version)
        .try_for_each(|_| std::future::ready(Ok(())))
        .await
}

/// Finds the file behind a failure to replay the log, since Delta's reader seldom names it.
async fn diagnose(location: &Location, version: Version, error: Error) -> Error {
    let log = Log::of(location);
    let find = async {
        let listing = log.list(0).await?;
        let checkpoint = listing.checkpoints.range(..=version).next_back().copied();
        let first = checkpoint.map_or(0, |checkpoint| checkpoint + 1);
        if let Some(gap) = (first..=version).find(|version| !listing.commits.contains(version)) {
            return Err(gap_error(location, &listing, gap, version));
        }
        log.entries(first..=version)
            .try_for_each(|_| std::future::ready(Ok(())))
            .await?;
        let parts = listing
            .files
            .iter()
            .filter(|(at, name)| Some(*at) == checkpoint && name.contains(".checkpoint."));
        let parts: Vec<&String> = parts.map(|(_, name)| name).collect();
        for name in parts.iter().filter(|name| name.ends_with(".parquet")) {
            let size = location.head(name).await?.map_or(0, |meta| meta.size);
            let file = ParquetFile::at(location, name, size)?;
            file.describe()
                .await
                .map_err(|error| error.with_hint(DAMAGED_CHECKPOINT_HINT))?;
        }
        Ok(parts
            .first()
            .map_or_else(|| commit_name(first), |name| name.to_string()))
    };
    match find.await {
        Err(found) => found,
        Ok(_) if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::Storage) => error.at(location),
        Ok(start) => error.at(format_args!("cannot read {location} from {start} on")),
    }
}

/// Says why a version cannot be read without the commit `gap`.
fn gap_error(location: &Location, listing: &LogListing, gap: Version, version: Version) -> Error {
    if listing.checkpoints.range(version..).next().is_some() {
        let error = Error::not_found(format!("{location}@v{version} was vacuumed: its log entries are gone"));
        return error.with_hint(format!(
            "`limno history {location}` shows which versions can still be read"
        ));
    }
    let missing = commit_name(gap);
    let error = Error::data(format!(
        "the log of {location} is damaged: its versions are not contiguous, since {missing} is missing"
    ));
    let is_part = |(at, name): &&(Version, String)| (gap..=version).contains(at) && name.contains(".checkpoint.");
    match listing.files.iter().rfind(is_part) {
        Some((at, _)) => error.with_hint(format!(
            "the checkpoint of version {at} lacks a part: put that back from a backup"
        )),
        None => error,
    }
}
