//! What a table remembers between runs: how far each source was read, its formats, and the state of pipelines.
//!
//! Each state is a file that never changes. A `txn` action names the current one, so the commit that adds the rows is
//! also the one that advances their progress, and checkpoints keep it when the log is cleaned.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::format::{StoredFormat, read_stored};
use super::progress_format::format_of_entry;
use super::remembered::{self, RememberedChanges};
use super::write::Staging;
use super::{Table, Version, kernel};
use crate::error::{At, Error, Result};
use crate::storage::Location;

pub(super) const APPLICATION: &str = "limno.progress";
pub(super) const FOLDER: &str = "_limno/progress";

pub(crate) type ProgressEntries = BTreeMap<String, Value>;

/// The id of the state with no entries, which has no file.
pub(super) const EMPTY: i64 = 0;

#[derive(Debug, Clone, Default)]
pub(crate) struct Progress {
    pub(super) id: i64,
    /// A large state is stored as a few entries on top of an earlier one, so that a commit does not repeat it all.
    base_id: i64,
    base: Arc<ProgressEntries>,
    recent: ProgressEntries,
}

#[derive(Default, Serialize, Deserialize)]
struct ProgressFile {
    #[serde(default)]
    base: i64,
    entries: ProgressEntries,
    #[serde(flatten)]
    commit: IntendedCommit,
}

impl ProgressFile {
    fn format(&self) -> StoredFormat {
        let formats = self.entries.iter().map(|(key, entry)| format_of_entry(key, entry));
        formats.max().unwrap_or(StoredFormat::One)
    }
}

/// The commit that a progress file was written for. With it, the file can be found again once its `txn` has expired.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct IntendedCommit {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<Version>,
    /// The path of a data file that it adds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub data_file: Option<String>,
}

/// What a commit does to progress.
#[derive(Debug, Clone, Default)]
pub(crate) struct ProgressUpdate {
    /// The state to start from, if not the table's: an empty one for an overwrite, an old one for a restore.
    pub from: Option<Progress>,
    pub entries: ProgressEntries,
}

impl ProgressUpdate {
    /// The update after which `progress` has these entries and no others.
    pub fn replacing(progress: &Progress, entries: ProgressEntries) -> Self {
        if entries == progress.to_entries() {
            return Self::default();
        }
        Self {
            from: Some(Progress::default()),
            entries,
        }
    }

    pub fn set(&mut self, key: impl Into<String>, value: &impl Serialize) -> Result<()> {
        self.entries.insert(key.into(), serde_json::to_value(value)?);
        Ok(())
    }

    /// Whether it would leave `progress` with other entries than it has.
    pub fn changes(&self, progress: &Progress) -> bool {
        let mut after = self.from.as_ref().unwrap_or(progress).entries();
        after.extend(self.entries.iter().map(|(key, value)| (key.as_str(), value)));
        after != progress.entries()
    }
}

/// Starts the key of the last run of a pipeline's entry.
pub(crate) const ENTRY_PREFIX: &str = "entry:";
/// Starts the key of the last run of a definition.
pub(crate) const DEFINITION_PREFIX: &str = "pipeline:";

/// Whether an entry is the record of a run, and not a position in a source.
pub(crate) fn is_key_of_run(key: &str) -> bool {
    key.starts_with(ENTRY_PREFIX) || key.starts_with(DEFINITION_PREFIX)
}

pub(super) fn file_name(id: i64) -> String {
    format!("{FOLDER}/{id}.json")
}

impl Table {
    pub(super) async fn progress_id(&self) -> Result<i64> {
        let Some(snapshot) = self.snapshot.clone() else {
            return Ok(EMPTY);
        };
        let (engine, _) = kernel::log_access(&self.location);
        let id = tokio::task::spawn_blocking(move || snapshot.get_app_id_version(APPLICATION, engine.as_ref())).await?;
        match id.at(self)? {
            Some(id) => Ok(id),
            None => self.expired_progress_id().await,
        }
    }

