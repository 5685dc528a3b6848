//! Rows into a MySQL or MariaDB table. Names are quoted, and values travel as parameters, never as SQL.
//!
//! Any DDL commits at once. So a table that exists is emptied by DELETE, in the transaction of the inserts, and a new
//! one is filled under another name, and then renamed.

use std::time::Duration;

use arrow::datatypes::Schema;
use futures::future::BoxFuture;
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Params, Row, Value};

use super::mysql_types::{sql_type, target_type};
use super::target::{
    TargetColumn, TargetTable, TargetType, TargetValue, UNKNOWN_OUTCOME, column_definitions, column_names,
    placeholders, would_change_other_table,
};
use crate::error::{At, Error, Result};
use crate::storage::mysql::{connect, quoted, table_name};
use crate::storage::server::{CLEANUP_TIMEOUT, StatementGuard, name_parts, within};
use crate::text::size_text;

const NO_SUCH_TABLE: u16 = 1146;

/// Warnings that are not about a value: deprecations, a statement that is unsafe to replicate, and a trigger's own.
const HARMLESS_WARNINGS: [u16; 4] = [1287, 1592, 1642, 1681];

/// The server's own mode may turn errors into warnings, `''` into null, or 0 into the next `AUTO_INCREMENT` number.
const SETTINGS: &str = "SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION', \
    sql_notes = 1, max_error_count = 64, autocommit = 0";

pub(super) struct MysqlTarget {
    guard: StatementGuard,
    connection: Conn,
    timeout: Duration,
    /// As the user spelt it.
    name: String,
    /// The quoted name under which a new table is filled.
    staging: Option<String>,
    /// The start of an INSERT, up to its rows.
    insert: String,
    largest_packet: usize,
    count: usize,
}

impl MysqlTarget {
    pub async fn open(url: &str, name: &str, timeout: Duration) -> Result<Self> {
        let (mut connection, guard) = connect(url, timeout).await?;
        within(timeout, connection.query_drop(SETTINGS)).await?;
        let asking = connection.query_first::<Row, _>("SELECT @@max_allowed_packet");
        let largest_packet = within(timeout, asking)
            .await?
            .and_then(|row| text_at(&row, 0).parse().ok());
        Ok(Self {
            guard,
            connection,
            timeout,
            name: name.into(),
            staging: None,
            insert: String::new(),
            largest_packet: largest_packet.unwrap_or(1 << 20),
            count: 0,
        })
    }

    async fn run(&mut self, statement: &str) -> Result<()> {
        within(self.timeout, self.connection.query_drop(statement)).await
    }

    /// The quoted name of the table that takes the rows.
    fn table(&self) -> String {
        self.staging.clone().unwrap_or_else(|| table_name(&self.name))
    }

    /// The database, if the name has one, and the table.
    fn database_and_table(&self) -> (Option<String>, String) {
        let mut parts = name_parts(&self.name, &['`', '"']);
        let table = parts.pop().unwrap_or_default();
        (parts.pop(), table)
    }

    /// Asks the catalog about the table, whose database and name are the parameters.
    async fn ask(&mut self, query: &str) -> Result<Vec<Row>> {
        let parameters = self.database_and_table();
        within(self.timeout, self.connection.exec(query, parameters)).await
    }

    /// Nothing if there is no table.
    async fn columns(&mut self) -> Result<Option<Vec<TargetColumn>>> {
        let show = format!("SHOW COLUMNS FROM {}", self.table());
        let showing = self.connection.query::<Row, _>(show);
        let rows = match within(self.timeout, async { Ok::<_, Error>(showing.await) }).await? {
            Err(mysql_async::Error::Server(refusal)) if refusal.code == NO_SUCH_TABLE => return Ok(None),
            rows => rows?,
        };
        let column = |row: &Row| TargetColumn {
            name: text_at(row, 0),
            declared: text_at(row, 1),
            holds: target_type(&text_at(row, 1)),
            refuses_null: text_at(row, 2) == "NO",
        };
        Ok(Some(rows.iter().map(column).collect()))
    }

