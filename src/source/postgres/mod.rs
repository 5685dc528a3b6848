//! A table or a query of PostgreSQL, or of a server that speaks its protocol.

mod batch;
mod cursor;
mod fetch;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Column};

use self::cursor::Cursor;
use self::fetch::{PostgresRows, fetch};
use self::wire::PostgresValue;
use super::context::ReadContext;
use super::findings::Findings;
use super::interface::{NewRows, ReadProgress, Source};
use super::names;
use crate::error::{At, Error, Result};
use crate::exec::materialize::{scan_buffers, spill_buffer};
use crate::exec::operators::fingerprint::fingerprint_of;
use crate::exec::rejects::RejectWriter;
use crate::storage::postgres::{arrow_type, connect, is_postgres, table_name, within};
use crate::storage::redact;
use crate::types;
use crate::types::names::find;

pub(super) fn source(url: &str) -> Option<Box<dyn Source>> {
    is_postgres(url).then(|| Box::new(PostgresSource { url: url.into() }) as _)
}

struct PostgresSource {
    url: String,
}

impl Source for PostgresSource {
    fn read_new<'a>(
        &'a self,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<NewRows>>> {
        Box::pin(read_new(&self.url, context, findings))
    }
}

async fn read_new(url: &str, context: &ReadContext, findings: &mut Findings) -> Result<Option<NewRows>> {
    let options = &context.options;
    let timeout = options.timeout_duration()?;
    let mut select = select_statement(context);
    let what = options.source_table.as_deref().unwrap_or("query");
    let name = format!("{} ({what})", redact(url));
    let client = connect(url, timeout).await?;
    configure(&client, timeout).await.at(&name)?;
    let statement = within(timeout, client.prepare(&select)).await.at(&name)?;
    let columns = statement.columns();
    let server_schema = schema_of(columns);

    let key = progress_key(url, &select, options.cursor.as_deref());
    let mut cursor = None;
    if let Some(column) = &options.cursor {
        let before = context.progress.get(&key)?.filter(|_| context.skips_loaded());
        let started = Cursor::new(column, &server_schema, before.unwrap_or_default(), context)?;
        if let Some(condition) = started.condition(options.lookback.as_deref())? {
            tracing::info!("asking {name} for the rows where {condition}");
            select = format!("SELECT * FROM (\n{select}\n) AS source WHERE {condition}");
        }
        cursor = Some(started);
    }
    let rows = fetch(&client, &select, columns, &server_schema, timeout, findings)
        .await
        .at(&name)?;
    let mut receiver = RowReceiver {
        name: &name,
        context,
        schema: with_expected_decimals(&server_schema, columns, context),
        rejects: RejectWriter::default(),
        count: 0,
    };
    let frame = receiver.receive(rows, cursor.as_mut(), timeout).await?;

    let entry = match cursor {
        Some(_) if receiver.count == 0 && context.adds_rows => return Ok(None),
        Some(cursor) => serde_json::to_value(cursor.now)?,
        None => fingerprint_of(&context.session, &frame).await?.hash.into(),
    };
    if options.cursor.is_none() && context.skips_loaded() && !context.upserts {
        if context.progress.has(&key, &entry) {
            return Ok(None);
        }
        findings.warnings.push(format!(
            "without --cursor, every row of {name} is appended, whether it was loaded before or not"
        ));
    }
    let rejects = receiver.rejects.finish()?;
    Ok(Some(NewRows::typed(
        frame,
        ReadProgress::of_server(name, key, entry, rejects),
    )))
}

fn select_statement(context: &ReadContext) -> String {
    if let Some(table) = &context.options.source_table {
        return format!("SELECT * FROM {}", table_name(table));
    }
    let query = context.options.query.as_deref().unwrap_or_default();
    query.trim().trim_end_matches(';').into()
}

/// A server that only speaks the protocol may refuse these settings, which is no error.
async fn configure(client: &Client, timeout: Duration) -> Result<()> {
    const SETTINGS: &str = "SET default_transaction_read_only = on; SET TimeZone = 'UTC'; SET DateStyle = ISO; \
        SET extra_float_digits = 3; SET bytea_output = hex";
    let answer = within(timeout, async { Ok::<_, Error>(client.batch_execute(SETTINGS).await) }).await?;
    if let Err(error) = answer {
        tracing::debug!("the server refused the session's settings: {error}");
    }
    Ok(())
}

fn schema_of(columns: &[Column]) -> SchemaRef {
    let column_names = names::distinct(columns.iter().map(Column::name), false);
    let column_types = columns
        .iter()
        .map(|column| arrow_type(column.type_(), column.type_modifier()));
    types::schema(column_names.into_iter().zip(column_types))
}

/// A numeric that comes as text goes straight into the decimal type that the table has for it.
fn with_expected_decimals(schema: &SchemaRef, columns: &[Column], context: &ReadContext) -> SchemaRef {
    types::schema(schema.fields().iter().zip(columns).map(|(field, column)| {
        let expected = context.expected.as_ref().and_then(|schema| find(schema, field.name()));
        let data_type = match expected {
            Some(expected) if *column.type_() == Type::NUMERIC && expected.data_type().is_decimal() => {
                expected.data_type()
            }
            _ => field.data_type(),
        };
        (field.name().clone(), data_type.clone())
    }))
}

/// The host is left out, so that progress outlives a move of the server.
fn progress_key(url: &str, select: &str, cursor: Option<&str>) -> String {
    let database = url::Url::parse(url)
        .map(|url| url.path().to_string())
        .unwrap_or_default();
    format!(
        "postgres:{database}:{select}:{}",
        cursor.unwrap_or_default().to_lowercase()
    )
}

/// Gathers a query's rows into batches, and sets the bad ones aside.
struct RowReceiver<'a> {
    name: &'a str,
    context: &'a ReadContext,
    schema: SchemaRef,
    rejects: RejectWriter,
    /// The rows so far, bad ones included.
    count: u64,
}

impl RowReceiver<'_> {
    async fn receive(
        &mut self,
        mut rows: PostgresRows,
        mut cursor: Option<&mut Cursor>,
        timeout: Duration,
    ) -> Result<DataFrame> {
        let mut buffer = spill_buffer(&self.context.session);
        let mut waiting = Vec::new();
        let mut bytes = 0;
        while let Some(row) = within(timeout, rows.try_next()).await.at(self.name)? {
            if cursor.as_mut().is_some_and(|cursor| !cursor.is_new(&row)) {
                continue;
            }
            bytes += row
                .iter()
                .map(|value| value.text().map_or(64, <[u8]>::len))
                .sum::<usize>();
            waiting.push(row);
            if waiting.len() == 8192 || bytes > 16 << 20 {
                buffer.push(self.convert(&waiting)?)?;
                waiting.clear();
                bytes = 0;
            }
        }
        buffer.push(self.convert(&waiting)?)?;
        scan_buffers(&self.context.session, self.schema.clone(), vec![buffer])
    }

    fn convert(&mut self, rows: &[Vec<PostgresValue>]) -> Result<RecordBatch> {
        let (batch, reasons) = batch::build(&self.schema, rows)?;
        let policy = self.context.options.bad_row_policy();
        for (row, reason) in reasons {
            let cells = self.schema.fields().iter().zip(&rows[row]);
            let raw: serde_json::Value = cells
                .map(|(field, value)| (field.name().clone(), value.to_json()))
                .collect();
            let place = (self.name, "row", self.count + row as u64 + 1);
            policy.reject(&mut self.rejects, place, &reason, raw.to_string().as_bytes())?;
        }
        self.count += rows.len() as u64;
        Ok(batch)
    }
}
