//! The format number on all that limno stores besides plain Delta.
//!
//! Each thing carries the lowest format whose readers understand it. So an older release refuses only what it would
//! misread, and goes on working with the rest.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::error::{At, Error, Result};
use crate::storage::Location;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum StoredFormat {
    One = 1,
    Two = 2,
}

impl StoredFormat {
    const NEWEST: Self = Self::Two;

    pub fn number(self) -> u64 {
        self as u64
    }

    /// The JSON of `content`, with the format number first.
    pub fn encode(self, content: &impl Serialize) -> Result<Value> {
        let mut stored = Map::from_iter([("format".into(), self.number().into())]);
        if let Value::Object(fields) = serde_json::to_value(content)? {
            stored.extend(fields);
        }
        Ok(stored.into())
    }
}

/// Reads something that limno stored, refusing a format newer than this release knows.
pub(crate) fn decode<T: DeserializeOwned>(stored: Value) -> Result<T> {
    let newest = StoredFormat::NEWEST.number();
    match stored.get("format").and_then(Value::as_u64) {
        Some(format) if format > newest => Err(Error::unsupported(format!(
            "it is in format {format}, and this limno reads up to format {newest}"
        ))
        .with_hint("upgrade limno")),
        Some(_) => serde_json::from_value(stored).at("it is damaged"),
        None => Err(Error::data("it is damaged: it has no format number")),
    }
}

/// Reads a JSON file under `_limno/`.
pub(crate) async fn read_stored<T: DeserializeOwned>(table: &Location, name: &str) -> Result<Option<T>> {
    let read = |bytes: bytes::Bytes| decode(serde_json::from_slice(&bytes).at("it is damaged")?);
    table.read(name).await?.map(read).transpose().at(table.describe(name))
}
