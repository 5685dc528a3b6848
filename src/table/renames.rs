//! Knows a column again after it has been renamed.

use futures::TryStreamExt;
use serde_json::Value;

use super::layout::TableLayout;
use super::log::{Log, LogEntry};
use super::{StepRecord, Table, Version};
use crate::error::Result;
use crate::options::{Pair, read_key};
use crate::types::names::same_name;

/// One column's names in two versions.
#[derive(Debug, Clone)]
pub(super) struct ColumnNames {
    pub old: String,
    pub new: String,
}

/// The columns of `old` that `new` still has. `old` is the layout that its log had in the version `since`.
pub(super) async fn lasting_columns(old: &TableLayout, since: Version, new: &Table) -> Result<Vec<ColumnNames>> {
    let mut followed: Vec<String> = old.columns.iter().map(|column| column.name.clone()).collect();
    if old.columns != new.layout.columns {
        let mut entries = Log::of(&new.location).entries(since + 1..=new.version);
        while let Some(entry) = entries.try_next().await? {
            for renames in renames_in(&entry) {
                for name in &mut followed {
                    if let Some((_, renamed)) = renames
                        .iter()
                        .find(|(from, _)| same_name(from.trim().trim_matches(['"', '`']), name))
                    {
                        *name = renamed.trim().into();
                    }
                }
            }
        }
    }
    let both_map = old.maps_columns() && new.layout.maps_columns();
    let by_physical_name = |position: usize| {
        let physical = old.columns[position].physical_name(true);
        let mut columns = new.layout.columns.iter();
        columns.find(|column| both_map && column.physical_name(true) == physical)
    };
    let by_followed_name = |position: usize| new.layout.column(&followed[position]);
    // A restore or an overwrite may have undone a rename.
    let by_old_name = |position: usize| new.layout.column(&old.columns[position].name);

    let mut lasting: Vec<ColumnNames> = Vec::new();
    for way in 0..3 {
        for (position, column) in old.columns.iter().enumerate() {
            let ways = [
                by_physical_name(position),
                by_followed_name(position),
                by_old_name(position),
            ];
            if let Some(found) = ways[way]
                && !lasting
                    .iter()
                    .any(|known| known.old == column.name || known.new == found.name)
            {
                lasting.push(ColumnNames {
                    old: column.name.clone(),
                    new: found.name.clone(),
                });
            }
        }
    }
    Ok(lasting)
}

/// The steps that a commit ran on the table's own rows. Those of a load ran on its source's.
pub(crate) fn steps_in_place(entry: &LogEntry) -> &[StepRecord] {
    let Some(record) = &entry.record else { return &[] };
    let has_source = |key: &&str| record.job.as_ref().is_some_and(|job| job.contains_key(*key));
    if ["from", "sql", "calendar"].iter().any(has_source) {
        return &[];
    }
    &record.steps
}

/// The old and new names of the table's own columns, for each time that a commit renamed some.
pub(crate) fn renames_in(entry: &LogEntry) -> Vec<Vec<(String, String)>> {
    match &entry.record {
        Some(record) if !record.renamed.is_empty() => vec![record.renamed.clone()],
        _ => renames_by(steps_in_place(entry)),
    }
}

/// The old and new names of each `rename` among some steps.
pub(super) fn renames_by(steps: &[StepRecord]) -> Vec<Vec<(String, String)>> {
    let steps = steps.iter().map(|step| &step.step);
    let renames = steps.filter(|step| step.get("do").and_then(Value::as_str) == Some("rename"));
    renames
        .filter_map(|step| Pair::split(&read_key::<Vec<Pair>>(step, "map").ok()??, "map").ok())
        .collect()
}
