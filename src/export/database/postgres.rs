//! Rows into a PostgreSQL table. Names are quoted, and values travel as COPY data, never as SQL.
//!
//! All happens in one transaction, which keeps no setting and leaves no statement prepared, so a pooler may hand the
//! connection on.

use std::fmt::Write;
use std::pin::Pin;
use std::time::Duration;

use arrow::datatypes::Schema;
use bytes::Bytes;
use chrono::{Datelike, NaiveDate};
use futures::SinkExt;
use futures::future::BoxFuture;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, CopyInSink};

use super::postgres_types;
use super::target::{TargetColumn, TargetTable, TargetValue, UNKNOWN_OUTCOME, column_definitions, column_names};
use crate::error::{Error, Result};
use crate::storage::postgres::{WATCH_CLIENT, connect, quoted, table_name, within};
use crate::storage::server::{CLEANUP_TIMEOUT, StatementGuard};

pub(super) struct PostgresTarget {
    /// It is dropped first, while a pooler still knows the client.
    guard: StatementGuard,
    client: Client,
    /// Quoted.
    table: String,
    timeout: Duration,
    copy: Option<Pin<Box<CopyInSink<Bytes>>>>,
}

impl PostgresTarget {
    pub async fn open(url: &str, name: &str, timeout: Duration) -> Result<Self> {
        let (client, guard) = connect(url, timeout).await?;
        within(timeout, begin(&client)).await?;
        Ok(Self {
            guard,
            client,
            table: table_name(name),
            timeout,
            copy: None,
        })
    }
}

async fn begin(client: &Client) -> Result<(), tokio_postgres::Error> {
    match client.batch_execute(&format!("BEGIN; {WATCH_CLIENT}")).await {
        Err(refusal) if refusal.as_db_error().is_some() => client.batch_execute("ROLLBACK; BEGIN").await,
        outcome => outcome,
    }
}

/// The table that the name leads to on the search path.
async fn find_relation(client: &Client, table: &str) -> Result<Option<u32>> {
    const FIND: &str = "SELECT pg_catalog.to_regclass($1)::oid";
    Ok(client
        .query_typed_one(FIND, &[(&table, Type::TEXT)])
        .await?
        .try_get(0)?)
}

async fn columns_of_table(client: &Client, table: &str, schema: &Schema) -> Result<Vec<TargetColumn>> {
    if find_relation(client, table).await?.is_none() {
        let columns = column_definitions(schema, quoted, postgres_types::sql_type);
        client
            .batch_execute(&format!("CREATE TABLE IF NOT EXISTS {table} ({columns})"))
            .await?;
    }
    // Parsing a query needs no right on the table, and takes the lock that keeps its columns as they are.
    drop(client.prepare(&format!("SELECT 1 FROM {table}")).await?);
    let relation = find_relation(client, table).await?;
    postgres_types::columns(client, relation.unwrap_or_default()).await
}

impl TargetTable for PostgresTarget {
    fn find_or_create<'a>(&'a mut self, schema: &'a Schema) -> BoxFuture<'a, Result<Vec<TargetColumn>>> {
        Box::pin(within(
            self.timeout,
            columns_of_table(&self.client, &self.table, schema),
        ))
    }

    fn start<'a>(&'a mut self, columns: &'a [TargetColumn], overwrites: bool) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            if overwrites {
                let truncate = format!("TRUNCATE {}", self.table);
                within(self.timeout, self.client.batch_execute(&truncate)).await?;
            }
            let copy = format!(
                "COPY {} ({}) FROM STDIN (FORMAT csv)",
                self.table,
                column_names(columns, quoted)
            );
            self.copy = Some(Box::pin(within(self.timeout, self.client.copy_in(&copy)).await?));
            Ok(())
        })
    }

    fn write(&mut self, rows: Vec<Vec<TargetValue>>) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let copy = self.copy.as_mut().ok_or_else(not_started)?;
            within(self.timeout, copy.send(Bytes::from(csv_lines(&rows)))).await
        })
    }

    fn commit(&mut self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async move {
            let mut copy = self.copy.take().ok_or_else(not_started)?;
            let count = within(self.timeout, copy.as_mut().finish()).await?;
            let committing = async { Ok::<_, Error>(self.client.batch_execute("COMMIT").await) };
            match within(self.timeout, committing).await {
                Ok(Ok(())) => {
                    self.guard.release();
                    Ok(count)
                }
                Ok(Err(refusal)) if refusal.as_db_error().is_some() => Err(refusal.into()),
                Ok(Err(error)) => Err(Error::from(error).with_hint(UNKNOWN_OUTCOME)),
                Err(error) => Err(error.with_hint(UNKNOWN_OUTCOME)),
            }
        })
    }

    fn abort(&mut self) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            self.copy = None;
            // Leaving rolls back too, but costs a pooler its connection.
            let roll_back = |timeout| within(timeout, self.client.batch_execute("ROLLBACK"));
            // Without a prompt answer, an earlier statement is still running.
            if roll_back(CLEANUP_TIMEOUT / 10).await.is_err() {
                self.guard.cancel().await;
                let _ = roll_back(CLEANUP_TIMEOUT).await;
            }
            self.guard.release();
        })
    }
}

fn not_started() -> Error {
    Error::internal("an export has no COPY under way")
}

/// Every value is quoted, so that only a null is an empty field.
fn csv_lines(rows: &[Vec<TargetValue>]) -> String {
    let (mut lines, mut text) = (String::new(), String::new());
    for row in rows {
        for (index, value) in row.iter().enumerate() {
            if index > 0 {
                lines.push(',');
            }
            if *value != TargetValue::Null {
                text.clear();
                spell(value, &mut text);
                lines.extend(["\"", &text.replace('"', "\"\""), "\""]);
            }
        }
        lines.push('\n');
    }
    lines
}

/// The spelling does not depend on the server's `DateStyle` or `TimeZone`.
fn spell(value: &TargetValue, out: &mut String) {
    match value {
        TargetValue::Null => out.push_str("NULL"),
        TargetValue::Integer(integer) => _ = write!(out, "{integer}"),
        TargetValue::Double(double) => out.push_str(ryu::Buffer::new().format(*double)),
        TargetValue::Text(text) => out.push_str(text),
        TargetValue::Bytes(bytes) => {
            out.push_str("\\x");
            for byte in bytes {
                _ = write!(out, "{byte:02x}");
            }
        }
        TargetValue::Date(date) => spell_moment(*date, "", out),
        TargetValue::Timestamp { time, is_instant } => {
            let zone = if *is_instant { "+00" } else { "" };
            spell_moment(time.date(), &format!(" {}{zone}", time.time()), out);
        }
        TargetValue::Array(items) => {
            let items: Vec<String> = items.iter().map(array_element).collect();
            _ = write!(out, "{{{}}}", items.join(","));
        }
    }
}

fn spell_moment(date: NaiveDate, time: &str, out: &mut String) {
    let (is_common_era, year) = date.year_ce();
    let era = if is_common_era { "" } else { " BC" };
    _ = write!(out, "{year:04}-{:02}-{:02}{time}{era}", date.month(), date.day());
}

fn array_element(value: &TargetValue) -> String {
    let mut text = String::new();
    spell(value, &mut text);
    match value {
        TargetValue::Null => text,
        _ => format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")),
    }
}
