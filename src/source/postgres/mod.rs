//! A table or a query of PostgreSQL, or of a server that speaks its protocol.

mod cursor;
mod wire;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, ListArray, RecordBatch};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, FieldRef, SchemaRef};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio_postgres::binary_copy::{BinaryCopyOutRow, BinaryCopyOutStream};
use tokio_postgres::types::{FromSql, Type};
use tokio_postgres::{Client, Column, SimpleQueryMessage};

use self::cursor::Cursor;
use self::wire::Cell;
use super::chunks::{good_rows, misfit};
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
use crate::text::reading::{Chooser, Reading};
use crate::types;
use crate::types::names::find;

type CellRows = BoxStream<'static, Result<Vec<Cell>>>;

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
    let (options, timeout) = (&context.options, context.options.timeout_duration()?);
    let (what, select) = match (&options.source_table, &options.query) {
        (Some(table), _) => (table.clone(), format!("SELECT * FROM {}", table_name(table))),
        (None, query) => (
            "query".into(),
            query.as_deref().unwrap_or_default().trim().trim_end_matches(';').into(),
        ),
    };
    let (client, name) = (connect(url, timeout).await?, format!("{} ({what})", redact(url)));
    // A server that only speaks the protocol may not know these.
    let settings = "SET default_transaction_read_only = on; SET TimeZone = 'UTC'; SET DateStyle = ISO; SET extra_float_digits = 3; SET bytea_output = hex";
    within(timeout, async {
        Ok::<_, Error>(client.batch_execute(settings).await.is_ok())
    })
    .await
    .at(&name)?;
    let described = within(timeout, client.prepare(&select)).await.at(&name)?;
    let columns = described.columns();
    let own = types::schema(
        names::distinct(columns.iter().map(Column::name), false)
            .into_iter()
            .zip(
                columns
                    .iter()
                    .map(|column| arrow_type(column.type_(), column.type_modifier())),
            ),
    );

    // The host is left out of the key, so that progress outlives a move of the server.
    let key = format!(
        "postgres:{}:{select}:{}",
        url::Url::parse(url)
            .map(|url| url.path().to_string())
            .unwrap_or_default(),
        options.cursor.as_deref().unwrap_or_default().to_lowercase()
    );
    let before = || {
        context
            .progress
            .get(&key)
            .map(|position| position.filter(|_| context.skips_loaded()).unwrap_or_default())
    };
    let mut cursor = options
        .cursor
        .as_ref()
        .map(|column| Cursor::new(column, &own, before()?, context))
        .transpose()?;
    let condition = cursor
        .as_ref()
        .map(|cursor| cursor.condition(options.lookback.as_deref()))
        .transpose()?
        .flatten();
    let select = condition.map_or(select.clone(), |condition| {
        format!("SELECT * FROM (\n{select}\n) AS source WHERE {condition}")
    });
    let mut rows = fetch(&client, &select, columns, &own, timeout, findings)
        .await
        .at(&name)?;

    // A numeric that comes as text goes straight into the type that the table has for it.
    let wanted = |(field, column): (&FieldRef, &Column)| {
        let expected = context
            .expected
            .as_ref()
            .and_then(|schema| find(schema, field.name()))
            .map(|field| field.data_type());
        (
            field.name().clone(),
            expected
                .filter(|expected| *column.type_() == Type::NUMERIC && expected.is_decimal())
                .unwrap_or(field.data_type())
                .clone(),
        )
    };
    let (schema, mut rejects) = (
        types::schema(own.fields().iter().zip(columns).map(wanted)),
        RejectWriter::default(),
    );
    let (mut buffer, mut waiting, mut bytes, mut count) = (spill_buffer(&context.session), Vec::new(), 0, 0_u64);
    loop {
        let row = within(timeout, rows.try_next()).await.at(&name)?;
        let ended = row.is_none();
        if let Some(row) = row.filter(|row| cursor.as_mut().is_none_or(|cursor| cursor.admits(row))) {
            bytes += row
                .iter()
                .map(|cell| cell.text().map_or(64, <[u8]>::len))
                .sum::<usize>();
            waiting.push(row);
        }
        if ended || waiting.len() == 8192 || bytes > 16 << 20 {
            let (batch, faults) = build(&schema, &waiting)?;
            for (row, reason) in faults {
                let raw: serde_json::Value = schema
                    .fields()
                    .iter()
                    .zip(&waiting[row])
                    .map(|(field, cell)| (field.name().clone(), cell.to_json()))
                    .collect();
                options.bad_row_policy().reject(
                    &mut rejects,
                    (&name, "row", count + row as u64 + 1),
                    &reason,
                    raw.to_string().as_bytes(),
                )?;
            }
            buffer.push(batch)?;
            (count, bytes) = (count + std::mem::take(&mut waiting).len() as u64, 0);
        }
        if ended {
            break;
        }
    }
    let frame = scan_buffers(&context.session, schema, vec![buffer])?;
    let entry = match cursor {
        Some(_) if count == 0 && context.adds_rows => return Ok(None),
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
    let progress = ReadProgress::of_server(name, key, entry, rejects.finish()?);
    Ok(Some(NewRows::typed(frame, progress)))
}

struct Raw<'a>(&'a [u8]);

