//! Rows into a table of PostgreSQL, MySQL or SQLite: all of them, each value unchanged, or none.

mod fit;
mod literal;
mod mysql;
mod mysql_types;
mod numbers;
mod postgres;
mod postgres_types;
mod sqlite;
mod target;
mod times;

use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use futures::TryStreamExt;

use self::mysql::MysqlTarget;
use self::postgres::PostgresTarget;
use self::sqlite::SqliteTarget;
use self::target::{TargetColumn, TargetSystem, TargetTable, TargetValue};
use super::options::{Export, ExportMode};
use crate::error::{Error, Result};
use crate::storage::mysql::is_mysql;
use crate::storage::postgres::is_postgres;
use crate::storage::sqlite::is_sqlite;
use crate::table::Rows;
use crate::types::names::same_name;

/// An export to a database.
pub(super) struct DatabaseExport<'a> {
    system: TargetSystem,
    url: &'a str,
}

impl<'a> DatabaseExport<'a> {
    /// Nothing if the destination is no database.
    pub fn to(url: &'a str) -> Option<Self> {
        let system = match url {
            _ if is_postgres(url) => TargetSystem::Postgres,
            _ if is_mysql(url) => TargetSystem::Mysql,
            _ if is_sqlite(url) => TargetSystem::Sqlite,
            _ => return None,
        };
        Some(Self { system, url })
    }

    pub async fn write(&self, rows: &Rows, options: &Export) -> Result<u64> {
        if !options.partition_by.is_empty() {
            return Err(Error::usage("--partition-by is for files, not for a database"));
        }
        let Some(name) = options.target_table.as_deref().filter(|name| !name.is_empty()) else {
            return Err(Error::usage("an export to a database needs --target-table"));
        };
        let timeout = crate::text::duration(options.timeout.as_deref().unwrap_or("30s"))?;
        let mut table = self.open(name, timeout).await?;
        let overwrites = options.mode == Some(ExportMode::Overwrite);
        let written = self.fill(table.as_mut(), rows, overwrites).await;
        if written.is_err() {
            table.abort().await;
        }
        table.close().await;
        written
    }

    async fn open(&self, name: &str, timeout: Duration) -> Result<Box<dyn TargetTable>> {
        Ok(match self.system {
            TargetSystem::Postgres => Box::new(PostgresTarget::open(self.url, name, timeout).await?),
            TargetSystem::Mysql => Box::new(MysqlTarget::open(self.url, name, timeout).await?),
            TargetSystem::Sqlite => Box::new(SqliteTarget::open(self.url, name, timeout).await?),
        })
    }

    async fn fill(&self, table: &mut dyn TargetTable, rows: &Rows, overwrites: bool) -> Result<u64> {
        let schema = rows.schema();
        let columns = matching_columns(&schema, &table.find_or_create(&schema).await?)?;
        // The rows may take long to start, and the table is locked once it is emptied.
        let mut batches = rows.stream().await?;
        table.start(&columns, overwrites).await?;
        let mut count = 0;
        while let Some(batch) = batches.try_next().await? {
            table.write(self.fitted_rows(&batch, &columns, count)?).await?;
            count += batch.num_rows();
        }
        table.commit().await
    }

    /// `before` is the number of rows in earlier batches.
    fn fitted_rows(
        &self,
        batch: &RecordBatch,
        columns: &[TargetColumn],
        before: usize,
    ) -> Result<Vec<Vec<TargetValue>>> {
        let mut rows: Vec<Vec<TargetValue>> = (0..batch.num_rows())
            .map(|_| Vec::with_capacity(columns.len()))
            .collect();
        for (values, column) in batch.columns().iter().zip(columns) {
            let fitted = fit::fit_column(values, column, self.system, before)?;
            for (row, value) in rows.iter_mut().zip(fitted) {
                row.push(value);
            }
        }
        Ok(rows)
    }
}

/// The table's column for each of ours: the one of the same spelling, or else one that differs only in case.
fn matching_columns(schema: &Schema, columns: &[TargetColumn]) -> Result<Vec<TargetColumn>> {
    let matching = |name: &str| {
        let exact = columns.iter().find(|column| column.name == name);
        let column = exact.or_else(|| columns.iter().find(|column| same_name(&column.name, name)));
        column.cloned().ok_or_else(|| {
            Error::data(format!("the table has no column `{name}`")).with_hint("choose the columns with --columns")
        })
    };
    schema.fields().iter().map(|field| matching(field.name())).collect()
}
