//! Runs a query, and gives its rows as they arrive.

use std::time::Duration;

use arrow::datatypes::{DataType, SchemaRef};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio_postgres::binary_copy::{BinaryCopyOutRow, BinaryCopyOutStream};
use tokio_postgres::types::{FromSql, Type};
use tokio_postgres::{Client, Column, SimpleQueryMessage};

use super::wire::PostgresValue;
use crate::error::{Error, Result};
use crate::source::findings::Findings;
use crate::storage::postgres::within;

/// A value of any type, as the server sent it.
struct RawBytes<'a>(&'a [u8]);

impl<'a> FromSql<'a> for RawBytes<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(raw))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

pub(super) type PostgresRows = BoxStream<'static, Result<Vec<PostgresValue>>>;

/// By binary COPY, or by the plain query if the server refuses that.
pub(super) async fn fetch(
    client: &Client,
    select: &str,
    columns: &[Column],
    schema: &SchemaRef,
    timeout: Duration,
    findings: &mut Findings,
) -> Result<PostgresRows> {
    let copy = copy_statement(select, columns, schema);
    let schema = schema.clone();
    if let Ok(copied) = within(timeout, async { Ok::<_, Error>(client.copy_out(&copy).await) }).await? {
        let rows = BinaryCopyOutStream::new(copied, &vec![Type::BYTEA; columns.len()]);
        return Ok(rows.map(move |row| binary_row(&row?, &schema)).boxed());
    }
    findings.note("a server without COPY");
    let messages = within(timeout, client.simple_query_raw(select)).await?;
    Ok(messages
        .err_into()
        .try_filter_map(move |message| std::future::ready(text_row(message, &schema)))
        .boxed())
}

fn copy_statement(select: &str, columns: &[Column], schema: &SchemaRef) -> String {
    let as_text = |data_type: &DataType| matches!(data_type, DataType::Utf8 | DataType::Decimal128(..));
    let mut aliases = Vec::new();
    let mut values = Vec::new();
    for (index, (column, field)) in columns.iter().zip(schema.fields()).enumerate() {
        let cast = match field.data_type() {
            // Cast to text, a char(n) would lose its trailing spaces.
            _ if [Type::BPCHAR, Type::BPCHAR_ARRAY].contains(column.type_()) => "",
            DataType::List(element) if as_text(element.data_type()) => "::text[]",
            plain if as_text(plain) => "::text",
            _ => "",
        };
        aliases.push(format!("c{index}"));
        values.push(format!("c{index}{cast}"));
    }
    format!(
        "COPY (SELECT {} FROM (\n{select}\n) AS copied({})) TO STDOUT (FORMAT binary)",
        values.join(", "),
        aliases.join(", ")
    )
}

fn binary_row(row: &BinaryCopyOutRow, schema: &SchemaRef) -> Result<Vec<PostgresValue>> {
    let mut values = Vec::with_capacity(schema.fields().len());
    for (index, field) in schema.fields().iter().enumerate() {
        values.push(match row.try_get::<Option<RawBytes>>(index)? {
            Some(RawBytes(bytes)) => PostgresValue::from_binary(bytes, field.data_type())
                .ok_or_else(|| Error::data(format!("the server sent a malformed value for `{}`", field.name())))?,
            None => PostgresValue::Null,
        });
    }
    Ok(values)
}

/// Gives nothing for a message that is no row.
fn text_row(message: SimpleQueryMessage, schema: &SchemaRef) -> Result<Option<Vec<PostgresValue>>> {
    let SimpleQueryMessage::Row(row) = message else {
        return Ok(None);
    };
    let mut values = Vec::with_capacity(schema.fields().len());
    for (index, field) in schema.fields().iter().enumerate() {
        values.push(match row.try_get(index)? {
            Some(text) => PostgresValue::from_text(text, field.data_type()),
            None => PostgresValue::Null,
        });
    }
    Ok(Some(values))
}
