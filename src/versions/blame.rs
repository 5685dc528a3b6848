//! For each cell of some rows: which commit last changed it, and from what.

use std::collections::{HashMap, HashSet};

use arrow::array::RecordBatch;
use chrono::{DateTime, Utc};
use datafusion::common::{JoinType, NullEquality, ScalarValue};
use datafusion::prelude::{DataFrame, ident, lit};
use futures::TryStreamExt;
use serde::Serialize;
use serde_json::{Map, Value};

use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::materialize::scan_batch;
use crate::exec::operators::join::{alike, join};
use crate::exec::run::{collect_rows, first_rows};
use crate::sql::plan_condition;
use crate::table::log::{Log, LogEntry, optional_millisecond_text};
use crate::table::{AsOf, Commit, Table, Version};
use crate::types::names::same_name;
use crate::types::render;

const MOST_ROWS: usize = 10_000;

/// The last change to one cell.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Blamed {
    /// The keys of its row.
    pub keys: Map<String, Value>,
    /// Its column.
    pub column: String,
    /// What it holds.
    pub value: Value,
    /// The version that gave it that value. Unknown if the versions before were vacuumed.
    pub version: Option<Version>,
    /// `added` with its row or column, `changed`, or `unknown`.
    pub change: &'static str,
    /// What it held before, if it was changed.
    pub previous: Value,
    /// When that version was committed.
    #[serde(serialize_with = "optional_millisecond_text")]
    pub timestamp: Option<DateTime<Utc>>,
    /// Delta's name for its operation.
    pub operation: Option<String>,
    /// What it did, in a line.
    pub step: Option<String>,
    /// What its author said of it.
    pub message: Option<String>,
}

type JsonRow = Map<String, Value>;

fn cell<'a>(row: &'a JsonRow, column: &str) -> Option<&'a Value> {
    row.iter()
        .find(|(name, _)| same_name(name, column))
        .map(|(_, value)| value)
}

/// A change of type alone, as from 3 to 3.0, is no change of value.
fn same_value(a: &Value, b: &Value) -> bool {
    let only_one_is_float = a.is_f64() != b.is_f64();
    let is_exact_as_float = a.as_f64().is_some_and(|number| number.abs() < 9e15);
    a == b || (only_one_is_float && is_exact_as_float && a.as_f64() == b.as_f64())
}

/// The row's keys as text, in which 3 and 3.0 are the same, as are -0.0 and 0.
fn identity(row: &JsonRow, keys: &[String]) -> String {
    let text = |value: &Value| match value.as_f64() {
        Some(number) if value.is_f64() => (number + 0.0).to_string(),
        _ => value.to_string(),
    };
    let parts: Vec<Option<String>> = keys.iter().map(|key| cell(row, key).map(text)).collect();
    format!("{parts:?}")
}

/// The cells of the rows, none of them blamed on a commit yet. The keys are cells only if there are no others.
fn open_cells(rows: &RecordBatch, keys: &[String]) -> Result<Vec<Blamed>> {
    let mut cells = Vec::new();
    let mut seen = HashSet::new();
    for row in render::objects(rows)? {
        let mut row_keys = row.clone();
        row_keys.retain(|name, _| keys.contains(name));
        if !seen.insert(identity(&row, keys)) {
            return Err(
                Error::data(format!("more than one row has {}", render::sentence(&row_keys)))
                    .with_hint("add a column to --keys"),
            );
        }
        for (column, value) in row {
            if keys.contains(&column) && keys.len() < rows.num_columns() {
                continue;
            }
            cells.push(Blamed {
                keys: row_keys.clone(),
                column,
                value,
                version: None,
                change: "unknown",
                previous: Value::Null,
                timestamp: None,
                operation: None,
                step: None,
                message: None,
            });
        }
    }
    Ok(cells)
}