    async fn create(&mut self, schema: &Schema) -> Result<()> {
        let database = self.database_and_table().0.map(|database| quoted(&database) + ".");
        let staging = format!(
            "{}_limno_export_{}",
            database.unwrap_or_default(),
            uuid::Uuid::new_v4().simple()
        );
        let rights = "a new table needs the rights CREATE, INSERT, ALTER and DROP on its database; or create it first";
        // Without the right to drop it, a failure would leave it behind.
        let may_drop = self.run(&format!("DROP TABLE IF EXISTS {staging}")).await;
        may_drop.map_err(|error| error.or_hint(rights))?;
        let columns = column_definitions(schema, quoted, sql_type);
        let create = format!("CREATE TABLE {staging} ({columns}) ENGINE = InnoDB CHARACTER SET utf8mb4");
        self.staging = Some(staging);
        self.run(&create).await
    }

    async fn check_transactional(&mut self) -> Result<()> {
        const WITHOUT_TRANSACTIONS: &str = "SELECT COALESCE(t.ENGINE, t.TABLE_TYPE) FROM information_schema.TABLES t \
            LEFT JOIN information_schema.ENGINES e ON e.ENGINE = t.ENGINE \
            WHERE t.TABLE_SCHEMA = COALESCE(?, DATABASE()) AND t.TABLE_NAME = ? AND COALESCE(e.TRANSACTIONS, 'NO') <> 'YES'";
        match self.ask(WITHOUT_TRANSACTIONS).await?.first() {
            None => Ok(()),
            Some(row) => Err(Error::unsupported(format!(
                "{} is of the kind {}, where a failed export might not be undone",
                self.table(),
                text_at(row, 0)
            ))
            .with_hint("export to an InnoDB table; ALTER TABLE ... ENGINE = InnoDB converts one")),
        }
    }

    async fn delete_rows(&mut self) -> Result<()> {
        const DEPENDENTS: &str = "SELECT TABLE_NAME FROM information_schema.REFERENTIAL_CONSTRAINTS \
            WHERE UNIQUE_CONSTRAINT_SCHEMA = COALESCE(?, DATABASE()) AND REFERENCED_TABLE_NAME = ? \
            AND DELETE_RULE IN ('CASCADE', 'SET NULL') \
            AND (CONSTRAINT_SCHEMA <> UNIQUE_CONSTRAINT_SCHEMA OR TABLE_NAME <> REFERENCED_TABLE_NAME)";
        if let Some(row) = self.ask(DEPENDENTS).await?.first() {
            return Err(would_change_other_table(&text_at(row, 0)));
        }
        let delete = format!("DELETE FROM {}", self.table());
        self.run(&delete).await
    }

    /// Sends the rows in statements that each fit a packet, and the protocol's 65,535 parameters.
    async fn insert_all(&mut self, rows: Vec<Vec<TargetValue>>) -> Result<()> {
        let width = rows.first().map_or(1, Vec::len).max(1);
        let most_rows = (usize::from(u16::MAX) / width).clamp(1, 1024);
        let room = self.largest_packet.saturating_sub(self.insert.len() + 64);
        let (mut waiting, mut bytes) = (Vec::new(), 0);
        for row in rows {
            let row: Vec<Value> = row.into_iter().map(parameter).collect();
            let size: usize = row.iter().map(|value| value.bin_len() as usize + 4).sum();
            if waiting.len() == most_rows * width || bytes + size > room.min(4 << 20) {
                self.insert_values(std::mem::take(&mut waiting), width).await?;
                bytes = 0;
            }
            if size > room {
                let (row, limit) = (self.count + 1, size_text(self.largest_packet as u64));
                return Err(Error::data(format!(
                    "row {row} is larger than the server's max_allowed_packet of {limit}"
                ))
                .with_hint("nothing was written; raise that setting on the server"));
            }
            waiting.extend(row);
            bytes += size;
        }
        self.insert_values(waiting, width).await
    }

    async fn insert_values(&mut self, values: Vec<Value>, width: usize) -> Result<()> {
        let rows = values.len() / width;
        if rows == 0 {
            return Ok(());
        }
        let statement = format!("{}{}", self.insert, vec![placeholders(width); rows].join(", "));
        let inserting = self.connection.exec_drop(statement, Params::Positional(values));
        let inserted = match within(self.timeout, inserting).await {
            Ok(()) => self.check_warnings().await,
            failure => failure,
        };
        inserted.map_err(|error| with_row_number(error, self.count, rows))?;
        self.count += rows;
        Ok(())
    }

