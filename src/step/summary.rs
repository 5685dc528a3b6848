//! A step and its counts as a line of history.

use serde_json::Value;

use crate::table::StepRecord;
use crate::text::{counted, excerpt, grouped};
use crate::types::render::plain;

/// Such as `fill pressure (linear) per origin: changed 2,729 rows`.
pub(crate) fn summary_of(record: &StepRecord) -> String {
    let phrases: Vec<String> = record
        .step
        .iter()
        .filter_map(|(key, value)| phrase(key, value))
        .collect();
    let what = excerpt(&phrases.join(" ").replace(") (", ", "));
    let counts = [counts(record), record.notes.clone()].concat();
    if counts.is_empty() {
        what
    } else {
        format!("{what}: {}", counts.join(", "))
    }
}

/// An option in words, if it is worth a place in the line.
fn phrase(key: &str, value: &Value) -> Option<String> {
    let words = words(value);
    Some(match key {
        "do" | "columns" | "column" | "name" | "map" | "types" | "set" | "values" | "n" | "query" | "time" => words,
        "expr" => format!("= {words}"),
        "method" | "stat" | "direction" | "how" | "action" | "keep" | "agg" | "parts" => format!("({words})"),
        "keys" => format!("on {words}"),
        "group-by" => format!("per {words}"),
        "where" | "with" | "on" | "into" | "every" | "fraction" | "buckets" | "window" | "period" | "as-of" => {
            format!("{key} {words}")
        }
        _ => return None,
    })
}

fn words(value: &Value) -> String {
    let item = |item: &Value| match item {
        Value::Array(pair) => pair.iter().map(plain).collect::<Vec<_>>().join("="),
        other => plain(other),
    };
    match value {
        Value::Array(items) => items.iter().map(item).collect::<Vec<_>>().join(", "),
        other => plain(other).split_whitespace().collect::<Vec<_>>().join(" "),
    }
}

fn counts(record: &StepRecord) -> Vec<String> {
    let name = record.step.get("do").and_then(Value::as_str);
    let reshapes = matches!(
        name,
        Some("aggregate" | "pivot" | "unpivot" | "resample" | "sql" | "join" | "explode")
    );
    let mut counts = Vec::new();
    if let (Some(before), Some(kept)) = (record.rows_in, record.rows_out) {
        let after = kept + record.rows_rejected;
        if after > before || (reshapes && after < before) {
            counts.push(format!("{} became {}", counted(before, "row"), grouped(after)));
        } else if after < before {
            counts.push(format!("removed {}", counted(before - after, "row")));
        }
    }
    if let Some(changed @ 1..) = record.rows_changed {
        let verb = if name == Some("sort") { "reordered" } else { "changed" };
        counts.push(format!("{verb} {}", counted(changed, "row")));
    }
    if record.rows_rejected > 0 {
        counts.push(format!("quarantined {}", counted(record.rows_rejected, "row")));
    }
    if counts.is_empty()
        && let Some(rows) = record.rows_out
    {
        counts.push(counted(rows, "row"));
    }
    counts
}