impl Table {
    /// Follows the rows where `condition` holds back through the table's history, knowing them by `keys`. Commits of
    /// other engines count; a rewrite that leaves a value as it was does not.
    pub async fn blame(&self, keys: &[impl AsRef<str>], condition: &str) -> Result<Vec<Blamed>> {
        let session = &self.session;
        let frame = self.frame()?;
        let keys = frame.resolve(&keys.iter().map(|key| key.as_ref().into()).collect::<Vec<_>>())?;
        let condition = plan_condition(session, condition, &frame)?;
        let chosen = first_rows(session, &frame.filter(condition)?, MOST_ROWS + 1).await?;
        if chosen.num_rows() > MOST_ROWS || keys.is_empty() {
            return Err(Error::usage("blame needs --keys, and follows at most 10,000 rows")
                .with_hint("narrow --where, or use `limno diff`"));
        }
        let mut cells = open_cells(&chosen, &keys)?;
        let wanted = scan_batch(session, chosen)?.only(&keys)?;
        let log = Log::of(&self.location);
        let mut version = self.version;
        let mut entries = log.entries((0..=self.version).rev());
        while cells.iter().any(|cell| cell.version.is_none())
            && let Some(entry) = entries.try_next().await?.filter(|entry| entry.version == version)
        {
            if entry.changes_content() {
                let Some(before) = self.rows_before(&entry, &wanted, &keys).await? else {
                    break;
                };
                attribute_changes(
                    &mut cells,
                    &before,
                    &keys,
                    &Commit::of(&entry, log.time_of(&entry).await?),
                );
            }
            version = version.saturating_sub(1);
        }
        Ok(cells)
    }

    /// The wanted rows in the version before a commit, by their keys. Gives nothing if that version was vacuumed.
    async fn rows_before(
        &self,
        entry: &LogEntry,
        wanted: &DataFrame,
        keys: &[String],
    ) -> Result<Option<HashMap<String, Vec<JsonRow>>>> {
        let mut rows: HashMap<String, Vec<JsonRow>> = HashMap::new();
        let Some(version) = entry.version.checked_sub(1) else {
            return Ok(Some(rows));
        };
        let frame = match self.as_of(AsOf::Version(version)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            table => table?.frame()?,
        };
        // Where the keys were not there yet, or were of another kind, the rows cannot be known: they begin here.
        if let Ok(matching) = matching(&self.session, frame, wanted, keys).await {
            for row in render::objects(&collect_rows(&self.session, &matching).await?)? {
                rows.entry(identity(&row, keys)).or_default().push(row);
            }
        }
        Ok(Some(rows))
    }
}

async fn matching(session: &Session, mut frame: DataFrame, wanted: &DataFrame, keys: &[String]) -> Result<DataFrame> {
    // Listing the values of a key lets the scan skip files.
    for (key, values) in keys.iter().zip(collect_rows(session, wanted).await?.columns()) {
        let field = frame.field(key)?;
        if values.len() <= 20
            && values.null_count() == 0
            && field.data_type() == values.data_type()
            && !values.data_type().is_nested()
        {
            let values = (0..values.len())
                .map(|row| ScalarValue::try_from_array(values, row).map(lit))
                .collect::<Result<_, _>>()?;
            frame = frame.filter(ident(field.name()).in_list(values, false))?;
        }
    }
    join(
        frame,
        wanted.clone(),
        &alike(keys),
        JoinType::LeftSemi,
        NullEquality::NullEqualsNull,
        None,
    )
}

/// Blames a commit for each open cell that no row of its key had before.
fn attribute_changes(cells: &mut [Blamed], before: &HashMap<String, Vec<JsonRow>>, keys: &[String], commit: &Commit) {
    for blamed in cells.iter_mut().filter(|cell| cell.version.is_none()) {
        let earlier: Vec<&Value> = before
            .get(&identity(&blamed.keys, keys))
            .into_iter()
            .flatten()
            .filter_map(|row| cell(row, &blamed.column))
            .collect();
        if !earlier.iter().any(|value| same_value(value, &blamed.value)) {
            if let Some(previous) = earlier.first() {
                blamed.change = "changed";
                blamed.previous = (*previous).clone();
            } else {
                blamed.change = "added";
            }
            blamed.version = Some(commit.version);
            blamed.timestamp = Some(commit.timestamp);
            blamed.operation = Some(commit.operation.clone());
            blamed.step = Some(commit.summary.clone());
            blamed.message = commit.message.clone();
        }
    }
}
