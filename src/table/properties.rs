//! The table properties that can be set, their values, and the protocol that each needs.

use std::time::Duration;

use super::constraints::CONSTRAINT_PREFIX;
use super::expired_progress::TRANSACTION_RETENTION;
use super::file_statistics::INDEXED_COUNT;
use super::layout::{MAPPING_MODE, STATISTICS_COLUMNS, TableLayout};
use super::{interval, schema};
use crate::error::{At, Error, Result};
use crate::text;

pub(super) const FILE_RETENTION: &str = "delta.deletedFileRetentionDuration";
pub(super) const LOG_RETENTION: &str = "delta.logRetentionDuration";
/// Has every commit synced to Iceberg.
pub(super) const ICEBERG: &str = "limno.iceberg";
const ROW_TRACKING: &str = "delta.enableRowTracking";

#[derive(Clone, Copy)]
enum PropertyKind {
    /// `true` or `false`, with the features that `true` needs.
    Switch(&'static [&'static str]),
    Period,
    /// A whole number, no less than this.
    Count(i32),
    Columns,
    MappingMode,
}

const KNOWN: [(&str, PropertyKind); 14] = [
    ("delta.appendOnly", PropertyKind::Switch(&["appendOnly"])),
    ("delta.checkpointInterval", PropertyKind::Count(1)),
    (MAPPING_MODE, PropertyKind::MappingMode),
    (INDEXED_COUNT, PropertyKind::Count(-1)),
    (STATISTICS_COLUMNS, PropertyKind::Columns),
    (FILE_RETENTION, PropertyKind::Period),
    ("delta.enableChangeDataFeed", PropertyKind::Switch(&["changeDataFeed"])),
    (
        "delta.enableDeletionVectors",
        PropertyKind::Switch(&["deletionVectors"]),
    ),
    ("delta.enableExpiredLogCleanup", PropertyKind::Switch(&[])),
    (
        "delta.enableInCommitTimestamps",
        PropertyKind::Switch(&["inCommitTimestamp"]),
    ),
    (ROW_TRACKING, PropertyKind::Switch(&["domainMetadata", "rowTracking"])),
    (LOG_RETENTION, PropertyKind::Period),
    (TRANSACTION_RETENTION, PropertyKind::Period),
    (ICEBERG, PropertyKind::Switch(&[])),
];

/// The key as Delta spells it, and its kind. A key of the user's own has none.
fn look_up(key: &str) -> Result<(&str, Option<PropertyKind>)> {
    let key = key.trim();
    if let Some((known, kind)) = KNOWN.iter().find(|(known, _)| known.eq_ignore_ascii_case(key)) {
        return Ok((known, Some(*kind)));
    }
    if key.is_empty() {
        return Err(Error::usage("a property needs a key"));
    }
    if ["delta.", "limno."]
        .iter()
        .any(|prefix| key.to_lowercase().starts_with(prefix))
    {
        let refusal = Error::usage(format!("limno cannot set or unset the property `{key}`"));
        let known = KNOWN.map(|(known, _)| known);
        let is_slip = |known: &&str| strsim::damerau_levenshtein(&known.to_lowercase(), &key.to_lowercase()) <= 2;
        return Err(refusal.with_hint(match known.into_iter().find(is_slip) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => format!("use Spark for that one; limno knows {}", known.join(", ")),
        }));
    }
    Ok((key, None))
}

/// The layout with these properties, and with the protocol that they need.
pub(crate) fn set(layout: &TableLayout, properties: &[(String, String)]) -> Result<TableLayout> {
    let mut layout = layout.clone();
    for (key, value) in properties {
        let (key, kind) = look_up(key)?;
        let value = match kind {
            Some(kind) => prepare(&mut layout, kind, value.trim()).at(format_args!("the property {key}"))?,
            None => value.clone(),
        };
        if key == ROW_TRACKING && value == "true" {
            name_row_tracking_columns(&mut layout)?;
        }
        layout.metadata.configuration.insert(key.into(), value);
        layout = TableLayout::new(layout.metadata, layout.protocol, layout.clustering)?;
    }
    Ok(layout)
}

