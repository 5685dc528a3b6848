//! Changes that left no row in a table and still matter: deletes, and rows that changed nothing.
//!
//! A change that arrives late must be placed among all the earlier ones. Those that the table's rows do not show are in
//! Parquet files, which the table's progress names. So they are committed, restored and vacuumed with it.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::staging::Staging;
use crate::error::{At, Result};
use crate::exec::run::stream_rows;
use crate::exec::source::scan_source;
use crate::parquet::read::{ParquetFile, ParquetSource};
use crate::parquet::write::{ParquetWriter, writer_budget};
use crate::types::{self, convert};

/// Its key in the table's progress.
pub(crate) const KEY: &str = "changes";
pub(super) const FOLDER: &str = "_limno/changes";
/// With more files than this, they are joined into one.
const MOST_FILES: usize = 16;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RememberedChanges {
    /// The columns that identify a row, and the one that orders its changes.
    pub keys: Vec<String>,
    pub sequence: String,
    /// All the columns that the files hold.
    pub columns: Vec<String>,
    pub(super) files: Vec<RememberedFile>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct RememberedFile {
    pub name: String,
    pub size: u64,
    checksum: Option<String>,
}

impl RememberedChanges {
    pub(super) fn into_file_names(self) -> impl Iterator<Item = String> {
        self.files.into_iter().map(|file| file.name)
    }

    /// The changes, in these columns. One that a file lacks is null.
    pub fn rows(&self, schema: SchemaRef, staging: &Staging) -> Result<DataFrame> {
        let open = |file: &RememberedFile| {
            Ok(ParquetFile {
                checksum: file.checksum.clone(),
                ..ParquetFile::at(&staging.table, &file.name, file.size)?
            })
        };
        let files = self.files.iter().map(open).collect::<Result<_>>()?;
        scan_source(
            &staging.session,
            ParquetSource {
                schema,
                files,
                rows: None,
            },
        )
    }

    /// Stores more changes. Gives whether there were any.
    pub async fn add(&mut self, changes: DataFrame, staging: &Staging) -> Result<bool> {
        let schema = types::storable_schema(changes.schema().as_arrow())?;
        let Some(file) = write_file(&changes, &schema, staging).await? else {
            return Ok(false);
        };
        self.files.push(file);
        self.columns = schema.fields().iter().map(|field| field.name().clone()).collect();
        if self.files.len() > MOST_FILES {
            let all = self.rows(schema.clone(), staging)?;
            self.files = write_file(&all, &schema, staging).await?.into_iter().collect();
        }
        Ok(true)
    }
}

async fn write_file(rows: &DataFrame, schema: &SchemaRef, staging: &Staging) -> Result<Option<RememberedFile>> {
    let name = staging
        .table
        .own_name(&format!("{FOLDER}/{}.parquet", uuid::Uuid::now_v7()));
    write_file_as(name, rows, schema, staging).await
}

/// Gives nothing if there are no rows.
pub(super) async fn write_file_as(
    name: String,
    rows: &DataFrame,
    schema: &SchemaRef,
    staging: &Staging,
) -> Result<Option<RememberedFile>> {
    let table = &staging.table;
    let budget = writer_budget(&staging.session, 1);
    let mut writer = ParquetWriter::new(table.store().clone(), table.child(&name)?, Arc::clone(schema), budget)?;
    let mut batches = stream_rows(&staging.session, rows).await?;
    let mut count = 0;
    staging.note(&name);
    while let Some(batch) = batches.try_next().await? {
        count += batch.num_rows();
        writer.write(convert::conform(&batch, schema)?).await.at(table)?;
    }
    if count == 0 {
        return Ok(None);
    }
    let written = writer.finish().await.at(table)?;
    Ok(Some(RememberedFile {
        name,
        size: written.size as u64,
        checksum: written.checksum,
    }))
}
