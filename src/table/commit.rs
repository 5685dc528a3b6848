//! The one function that commits.
//!
//! A commit is made on the very version that was read, by creating the next log file if it does not exist. Whoever
//! loses that race either has only added files, which it offers again, or has read the table, and computes again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use serde_json::{Map, Value, json};

use super::file::{DataFile, except, rows_in};
use super::layout::TableLayout;
use super::log::{CHECKPOINT_INTERVAL, Log, LogEntry, commit_name};
use super::progress::{self, Progress, ProgressUpdate};
use super::record::{CommitRecord, RECORDS, encode};
use super::write::Staging;
use super::{Commit, Table, Version, announcement, kernel, rejects};
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::rejects::Rejects;
use crate::storage::Location;

const MOST_COMPUTATIONS: u32 = 20;
const MOST_OFFERS: u32 = 2000;
/// A longer record goes to a file of its own, since every reader of the log parses what is in it.
const LONGEST_RECORD: usize = 256 << 10;

/// Everything that one commit changes. Its data files are written already.
#[derive(Clone)]
pub(crate) struct Change {
    /// One of Delta's usual names, such as `WRITE`.
    pub operation: &'static str,
    pub parameters: BTreeMap<&'static str, String>,
    pub metrics: BTreeMap<&'static str, u64>,
    pub layout: Arc<TableLayout>,
    pub adds: Vec<DataFile>,
    pub removes: Vec<DataFile>,
    /// False if the files change and the rows do not.
    pub data_change: bool,
    /// Whether it was made without reading the table's rows, so that it is as right on a later version.
    pub blind: bool,
    pub progress_update: ProgressUpdate,
    pub rejects: Rejects,
    pub record: CommitRecord,
    pub message: Option<String>,
}

impl Change {
    /// A change that changes nothing yet.
    pub fn new(operation: &'static str, layout: &Arc<TableLayout>) -> Self {
        Self {
            operation,
            parameters: BTreeMap::new(),
            metrics: BTreeMap::new(),
            layout: layout.clone(),
            adds: Vec::new(),
            removes: Vec::new(),
            data_change: true,
            blind: false,
            progress_update: ProgressUpdate::default(),
            rejects: Rejects::default(),
            record: CommitRecord::default(),
            message: None,
        }
    }

    /// The table as it will be once this is committed on `base`.
    pub fn applied_to(&self, base: Option<&Table>, staging: &Staging) -> Table {
        let mut files = base.map_or_else(Vec::new, |base| except(&base.files, &self.removes));
        files.extend(self.adds.iter().cloned());
        let (session, location) = (staging.session.clone(), staging.table.clone());
        Table {
            session,
            location,
            version: base.map_or(0, |base| base.version + 1),
            layout: self.layout.clone(),
            files: Arc::new(files),
            snapshot: None,
        }
    }
}

/// The version that an attempt starts from.
#[derive(Clone)]
pub(crate) struct BaseVersion {
    /// Absent if there is no table yet.
    pub table: Option<Table>,
    pub progress: Progress,
}

impl BaseVersion {
    pub async fn of(table: Option<Table>) -> Result<Self> {
        let progress = match &table {
            Some(table) => table.progress().await?,
            None => Progress::default(),
        };
        Ok(Self { table, progress })
    }

    /// The table, for work that cannot create one.
    pub fn existing(&self, location: &Location) -> Result<&Table> {
        self.table.as_ref().ok_or_else(|| super::open::no_table(location))
    }

    fn version(&self) -> Option<Version> {
        self.table.as_ref().map(Table::version)
    }
}

/// Work that leads to commits. It is asked again, from a newer version, whenever it loses a race.
pub(crate) trait Transaction {
    /// Writes the files, and gives the changes to commit in order. None means that there is nothing to do.
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>>;
}

