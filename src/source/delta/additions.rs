//! The rows that a table has gained by some commits, and those of half-written lines that it has replaced.

use datafusion::prelude::DataFrame;

use super::commits::CommitsSince;
use crate::error::{Error, Result};
use crate::exec::run::collect_rows;
use crate::source::outdated::{OutdatedRows, OutdatedTableRows};
use crate::table::file::{DataFile, except};
use crate::table::log::LogEntry;
use crate::table::record::ReplacedRows;
use crate::table::rewrite::FoundRows;
use crate::table::{Table, Version};

/// What a source table has for the table that loads it.
pub(super) struct Unloaded {
    pub rows: DataFrame,
    pub outdated: Vec<OutdatedRows>,
}

impl Unloaded {
    pub fn all_of(table: &Table) -> Result<Self> {
        Ok(Self {
            rows: table.frame()?,
            outdated: Vec::new(),
        })
    }
}

/// A commit that has replaced the rows of half-written lines.
pub(super) struct ReplacingCommit {
    pub removes: Vec<DataFile>,
    replaced: Vec<ReplacedRows>,
}

impl ReplacingCommit {
    pub fn of(commit: &LogEntry) -> Option<Self> {
        let mut replaced = commit.record.as_ref()?.replaced.clone();
        replaced.retain(|rows| !rows.positions.is_empty());
        (!replaced.is_empty()).then(|| Self {
            removes: commit.removes.clone(),
            replaced,
        })
    }

    fn values(&self, rows: &ReplacedRows, table: &Table) -> Result<DataFrame> {
        let removed = table.with_files(self.removes.clone());
        FoundRows::at_positions(&removed, &rows.positions)?.selected().values()
    }

    /// Those that the table had in the version that was last `loaded`.
    pub fn outdated_rows(&self, table: &Table, loaded: Version) -> Result<Vec<OutdatedRows>> {
        let outdated = |rows: &ReplacedRows| {
            Ok(OutdatedRows::OfTable(Box::new(OutdatedTableRows {
                table: table.clone(),
                version: rows.loaded_in,
                rows: self.values(rows, table)?,
            })))
        };
        self.replaced
            .iter()
            .filter(|rows| rows.loaded_in <= loaded)
            .map(outdated)
            .collect()
    }
}

#[derive(Default)]
pub(super) struct TableAdditions {
    /// The files that hold the added rows, which may have been rewritten on the way.
    files: Vec<DataFile>,
    replacing: Vec<ReplacingCommit>,
}

impl TableAdditions {
    /// The error is the version that took away other rows which were there before.
    pub fn of(commits: Vec<LogEntry>) -> Result<Self, Version> {
        let mut all = Self::default();
        for commit in commits {
            let only_removes_added = commit.removes.is_empty() || except(&commit.removes, &all.files).is_empty();
            if !only_removes_added && commit.removes.iter().any(|file| file.data_change) {
                let copies = commit.record.as_ref().and_then(|record| record.copies.as_ref());
                let (replacing, copies) = ReplacingCommit::of(&commit).zip(copies).ok_or(commit.version)?;
                all.replacing.push(replacing);
                let new = commit.adds.iter().filter(|file| !copies.contains(&file.path));
                all.files.extend(new.cloned());
                continue;
            }
            let rewrites_added = only_removes_added && !commit.removes.is_empty();
            if rewrites_added {
                all.files = except(&all.files, &commit.removes);
            }
            // Where a compaction mixes old rows with new ones, the files before it still have the new ones alone.
            let adds = commit.adds.into_iter();
            all.files.extend(adds.filter(|file| file.data_change || rewrites_added));
        }
        Ok(all)
    }

    pub fn files_to_read(&self) -> Vec<DataFile> {
        let removed = self.replacing.iter().flat_map(|commit| &commit.removes);
        self.files.iter().chain(removed).cloned().collect()
    }

    /// A row that was added and replaced since the version that was last `loaded` is left out.
    pub async fn unloaded(&self, table: &Table, loaded: Version) -> Result<Unloaded> {
        let mut outdated = Vec::new();
        for commit in &self.replacing {
            outdated.extend(commit.outdated_rows(table, loaded)?);
        }
        let rows = self.rows(table, loaded, Vec::new()).await?;
        Ok(Unloaded { rows, outdated })
    }

    async fn rows(&self, table: &Table, loaded: Version, mut left_out: Vec<DataFrame>) -> Result<DataFrame> {
        for commit in &self.replacing {
            for rows in commit.replaced.iter().filter(|rows| rows.loaded_in > loaded) {
                left_out.push(commit.values(rows, table)?);
            }
        }
        let added = table.with_files(self.files.clone());
        let mut found = FoundRows::none(&added);
        for rows in left_out {
            found
                .add_one_each(&collect_rows(&table.session, &rows).await?, &self.files)
                .await?;
        }
        match found.count() {
            0 => added.frame(),
            _ => found.selected().other_rows(),
        }
    }
}

/// The rows that an append read of a table in the version `until`, having loaded it up to `since`, less some.
pub(crate) async fn rows_added(
    table: &Table,
    since: Option<Version>,
    until: Version,
    left_out: Option<&DataFrame>,
) -> Result<DataFrame> {
    let then = Table::load(&table.session, &table.location, until).await?;
    let additions = match since {
        None => Some(TableAdditions {
            files: then.files.to_vec(),
            replacing: Vec::new(),
        }),
        Some(_) => match CommitsSince::of(&then, since).await? {
            CommitsSince::Known(commits) => TableAdditions::of(commits).ok(),
            _ => None,
        },
    };
    let additions = additions.ok_or_else(|| Error::not_found(format!("the log of {table} no longer has its load")))?;
    additions
        .rows(table, since.unwrap_or(0), Vec::from_iter(left_out.cloned()))
        .await
}
