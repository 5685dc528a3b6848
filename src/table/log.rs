//! Reads the commit files of `_delta_log`, and the times of the commits.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use chrono::{DateTime, SecondsFormat, Utc};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Map, Value};

use super::Version;
use super::file::DataFile;
use super::format::decode;
use super::log_name::{self, LogFileKind};
use super::record::CommitRecord;
use crate::error::{At, Error, Result};
use crate::storage::Location;
use crate::sync::lock;
use crate::types::render;

pub(crate) const FOLDER: &str = "_delta_log";
/// The commits between checkpoints, unless the table says otherwise.
pub(super) const CHECKPOINT_INTERVAL: u64 = 100;

pub(crate) fn commit_name(version: Version) -> String {
    format!("{FOLDER}/{version:020}.json")
}

pub(crate) fn moment(millis: i64) -> DateTime<Utc> {
    DateTime::from_timestamp_millis(millis).unwrap_or_default()
}

pub(crate) fn moment_text(moment: DateTime<Utc>) -> String {
    moment.to_rfc3339_opts(SecondsFormat::Millis, true)
}

pub(crate) fn millisecond_text<S: Serializer>(moment: &DateTime<Utc>, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&moment_text(*moment))
}

pub(crate) fn optional_millisecond_text<S: Serializer>(
    moment: &Option<DateTime<Utc>>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    moment.map(moment_text).serialize(serializer)
}

/// One commit file.
#[derive(Debug, Clone, Default)]
pub(crate) struct LogEntry {
    pub version: Version,
    pub info: Map<String, Value>,
    /// Absent from the commits of other engines.
    pub record: Option<CommitRecord>,
    pub adds: Vec<DataFile>,
    pub removes: Vec<DataFile>,
    pub change_feed: Vec<DataFile>,
    pub changes_metadata: bool,
    pub transactions: Vec<(String, i64)>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct LogAction {
    commit_info: Option<Map<String, Value>>,
    add: Option<DataFile>,
    remove: Option<DataFile>,
    cdc: Option<DataFile>,
    meta_data: Option<serde::de::IgnoredAny>,
    txn: Option<deltalake::kernel::Transaction>,
}

impl LogEntry {
    pub fn parse(version: Version, bytes: &[u8]) -> Result<Self> {
        let mut entry = Self {
            version,
            ..Self::default()
        };
        let mut actions = 0;
        for action in serde_json::Deserializer::from_slice(bytes).into_iter::<LogAction>() {
            let action = action.at("it is damaged")?;
            entry.info.extend(action.commit_info.into_iter().flatten());
            entry.adds.extend(action.add);
            entry.removes.extend(action.remove);
            entry.change_feed.extend(action.cdc);
            entry.changes_metadata |= action.meta_data.is_some();
            entry
                .transactions
                .extend(action.txn.map(|txn| (txn.app_id, txn.version)));
            actions += 1;
        }
        entry.record = entry.info.remove("limno").map(decode).transpose()?;
        if actions <= entry.record.as_ref().map_or(0, |record| record.actions) {
            return Err(Error::data("it is damaged: it is cut short"));
        }
        Ok(entry)
    }

    /// The version that it gives to an application's `txn`, if it has one.
    pub fn transaction(&self, application: &str) -> Option<i64> {
        let found = self.transactions.iter().find(|(own, _)| own == application);
        found.map(|(_, version)| *version)
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.info.get(key)?.as_str()
    }

    fn number(&self, key: &str) -> Option<i64> {
        self.info.get(key)?.as_i64()
    }

    pub fn operation(&self) -> &str {
        self.text("operation").unwrap_or("UNKNOWN")
    }

    /// Whether the rows or the schema may differ from the version before. Compaction changes neither.
    pub fn changes_content(&self) -> bool {
        self.changes_metadata || self.adds.iter().chain(&self.removes).any(|file| file.data_change)
    }
}

/// What `_last_checkpoint` says.
#[derive(Deserialize)]
pub(super) struct LastCheckpoint {
    pub version: Version,
    #[serde(rename = "numOfAddFiles")]
    pub files: Option<u64>,
}

/// The version that a commit brought back, whichever engine made it.
pub(crate) fn restored_version(entry: &LogEntry) -> Option<Version> {
    let restored = match &entry.record {
        Some(record) => record.restored?,
        None if entry.operation() == "RESTORE" => {
            let parameter = entry.info.get("operationParameters")?.get("version")?;
            render::plain(parameter).parse().ok()?
        }
        None => return None,
    };
    Some(restored).filter(|restored| *restored < entry.version)
}

/// The files of the log, by version.
#[derive(Debug, Default)]
pub(crate) struct LogListing {
    pub commits: BTreeSet<Version>,
    /// Only those that have all their parts.
    pub checkpoints: BTreeSet<Version>,
    pub files: Vec<(Version, String)>,
}

#[derive(Clone)]
pub(crate) struct Log {
    pub table: Location,
    times: Arc<Mutex<HashMap<Version, i64>>>,
}

impl Log {
    pub fn of(table: &Location) -> Self {
        Self {
            table: table.clone(),
            times: Arc::default(),
        }
    }