/// Runs a transaction. Gives its commits, and the table's version afterwards.
pub(crate) async fn transact(
    session: &Session,
    location: &Location,
    work: &impl Transaction,
) -> Result<(Vec<Commit>, Option<Version>)> {
    let (mut session, mut commits) = (session.clone(), Vec::new());
    for attempt in 0..MOST_COMPUTATIONS {
        let loaded = async { BaseVersion::of(Table::newest(&session, location).await?).await };
        let mut base = loaded.await.map_err(|error| after(&commits, error))?;
        base.table
            .iter()
            .try_for_each(|table| table.layout.check_writable())
            .at(location)?;
        let staging = Staging::new(&session, location);
        let attempted = async {
            for change in work.prepare(&base, &staging).await? {
                let Some(commit) = commit(&mut base, &change, &staging).await? else {
                    return Ok(false);
                };
                commits.push(commit);
            }
            Ok::<_, Error>(true)
        };
        let outcome = attempted.await;
        staging.discard().await;
        match outcome {
            Ok(true) => return Ok((commits, base.version())),
            Ok(false) => pause(attempt, Duration::from_millis(20), Duration::from_secs(2)).await,
            Err(error) if error.kind() == ErrorKind::Memory => {
                session = session.with_sorting_joins().ok_or_else(|| after(&commits, error))?
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Storage)
                    && error.hint() != Some(IN_DOUBT)
                    && was_vacuumed(location, &base).await => {}
            Err(error) => return Err(after(&commits, error)),
        }
    }
    let error = Error::new(
        ErrorKind::Conflict,
        format!("other writers kept changing {location} first"),
    )
    .with_hint("it is safe to run this again");
    Err(after(&commits, error))
}

/// Says what is committed already, where an error cuts a run of several commits short or comes from storage.
fn after(commits: &[Commit], error: Error) -> Error {
    match commits.last() {
        Some(last) => error
            .at(format_args!("after committing up to version {}", last.version))
            .or_hint("run it again to do the remaining steps"),
        None => before_any_commit(error),
    }
}

/// An error from storage leaves the user wondering what became of the table, so this says it.
pub(crate) fn before_any_commit(error: Error) -> Error {
    let certain = error.kind() == ErrorKind::Storage && error.hint() != Some(IN_DOUBT);
    if certain {
        error.at("nothing was committed")
    } else {
        error
    }
}

/// Waits a random time, longer with each attempt.
async fn pause(attempt: u32, first: Duration, most: Duration) {
    tokio::time::sleep(
        first
            .saturating_mul(1 << attempt.min(16))
            .min(most)
            .mul_f64(rand::random()),
    )
    .await;
}

/// Whether a vacuum has run since `base`, and may have taken files that the attempt was reading or writing.
async fn was_vacuumed(location: &Location, base: &BaseVersion) -> bool {
    let Ok(Some(latest)) = Log::of(location).latest().await else {
        return false;
    };
    vacuum_among(location, base.version().map_or(0, |version| version + 1), latest)
        .await
        .unwrap_or(false)
}

async fn vacuum_among(location: &Location, first: Version, last: Version) -> Result<bool> {
    Log::of(location)
        .entries(first..=last)
        .try_any(|entry| std::future::ready(entry.operation() == announcement::VACUUM_START))
        .await
}

