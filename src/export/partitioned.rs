//! Rows as a folder of `key=value` folders, each with one file that leaves those columns out.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::prelude::{DataFrame, ident};
use futures::TryStreamExt;
use object_store::ObjectStoreExt;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::file::ExportFormat;
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::idents;
use crate::exec::functions::text_of;
use crate::exec::materialize::{SpillBuffer, scan_buffers, spill_buffer};
use crate::exec::operators::ranks::GroupStarts;
use crate::exec::operators::row_numbers::{ROW, number_rows};
use crate::exec::run::stream_rows;
use crate::storage::{Location, create_like};
use crate::table::Rows;
use crate::types;

const FILE_STEM: &str = "part-00000.";
/// Files are written under such names, and renamed once all are complete. Readers pass over a leading underscore.
const UNFINISHED_PREFIX: &str = "_unfinished-";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

pub(super) struct PartitionedExport<'a> {
    pub folder: &'a Location,
    pub format: ExportFormat,
    /// Of each file's name.
    pub ending: &'a str,
    pub partition_by: &'a [String],
}

/// A file that has been begun.
struct ExportedFile {
    unfinished_name: String,
    name: String,
}

impl PartitionedExport<'_> {
    /// Replaces an earlier export to the same folder, and refuses a folder that holds anything else.
    pub async fn write(&self, rows: &Rows) -> Result<u64> {
        let keys = self.key_columns(&rows.frame)?;
        let mut earlier = self.earlier_files().await?;
        let mut files = Vec::new();
        let written = self.write_files(rows, &keys, &mut files).await;
        if written.is_err() {
            let unfinished: Vec<String> = files.into_iter().map(|file| file.unfinished_name).collect();
            _ = self.folder.delete(&unfinished).await;
            self.folder.remove_empty_folders(&unfinished);
            return written;
        }
        for file in &files {
            let unfinished = self.folder.child(&file.unfinished_name)?;
            let renamed = self
                .folder
                .store()
                .rename(&unfinished, &self.folder.child(&file.name)?)
                .await;
            renamed.at(&file.name)?;
            earlier.remove(&file.name);
        }
        let stale: Vec<String> = earlier.into_iter().collect();
        self.folder.delete(&stale).await?;
        self.folder.remove_empty_folders(&stale);
        written
    }

    fn key_columns(&self, frame: &DataFrame) -> Result<Vec<String>> {
        let keys = frame.resolve(self.partition_by).at("--partition-by")?;
        for key in &keys {
            let data_type = frame.field(key)?.data_type().clone();
            if data_type.is_nested() || data_type == DataType::Binary {
                return Err(Error::usage(format!(
                    "column `{key}` is {}, which cannot name a folder",
                    types::name(&data_type)
                )));
            }
        }
        if keys.len() == frame.names().len() {
            return Err(Error::usage("--partition-by must leave a column for the files"));
        }
        Ok(keys)
    }

    async fn earlier_files(&self) -> Result<HashSet<String>> {
        let is_file = self
            .folder
            .local_path()
            .is_some_and(|path| path.components().as_path().is_file());
        if is_file {
            return Err(Error::data("it is a file, and --partition-by writes a folder"));
        }
        let listed = self.folder.list("").await?;
        let names: HashSet<String> = listed
            .iter()
            .map(|file| self.folder.name_of(&file.location).into())
            .collect();
        match names.iter().filter(|name| !is_exported(name)).min() {
            Some(other) => {
                Err(Error::data(format!("it holds {other}, which no export wrote"))
                    .with_hint("export into a new folder"))
            }
            None => Ok(names),
        }
    }

    /// Adds each file to `files` before writing it. Gives the number of rows.
    async fn write_files(&self, rows: &Rows, keys: &[String], files: &mut Vec<ExportedFile>) -> Result<u64> {
        let session = &rows.session;
        let sorted = sorted_by_folder(rows, keys).await?;
        let file_columns: Vec<usize> = (keys.len()..sorted.names().len()).collect();
        let schema = Arc::new(sorted.schema().as_arrow().project(&file_columns)?);
        let mut batches = stream_rows(session, &sorted).await?;
        let mut folders = GroupStarts::default();
        let mut open: Option<SpillBuffer> = None;
        let mut total = 0;
        while let Some(batch) = batches.try_next().await? {
            let starts = folders.find(&batch, keys)?;
            let mut first = 0;
            for run in starts.chunk_by(|_, starts_folder| !starts_folder) {
                if run[0] {
                    total += self.write_last(files, open.take(), &schema, session).await?;
                    files.push(ExportedFile {
                        unfinished_name: format!("{UNFINISHED_PREFIX}{}", uuid::Uuid::new_v4().simple()),
                        name: format!("{}{FILE_STEM}{}", folder_path(&batch, first, keys), self.ending),
                    });
                }
                let buffer = open.get_or_insert_with(|| spill_buffer(session));
                buffer.push(batch.slice(first, run.len()).project(&file_columns)?)?;
                first += run.len();
            }
        }
        Ok(total + self.write_last(files, open, &schema, session).await?)
    }

    /// Writes the rows of the last of `files`, if there is one.
    async fn write_last(
        &self,
        files: &[ExportedFile],
        rows: Option<SpillBuffer>,
        schema: &SchemaRef,
        session: &Session,
    ) -> Result<u64> {
        let Some((file, buffer)) = files.last().zip(rows) else {
            return Ok(0);
        };
        let rows = Rows::new(session, scan_buffers(session, schema.clone(), vec![buffer])?);
        let unfinished = self.folder.folder(&file.unfinished_name)?;
        let replaced = self.folder.real_path(&file.name).filter(|path| path.is_file());
        if let Some((path, replaced)) = unfinished.local_path().zip(replaced).filter(|_| !session.is_dry_run()) {
            // The write replaces this empty file, and so gets the permissions of the earlier export.
            create_like(&path, &replaced).at(&file.name)?;
        }
        self.format.write(&rows, &unfinished).await.at(&file.name)
    }
}

