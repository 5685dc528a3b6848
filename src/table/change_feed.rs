//! Delta's change data feed: the rows that each commit inserted, updated and deleted.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::prelude::ident;
use futures::TryStreamExt;

use super::deletion_vectors::FileRows;
use super::extra_columns::{CHANGE_TYPE, ExtraColumn, STORED_CHANGE_TYPE, change_type_column};
use super::file::DataFile;
use super::layout::TableLayout;
use super::log::{Log, LogEntry, moment, moment_text};
use super::scan::FileRead;
use super::{Rows, Table, Version};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::parquet::selection::RowFilter;
use crate::types;

const COMMIT_VERSION: &str = "_commit_version";
const COMMIT_TIMESTAMP: &str = "_commit_timestamp";

#[derive(Debug, Clone, Copy)]
pub(super) enum ChangeType {
    Insert,
    Delete,
    UpdatePreimage,
    UpdatePostimage,
}

impl ChangeType {
    pub fn name(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Delete => "delete",
            Self::UpdatePreimage => "update_preimage",
            Self::UpdatePostimage => "update_postimage",
        }
    }
}

/// Rows of a file that a commit changed.
struct ChangedFile {
    file: DataFile,
    rows: RowFilter,
    /// Absent for a change file, whose rows say it themselves.
    change: Option<ChangeType>,
}

impl Table {
    /// The changes from version `first` to this one, both included, in this version's columns.
    pub(crate) async fn changes_since(&self, first: Version) -> Result<Rows> {
        if first > self.version {
            return Err(Error::usage(format!(
                "version {first} comes after version {}",
                self.version
            )));
        }
        let log = Log::of(&self.location);
        let entries: Vec<LogEntry> = log.entries(first..=self.version).try_collect().await?;
        if entries.len() as u64 != self.version - first + 1 {
            let problem = format!(
                "the log of {} no longer has every version from {first} on",
                self.location
            );
            return Err(Error::not_found(problem).with_hint("`limno history` lists those that it has"));
        }
        let mut files = Vec::new();
        let mut reads = Vec::new();
        for entry in &entries {
            if entry.version == first || entry.changes_metadata {
                self.check_feed_at(entry).await?;
            }
            let time = moment_text(moment(log.time_of(entry).await?));
            for changed in self.changed_files(entry).await? {
                let mut constants = vec![
                    (COMMIT_VERSION.into(), Some(entry.version.to_string())),
                    (COMMIT_TIMESTAMP.into(), Some(time.clone())),
                ];
                if let Some(change) = changed.change {
                    constants.push((CHANGE_TYPE.into(), Some(change.name().into())));
                }
                files.push(changed.file);
                reads.push(FileRead {
                    rows: changed.rows,
                    constants,
                    numberings: Vec::new(),
                });
            }
        }
        let changed = self.with_files(files);
        changed.check_files().await?;
        let extra = vec![
            change_type_column(),
            ExtraColumn::computed(types::field(COMMIT_VERSION, DataType::Int64)),
            ExtraColumn::computed(types::field(COMMIT_TIMESTAMP, types::timestamp())),
        ];
        let mut columns: Vec<_> = self.frame()?.names().into_iter().map(ident).collect();
        columns.extend([
            ident(CHANGE_TYPE).alias(STORED_CHANGE_TYPE),
            ident(COMMIT_VERSION),
            ident(COMMIT_TIMESTAMP),
        ]);
        Ok(Rows::new(&self.session, changed.scan(extra, reads)?.select(columns)?))
    }