/// Checks a value and gives it as it is stored, and makes the layout ready for it.
fn prepare(layout: &mut TableLayout, kind: PropertyKind, value: &str) -> Result<String> {
    let wrong = |wanted: &str| Error::usage(format!("`{value}` is not {wanted}"));
    let lower = value.to_lowercase();
    match kind {
        PropertyKind::Switch(features) => {
            if lower.parse::<bool>().map_err(|_| wrong("true or false"))? {
                layout.protocol = features.iter().fold(layout.protocol.clone(), |protocol, feature| {
                    protocol.with_feature(feature)
                });
            }
            Ok(lower)
        }
        PropertyKind::Period => {
            let has_fixed_length = !lower.contains("month") && !lower.contains("year");
            let in_own_words = || text::duration(value).ok().filter(|_| has_fixed_length);
            let period = interval::parse(value).or_else(in_own_words);
            let period = period.ok_or_else(|| wrong("a period").with_hint("write \"interval 30 days\", or 30d"))?;
            let is_usual = value == lower && value.starts_with("interval ") && value.split(' ').count() == 3;
            Ok(if is_usual { lower } else { interval::text(period) })
        }
        PropertyKind::Count(least) => {
            let count = value.parse::<i32>().ok().filter(|count| *count >= least);
            Ok(count
                .ok_or_else(|| wrong(&format!("a whole number from {least} up")))?
                .to_string())
        }
        PropertyKind::Columns => {
            for path in schema::parse_paths(value) {
                if schema::field_at(&layout.columns, &path, false).is_none() || layout.is_partition(&path[0]) {
                    return Err(Error::usage(format!(
                        "the table's files have no column `{}`",
                        path.join(".")
                    )));
                }
            }
            Ok(value.into())
        }
        PropertyKind::MappingMode => map_columns(layout, &lower).map(|()| lower),
    }
}

/// Turns column mapping on. The files stay readable, since each column's physical name is the name that it has now.
fn map_columns(layout: &mut TableLayout, mode: &str) -> Result<()> {
    let current = layout.property(MAPPING_MODE).filter(|_| layout.maps_columns());
    if current.unwrap_or("none").eq_ignore_ascii_case(mode) {
        return Ok(());
    }
    if current.is_some() || mode != "name" {
        return Err(Error::usage(format!(
            "it cannot become `{mode}`: the one possible change is from none to name"
        )));
    }
    layout.metadata.assign_ids(&mut layout.columns, str::to_string);
    layout.metadata.set_columns(&layout.columns)?;
    layout.protocol = layout.protocol.with_feature("columnMapping");
    Ok(())
}

fn name_row_tracking_columns(layout: &mut TableLayout) -> Result<()> {
    if layout.is_on("delta.rowTrackingSuspended") {
        return Err(Error::usage(
            "row tracking is suspended (delta.rowTrackingSuspended), so it cannot be turned on",
        ));
    }
    for (key, stem) in [("RowId", "row-id"), ("RowCommitVersion", "row-commit-version")] {
        let key = format!("delta.rowTracking.materialized{key}ColumnName");
        let name = || format!("_{stem}-col-{}", uuid::Uuid::new_v4());
        layout.metadata.configuration.entry(key).or_insert_with(name);
    }
    Ok(())
}

/// The layout without these properties. The protocol stays, since old versions may need it.
pub(super) fn unset(layout: &TableLayout, keys: &[String]) -> Result<TableLayout> {
    let mut metadata = layout.metadata.clone();
    for key in keys {
        let key = if key.starts_with(CONSTRAINT_PREFIX) {
            key.as_str()
        } else {
            look_up(key)?.0
        };
        if key == MAPPING_MODE && layout.maps_columns() {
            return Err(Error::usage(format!(
                "{key} cannot be unset: the table's files need it to be read"
            )));
        }
        metadata.configuration.remove(key);
    }
    TableLayout::new(metadata, layout.protocol.clone(), layout.clustering.clone())
}

/// The period that a property gives, if the table has it.
pub(super) fn period(layout: &TableLayout, key: &str) -> Result<Option<Duration>> {
    let Some(value) = layout.property(key) else {
        return Ok(None);
    };
    let period = interval::parse(value).ok_or_else(|| {
        Error::data(format!("its property {key} is `{value}`, which is not a period"))
            .with_hint(format!("correct it: limno property set TABLE '{key}=interval 30 days'"))
    })?;
    Ok(Some(period))
}
