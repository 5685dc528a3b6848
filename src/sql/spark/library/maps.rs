//! Functions of maps.

use std::collections::BTreeSet;

use super::function::{RowArguments, SparkFunction, ok, strict};
use crate::error::{Error, Result};
use crate::sql::spark::values::patterns::JavaRegex;
use crate::sql::spark::values::scalar::Scalar;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("size cardinality(map<K,V>) int", |row| ok(row.list(0).len())),
    strict("[] element_at(map<K,V>, K) V", |row| {
        ok(entry(row).map(|entry| entry.item(1)))
    }),
    strict("map_contains_key(map<K,V>, K) boolean", |row| ok(entry(row).is_some())),
    strict("map_keys(map<K,V>) array<K>", |row| {
        Ok(row.list(0).iter().map(|entry| entry.item(0)).collect())
    }),
    strict("map_values(map<K,V>) array<V>", |row| {
        Ok(row.list(0).iter().map(|entry| entry.item(1)).collect())
    }),
    strict("map_entries(map<K,V>) array<entry<K,V>>", |row| ok(row.get(0))),
    strict("map_from_entries(array<entry<K,V>>) map<K,V>", |row| {
        if row.list(0).iter().any(Scalar::is_null) {
            Ok(Scalar::Null)
        } else {
            map_of(row.list(0).to_vec())
        }
    }),
    strict("map_from_arrays(array<K>, array<V>) map<K,V>", |row| {
        if row.list(0).len() != row.list(1).len() {
            return Err(Error::data("a map needs as many values as keys"));
        }
        map_of(
            row.list(0)
                .iter()
                .zip(row.list(1))
                .map(|(key, value)| Scalar::pair(key, value))
                .collect(),
        )
    }),
    strict("map_concat(map<K,V>...) map<K,V>", |row| {
        map_of(row.values.iter().flat_map(Scalar::list).cloned().collect())
    }),
    strict("str_to_map(string, string?, string?) map<string,string>", |row| {
        let key_end = JavaRegex::of(row.text_or(2, ":"))?;
        let mut entries = Vec::new();
        for pair in JavaRegex::of(row.text_or(1, ","))?.split(row.text(0), -1)? {
            let parts = key_end.split(pair, 2)?;
            entries.push(Scalar::pair(parts[0], parts.get(1).copied()));
        }
        map_of(entries)
    }),
];

fn entry<'a>(row: &RowArguments<'a>) -> Option<&'a Scalar> {
    row.list(0).iter().find(|entry| entry.item(0) == row.get(1))
}

fn map_of(entries: Vec<Scalar>) -> Result<Scalar> {
    let mut keys = BTreeSet::new();
    if entries
        .iter()
        .any(|entry| entry.item(0).is_null() || !keys.insert(entry.item(0)))
    {
        return Err(Error::data("the keys of a map must differ, and none may be null"));
    }
    ok(entries)
}
