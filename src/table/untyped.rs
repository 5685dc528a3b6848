//! Finds the columns of an empty table whose type nobody has chosen.

use arrow::datatypes::DataType;
use serde_json::Value;

use super::Table;
use super::log::Log;
use super::record::CommitRecord;
use crate::error::Result;
use crate::options::{Keys, Pair, read_key};
use crate::storage::is_database;
use crate::types::names::same_name;

/// A table that has had no rows for more commits than this keeps its types.
const MOST_COMMITS: usize = 20;
/// The endings of the files that declare the types of their columns.
const TYPED_FILES: [&str; 6] = [".parquet", ".pq", ".avro", ".arrow", ".feather", ".ipc"];

/// The text columns of a table that limno made from no rows, but for those that were declared to be text.
pub(super) async fn columns(table: &Table) -> Result<Vec<String>> {
    if !table.files.is_empty() {
        return Ok(Vec::new());
    }
    let log = Log::of(&table.location);
    let mut declared = Vec::new();
    for version in (0..=table.version).rev().take(MOST_COMMITS) {
        let Some(entry) = log.entry(version).await?.filter(|entry| entry.adds.is_empty()) else {
            break;
        };
        let Some(record) = entry.record.as_ref().filter(|record| !declares_all_types(record)) else {
            break;
        };
        let steps = record.steps.iter().map(|step| &step.step);
        declared.extend(record.job.iter().chain(steps).flat_map(typed_names));
        let mode = entry
            .info
            .get("operationParameters")
            .and_then(|parameters| parameters.get("mode"));
        let overwrites = mode.and_then(Value::as_str) == Some("Overwrite") && !record.inputs.is_empty();
        if entry.changes_metadata && (version == 0 || overwrites) {
            let is_declared = |name: &String| declared.iter().any(|typed: &String| same_name(typed.trim(), name));
            let texts = table
                .layout
                .schema
                .fields()
                .iter()
                .filter(|field| *field.data_type() == DataType::Utf8);
            return Ok(texts
                .map(|field| field.name().clone())
                .filter(|name| !is_declared(name))
                .collect());
        }
    }
    Ok(Vec::new())
}

/// Whether the commit saw values, or took its columns from a query, a database or a file that has types.
fn declares_all_types(record: &CommitRecord) -> bool {
    let is_query = record.job.as_ref().is_some_and(|job| job.contains_key("sql"));
    let is_typed = |place: &str| is_database(place) || TYPED_FILES.iter().any(|ending| place.ends_with(ending));
    let has_typed_input = record
        .inputs
        .iter()
        .any(|input| is_typed(&input.location.to_lowercase()));
    record.rows_read > 0 || is_query || has_typed_input
}

/// The columns that the `types` of a job or of a step name.
fn typed_names(keys: &Keys) -> Vec<String> {
    let pairs: Vec<Pair> = read_key(keys, "types").ok().flatten().unwrap_or_default();
    Pair::split(&pairs, "types")
        .unwrap_or_default()
        .into_iter()
        .map(|(name, _)| name)
        .collect()
}