    /// Even in strict mode, some changes to a value draw only a warning.
    async fn check_warnings(&mut self) -> Result<()> {
        if self.connection.get_warnings() == 0 {
            return Ok(());
        }
        let warnings: Vec<Row> = within(self.timeout, self.connection.query("SHOW WARNINGS")).await?;
        let is_harmless = |row: &Row| {
            text_at(row, 1)
                .parse()
                .is_ok_and(|code: u16| HARMLESS_WARNINGS.contains(&code))
        };
        match warnings.iter().find(|row| !is_harmless(row)) {
            None => Ok(()),
            Some(row) => Err(Error::data(format!("the server warns: {}", text_at(row, 2)))
                .with_hint("nothing was written; change the column's type, or the values")),
        }
    }
}

impl TargetTable for MysqlTarget {
    fn find_or_create<'a>(&'a mut self, schema: &'a Schema) -> BoxFuture<'a, Result<Vec<TargetColumn>>> {
        Box::pin(async move {
            if let Some(columns) = self.columns().await? {
                self.check_transactional().await?;
                return Ok(columns);
            }
            let created = self.create(schema).await;
            created.at(format!("cannot create {}", table_name(&self.name)))?;
            Ok(self.columns().await?.unwrap_or_default())
        })
    }

    fn start<'a>(&'a mut self, columns: &'a [TargetColumn], overwrites: bool) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            // Only then, since the zone also decides what DEFAULT CURRENT_TIMESTAMP puts in a `datetime`.
            let has_zone = |column: &TargetColumn| matches!(column.holds, TargetType::Timestamp { has_zone: true, .. });
            if columns.iter().any(has_zone) {
                self.run("SET SESSION time_zone = '+00:00'").await?;
            }
            self.insert = format!(
                "INSERT INTO {} ({}) VALUES ",
                self.table(),
                column_names(columns, quoted)
            );
            if overwrites && self.staging.is_none() {
                self.delete_rows().await?;
            }
            Ok(())
        })
    }

    fn write(&mut self, rows: Vec<Vec<TargetValue>>) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.insert_all(rows))
    }

    fn commit(&mut self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async move {
            self.run("COMMIT")
                .await
                .map_err(|error| error.with_hint(UNKNOWN_OUTCOME))?;
            if let Some(staging) = &self.staging {
                let rename = format!("RENAME TABLE {staging} TO {}", table_name(&self.name));
                self.run(&rename).await?;
            }
            Ok(self.count as u64)
        })
    }

    fn abort(&mut self) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            self.guard.cancel().await;
            // If this fails, leaving rolls back too.
            let _ = self.run("ROLLBACK").await;
            if let Some(staging) = self.staging.take() {
                let _ = self.run(&format!("DROP TABLE IF EXISTS {staging}")).await;
            }
        })
    }

    /// The server logs and counts a client that leaves without a word.
    fn close(self: Box<Self>) -> BoxFuture<'static, ()> {
        self.guard.release();
        Box::pin(async move { _ = within(CLEANUP_TIMEOUT, self.connection.disconnect()).await })
    }
}

/// A value of the catalog, which servers send as text or as bytes.
fn text_at(row: &Row, index: usize) -> String {
    match row.as_ref(index) {
        Some(Value::Bytes(bytes)) => String::from_utf8_lossy(bytes).into(),
        _ => String::new(),
    }
}

fn parameter(value: TargetValue) -> Value {
    match value {
        // No column of MySQL takes an array.
        TargetValue::Null | TargetValue::Array(_) => Value::NULL,
        TargetValue::Integer(integer) => i64::try_from(integer).map_or(Value::UInt(integer as u64), Value::Int),
        TargetValue::Double(double) => Value::Double(double),
        TargetValue::Text(text) => Value::Bytes(text.into()),
        TargetValue::Bytes(bytes) => Value::Bytes(bytes),
        TargetValue::Date(date) => Value::Bytes(date.to_string().into()),
        TargetValue::Timestamp { time, .. } => Value::Bytes(time.to_string().into()),
    }
}

/// The server counts rows from the start of a statement, and `before` rows came in earlier ones.
fn with_row_number(error: Error, before: usize, rows: usize) -> Error {
    let message = error.to_string();
    let named = message.rsplit_once(" at row ").and_then(|(start, rest)| {
        let (number, end) = rest.split_at(rest.find(' ').unwrap_or(rest.len()));
        Some(format!("row {}: {start}{end}", before + number.parse::<usize>().ok()?))
    });
    match named {
        Some(message) => Error::data(message).with_hint("nothing was written; change the column's type, or the values"),
        None if rows == 1 => error.at(format_args!("row {}", before + 1)),
        None => error.at(format_args!("among rows {} to {}", before + 1, before + rows)),
    }
}