impl<'a> FromSql<'a> for Raw<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(raw))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

/// By binary COPY, or by the plain query if the server refuses that.
async fn fetch(
    client: &Client,
    select: &str,
    columns: &[Column],
    schema: &SchemaRef,
    timeout: Duration,
    findings: &mut Findings,
) -> Result<CellRows> {
    let as_text = |data_type: &DataType| matches!(data_type, DataType::Utf8 | DataType::Decimal128(..));
    let sent = |(index, field): (usize, &FieldRef)| match field.data_type() {
        // Cast to text, a char(n) would lose its trailing spaces.
        _ if [Type::BPCHAR, Type::BPCHAR_ARRAY].contains(columns[index].type_()) => format!("c{index}"),
        DataType::List(element) if as_text(element.data_type()) => format!("c{index}::text[]"),
        plain => format!("c{index}{}", if as_text(plain) { "::text" } else { "" }),
    };
    let (sent, aliases): (Vec<String>, Vec<String>) = schema
        .fields()
        .iter()
        .enumerate()
        .map(|field| (sent(field), format!("c{}", field.0)))
        .unzip();
    let copy = format!(
        "COPY (SELECT {} FROM (\n{select}\n) AS copied({})) TO STDOUT (FORMAT binary)",
        sent.join(", "),
        aliases.join(", ")
    );
    let schema = schema.clone();
    if let Ok(copied) = within(timeout, async { Ok::<_, Error>(client.copy_out(&copy).await) }).await? {
        let cells = move |row: BinaryCopyOutRow| {
            let cell = |(index, field): (usize, &FieldRef)| match row.try_get::<Option<Raw>>(index)? {
                Some(Raw(bytes)) => Cell::from_binary(bytes, field.data_type())
                    .ok_or_else(|| Error::data(format!("the server sent a malformed value for `{}`", field.name()))),
                None => Ok(Cell::Null),
            };
            schema.fields().iter().enumerate().map(cell).collect()
        };
        return Ok(BinaryCopyOutStream::new(copied, &vec![Type::BYTEA; columns.len()])
            .map(move |row| cells(row?))
            .boxed());
    }
    findings.note("a server without COPY");
    let cells = move |message| {
        let SimpleQueryMessage::Row(row) = message else {
            return Ok(None);
        };
        let cell = |(index, field): (usize, &FieldRef)| {
            Ok(row
                .try_get(index)?
                .map_or(Cell::Null, |text| Cell::from_text(text, field.data_type())))
        };
        schema
            .fields()
            .iter()
            .enumerate()
            .map(cell)
            .collect::<Result<_>>()
            .map(Some)
    };
    Ok(within(timeout, client.simple_query_raw(select))
        .await?
        .err_into()
        .try_filter_map(move |message| std::future::ready(cells(message)))
        .boxed())
}

/// The good rows, and what is wrong with each of the others.
fn build(schema: &SchemaRef, rows: &[Vec<Cell>]) -> Result<(RecordBatch, BTreeMap<usize, String>)> {
    let mut faults = BTreeMap::new();
    let mut build = |(index, field): (usize, &FieldRef)| {
        column(
            field.name(),
            field.data_type(),
            &rows.iter().map(|row| &row[index]).zip(0..).collect::<Vec<_>>(),
            &mut faults,
        )
    };
    let columns = schema
        .fields()
        .iter()
        .enumerate()
        .map(&mut build)
        .collect::<Result<_>>()?;
    Ok((good_rows(schema, columns, rows.len(), faults.keys().copied())?, faults))
}

fn column(
    name: &str,
    data_type: &DataType,
    cells: &[(&Cell, usize)],
    faults: &mut BTreeMap<usize, String>,
) -> Result<ArrayRef> {
    faults.extend(cells.iter().filter_map(|(cell, row)| {
        if let Cell::Unfit(what) = cell {
            Some((*row, format!("column `{name}` holds {what}")))
        } else {
            None
        }
    }));
    if let DataType::List(element) = data_type {
        let lists: Vec<Option<&Vec<Cell>>> = cells
            .iter()
            .map(|(cell, _)| {
                if let Cell::List(items) = cell {
                    Some(items)
                } else {
                    None
                }
            })
            .collect();
        let items: Vec<(&Cell, usize)> = lists
            .iter()
            .zip(cells)
            .flat_map(|(list, (_, row))| list.iter().copied().flatten().map(|item| (item, *row)))
            .collect();
        let (offsets, valid) = (
            OffsetBuffer::from_lengths(lists.iter().map(|list| list.map_or(0, Vec::len))),
            lists.iter().map(Option::is_some).collect::<NullBuffer>(),
        );
        return Ok(Arc::new(ListArray::try_new(
            element.clone(),
            offsets,
            column(name, element.data_type(), &items, faults)?,
            Some(valid),
        )?));
    }
    let (reading, mut failed) = (Reading::new(data_type.clone(), Chooser::User), Vec::new());
    let array = reading.read(cells.iter().map(|(cell, _)| cell.text()), &mut failed)?;
    faults.extend(failed.into_iter().map(|index| {
        (
            cells[index].1,
            misfit(name, cells[index].0.text().unwrap_or_default(), &reading),
        )
    }));
    Ok(array)
}
