//! Quarantined rows: one Parquet file for each commit that has any.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use futures::TryStreamExt;

use super::log::Log;
use super::write::Staging;
use super::{Rows, Table};
use crate::error::{At, Result};
use crate::exec::rejects::Rejects;
use crate::exec::source::scan_source;
use crate::parquet::read::{ParquetFile, ParquetSource};
use crate::parquet::write::{ParquetWriter, writer_budget};
use crate::types;

pub(super) const FOLDER: &str = "_limno/rejects";

/// Writes the file that a commit will refer to, and gives its name.
pub(super) async fn store(rejects: &Rejects, staging: &Staging, id: &str) -> Result<Option<String>> {
    if rejects.count == 0 {
        return Ok(None);
    }
    let (name, table) = (format!("{FOLDER}/{id}.parquet"), &staging.table);
    staging.note(&name);
    let mut writer = ParquetWriter::new(
        table.store().clone(),
        table.child(&name)?,
        Rejects::schema(),
        writer_budget(&staging.session, 1),
    )?;
    for part in &rejects.parts {
        let mut batches = part.read(None);
        while let Some(batch) = batches.try_next().await? {
            writer.write(batch).await.at(table)?;
        }
    }
    writer.finish().await.at(table)?;
    Ok(Some(name))
}

impl Table {
    /// The rows that were quarantined on the way to this version, oldest first: `version`, `source`, `line`, `reason`,
    /// `raw`, and `raw_bytes` where the row was not valid text. Those of commits that a restore undid are left out.
    pub async fn rejects(&self) -> Result<Rows> {
        let (mut entries, mut newest, mut files) = (
            Log::of(&self.location).entries((0..=self.version).rev()),
            self.version,
            Vec::new(),
        );
        while let Some(entry) = entries.try_next().await? {
            let Some(record) = entry.record.filter(|_| entry.version <= newest) else {
                continue;
            };
            newest = record.restored.unwrap_or(newest);
            // A vacuum removes old rejects.
            if let Some(name) = record.rejects
                && let Some(meta) = self.location.head(&name).await?
            {
                let constants = vec![("version".into(), Some(entry.version.to_string()))];
                files.push(ParquetFile {
                    constants,
                    ..ParquetFile::at(&self.location, &name, meta.size)?
                });
            }
        }
        files.reverse();
        let schema = Schema::new(
            [
                &[types::field("version", DataType::Int64)],
                &Rejects::schema().fields()[..],
            ]
            .concat(),
        );
        Ok(Rows::new(
            &self.session,
            scan_source(
                &self.session,
                ParquetSource {
                    schema: Arc::new(schema),
                    files,
                    rows: None,
                },
            )?,
        ))
    }
}
