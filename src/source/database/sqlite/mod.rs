//! A SQLite file, which is only ever read.

mod values;

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arrow::datatypes::DataType;
use futures::TryStreamExt;
use futures::future::{BoxFuture, ready};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, Row};

use self::values::{TypeChoice, converted, declared_types};
use super::identity::{ServerIdentity, TableIdentity};
use super::interface::{CursorFilter, Database, DatabaseColumn, TakeRow};
use super::query::{DatabaseSystem, alias, select_from};
use super::rank::{BoundValue, CursorKind};
use super::value::{DatabaseRow, DatabaseValue};
use crate::error::{At, Error, Result};
use crate::source::chunks::{Emit, in_parallel};
use crate::source::context::ReadContext;
use crate::source::findings::Findings;
use crate::storage::sqlite::{file_path, open_to_read};
use crate::sync::lock;
use crate::text::excerpt;
use crate::types;

/// Rows leave the thread that reads them in chunks of this size.
const CHUNK_BYTES: usize = 256 << 10;

pub(super) struct SqliteDatabase {
    connection: Arc<Mutex<Connection>>,
    server: ServerIdentity,
    select: String,
    /// For each column; `Null` until they are chosen.
    types: Vec<DataType>,
    cursor: Option<SqliteCursor>,
}

/// A cursor holds numbers, or times as text. SQLite would compare any other value by other rules.
#[derive(Clone)]
struct SqliteCursor {
    column: usize,
    kind: CursorKind,
}

impl SqliteCursor {
    fn check(&self, row: &Row) -> Result<()> {
        let value = row.get_ref(self.column)?;
        let fits = match (value, self.kind) {
            (ValueRef::Null | ValueRef::Text(b""), _) => true,
            (ValueRef::Text(text), CursorKind::Time) => self.kind.rank(text).is_some(),
            (value, kind) => matches!(value, ValueRef::Integer(_) | ValueRef::Real(_)) && kind == CursorKind::Float,
        };
        if fits {
            return Ok(());
        }
        let shown = excerpt(&converted(value, &DataType::Null).to_json().to_string());
        let problem = format!("a cursor must be all numbers, or all times such as 2026-01-31 12:00:00; it has {shown}");
        Err(Error::data(problem).with_hint("cast it in a --query"))
    }
}

impl SqliteDatabase {
    /// `reference` is as the job spells it, and `resolved` leads to the file from here.
    pub async fn open(reference: &str, resolved: String, timeout: Duration) -> Result<Self> {
        let path = file_path(&resolved)?;
        let connection = tokio::task::spawn_blocking(move || open_to_read(&resolved, timeout)).await??;
        connection.execute_batch("BEGIN")?;
        let id = file_id(&path).at(path.display())?;
        let server = ServerIdentity {
            system: DatabaseSystem::Sqlite,
            instance: id.clone(),
            id,
            is_id_in_data: false,
            address: reference.into(),
            database: String::new(),
            search_path: String::new(),
        };
        Ok(Self {
            connection: Arc::new(Mutex::new(connection)),
            server,
            select: String::new(),
            types: Vec::new(),
            cursor: None,
        })
    }

    fn blocking<T, F>(&self, work: F) -> BoxFuture<'static, Result<T>>
    where
        T: Send + 'static,
        F: FnOnce(&Connection) -> Result<T> + Send + 'static,
    {
        let connection = self.connection.clone();
        Box::pin(async move { tokio::task::spawn_blocking(move || work(&lock(&connection))).await? })
    }

    fn statement(&self, rows: CursorFilter) -> String {
        let Some(bound) = rows else { return self.select.clone() };
        let name = alias(bound.column);
        let condition = match &bound.value {
            BoundValue::Number(least) => format!("{name} >= {least}"),
            // Times compare as text, in which only the day has one spelling, and an offset may put that a day back.
            // What sorts before every time is asked for too, to be refused rather than passed over.
            BoundValue::Time(least) => {
                let day = *least - chrono::TimeDelta::days(1);
                format!("{name} >= '{}' OR {name} < '1000-'", day.format("%F"))
            }
        };
        let select = select_from("*", &self.select, self.types.len());
        format!("{select} WHERE {condition} OR {name} IS NULL")
    }
}

/// The same under every path to the file, and after it has moved on its disk.
fn file_id(path: &Path) -> std::io::Result<String> {
    #[cfg(unix)]
    {
        use std::os::unix::fs::MetadataExt;
        let metadata = path.metadata()?;
        // The number of a deleted file is used again.
        let born = metadata.created().ok();
        if let Some(age) = born.and_then(|born| born.duration_since(std::time::UNIX_EPOCH).ok()) {
            return Ok(format!("{}:{}", metadata.ino(), age.as_nanos()));
        }
    }
    Ok(path.canonicalize()?.display().to_string())
}

/// Goes on for as long as `visit` gives true.
fn for_each_row(connection: &Connection, sql: &str, mut visit: impl FnMut(&Row) -> Result<bool>) -> Result<()> {
    let mut statement = connection.prepare(sql)?;
    let mut rows = statement.query([])?;
    while let Some(row) = rows.next()? {
        if !visit(row)? {
            break;
        }
    }
    Ok(())
}