/// Commits one change and moves `base` on to it. Gives nothing if the change must be computed again.
async fn commit(base: &mut BaseVersion, change: &Change, staging: &Staging) -> Result<Option<Commit>> {
    let (location, log) = (&staging.table, Log::of(&staging.table));
    if change.data_change
        && !change.removes.is_empty()
        && base
            .table
            .as_ref()
            .is_some_and(|table| table.layout.is_on("delta.appendOnly"))
    {
        return Err(Error::unsupported(format!(
            "{location} is append-only (delta.appendOnly), so its rows cannot be changed or removed"
        )));
    }
    let id = uuid::Uuid::new_v4().to_string();
    let mut record = CommitRecord {
        rows_rejected: change.rejects.count,
        rejects: rejects::store(&change.rejects, staging, &id).await?,
        ..change.record.clone()
    };
    shorten(&mut record, staging, &id).await?;
    let mut files: Vec<String> = change
        .adds
        .iter()
        .map(DataFile::name)
        .chain(record.rejects.clone())
        .chain(record.whole.clone())
        .collect();

    for offer in 0..MOST_OFFERS {
        let next = change.applied_to(base.table.as_ref(), staging);
        // Creating the next file is not enough of a test once a vacuum has deleted old ones.
        if log.list(next.version).await?.commits.is_empty() {
            let progress = base.progress.advanced(&change.progress_update, staging).await?;
            let previous = match base.version() {
                Some(version) => log.time(version).await?,
                None => None,
            };
            let time = chrono::Utc::now()
                .timestamp_millis()
                .max(previous.map_or(0, |time| time + 1));
            record.rows = rows_in(&next.files);
            let text = log_text(base, change, &record, &progress, &id, time)?;
            let landed = put(&log, next.version, &text, &id).await;
            if !matches!(landed, Ok(Landing::Lost) | Err(_)) {
                files.extend(progress.files());
                staging.keep(&files);
            }
            match landed? {
                Landing::Lost => {}
                Landing::InDoubt(error) => return Err(error),
                Landing::Landed => {
                    checkpoint(&next).await;
                    let commit = Commit::of(&LogEntry::parse(next.version, text.as_bytes())?, time);
                    *base = BaseVersion {
                        table: Some(next),
                        progress,
                    };
                    return Ok(Some(commit));
                }
            }
        }
        if !change.blind {
            return Ok(None);
        }
        pause(offer, Duration::from_millis(2), Duration::from_millis(40)).await;
        let newer = BaseVersion::of(Table::newest(&staging.session, location).await?).await?;
        if !still_fits(change, base, &newer, &files).await? {
            return Ok(None);
        }
        *base = newer;
    }
    Ok(None)
}

/// Whether a blind change that was made for `base` can be committed on `newer`.
async fn still_fits(change: &Change, base: &BaseVersion, newer: &BaseVersion, files: &[String]) -> Result<bool> {
    let (Some(old), Some(new)) = (&base.table, &newer.table) else {
        return Ok(false);
    };
    // Another process may have loaded the same files, or a restore rewound them. Only formats may be learnt twice.
    let untouched = |(key, ours): (&String, &Value)| {
        newer.progress.raw(key) == base.progress.raw(key) || (key == "formats" && newer.progress.raw(key) == Some(ours))
    };
    if old.layout != new.layout || !change.progress_update.entries.iter().all(untouched) {
        return Ok(false);
    }
    Ok(!vacuum_among(&new.location, old.version + 1, new.version).await?
        || announcement::missing_or_announced(&new.location, files.to_vec())
            .await?
            .is_empty())
}

/// Moves the long parts of a long record to a file.
async fn shorten(record: &mut CommitRecord, staging: &Staging, id: &str) -> Result<()> {
    let text = encode(record)?.to_string();
    if text.len() > LONGEST_RECORD {
        let name = format!("{RECORDS}/{id}.json");
        staging.note(&name);
        staging.table.write(&name, text).await?;
        record.inputs.clear();
        record.steps.iter_mut().for_each(|step| step.fitted.clear());
        record.whole = Some(name);
    }
    Ok(())
}

