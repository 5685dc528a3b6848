//! A table's files as a frame.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::prelude::DataFrame;

use super::extra_columns::{ExtraColumn, extended};
use super::file::{DataFile, rows_in};
use super::{Table, kernel, statistics};
use crate::error::{At, Result};
use crate::exec::run::count_rows;
use crate::exec::source::{BatchSource, ScanRequest, SourcePartition, scan_source};
use crate::parquet::read::{self, Deletions, ParquetFile};
use crate::parquet::selection::RowFilter;

impl Table {
    pub(crate) fn frame(&self) -> Result<DataFrame> {
        self.scan(Vec::new(), Vec::new())
    }

    /// Its rows with further columns. `reads` has an entry for each file, or none at all.
    pub(super) fn scan(&self, extra: Vec<ExtraColumn>, reads: Vec<FileRead>) -> Result<DataFrame> {
        scan_source(
            &self.session,
            TableScan {
                table: self.clone(),
                extra,
                reads,
            },
        )
    }

    /// The table as if it had only these files.
    pub(crate) fn with_files(&self, files: Vec<DataFile>) -> Self {
        Self {
            files: Arc::new(files),
            ..self.clone()
        }
    }

    /// How many rows it has. The log usually knows, and then no data is read.
    pub async fn count(&self) -> Result<u64> {
        match rows_in(&self.files) {
            Some(rows) => Ok(rows),
            None => count_rows(&self.session, &self.frame()?).await,
        }
    }

    /// One of its files, with its partition values and its deletion vector.
    pub(super) fn parquet_file(&self, file: &DataFile) -> Result<ParquetFile> {
        let Table { location, layout, .. } = self;
        let name = file.name();
        let mut constants = Vec::new();
        for (field, stored) in layout.schema.fields().iter().zip(layout.stored.fields()) {
            if layout.is_partition(field.name()) {
                constants.push((field.name().clone(), statistics::partition_value(file, stored.name())));
            }
        }
        let deletions = file.deletions()?.map(|vector| {
            let table = location.clone();
            let place = format!("the deletion vector of {}", location.describe(&name));
            Arc::new(move || kernel::deleted_rows(&table, &vector).at(&place)) as Deletions
        });
        Ok(ParquetFile {
            constants,
            deletions,
            checksum: file.checksum(),
            ..ParquetFile::at(location, &name, file.size)?
        })
    }
}

/// Which rows of a file to read, and its values in the extra columns.
#[derive(Clone, Default)]
pub(super) struct FileRead {
    pub rows: RowFilter,
    pub constants: Vec<(String, Option<String>)>,
    /// As in [`ParquetFile::numberings`].
    pub numberings: Vec<(String, i64)>,
}

struct TableScan {
    table: Table,
    extra: Vec<ExtraColumn>,
    reads: Vec<FileRead>,
}

impl TableScan {
    fn file(&self, position: usize) -> Result<ParquetFile> {
        let mut file = self.table.parquet_file(&self.table.files[position])?;
        let read = self.reads.get(position).cloned().unwrap_or_default();
        file.rows = read.rows;
        file.constants.extend(read.constants);
        file.numberings = read.numberings;
        Ok(file)
    }
}

impl fmt::Debug for TableScan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.table)
    }
}

impl BatchSource for TableScan {
    fn schema(&self) -> SchemaRef {
        extended(
            &self.table.layout.schema,
            self.extra.iter().map(|column| column.field.clone()),
        )
    }

    fn estimated_rows(&self) -> Option<usize> {
        let rows_of = |(position, file): (usize, &DataFile)| match self.reads.get(position).map(|read| &read.rows) {
            Some(RowFilter::Only(rows)) => rows.len(),
            _ => file.rows().unwrap_or(file.size),
        };
        usize::try_from(self.table.files.iter().enumerate().map(rows_of).sum::<u64>()).ok()
    }

    fn partitions(self: Arc<Self>, request: ScanRequest) -> Result<Vec<Arc<dyn SourcePartition>>> {
        let Table { layout, files, .. } = &self.table;
        let possible = request
            .filter
            .as_ref()
            .map(|filter| statistics::may_match(filter, layout, files));
        let wanted = (0..files.len()).filter(|position| possible.as_ref().is_none_or(|possible| possible[*position]));
        let files = wanted.map(|position| self.file(position)).collect::<Result<_>>()?;
        let stored = extended(&layout.stored, self.extra.iter().map(ExtraColumn::stored_field));
        read::partitions(files, &self.schema(), &stored, &request)
    }
}
