//! Rows into a table of a SQLite file, in one transaction. Names are quoted, and values are bound, never spelt as SQL.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use arrow::datatypes::{DataType, Schema};
use futures::future::BoxFuture;
use rusqlite::types::Value;
use rusqlite::{Connection, OptionalExtension, params_from_iter};

use super::target::{
    TargetColumn, TargetTable, TargetType, TargetValue, column_definitions, column_names, placeholders,
    would_change_other_table,
};
use crate::error::{At, Error, Result};
use crate::storage::server::{name_parts, quoted};
use crate::storage::sqlite::{file_path, open_to_write};

pub(super) struct SqliteTarget(Arc<Mutex<SqliteTransaction>>);

struct SqliteTransaction {
    connection: Connection,
    table: String,
    /// The file, if it was made for this export.
    new_file: Option<PathBuf>,
    insert: String,
    rows_sent: u64,
}

impl SqliteTarget {
    pub async fn open(reference: &str, name: &str, timeout: Duration) -> Result<Self> {
        let table = match name_parts(name, &['"']).as_slice() {
            [table] => table.clone(),
            [schema, table] if schema.eq_ignore_ascii_case("main") => table.clone(),
            _ => {
                return Err(
                    Error::usage(format!("SQLite has no schemas, so `{name}` names no table"))
                        .with_hint("put a name that has a dot in it in double quotes"),
                );
            }
        };
        let reference = reference.to_string();
        let beginning = tokio::task::spawn_blocking(move || SqliteTransaction::begin(&reference, table, timeout));
        Ok(Self(Arc::new(Mutex::new(beginning.await??))))
    }

    fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut SqliteTransaction) -> Result<T> + Send + 'static,
    ) -> BoxFuture<'static, Result<T>> {
        let transaction = self.0.clone();
        let locked = move || work(&mut transaction.lock().unwrap_or_else(PoisonError::into_inner));
        Box::pin(async move { tokio::task::spawn_blocking(locked).await? })
    }
}

impl TargetTable for SqliteTarget {
    fn find_or_create<'a>(&'a mut self, schema: &'a Schema) -> BoxFuture<'a, Result<Vec<TargetColumn>>> {
        let definitions = column_definitions(schema, quoted, sql_type);
        self.blocking(move |transaction| transaction.find_or_create(&definitions))
    }

    fn start<'a>(&'a mut self, columns: &'a [TargetColumn], overwrites: bool) -> BoxFuture<'a, Result<()>> {
        let (names, values) = (column_names(columns, quoted), placeholders(columns.len()));
        self.blocking(move |transaction| {
            // A table's own ON CONFLICT clause would drop or replace rows.
            transaction.insert = format!(
                "INSERT OR ABORT INTO {} ({names}) VALUES {values}",
                quoted(&transaction.table)
            );
            if overwrites { transaction.delete_rows() } else { Ok(()) }
        })
    }

    fn write(&mut self, rows: Vec<Vec<TargetValue>>) -> BoxFuture<'_, Result<()>> {
        self.blocking(move |transaction| {
            let mut insert = transaction.connection.prepare(&transaction.insert)?;
            for row in rows {
                transaction.rows_sent += 1;
                let inserted = insert.execute(params_from_iter(row.into_iter().map(bound_value)));
                inserted.at(format_args!("row {}", transaction.rows_sent))?;
            }
            Ok(())
        })
    }

    fn commit(&mut self) -> BoxFuture<'_, Result<u64>> {
        self.blocking(|transaction| {
            transaction.connection.execute_batch("COMMIT")?;
            Ok(transaction.rows_sent)
        })
    }

    fn abort(&mut self) -> BoxFuture<'_, ()> {
        let undoing = self.blocking(|transaction| {
            // While the lock is held, no one else can have written to the file.
            if let Some(file) = transaction
                .new_file
                .as_ref()
                .filter(|_| !transaction.connection.is_autocommit())
            {
                let _ = std::fs::remove_file(file);
            }
            Ok(transaction.connection.execute_batch("ROLLBACK")?)
        });
        Box::pin(async move { _ = undoing.await })
    }
}

