//! Skips files by the statistics and the partition values that the log has for them.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray, UInt64Array};
use arrow::datatypes::{DataType, FieldRef, TimestampMicrosecondType};
use datafusion::physical_optimizer::pruning::PruningPredicate;
use serde_json::Value;

use super::file::DataFile;
use super::layout::TableLayout;
use super::schema::TYPE_CHANGES;
use crate::parquet::prune::{self, Bounds};
use crate::types::{convert, render};

/// Ends the names of the files that limno writes, whose bounds on floats allow for NaN.
pub(super) const OWN_SUFFIX: &str = "-limno.snappy.parquet";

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
    let statistics = LoggedStatistics::of(layout, files);
    let rows: UInt64Array = statistics
        .stats
        .iter()
        .map(|stats| stats["numRecords"].as_u64())
        .collect();
    prune::may_match(filter, Arc::new(rows), |field| statistics.bounds(field))
}

/// What the log says of some files.
pub(super) struct LoggedStatistics<'a> {
    layout: &'a TableLayout,
    files: &'a [DataFile],
    stats: Vec<Value>,
}

impl<'a> LoggedStatistics<'a> {
    pub fn of(layout: &'a TableLayout, files: &'a [DataFile]) -> Self {
        let parse = |file: &DataFile| serde_json::from_str::<Value>(file.stats.as_ref()?).ok();
        let stats = files.iter().map(|file| parse(file).unwrap_or_default()).collect();
        Self { layout, files, stats }
    }

    /// The bounds of a column in each file, as far as they can be trusted.
    pub fn bounds(&self, field: &FieldRef) -> Option<Bounds> {
        let layout = self.layout;
        let position = layout.schema.index_of(field.name()).ok()?;
        let column = &layout.columns[position];
        let known = ColumnStatistics {
            files: self.files,
            stats: &self.stats,
            name: layout.stored.field(position).name(),
            data_type: field.data_type(),
            was_widened: column.metadata.contains_key(TYPE_CHANGES),
        };
        if layout.is_partition(field.name()) {
            known.of_partition()
        } else if column.kind.is("variant") {
            None
        } else {
            known.of_data()
        }
    }
}

/// What the log says of one column in each file.
struct ColumnStatistics<'a> {
    files: &'a [DataFile],
    stats: &'a [Value],
    name: &'a str,
    data_type: &'a DataType,
    was_widened: bool,
}

impl ColumnStatistics<'_> {
    fn typed(&self, texts: StringArray) -> Option<ArrayRef> {
        convert::where_exact(&(Arc::new(texts) as ArrayRef), self.data_type).ok()
    }

    fn of_partition(&self) -> Option<Bounds> {
        let texts: StringArray = self.files.iter().map(|file| partition_value(file, self.name)).collect();
        let nulls = texts.iter().zip(self.stats).map(|(text, stats)| match text {
            Some(_) => Some(0),
            None => stats["numRecords"].as_u64(),
        });
        let nulls = Arc::new(nulls.collect::<UInt64Array>());
        let values = self.typed(texts)?;
        Some(Bounds {
            least: values.clone(),
            greatest: values,
            nulls,
        })
    }

    fn of_data(&self) -> Option<Bounds> {
        let mut greatest = self.side("maxValues")?;
        if let Some(times) = greatest.as_primitive_opt::<TimestampMicrosecondType>() {
            // Other writers round a time down to the millisecond.
            let rounded_up = times.unary::<_, TimestampMicrosecondType>(|micros| micros.saturating_add(999));
            greatest = Arc::new(rounded_up.with_data_type(self.data_type.clone()));
        }
        let nulls = self.stats.iter().map(|stats| stats["nullCount"][self.name].as_u64());
        Some(Bounds {
            least: self.side("minValues")?,
            greatest,
            nulls: Arc::new(nulls.collect::<UInt64Array>()),
        })
    }

    /// The least or the greatest values, where they can be trusted.
    fn side(&self, side: &str) -> Option<ArrayRef> {
        let trusted = |(file, stats): (&DataFile, &Value)| match (&stats[side][self.name], self.data_type) {
            (Value::Null, _) | (_, DataType::Decimal128(16.., _) | DataType::Binary) => None,
            // Other writers leave NaN out, and the digits of a float are not those of the double that it became.
            (_, DataType::Float32 | DataType::Float64) if self.was_widened || !file.path.ends_with(OWN_SUFFIX) => None,
            // Other writers cut long text short.
            (Value::String(text), DataType::Utf8) if side == "maxValues" && text.len() >= 32 => None,
            (value, _) => Some(render::plain(value)),
        };
        self.typed(self.files.iter().zip(self.stats).map(trusted).collect())
    }
}
