//! A manifest: some data files, each with its partition values, its counts and its bounds.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use arrow::datatypes::UInt64Type;
use serde_json::{Value, json};

use super::avro::{AvroBytes, avro_name, optional, record, required};
use super::schema::IcebergSchema;
use super::values::{SingleValue, avro_type};
use crate::error::{At, Result};
use crate::parquet::prune::Bounds;
use crate::table::Table;
use crate::table::file::DataFile;
use crate::table::statistics::{LoggedStatistics, partition_value};
use crate::types::convert;

const ADDED: i64 = 1;
const DATA: i64 = 0;

/// What the manifests of one snapshot share.
pub(super) struct ManifestWriter<'a> {
    pub table: &'a Table,
    pub schema: &'a IcebergSchema,
    pub schema_id: i64,
    pub spec_id: i64,
    pub snapshot_id: i64,
}

impl ManifestWriter<'_> {
    /// The keys that Iceberg asks for in a manifest's header.
    pub fn header(&self) -> Vec<(&'static str, String)> {
        vec![
            ("schema", self.schema_json().to_string()),
            ("schema-id", self.schema_id.to_string()),
            ("partition-spec", self.schema.partition_json().to_string()),
            ("partition-spec-id", self.spec_id.to_string()),
            ("format-version", "2".into()),
            ("content", "data".into()),
        ]
    }

    pub fn schema_json(&self) -> Value {
        json!({ "type": "struct", "schema-id": self.schema_id, "fields": self.schema.fields_json() })
    }

    /// The manifest of some files, which have so many `rows` each.
    pub fn encode(&self, files: &[DataFile], rows: &[u64]) -> Result<Vec<u8>> {
        let partitions = self.partition_values(files)?;
        let bounds = self.bounds(files);
        let mut avro = AvroBytes::default();
        for (position, file) in files.iter().enumerate() {
            avro.long(ADDED);
            avro.is_present(true);
            avro.long(self.snapshot_id);
            // Both sequence numbers are inherited from the manifest list.
            avro.is_present(false);
            avro.is_present(false);
            avro.long(DATA);
            avro.sized(self.table.location.absolute(&file.name())?);
            avro.sized("PARQUET");
            for values in &partitions {
                let value = SingleValue::at(values, position);
                avro.is_present(value.is_some());
                if let Some(value) = value {
                    value.write(&mut avro);
                }
            }
            avro.count(rows[position]);
            avro.count(file.size);
            write_metrics(&mut avro, &bounds, position, rows[position]);
        }
        avro.into_file(files.len(), &self.avro_schema(), self.header())
    }

    /// For each partition column, its value in each file.
    fn partition_values(&self, files: &[DataFile]) -> Result<Vec<ArrayRef>> {
        let mut columns = Vec::new();
        for position in &self.schema.partition_by {
            let column = &self.schema.columns[*position];
            let texts: StringArray = files
                .iter()
                .map(|file| partition_value(file, &column.physical_name))
                .collect();
            let data_type = self.table.layout.schema.field(*position).data_type();
            let values = convert::exactly(&(Arc::new(texts) as ArrayRef), data_type);
            columns.push(values.at(format_args!("the partition column `{}`", column.name))?);
        }
        Ok(columns)
    }

    /// The statistics that limno itself would skip files by, with the id of each column.
    fn bounds(&self, files: &[DataFile]) -> Vec<(i64, Bounds)> {
        let layout = &self.table.layout;
        let statistics = LoggedStatistics::of(layout, files);
        let mut bounds = Vec::new();
        for (column, field) in self.schema.columns.iter().zip(layout.schema.fields()) {
            if !field.data_type().is_nested() && !layout.is_partition(field.name()) {
                bounds.extend(statistics.bounds(field).map(|known| (column.id, known)));
            }
        }
        bounds
    }

    fn avro_schema(&self) -> Value {
        let partition_field = |position: &usize| {
            let column = &self.schema.columns[*position];
            let data_type = self.table.layout.schema.field(*position).data_type();
            optional(
                column.partition_id(),
                &avro_name(&column.name),
                avro_type(data_type, column.id),
            )
        };
        let partition = record("r102", self.schema.partition_by.iter().map(partition_field).collect());
        let data_file = vec![
            required(134, "content", "int"),
            required(100, "file_path", "string"),
            required(101, "file_format", "string"),
            required(102, "partition", partition),
            required(103, "record_count", "long"),
            required(104, "file_size_in_bytes", "long"),
            optional(109, "value_counts", by_column(119, "long")),
            optional(110, "null_value_counts", by_column(121, "long")),
            optional(125, "lower_bounds", by_column(126, "bytes")),
            optional(128, "upper_bounds", by_column(129, "bytes")),
        ];
        let entry = vec![
            required(0, "status", "int"),
            optional(1, "snapshot_id", "long"),
            optional(3, "sequence_number", "long"),
            optional(4, "file_sequence_number", "long"),
            required(2, "data_file", record("r2", data_file)),
        ];
        record("manifest_entry", entry)
    }
}

/// A map from field ids, which Avro holds as an array of pairs.
fn by_column(key_id: i64, value_type: &str) -> Value {
    let value_id = key_id + 1;
    let pair = vec![required(key_id, "key", "int"), required(value_id, "value", value_type)];
    json!({ "type": "array", "logicalType": "map", "items": record(&format!("k{key_id}_v{value_id}"), pair) })
}

/// The counts and the bounds of the file at `position`. A column has both bounds or neither.
fn write_metrics(avro: &mut AvroBytes, bounds: &[(i64, Bounds)], position: usize, rows: u64) {
    let mut counts = Vec::new();
    let mut ends = Vec::new();
    for (id, known) in bounds {
        let nulls = known.nulls.as_primitive_opt::<UInt64Type>();
        let nulls = nulls.filter(|nulls| nulls.is_valid(position));
        counts.extend(nulls.map(|nulls| (*id, [rows, nulls.value(position)])));
        let both = SingleValue::at(&known.least, position).zip(SingleValue::at(&known.greatest, position));
        ends.extend(both.map(|(least, greatest)| (*id, [least.into_bound(), greatest.into_bound()])));
    }
    for side in 0..2 {
        avro.is_present(true);
        avro.items(&counts, |avro, (id, pair)| {
            avro.long(*id);
            avro.count(pair[side]);
        });
    }
    for side in 0..2 {
        avro.is_present(true);
        avro.items(&ends, |avro, (id, pair)| {
            avro.long(*id);
            avro.sized(&pair[side]);
        });
    }
}
