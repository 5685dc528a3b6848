//! Which entries of a table's progress a reader of format 1 can go on from.
//!
//! Such a reader takes a source whose key it does not know for new, and loads it again. It also drops the fields that it
//! does not know from an entry that it writes. So whatever is not listed here needs format 2.

use serde_json::Value;

use super::format::StoredFormat;

const FILE_FIELDS: &[&str] = &["size", "stamp", "hash", "route"];
const FORMATS_FIELDS: &[&str] = &[
    "columns",
    "headerless",
    "encoding",
    "nulls",
    "timezone",
    "clean_names",
    "flatten",
];
/// Losing the last three changes no value.
const COLUMN_FIELDS: &[&str] = &[
    "name",
    "type",
    "declared",
    "numbers",
    "dates",
    "delimiter",
    "needs_zone",
    "undecided",
];
/// The last one only tells a topic from another of its name.
const TOPIC_FIELDS: &[&str] = &["cluster", "offsets", "last_messages"];

pub(super) fn format_of_entry(key: &str, entry: &Value) -> StoredFormat {
    let (kind, source) = key.split_once(':').unwrap_or((key, ""));
    let is_finished_run = || entry.get("next_step").is_none();
    let fits_format_one = match kind {
        "file" => has_one_spelling(source) && has_only(entry, FILE_FIELDS),
        "formats" => {
            let mut columns = entry["columns"].as_array().into_iter().flatten();
            has_only(entry, FORMATS_FIELDS) && columns.all(|column| has_only(column, COLUMN_FIELDS))
        }
        "kafka" => has_only(entry, TOPIC_FIELDS),
        "postgres" | "table" | "table-at" => true,
        "pipeline" => is_finished_run(),
        // Format 1 runs these again, which does no harm only where the job replaces the rows or loads what is new.
        "entry" => {
            let job_kind = entry["definition"]["kind"].as_str();
            is_finished_run() && matches!(job_kind, Some("overwrite" | "incremental"))
        }
        _ => false,
    };
    if fits_format_one {
        StoredFormat::One
    } else {
        StoredFormat::Two
    }
}

fn has_only(entry: &Value, fields: &[&str]) -> bool {
    let is_known = |field: &String| fields.contains(&field.as_str());
    entry.as_object().is_some_and(|entry| entry.keys().all(is_known))
}

/// Format 1 has the URL of a bucket, or one with a query, as it was typed. Format 2 has one spelling for each.
fn has_one_spelling(location: &str) -> bool {
    match location.split_once("://") {
        Some((scheme, rest)) => matches!(scheme, "http" | "https") && !rest.contains('?'),
        None => true,
    }
}
