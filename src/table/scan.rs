//! A table's files as a frame.

use std::fmt;
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Int64Type, Schema, SchemaRef};
use datafusion::prelude::{DataFrame, ident};

use super::file::{DataFile, rows_in};
use super::{Table, kernel, statistics};
use crate::error::{At, Result};
use crate::exec::run::{collect_rows, count_rows};
use crate::exec::source::{BatchSource, ScanRequest, SourcePartition, scan_source};
use crate::parquet::read::{self, Deletions, ParquetFile};
use crate::types;

/// The working column that gives each row's file, by its position in the table's list.
pub(crate) const FILE: &str = "__limno_file";

impl Table {
    pub(crate) fn frame(&self) -> Result<DataFrame> {
        scan_source(
            &self.session,
            TableScan {
                table: self.clone(),
                numbers_files: false,
            },
        )
    }

    /// The frame with a [`FILE`] column.
    pub(crate) fn frame_with_files(&self) -> Result<DataFrame> {
        scan_source(
            &self.session,
            TableScan {
                table: self.clone(),
                numbers_files: true,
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

    /// The files that these rows of [`Self::frame_with_files`] come from.
    pub(crate) async fn files_of(&self, rows: DataFrame) -> Result<Vec<DataFile>> {
        let chosen = rows.select([ident(FILE)])?.distinct()?;
        let mut positions = collect_rows(&self.session, &chosen)
            .await?
            .column(0)
            .as_primitive::<Int64Type>()
            .values()
            .to_vec();
        positions.sort_unstable();
        Ok(positions
            .into_iter()
            .map(|position| self.files[position as usize].clone())
            .collect())
    }

    /// How many rows it has. The log usually knows, and then no data is read.
    pub async fn count(&self) -> Result<u64> {
        match rows_in(&self.files) {
            Some(rows) => Ok(rows),
            None => count_rows(&self.session, &self.frame()?).await,
        }
    }
}

struct TableScan {
    table: Table,
    numbers_files: bool,
}

impl TableScan {
    fn extended(&self, schema: &Schema) -> SchemaRef {
        let extra = self.numbers_files.then(|| types::field(FILE, DataType::Int64));
        Arc::new(Schema::new(
            schema.fields().iter().cloned().chain(extra).collect::<Vec<_>>(),
        ))
    }

    fn file(&self, position: usize, file: &DataFile) -> Result<ParquetFile> {
        let Table { location, layout, .. } = &self.table;
        let name = file.name();
        let mut constants = Vec::new();
        for (field, stored) in layout.schema.fields().iter().zip(layout.stored.fields()) {
            if layout.is_partition(field.name()) {
                constants.push((field.name().clone(), statistics::partition_value(file, stored.name())));
            }
        }
        if self.numbers_files {
            constants.push((FILE.into(), Some(position.to_string())));
        }
        let deletions = file.deletions()?.map(|vector| {
            let storage = kernel::engine(location).storage_handler();
            let url = location.url().clone();
            let place = format!("the deletion vector of {}", location.describe(&name));
            Arc::new(move || vector.row_indexes(storage.clone(), &url).at(&place)) as Deletions
        });
        Ok(ParquetFile {
            constants,
            deletions,
            checksum: file.checksum(),
            ..ParquetFile::at(location, &name, file.size)?
        })
    }
}

impl fmt::Debug for TableScan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.table)
    }
}

impl BatchSource for TableScan {
    fn schema(&self) -> SchemaRef {
        self.extended(&self.table.layout.schema)
    }

    fn estimated_rows(&self) -> Option<usize> {
        let guess = || self.table.files.iter().map(|file| file.size).sum();
        usize::try_from(rows_in(&self.table.files).unwrap_or_else(guess)).ok()
    }

    fn partitions(self: Arc<Self>, request: ScanRequest) -> Result<Vec<Arc<dyn SourcePartition>>> {
        let Table { layout, files, .. } = &self.table;
        let possible = request
            .filter
            .as_ref()
            .map(|filter| statistics::may_match(filter, layout, files));
        let wanted = files
            .iter()
            .enumerate()
            .filter(|(position, _)| possible.as_ref().is_none_or(|possible| possible[*position]));
        let files = wanted
            .map(|(position, file)| self.file(position, file))
            .collect::<Result<_>>()?;
        read::partitions(files, &self.schema(), &self.extended(&layout.stored), &request)
    }
}