    /// Refuses a version that had no change feed, or whose files this version's columns would misread.
    async fn check_feed_at(&self, entry: &LogEntry) -> Result<()> {
        let version = entry.version;
        let then = Self::load(&self.session, &self.location, version).await?;
        if !then.layout.has_change_feed() {
            let table = &self.location;
            let hint = format!(
                "`limno property set {table} delta.enableChangeDataFeed=true` starts one; `limno diff` compares any two versions"
            );
            return Err(Error::unsupported(format!("{table} had no change feed at version {version}")).with_hint(hint));
        }
        let mut layouts = vec![then.layout];
        if entry.changes_metadata && entry.change_feed.is_empty() && !entry.removes.is_empty() && version > 0 {
            layouts.push(Self::load(&self.session, &self.location, version - 1).await?.layout);
        }
        if layouts.iter().all(|layout| extends(&self.layout, layout)) {
            return Ok(());
        }
        let problem = format!(
            "the columns of {} changed between versions {version} and {}",
            self.location, self.version
        );
        Err(Error::unsupported(problem).with_hint("read the changes before and after that apart, with --from and --to"))
    }

    /// A commit's change files, or if it has none, what its `add` and `remove` actions amount to.
    async fn changed_files(&self, entry: &LogEntry) -> Result<Vec<ChangedFile>> {
        let whole = |file: &DataFile, change| ChangedFile {
            file: file.clone(),
            rows: RowFilter::All,
            change,
        };
        if !entry.change_feed.is_empty() {
            return Ok(entry.change_feed.iter().map(|file| whole(file, None)).collect());
        }
        let adds = entry.adds.iter().filter(|file| file.data_change);
        let mut added: HashMap<&String, &DataFile> = adds.clone().map(|file| (&file.path, file)).collect();
        let mut changed = Vec::new();
        for removed in self.removed_files(entry).await? {
            let Some(again) = added.remove(&removed.path) else {
                changed.push(whole(&removed, Some(ChangeType::Delete)));
                continue;
            };
            // The same file with another deletion vector.
            let before = FileRows::of(self, &removed).await?.deleted;
            let after = FileRows::of(self, again).await?.deleted;
            for (rows, change) in [
                (&after - &before, ChangeType::Delete),
                (&before - &after, ChangeType::Insert),
            ] {
                let file = DataFile {
                    deletion_vector: None,
                    ..again.clone()
                };
                changed.push(ChangedFile {
                    file,
                    rows: RowFilter::Only(Arc::new(rows)),
                    change: Some(change),
                });
            }
        }
        let new_files = adds.filter(|file| added.contains_key(&file.path));
        changed.extend(new_files.map(|file| whole(file, Some(ChangeType::Insert))));
        Ok(changed)
    }

    /// The files whose rows a commit removed. A `remove` action may lack their size and partition values.
    pub(crate) async fn removed_files(&self, entry: &LogEntry) -> Result<Vec<DataFile>> {
        let mut removed: Vec<DataFile> = entry.removes.iter().filter(|file| file.data_change).cloned().collect();
        let is_partitioned = !self.layout.partition_by().is_empty();
        let is_brief = |file: &DataFile| file.size == 0 || (is_partitioned && file.partition_values.is_empty());
        if removed.iter().any(is_brief) {
            let before = Self::load(&self.session, &self.location, entry.version.saturating_sub(1)).await?;
            let keys: HashSet<_> = removed.iter().map(DataFile::key).collect();
            removed = before
                .files
                .iter()
                .filter(|file| keys.contains(&file.key()))
                .cloned()
                .collect();
        }
        Ok(removed)
    }
}

/// Whether the files of `old` are read right in `new`: it has all their columns, in types that hold their values.
fn extends(new: &TableLayout, old: &TableLayout) -> bool {
    let stays = |field: &FieldRef| {
        let now = new.stored.field_with_name(field.name());
        now.is_ok_and(|now| types::common(now.data_type(), field.data_type()).is_some())
    };
    old.stored.fields().iter().all(stays) && stored_partitions(new) == stored_partitions(old)
}

fn stored_partitions(layout: &TableLayout) -> Vec<&String> {
    let columns = layout.schema.fields().iter().zip(layout.stored.fields());
    let partitions = columns.filter(|(field, _)| layout.is_partition(field.name()));
    partitions.map(|(_, stored)| stored.name()).collect()
}