impl SqliteTransaction {
    fn begin(reference: &str, table: String, timeout: Duration) -> Result<Self> {
        let path = file_path(reference)?;
        let was_missing = path.symlink_metadata().is_err();
        let connection = open_to_write(reference, timeout)?;
        // Foreign keys are checked at the commit, so that an overwrite may bring back the keys that it deletes.
        connection.execute_batch("PRAGMA foreign_keys = ON; BEGIN IMMEDIATE; PRAGMA defer_foreign_keys = ON")?;
        let schema_version: i64 = connection.query_row("PRAGMA schema_version", [], |row| row.get(0))?;
        Ok(Self {
            connection,
            table,
            new_file: (was_missing && schema_version == 0).then_some(path),
            insert: String::new(),
            rows_sent: 0,
        })
    }

    fn find_or_create(&self, definitions: &str) -> Result<Vec<TargetColumn>> {
        // A null in a primary key of integers would be replaced by the next number.
        const COLUMNS: &str = "SELECT c.name, c.type, t.strict, c.\"notnull\" OR (c.pk AND upper(c.type) = 'INTEGER') \
            FROM pragma_table_info(?1) c, pragma_table_list(?1) t ORDER BY c.cid";
        let create = format!("CREATE TABLE IF NOT EXISTS {} ({definitions})", quoted(&self.table));
        self.connection.execute(&create, [])?;
        let mut statement = self.connection.prepare(COLUMNS)?;
        let columns = statement.query_map([&self.table], |row| {
            let declared: String = row.get(1)?;
            Ok(TargetColumn {
                name: row.get(0)?,
                holds: affinity(&declared, row.get(2)?),
                declared: if declared.is_empty() {
                    "the column".into()
                } else {
                    declared
                },
                refuses_null: row.get(3)?,
            })
        })?;
        Ok(columns.collect::<rusqlite::Result<_>>()?)
    }

    fn delete_rows(&self) -> Result<()> {
        const DEPENDENTS: &str = "SELECT t.name FROM sqlite_schema t, pragma_foreign_key_list(t.name) k \
            WHERE t.type = 'table' AND k.\"table\" = ?1 COLLATE NOCASE AND t.name <> ?1 COLLATE NOCASE \
            AND k.on_delete IN ('CASCADE', 'SET NULL', 'SET DEFAULT')";
        let dependent = self
            .connection
            .query_row(DEPENDENTS, [&self.table], |row| row.get::<_, String>(0));
        if let Some(other) = dependent.optional()? {
            return Err(would_change_other_table(&other));
        }
        self.connection
            .execute(&format!("DELETE FROM {}", quoted(&self.table)), [])?;
        Ok(())
    }
}

fn sql_type(data_type: &DataType) -> String {
    match data_type {
        DataType::Boolean => "BOOLEAN",
        DataType::Float32 | DataType::Float64 => "REAL",
        DataType::Date32 => "DATE",
        DataType::Timestamp(_, None) => "DATETIME",
        DataType::Timestamp(..) => "TIMESTAMPTZ",
        DataType::Binary => "BLOB",
        // SQLite keeps a decimal as a double, which has room for 15 digits.
        DataType::Decimal128(precision @ ..=15, scale) => return format!("DECIMAL({precision},{scale})"),
        integer if integer.is_integer() => "INTEGER",
        _ => "TEXT",
    }
    .into()
}

/// By the rules of SQLite's "Datatypes", section 3.1, in their order.
fn affinity(declared: &str, is_strict: bool) -> TargetType {
    let declared = declared.to_uppercase();
    let has = |words: &[&str]| words.iter().any(|word| declared.contains(word));
    match declared.as_str() {
        "ANY" if is_strict => TargetType::NoAffinity,
        _ if has(&["INT"]) => TargetType::NumericAffinity,
        _ if has(&["CHAR", "CLOB", "TEXT"]) => TargetType::TextAffinity,
        _ if has(&["BLOB"]) || declared.is_empty() => TargetType::NoAffinity,
        _ if has(&["REAL", "FLOA", "DOUB"]) => TargetType::RealAffinity,
        _ => TargetType::NumericAffinity,
    }
}

/// Dates and times are text, in the form of SQLite's date functions.
fn bound_value(value: TargetValue) -> Value {
    match value {
        // No column of SQLite takes an array.
        TargetValue::Null | TargetValue::Array(_) => Value::Null,
        TargetValue::Integer(integer) => Value::Integer(integer as i64),
        TargetValue::Double(double) => Value::Real(double),
        TargetValue::Text(text) => Value::Text(text),
        TargetValue::Bytes(bytes) => Value::Blob(bytes),
        TargetValue::Date(date) => Value::Text(date.to_string()),
        TargetValue::Timestamp { time, is_instant } => {
            Value::Text(format!("{time}{}", if is_instant { "Z" } else { "" }))
        }
    }
}
