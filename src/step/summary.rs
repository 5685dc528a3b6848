//! A step and its counts as a line of history.

use serde_json::Value;

use crate::table::StepRecord;
use crate::text::{counted, excerpt, grouped};
use crate::types::render::plain;

/// Such as `fill pressure (linear) per origin: changed 2,729 rows`.
pub(crate) fn summary_of(record: &StepRecord) -> String {
    let words = |value: &Value| match value {
        Value::Array(items) => items
            .iter()
            .map(|item| {
                item.as_array()
                    .map_or(plain(item), |pair| pair.iter().map(plain).collect::<Vec<_>>().join("="))
            })
            .collect::<Vec<_>>()
            .join(", "),
        other => plain(other).split_whitespace().collect::<Vec<_>>().join(" "),
    };
    let phrase = |(key, value): (&String, &Value)| match key.as_str() {
        "do" | "columns" | "column" | "name" | "map" | "types" | "set" | "n" | "query" | "time" => Some(words(value)),
        "expr" => Some(format!("= {}", words(value))),
        "method" | "how" | "action" | "keep" | "agg" | "parts" => Some(format!("({})", words(value))),
        "keys" => Some(format!("on {}", words(value))),
        "group-by" => Some(format!("per {}", words(value))),
        "where" | "with" | "on" | "into" | "every" | "fraction" | "buckets" => Some(format!("{key} {}", words(value))),
        _ => None,
    };
    let what = excerpt(
        &record
            .step
            .iter()
            .filter_map(phrase)
            .collect::<Vec<_>>()
            .join(" ")
            .replace(") (", ", "),
    );

    let mut counts = Vec::new();
    let reshapes = ["aggregate", "pivot", "unpivot", "resample", "sql", "join"]
        .iter()
        .any(|step| record.step.get("do") == Some(&Value::from(*step)));
    match record
        .rows_in
        .zip(record.rows_out.map(|rows| rows + record.rows_rejected))
    {
        Some((before, after)) if before != after && (reshapes || after > before) => {
            counts.push(format!("{} became {}", counted(before, "row"), grouped(after)))
        }
        Some((before, after)) if after < before => counts.push(format!("removed {}", counted(before - after, "row"))),
        _ => {}
    }
    counts.extend(
        record
            .rows_changed
            .filter(|rows| *rows > 0)
            .map(|rows| format!("changed {}", counted(rows, "row"))),
    );
    counts.extend((record.rows_rejected > 0).then(|| format!("quarantined {}", counted(record.rows_rejected, "row"))));
    counts.extend(
        record
            .rows_out
            .filter(|_| counts.is_empty())
            .map(|rows| counted(rows, "row")),
    );
    if counts.is_empty() {
        what
    } else {
        format!("{what}: {}", counts.join(", "))
    }
}