/// The keys as text and then the other columns, sorted by the keys and otherwise in the order of `rows`.
async fn sorted_by_folder(rows: &Rows, keys: &[String]) -> Result<DataFrame> {
    let session = &rows.session;
    let mut buffer = spill_buffer(session);
    let mut batches = rows.stream().await?;
    while let Some(batch) = batches.try_next().await? {
        buffer.push(batch)?;
    }
    let numbered = number_rows(session, scan_buffers(session, rows.schema(), vec![buffer])?).await?;
    let mut names = keys.to_vec();
    names.extend(numbered.names().into_iter().filter(|name| !keys.contains(name)));
    let mut order = idents(keys);
    order.push(ident(ROW));
    let texts = keys.iter().map(|key| (key.clone(), text_of(ident(key)))).collect();
    numbered.with(texts)?.sort_by(order)?.only(&names)
}

/// Such as `year=2024/city=New%20York/`, for a batch that starts with the keys as text.
fn folder_path(batch: &RecordBatch, row: usize, keys: &[String]) -> String {
    let mut path = String::new();
    for (key, values) in keys.iter().zip(batch.columns()) {
        let value = if values.is_null(row) {
            "__HIVE_DEFAULT_PARTITION__"
        } else {
            values.as_string::<i32>().value(row)
        };
        path.extend(utf8_percent_encode(key, ESCAPED));
        path.push('=');
        path.extend(utf8_percent_encode(value, ESCAPED));
        path.push('/');
    }
    path
}

/// Whether an export would give a file this name within its folder.
fn is_exported(name: &str) -> bool {
    let Some((folders, file)) = name.rsplit_once('/') else {
        return name.starts_with(UNFINISHED_PREFIX);
    };
    let ending = ExportFormat::of_name(file, false).map(|(_, ending)| ending);
    folders.split('/').all(|folder| folder.contains('='))
        && ending.is_some_and(|ending| file == format!("{FILE_STEM}{ending}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_files_of_an_export_may_be_replaced() {
        assert!(is_exported("a=1/b=2/part-00000.csv.zst"));
        for name in [
            "notes.txt",
            "a=1/mine.csv",
            "old/part-00000.csv",
            "a=1/part-00000.c000.snappy.parquet",
        ] {
            assert!(!is_exported(name), "{name}");
        }
    }
}
