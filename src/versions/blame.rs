//! For each cell of some rows: which commit last changed it, and from what.

use std::collections::HashMap;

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

type Row = Map<String, Value>;

fn cell<'a>(row: &'a Row, column: &str) -> Option<&'a Value> {
    row.iter()
        .find(|(name, _)| same_name(name, column))
        .map(|(_, value)| value)
}

/// A change of type alone, as from 3 to 3.0, is no change of value.
fn same_value(a: &Value, b: &Value) -> bool {
    a == b
        || (a.is_f64() != b.is_f64()
            && a.as_f64().is_some_and(|number| number.abs() < 9e15)
            && a.as_f64() == b.as_f64())
}

fn identity(row: &Row, keys: &[String]) -> String {
    let part = |key: &String| {
        cell(row, key).map(|value| {
            value
                .as_f64()
                .filter(|_| value.is_f64())
                .map_or(value.to_string(), |number| number.to_string())
        })
    };
    format!("{:?}", keys.iter().map(part).collect::<Vec<_>>())
}

impl Table {
    /// Follows the rows where `condition` holds back through the table's history, knowing them by `keys`. Commits of
    /// other engines count; a rewrite that leaves a value as it was does not.
    pub async fn blame(&self, keys: &[impl AsRef<str>], condition: &str) -> Result<Vec<Blamed>> {
        let (session, frame) = (&self.session, self.frame()?);
        let keys = frame.resolve(&keys.iter().map(|key| key.as_ref().into()).collect::<Vec<_>>())?;
        let chosen = first_rows(
            session,
            &frame.clone().filter(plan_condition(session, condition, &frame)?)?,
            MOST_ROWS + 1,
        )
        .await?;
        if chosen.num_rows() > MOST_ROWS || keys.is_empty() {
            return Err(Error::usage("blame needs --keys, and follows at most 10,000 rows")
                .with_hint("narrow --where, or use `limno diff`"));
        }
        let (mut cells, mut seen) = (Vec::new(), HashMap::new());
        for row in render::objects(&chosen)? {
            let own: Row = row
                .clone()
                .into_iter()
                .filter(|(name, _)| keys.contains(name))
                .collect();
            if seen.insert(identity(&row, &keys), ()).is_some() {
                return Err(Error::data(format!("more than one row has {}", render::sentence(&own)))
                    .with_hint("add a column to --keys"));
            }
            let unknown = |(column, value)| Blamed {
                keys: own.clone(),
                column,
                value,
                version: None,
                change: "unknown",
                previous: Value::Null,
                timestamp: None,
                operation: None,
                step: None,
                message: None,
            };
            cells.extend(
                row.into_iter()
                    .filter(|(name, _)| !keys.contains(name) || keys.len() == chosen.num_columns())
                    .map(unknown),
            );
        }
        let wanted = scan_batch(session, chosen)?.only(&keys)?;
        let (log, mut version) = (Log::of(&self.location), self.version);
        let mut entries = log.entries((0..=self.version).rev());
        while cells.iter().any(|cell| cell.version.is_none())
            && let Some(entry) = entries.try_next().await?.filter(|entry| entry.version == version)
        {
            if entry.changes_content() {
                let Some(before) = self.rows_before(&entry, &wanted, &keys).await? else {
                    break;
                };
                settle(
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
    ) -> Result<Option<HashMap<String, Vec<Row>>>> {
        let mut rows: HashMap<String, Vec<Row>> = HashMap::new();
        let Some(version) = entry.version.checked_sub(1) else {
            return Ok(Some(rows));
        };
        let frame = match self.as_of(AsOf::Version(version)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            table => table?.frame()?,
        };
        // Where the keys were not there yet, or were of another kind, the rows cannot be known: they begin here.
        if let Ok(matching) = matching(&self.session, frame, wanted, keys).await {
            render::objects(&collect_rows(&self.session, &matching).await?)?
                .into_iter()
                .for_each(|row| rows.entry(identity(&row, keys)).or_default().push(row));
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
fn settle(cells: &mut [Blamed], before: &HashMap<String, Vec<Row>>, keys: &[String], commit: &Commit) {
    for blamed in cells.iter_mut().filter(|cell| cell.version.is_none()) {
        let earlier: Vec<&Value> = before
            .get(&identity(&blamed.keys, keys))
            .into_iter()
            .flatten()
            .filter_map(|row| cell(row, &blamed.column))
            .collect();
        if !earlier.iter().any(|value| same_value(value, &blamed.value)) {
            (blamed.change, blamed.previous) = earlier
                .first()
                .map_or(("added", Value::Null), |value| ("changed", (*value).clone()));
            (blamed.version, blamed.timestamp, blamed.message) =
                (Some(commit.version), Some(commit.timestamp), commit.message.clone());
            (blamed.operation, blamed.step) = (Some(commit.operation.clone()), Some(commit.summary.clone()));
        }
    }
}