    /// The files of version `first` and later.
    pub async fn list(&self, first: Version) -> Result<LogListing> {
        let folder = self.table.child(FOLDER)?;
        let offset = self.table.child(&format!("{FOLDER}/{first:020}"))?;
        let found = self.table.store().list_with_offset(Some(&folder), &offset);
        let found: Vec<_> = found.try_collect().await.at(&self.table)?;
        let mut listing = LogListing::default();
        let mut kinds = Vec::new();
        // A store may ignore the offset, as Azurite does.
        for meta in found.iter().filter(|meta| meta.location > offset) {
            let name = self.table.name_of(&meta.location);
            let Some((version, kind)) = name.get(FOLDER.len() + 1..).and_then(log_name::parse) else {
                continue;
            };
            if kind == LogFileKind::Commit {
                listing.commits.insert(version);
            }
            listing.files.push((version, name.into()));
            kinds.push((version, kind));
        }
        listing.checkpoints = log_name::complete_checkpoints(&kinds);
        Ok(listing)
    }

    fn is_file(&self) -> bool {
        self.table.local_path().is_some_and(|path| path.is_file())
    }

    /// Nothing if there is none, or if it cannot be parsed: it is only a hint.
    pub(super) async fn last_checkpoint(&self) -> Result<Option<LastCheckpoint>> {
        let hint = self.table.read(&format!("{FOLDER}/_last_checkpoint")).await?;
        Ok(hint.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
    }

    /// Whether there is a table. A long log has a checkpoint, and is spared a listing.
    pub async fn exists(&self) -> Result<bool> {
        Ok(!self.is_file() && (self.last_checkpoint().await?.is_some() || !self.list(0).await?.files.is_empty()))
    }

    /// The newest version, unless there is no table.
    pub async fn latest(&self) -> Result<Option<Version>> {
        if self.is_file() {
            return Ok(None);
        }
        let checkpoint = self.last_checkpoint().await?.map(|last| last.version);
        for first in checkpoint.into_iter().chain([0]) {
            if let Some(newest) = self
                .list(first)
                .await?
                .files
                .into_iter()
                .map(|(version, _)| version)
                .max()
            {
                let base = self.table.branch().and_then(|branch| branch.base);
                return Ok(Some(newest).max(base));
            }
        }
        Ok(None)
    }

    pub async fn entry(&self, version: Version) -> Result<Option<LogEntry>> {
        let name = commit_name(version);
        self.table
            .read(&name)
            .await?
            .map(|bytes| LogEntry::parse(version, &bytes))
            .transpose()
            .at(self.table.describe(&name))
    }

    /// The entries of these versions that still exist, in the order given.
    pub fn entries(
        &self,
        versions: impl Iterator<Item = Version> + Send + 'static,
    ) -> BoxStream<'static, Result<LogEntry>> {
        let log = self.clone();
        let read = move |version| {
            let log = log.clone();
            async move { log.entry(version).await }
        };
        futures::stream::iter(versions)
            .map(read)
            .buffered(16)
            .try_filter_map(|entry| std::future::ready(Ok(entry)))
            .boxed()
    }

    /// When a version was committed, in milliseconds. Times strictly increase: where another engine's clock stood still
    /// or ran backwards, its commit counts as one millisecond after the one before.
    pub async fn time(&self, version: Version) -> Result<Option<i64>> {
        // Goes back to a commit whose time is certain, then forward again.
        let mut stated_times = Vec::new();
        let mut time = None;
        for earlier in (0..=version).rev() {
            time = lock(&self.times).get(&earlier).copied();
            if time.is_some() {
                break;
            }
            let Some(entry) = self.entry(earlier).await? else { break };
            stated_times.push((earlier, self.stated_time(&entry).await?));
            if entry.record.is_some() || entry.number("inCommitTimestamp").is_some() {
                break;
            }
        }
        for (version, stated) in stated_times.into_iter().rev() {
            let corrected = time.map_or(stated, |before: i64| stated.max(before.saturating_add(1)));
            lock(&self.times).insert(version, corrected);
            time = Some(corrected);
        }
        Ok(time)
    }

    /// The time in the entry, or else that of its file.
    async fn stated_time(&self, entry: &LogEntry) -> Result<i64> {
        if let Some(time) = entry.number("inCommitTimestamp").or(entry.number("timestamp")) {
            return Ok(time);
        }
        let file = self.table.head(&commit_name(entry.version)).await?;
        Ok(file.map_or(0, |meta| meta.last_modified.timestamp_millis()))
    }

    /// [`Self::time`] for an entry that is at hand.
    pub async fn time_of(&self, entry: &LogEntry) -> Result<i64> {
        match entry.number("timestamp").filter(|_| entry.record.is_some()) {
            Some(time) => Ok(time),
            None => Ok(self.time(entry.version).await?.unwrap_or(0)),
        }
    }

    /// The newest version up to `latest` whose commit file says that it was committed at or before `millis`.
    pub async fn last_before(&self, millis: i64, latest: Version) -> Result<Option<Version>> {
        // Every version is assumed to be there, which spares listing a long log, until one proves to be gone.
        let mut listed: Option<Vec<Version>> = None;
        'search: loop {
            let version_at = |index: u64| listed.as_ref().map_or(index, |listed| listed[index as usize]);
            let mut low = 0;
            let mut high = listed.as_ref().map_or(latest + 1, |listed| listed.len() as u64);
            while low < high {
                let middle = low.midpoint(high);
                match self.time(version_at(middle)).await? {
                    Some(time) if time <= millis => low = middle + 1,
                    Some(_) => high = middle,
                    None => {
                        listed = Some(self.list(0).await?.commits.range(..=latest).copied().collect());
                        continue 'search;
                    }
                }
            }
            return Ok(low.checked_sub(1).map(version_at));
        }
    }
}