    pub(crate) async fn progress(&self) -> Result<Progress> {
        Progress::read(&self.location, self.progress_id().await?).await
    }
}

impl Progress {
    pub(super) async fn read(table: &Location, id: i64) -> Result<Self> {
        let read = |id| async move {
            let stored = if id == EMPTY {
                Some(ProgressFile::default())
            } else {
                read_stored(table, &file_name(id)).await?
            };
            let lost = || {
                Error::data(format!(
                    "{} is missing, so it is not known what was loaded",
                    table.describe(&file_name(id))
                ))
            };
            stored.ok_or_else(|| lost().with_hint("copy a table together with its _limno folder"))
        };
        Ok(match read(id).await? {
            ProgressFile {
                base: EMPTY, entries, ..
            } => Self {
                id,
                base_id: id,
                base: Arc::new(entries),
                recent: ProgressEntries::new(),
            },
            ProgressFile { base, entries, .. } => Self {
                id,
                base_id: base,
                base: Arc::new(read(base).await?.entries),
                recent: entries,
            },
        })
    }

    /// The names of the files that hold it.
    pub fn files(&self) -> impl Iterator<Item = String> + use<> {
        let changes: RememberedChanges = self.get(remembered::KEY).ok().flatten().unwrap_or_default();
        let own = [self.id, self.base_id].into_iter().filter(|id| *id != EMPTY);
        own.map(file_name).chain(changes.into_file_names())
    }

    pub(super) fn raw(&self, key: &str) -> Option<&Value> {
        self.recent.get(key).or_else(|| self.base.get(key))
    }

    /// As it will be once these entries have been committed.
    pub fn with(&self, entries: &ProgressEntries) -> Self {
        let mut next = self.clone();
        next.recent.extend(entries.clone());
        next
    }

    pub fn has(&self, key: &str, entry: &Value) -> bool {
        self.raw(key) == Some(entry)
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        self.raw(key)
            .map(T::deserialize)
            .transpose()
            .at(format_args!("{} is damaged at `{key}`", file_name(self.id)))
    }

    pub fn entries(&self) -> BTreeMap<&str, &Value> {
        self.base
            .iter()
            .chain(&self.recent)
            .map(|(key, value)| (key.as_str(), value))
            .collect()
    }

    pub fn to_entries(&self) -> ProgressEntries {
        let entries = self.entries().into_iter();
        entries.map(|(key, value)| (key.into(), value.clone())).collect()
    }

    /// Stores the state that `progress_update` leads to, unless it has a file already.
    pub(super) async fn advanced(
        &self,
        progress_update: &ProgressUpdate,
        commit: IntendedCommit,
        staging: &Staging,
    ) -> Result<Self> {
        let from = progress_update.from.as_ref().unwrap_or(self);
        if progress_update
            .entries
            .iter()
            .all(|(key, value)| from.raw(key) == Some(value))
        {
            return Ok(from.clone());
        }
        // Ids rise with time, for the people who look at them, and have a random part so that racing writers differ.
        let id = chrono::Utc::now().timestamp_millis() * 1_000_000 + rand::random_range(0..1_000_000);
        let mut next = Self { id, ..from.clone() };
        next.recent.extend(progress_update.entries.clone());
        let stored = if next.base.len() < 64 || next.recent.len() > 2 * next.base.len().isqrt() {
            let entries = next.to_entries();
            next = Self {
                id,
                base_id: id,
                base: Arc::new(entries.clone()),
                recent: ProgressEntries::new(),
            };
            ProgressFile {
                base: EMPTY,
                entries,
                commit,
            }
        } else {
            ProgressFile {
                base: next.base_id,
                entries: next.recent.clone(),
                commit,
            }
        };
        staging.note(&file_name(id));
        staging
            .table
            .write(&file_name(id), stored.format().encode(&stored)?.to_string())
            .await?;
        Ok(next)
    }
}
