//! Loading only what is new, by a column that never goes down.
//!
//! A query asks for the last value again, since more rows may have arrived with it, and for rows whose cursor is
//! null. Those that were loaded are known by their hashes.

use std::collections::BTreeMap;

use arrow::datatypes::{DataType, Schema};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::wire::PostgresValue;
use crate::error::{At, Error, Result};
use crate::source::context::ReadContext;
use crate::storage::postgres::quoted;
use crate::text::date::DateFormat;
use crate::text::number::Number;
use crate::types;
use crate::types::names::field_of;

/// What a table's progress holds for a query.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct CursorPosition {
    value: Option<String>,
    /// How many rows of each hash have that value, and how many have none.
    tied: BTreeMap<String, u64>,
    nulls: BTreeMap<String, u64>,
}

pub(super) struct Cursor {
    name: String,
    column: usize,
    data_type: DataType,
    /// The columns that tell tied rows apart.
    identity: Vec<usize>,
    /// What is left of the last load's rows to pass over.
    before: CursorPosition,
    boundary: Option<i128>,
    pub now: CursorPosition,
    greatest: Option<i128>,
}

impl Cursor {
    pub fn new(name: &str, schema: &Schema, before: CursorPosition, context: &ReadContext) -> Result<Self> {
        let field = field_of(schema, name).at("--cursor")?;
        if !field.data_type().is_numeric() && !field.data_type().is_temporal() {
            let error = Error::usage(format!(
                "a cursor must be a number or a time, and `{name}` is read as {}",
                types::name(field.data_type())
            ));
            return Err(error.with_hint("cast it in a --query"));
        }
        let position = |name: &String| Ok(schema.index_of(field_of(schema, name).at("--keys")?.name())?);
        // An upsert wants a tied row again if any of it has changed.
        let by_keys = !context.keys.is_empty() && !context.upserts;
        let identity = if by_keys {
            context.keys.iter().map(position).collect::<Result<_>>()?
        } else {
            (0..schema.fields().len()).collect()
        };
        let name = field.name().clone();
        let now = CursorPosition {
            value: before.value.clone(),
            ..CursorPosition::default()
        };
        let mut cursor = Self {
            column: position(&name)?,
            name,
            data_type: field.data_type().clone(),
            identity,
            before,
            boundary: None,
            now,
            greatest: None,
        };
        cursor.boundary = cursor
            .before
            .value
            .as_ref()
            .and_then(|value| cursor.rank(value.as_bytes()));
        cursor.greatest = cursor.boundary;
        Ok(cursor)
    }

    /// A number that sorts as the value does. Infinities and NaN have none, and count as nulls.
    fn rank(&self, text: &[u8]) -> Option<i128> {
        match self.data_type {
            DataType::Float32 | DataType::Float64 => Number::parse(text)?
                .nearest_double()
                .map(|value| i128::from(value.abs().to_bits()) * value.signum() as i128),
            DataType::Decimal128(_, scale) => Number::parse(text)?.scaled(scale.into()),
            _ if self.data_type.is_temporal() => DateFormat::iso().parse(text)?.instant(None).map(Into::into),
            _ => Number::parse(text)?.scaled(0),
        }
    }

    /// The condition for the rows to ask for. Its one literal is a number or a time that was parsed here.
    pub fn condition(&self, lookback: Option<&str>) -> Result<Option<String>> {
        let (Some(value), Some(rank)) = (&self.before.value, self.boundary) else {
            return Ok(None);
        };
        let from = match lookback {
            _ if self.data_type.is_temporal() => {
                let back = lookback.map_or(Ok(0), crate::text::micros).at("--lookback")?;
                let from = chrono::DateTime::from_timestamp_micros(rank as i64 - back).unwrap_or_default();
                format!("'{}'", from.format("%FT%T%.6fZ"))
            }
            None => format!("'{value}'"),
            Some(back) => format!(
                "{value} - {}",
                back.parse::<u64>()
                    .map_err(|_| Error::usage("--lookback on a cursor of numbers is a whole number"))?
            ),
        };
        Ok(Some(format!(
            "{name} >= {from} OR {name} IS NULL",
            name = quoted(&self.name)
        )))
    }

    /// Notes a row, and gives whether it is still to be loaded.
    pub fn is_new(&mut self, row: &[PostgresValue]) -> bool {
        let rank = row[self.column].text().and_then(|text| self.rank(text));
        if rank.is_some() && rank < self.greatest && rank != self.boundary {
            return true;
        }
        let identity: serde_json::Value = self.identity.iter().map(|column| row[*column].to_json()).collect();
        let hash = format!("{:016x}", xxh3_64(identity.to_string().as_bytes()));
        if rank > self.greatest {
            self.greatest = rank;
            self.now.value = row[self.column].text().map(|text| String::from_utf8_lossy(text).into());
            self.now.tied.clear();
        }
        let (now, before) = if rank.is_none() {
            (&mut self.now.nulls, &mut self.before.nulls)
        } else {
            (&mut self.now.tied, &mut self.before.tied)
        };
        if rank.is_none() || rank == self.greatest {
            *now.entry(hash.clone()).or_default() += 1;
        }
        let was_asked_again = rank.is_none() || rank == self.boundary;
        match before.get_mut(&hash) {
            Some(left) if was_asked_again && *left > 0 => {
                *left -= 1;
                false
            }
            _ => true,
        }
    }
}
