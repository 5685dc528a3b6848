//! Rewriting files so that they read faster, with the same rows.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::commit::{BaseVersion, Change, Transaction, transact};
use super::file::{DataFile, rows_in};
use super::log::Log;
use super::write::{FILE_BYTES, FileSplit, Staging};
use super::{Outcome, Table, z_order};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::options::options;
use crate::text::{self, counted};

options! {
    /// How to rewrite.
    pub struct Optimize {
        required {}
        optional {
            /// Also bring rows with near values in these columns together, so that filters on them skip more
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            z_order: Vec<String>,
            /// The size of file to aim for [default: 128MiB]
            #[arg(value_name = "SIZE")]
            target_size: Option<String>,
            /// A note for the history
            #[arg(short)]
            message: Option<String>,
        }
    }
}

impl Table {
    /// Joins the newest version's small files into large ones. The rows, and so the fingerprint, stay as they are.
    pub async fn optimize(&self, options: &Optimize) -> Result<Outcome> {
        let committed = transact(&self.session, &self.location, options).await?;
        Ok(Outcome::new(&self.session, &self.location, committed).or_note("its files are as compact as they can be"))
    }
}

impl Transaction for Optimize {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        let table = base.existing(&staging.table)?;
        let target = self.target_size.as_deref().map_or(Ok(FILE_BYTES), text::byte_size)?;
        let columns = table.frame()?.resolve(&self.z_order)?;
        let mut change = Change {
            data_change: false,
            preserves_row_ids: table.layout.tracks_rows(),
            message: self.message.clone(),
            ..Change::new("OPTIMIZE", &table.layout)
        };
        change.parameters.extend([
            ("zOrderBy", serde_json::to_string(&columns)?),
            ("targetSize", target.to_string()),
        ]);
        let last = Log::of(&table.location).entry(table.version).await?;
        let done = last
            .is_some_and(|last| last.info.get("operationParameters") == Some(&serde_json::json!(change.parameters)));
        change.removes = if columns.is_empty() {
            small_files(table, target)
        } else {
            table.files.iter().filter(may_rewrite).cloned().collect()
        };
        if done || change.removes.is_empty() {
            return Ok(Vec::new());
        }
        let mut chosen = table.with_files(change.removes.clone());
        chosen.layout = Arc::new(table.layout.for_copying()?);
        let frame = if columns.is_empty() {
            chosen.frame_to_copy()?
        } else {
            z_order::sorted(&chosen, chosen.frame_to_copy()?, &columns).await?
        };

        change.adds = staging
            .write_files(&chosen.layout, frame, FileSplit::BySize(target))
            .await?;
        change.record.rows_read = chosen.count().await?;
        change.record.rows_written = rows_in(&change.adds).unwrap_or(0);
        let order = if columns.is_empty() {
            String::new()
        } else {
            format!(", z-ordered by {}", columns.join(", "))
        };
        change.record.summary = format!(
            "optimize: {} into {}{order}",
            counted(change.removes.len() as u64, "file"),
            change.adds.len()
        );
        Ok(vec![change])
    }
}

/// A file that another engine has clustered is left to it, unless rows of it are deleted.
fn may_rewrite(file: &&DataFile) -> bool {
    file.clustering_provider.is_none() || file.deletion_vector.is_some()
}

/// The files that have deleted rows, and the small files that are not alone in their partition.
fn small_files(table: &Table, target: usize) -> Vec<DataFile> {
    let is_candidate = |file: &&DataFile| file.size < target as u64 / 2 || file.deletion_vector.is_some();
    let candidates = table.files.iter().filter(may_rewrite).filter(is_candidate);
    let mut counts: BTreeMap<_, usize> = BTreeMap::new();
    for file in candidates.clone() {
        *counts.entry(&file.partition_values).or_default() += 1;
    }
    candidates
        .filter(|file| counts[&file.partition_values] > 1 || file.deletion_vector.is_some())
        .cloned()
        .collect()
}