/// The lines of the commit file.
fn log_text(
    base: &BaseVersion,
    change: &Change,
    record: &CommitRecord,
    progress: &Progress,
    id: &str,
    time: i64,
) -> Result<String> {
    let (old, new) = (base.table.as_ref().map(|table| &table.layout), &change.layout);
    let mut actions = Vec::new();
    actions.extend(
        old.is_none_or(|old| old.protocol != new.protocol)
            .then(|| json!({ "protocol": new.protocol })),
    );
    actions.extend(
        old.is_none_or(|old| old.metadata != new.metadata)
            .then(|| json!({ "metaData": new.metadata })),
    );
    // Without `lastUpdated`, no retention setting can expire it.
    actions.extend(
        (progress.id != base.progress.id)
            .then(|| json!({ "txn": { "appId": progress::APPLICATION, "version": progress.id } })),
    );
    actions.extend(
        change
            .removes
            .iter()
            .map(|file| file.remove_action(change.data_change, time)),
    );
    actions.extend(change.adds.iter().map(|file| file.add_action(change.data_change)));

    let bytes = |files: &[DataFile]| files.iter().map(|file| file.size).sum::<u64>();
    let mut metrics = change.metrics.clone();
    metrics.extend([
        ("numFiles", change.adds.len() as u64),
        ("numAddedFiles", change.adds.len() as u64),
        ("numOutputBytes", bytes(&change.adds)),
    ]);
    metrics.extend([
        ("numRemovedFiles", change.removes.len() as u64),
        ("numRemovedBytes", bytes(&change.removes)),
    ]);
    metrics.extend(rows_in(&change.adds).map(|rows| ("numOutputRows", rows)));
    let mut info = json!({
        "timestamp": time,
        "operation": change.operation,
        "operationParameters": change.parameters,
        // Spark reads metrics as text, and fails on a number.
        "operationMetrics": metrics.iter().map(|(name, count)| (name.to_string(), count.to_string().into())).collect::<Map<_, _>>(),
        "isolationLevel": "Serializable",
        "isBlindAppend": change.blind,
        "engineInfo": concat!("limno/", env!("CARGO_PKG_VERSION")),
        "txnId": id,
    });
    let optional = [
        ("readVersion", base.version().map(Value::from)),
        ("userMetadata", change.message.clone().map(Value::from)),
        (
            "inCommitTimestamp",
            new.is_on("delta.enableInCommitTimestamps").then_some(time.into()),
        ),
        (
            "limno",
            Some(encode(&CommitRecord {
                actions: actions.len(),
                ..record.clone()
            })?),
        ),
    ];
    optional
        .into_iter()
        .filter_map(|(key, value)| Some((key, value?)))
        .for_each(|(key, value)| info[key] = value);
    Ok([json!({ "commitInfo": info })]
        .iter()
        .chain(&actions)
        .map(|action| format!("{action}\n"))
        .collect())
}

enum Landing {
    Landed,
    /// Another writer has that version.
    Lost,
    /// Storage failed and would not say which.
    InDoubt(Error),
}

const IN_DOUBT: &str =
    "`limno history` shows whether it was committed; a load of files or a pipeline is safe to run again either way";

/// Creates the commit file. After anything but a plain success it looks for our id there: a reply may have been lost,
/// and the store's own retry may have run into our first try.
async fn put(log: &Log, version: Version, text: &str, id: &str) -> Result<Landing> {
    let name = commit_name(version);
    let mut failure = None;
    for attempt in 0..4 {
        let created = log.table.create(&name, text.to_string()).await;
        if matches!(created, Ok(true)) {
            return Ok(Landing::Landed);
        }
        match (log.entry(version).await, created) {
            (Ok(Some(entry)), _) => {
                return Ok(if entry.text("txnId") == Some(id) {
                    Landing::Landed
                } else {
                    Landing::Lost
                });
            }
            // A disk has no request still on its way, so there the file will not appear later.
            (Ok(None), Err(error)) if log.table.local_path().is_some() => return Err(error),
            (Err(error), _) | (_, Err(error)) => failure = Some(error),
            (Ok(None), Ok(_)) => {}
        }
        pause(attempt, Duration::from_millis(100), Duration::from_secs(1)).await;
    }
    let error = failure.unwrap_or_else(|| Error::storage("the store says that the file exists, and cannot find it"));
    Ok(Landing::InDoubt(
        error
            .at(format_args!("it is not known whether version {version} was committed"))
            .with_kind(ErrorKind::Storage)
            .with_hint(IN_DOUBT),
    ))
}

/// Writes a checkpoint when one is due. The commit has landed, so a failure here only leaves a longer log to read.
async fn checkpoint(table: &Table) {
    let interval = table
        .layout
        .property("delta.checkpointInterval")
        .and_then(|every| every.parse().ok())
        .unwrap_or(CHECKPOINT_INTERVAL);
    if table.session.is_dry_run() || !(table.version + 1).is_multiple_of(interval) {
        return;
    }
    let (engine, url, version) = (
        kernel::engine(&table.location),
        table.location.url().clone(),
        table.version,
    );
    let write = move || {
        delta_kernel::Snapshot::builder_for(url)
            .at_version(version)
            .build(engine.as_ref())?
            .checkpoint(engine.as_ref(), None)
            .map(drop)
    };
    _ = tokio::task::spawn_blocking(write).await;
}
