//! Runs a query, and gives its rows as they arrive.

use arrow::datatypes::DataType;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio_postgres::binary_copy::{BinaryCopyOutRow, BinaryCopyOutStream};
use tokio_postgres::types::{FromSql, Kind, Type};
use tokio_postgres::{CopyOutStream, SimpleQueryMessage, SimpleQueryStream};

use super::wire::{from_binary, from_text};
use crate::error::{Error, Result};
use crate::source::database::query::{alias, aliases};
use crate::source::database::value::{DatabaseRow, DatabaseValue};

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

#[derive(Clone)]
pub(super) struct PostgresColumn {
    /// As the server spells it.
    pub name: String,
    pub own_type: Type,
    pub data_type: DataType,
}

pub(super) type PostgresRows = BoxStream<'static, Result<DatabaseRow>>;

pub(super) fn copy_statement(select: &str, columns: &[PostgresColumn]) -> String {
    let as_text = |data_type: &DataType| matches!(data_type, DataType::Utf8 | DataType::Decimal128(..));
    let value = |(index, column): (usize, &PostgresColumn)| {
        let name = alias(index);
        match &column.data_type {
            // Cast to text, a char(n) would lose its trailing spaces, and the address of a host would gain a mask.
            _ if [Type::BPCHAR, Type::BPCHAR_ARRAY].contains(&column.own_type) => name,
            _ if column.own_type == Type::INET => format!("pg_catalog.abbrev({name})"),
            DataType::List(_) if holds_addresses(&column.own_type) => format!("{name}::text::text[]"),
            DataType::List(element) if as_text(element.data_type()) => format!("{name}::text[]"),
            plain if as_text(plain) => format!("{name}::text"),
            _ => name,
        }
    };
    let values: Vec<String> = columns.iter().enumerate().map(value).collect();
    format!(
        "COPY (SELECT {} FROM (\n{select}\n) AS copied({})) TO STDOUT (FORMAT binary)",
        values.join(", "),
        aliases(columns.len())
    )
}

pub(super) fn holds_addresses(of: &Type) -> bool {
    match of.kind() {
        Kind::Array(inner) | Kind::Domain(inner) => holds_addresses(inner),
        _ => *of == Type::INET,
    }
}

pub(super) fn copied_rows(copied: CopyOutStream, columns: Vec<PostgresColumn>) -> PostgresRows {
    let rows = BinaryCopyOutStream::new(copied, &vec![Type::BYTEA; columns.len()]);
    rows.map(move |row| binary_row(&row?, &columns)).boxed()
}

pub(super) fn plain_rows(messages: SimpleQueryStream, columns: Vec<PostgresColumn>) -> PostgresRows {
    messages
        .err_into()
        .try_filter_map(move |message| std::future::ready(text_row(message, &columns)))
        .boxed()
}

fn binary_row(row: &BinaryCopyOutRow, columns: &[PostgresColumn]) -> Result<DatabaseRow> {
    let mut values = Vec::with_capacity(columns.len());
    for (index, column) in columns.iter().enumerate() {
        values.push(match row.try_get::<Option<RawBytes>>(index)? {
            Some(RawBytes(bytes)) => from_binary(bytes, &column.data_type)
                .ok_or_else(|| Error::data(format!("the server sent a malformed value for `{}`", column.name)))?,
            None => DatabaseValue::Null,
        });
    }
    Ok(values)
}

/// Gives nothing for a message that is no row.
fn text_row(message: SimpleQueryMessage, columns: &[PostgresColumn]) -> Result<Option<DatabaseRow>> {
    let SimpleQueryMessage::Row(row) = message else {
        return Ok(None);
    };
    let mut values = Vec::with_capacity(columns.len());
    for (index, column) in columns.iter().enumerate() {
        values.push(match row.try_get(index)? {
            Some(text) => from_text(text, &column.data_type),
            None => DatabaseValue::Null,
        });
    }
    Ok(Some(values))
}