impl Database for SqliteDatabase {
    fn server(&self) -> &ServerIdentity {
        &self.server
    }

    fn resolve_table<'a>(&'a mut self, parts: &'a [String]) -> BoxFuture<'a, Result<Option<TableIdentity>>> {
        // Nothing is attached, so a table that can be read is in `main`.
        Box::pin(ready(Ok(parts.last().map(|name| TableIdentity {
            database: String::new(),
            name: name.to_ascii_lowercase(),
        }))))
    }

    fn describe<'a>(&'a mut self, select: &'a str) -> BoxFuture<'a, Result<Vec<DatabaseColumn>>> {
        Box::pin(async move {
            self.select = select.into();
            let select = self.select.clone();
            let describing = self.blocking(move |connection| {
                let statement = connection.prepare(&select)?;
                let described = |column: rusqlite::Column| {
                    let declaration = column.decl_type().unwrap_or_default().to_uppercase();
                    DatabaseColumn::new(column.name(), DataType::Null, declaration)
                };
                let columns: Vec<DatabaseColumn> = statement.columns().map(described).collect();
                Ok(columns)
            });
            let columns = describing.await?;
            self.types = vec![DataType::Null; columns.len()];
            Ok(columns)
        })
    }

    /// By its first value.
    fn cursor_kind(&mut self, column: usize) -> BoxFuture<'_, Result<Option<CursorKind>>> {
        Box::pin(async move {
            let name = alias(column);
            let select = select_from(&name, &self.select, self.types.len());
            let sql = format!("{select} WHERE {name} IS NOT NULL AND {name} <> '' LIMIT 1");
            let looking = self.blocking(move |connection| {
                let mut kind = None;
                for_each_row(connection, &sql, |row| {
                    let is_text = matches!(row.get_ref(0)?, ValueRef::Text(_));
                    kind = Some(if is_text { CursorKind::Time } else { CursorKind::Float });
                    Ok(false)
                })?;
                Ok(kind)
            });
            let kind = looking.await?;
            self.cursor = kind.map(|kind| SqliteCursor { column, kind });
            Ok(kind)
        })
    }

    /// Reads the rows once, if a column's type depends on its values.
    fn choose_types<'a>(
        &'a mut self,
        columns: &'a [DatabaseColumn],
        rows: CursorFilter<'a>,
        context: &'a ReadContext,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Vec<DataType>>> {
        Box::pin(async move {
            let mut choices: Vec<TypeChoice> = columns.iter().map(|column| TypeChoice::new(column, context)).collect();
            let is_open: Vec<bool> = choices.iter().map(TypeChoice::is_open).collect();
            let (sql, null_markers) = (self.statement(rows), context.options.nulls.clone());
            let choosing = self.blocking(move |connection| {
                for_each_row(connection, &sql, |row| {
                    for (index, choice) in choices.iter_mut().enumerate().filter(|(_, choice)| choice.is_open()) {
                        choice.see(row.get_ref(index)?, &null_markers);
                    }
                    Ok(choices.iter().any(TypeChoice::is_open))
                })?;
                Ok(choices.iter().map(TypeChoice::chosen).collect::<Vec<_>>())
            });
            self.types = choosing.await?;
            for ((column, chosen), is_open) in columns.iter().zip(&self.types).zip(is_open) {
                let suggested = declared_types(&column.server_type);
                if is_open && !suggested.is_empty() && !suggested.contains(chosen) {
                    let (name, declared, chosen) = (&column.name, &column.server_type, types::name(chosen));
                    findings.warn(format!(
                        "column `{name}` is declared {declared} but holds other values, so it is read as {chosen}"
                    ));
                }
            }
            Ok(self.types.clone())
        })
    }

    fn read<'a>(&'a mut self, rows: CursorFilter<'a>, take: TakeRow<'a>) -> BoxFuture<'a, Result<()>> {
        let (connection, sql) = (self.connection.clone(), self.statement(rows));
        let (types, cursor) = (self.types.clone(), self.cursor.clone());
        let produce = move |emit: Emit<Vec<DatabaseRow>>| {
            let mut chunk = Vec::new();
            let mut bytes = 0;
            for_each_row(&lock(&connection), &sql, |row| {
                cursor.iter().try_for_each(|cursor| cursor.check(row))?;
                let value = |(index, data_type)| Ok(converted(row.get_ref::<usize>(index)?, data_type));
                let values = types.iter().enumerate().map(value).collect::<Result<DatabaseRow>>()?;
                bytes += values.iter().map(DatabaseValue::size).sum::<usize>();
                chunk.push(values);
                if bytes < CHUNK_BYTES {
                    return Ok(true);
                }
                bytes = 0;
                Ok(emit(std::mem::take(&mut chunk)))
            })?;
            emit(chunk);
            Ok(())
        };
        Box::pin(async move {
            let mut chunks = in_parallel(1, produce, Ok);
            while let Some(chunk) = chunks.try_next().await? {
                chunk.into_iter().try_for_each(&mut *take)?;
            }
            Ok(())
        })
    }

    fn close<'a>(self: Box<Self>, _: &'a mut Findings) -> BoxFuture<'a, Result<()>> {
        self.blocking(|connection| Ok(connection.execute_batch("ROLLBACK")?))
    }
}
