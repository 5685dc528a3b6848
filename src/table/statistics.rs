//! The statistics that the log keeps for each file: writing them, and skipping files by them.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray, UInt64Array};
use arrow::compute::{SortOptions, sort_limit};
use arrow::datatypes::{DataType, FieldRef, Schema, TimestampMicrosecondType};
use datafusion::physical_optimizer::pruning::PruningPredicate;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::file::metadata::ParquetMetaData;
use serde_json::{Value, json};

use super::file::DataFile;
use super::layout::TableLayout;
use crate::parquet::prune::{self, Bounds};
use crate::types::{convert, render};

/// Delta keeps statistics for this many columns unless told otherwise.
const INDEXED_COLUMNS: usize = 32;

/// Ends the names of the files that limno writes, whose bounds on floats allow for NaN.
pub(super) const OWN_SUFFIX: &str = "-limno.snappy.parquet";

/// The `stats` of a file just written. `has_nan` says for each column whether it holds a NaN, which has no bounds.
pub(super) fn of_file(footer: &ParquetMetaData, schema: &Schema, has_nan: &[bool]) -> String {
    let mut stats =
        json!({ "numRecords": footer.file_metadata().num_rows(), "minValues": {}, "maxValues": {}, "nullCount": {} });
    let groups = footer.row_groups();
    for (field, has_nan) in schema
        .fields()
        .iter()
        .zip(has_nan)
        .take(INDEXED_COLUMNS)
        .filter(|(field, _)| !field.data_type().is_nested())
    {
        let Ok(known) = StatisticsConverter::try_new(field.name(), schema, footer.file_metadata().schema_descr())
        else {
            continue;
        };
        if let Ok(nulls) = known.row_group_null_counts(groups) {
            stats["nullCount"][field.name()] = nulls.iter().flatten().sum::<u64>().into();
        }
        let least = known
            .row_group_mins(groups)
            .ok()
            .and_then(|values| bound(&values, false));
        let greatest = known
            .row_group_maxes(groups)
            .ok()
            .and_then(|values| bound(&values, true));
        if let (Some(least), Some(greatest), false) = (least, greatest, has_nan) {
            (stats["minValues"][field.name()], stats["maxValues"][field.name()]) = (least, greatest);
        }
    }
    stats.to_string()
}

/// The least or greatest of `values`, unless JSON cannot hold it safely.
fn bound(values: &ArrayRef, greatest: bool) -> Option<Value> {
    let end = sort_limit(values, Some(SortOptions::new(greatest, false)), Some(1))
        .ok()
        .filter(|end| end.len() > end.null_count())?;
    let text = render::text(&end, 0).ok()??;
    match end.data_type() {
        DataType::Utf8 => Some(text.into()),
        DataType::Date32 => (text.len() == 10).then(|| text.into()),
        // Delta's bounds are in milliseconds, so each is rounded outwards.
        DataType::Timestamp(_, zone) => {
            let micros = end
                .as_primitive::<TimestampMicrosecondType>()
                .value(0)
                .checked_add(if greatest { 999 } else { 0 })?;
            let text = chrono::DateTime::from_timestamp_micros(micros)?
                .format("%Y-%m-%dT%H:%M:%S%.3f")
                .to_string();
            (text.len() == 23).then(|| format!("{text}{}", if zone.is_some() { "Z" } else { "" }).into())
        }
        DataType::Decimal128(16.., _) => None,
        number if number.is_numeric() => serde_json::from_str(&text).ok(),
        _ => None,
    }
}

/// In Delta, an empty partition value is null.
pub(super) fn partition_value(file: &DataFile, stored_name: &str) -> Option<String> {
    file.partition_values
        .get(stored_name)
        .cloned()
        .flatten()
        .filter(|text| !text.is_empty())
}

/// For each file, whether it may hold a row that passes the filter.
pub(super) fn may_match(filter: &PruningPredicate, layout: &TableLayout, files: &[DataFile]) -> Vec<bool> {
    let stats: Vec<Value> = files
        .iter()
        .map(|file| {
            file.stats
                .as_ref()
                .and_then(|stats| serde_json::from_str(stats).ok())
                .unwrap_or_default()
        })
        .collect();
    let rows: UInt64Array = stats.iter().map(|stats| stats["numRecords"].as_u64()).collect();
    let bounds = |field: &FieldRef| {
        let name = layout.stored.field(layout.schema.index_of(field.name()).ok()?).name();
        let typed = |texts: StringArray| convert::where_exact(&(Arc::new(texts) as ArrayRef), field.data_type()).ok();
        if layout.is_partition(field.name()) {
            let values = typed(files.iter().map(|file| partition_value(file, name)).collect())?;
            let nulls: UInt64Array = files
                .iter()
                .zip(&rows)
                .map(|(file, rows)| {
                    if partition_value(file, name).is_some() {
                        Some(0)
                    } else {
                        rows
                    }
                })
                .collect();
            return Some(Bounds {
                least: values.clone(),
                greatest: values,
                nulls: Arc::new(nulls),
            });
        }
        let trusted = |(file, stats): (&DataFile, &Value), side: &str| match (&stats[side][name], field.data_type()) {
            (Value::Null, _) | (_, DataType::Decimal128(16.., _) | DataType::Binary) => None,
            (_, DataType::Float32 | DataType::Float64) if !file.path.ends_with(OWN_SUFFIX) => None,
            // Other writers cut long text short.
            (Value::String(text), DataType::Utf8) if side == "maxValues" && text.len() >= 32 => None,
            (value, _) => Some(render::plain(value)),
        };
        let side = |side: &str| typed(files.iter().zip(&stats).map(|file| trusted(file, side)).collect());
        let mut greatest = side("maxValues")?;
        if let Some(times) = greatest.as_primitive_opt::<TimestampMicrosecondType>() {
            // Other writers round a time down to the millisecond.
            greatest = Arc::new(
                times
                    .unary::<_, TimestampMicrosecondType>(|micros| micros.saturating_add(999))
                    .with_data_type(field.data_type().clone()),
            );
        }
        Some(Bounds {
            least: side("minValues")?,
            greatest,
            nulls: Arc::new(
                stats
                    .iter()
                    .map(|stats| stats["nullCount"][name].as_u64())
                    .collect::<UInt64Array>(),
            ),
        })
    };
    prune::may_match(filter, Arc::new(rows.clone()), bounds)
}
