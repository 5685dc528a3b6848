//! A Delta table as an entry of Glue, in the form that both Athena and Spark read.

use serde_json::{Map, Value};

use crate::storage::{GlueEntry, GlueName, Location};
use crate::table::Table;
use crate::table::layout::TableLayout;
use crate::table::schema::{NestedType, SchemaField, SchemaType};

/// The Delta version that an entry's columns are of, so that a slow writer does not put older ones back.
pub(super) const VERSION_PARAMETER: &str = "limno.version";
pub(super) const ID_PARAMETER: &str = "limno.table-id";
const SPARK_SCHEMA: &str = "spark.sql.sources.schema";
/// Spark cuts its schema into parts of this many characters.
const SCHEMA_PART: usize = 4000;
const LONGEST_COMMENT: usize = 255;

/// The members of a `Table` that a `TableInput` has too, and that an update would otherwise clear.
const KEPT_MEMBERS: [&str; 7] = [
    "Description",
    "Owner",
    "LastAccessTime",
    "LastAnalyzedTime",
    "Retention",
    "StorageDescriptor",
    "Parameters",
];

/// The `TableInput` for a table. It keeps what `old` says besides the columns and the location.
pub(super) fn table_input(name: &GlueName, table: &Table, old: Option<&GlueEntry>) -> Value {
    let old = old.map_or(&Value::Null, |old| &old.0);
    let kept = KEPT_MEMBERS.iter().filter(|key| !old[**key].is_null());
    let mut input: Map<String, Value> = kept.map(|key| (key.to_string(), old[*key].clone())).collect();
    let layout = &table.layout;
    let column = |column: &SchemaField| glue_column(column, old);
    let stored = layout
        .columns
        .iter()
        .filter(|column| !layout.is_partition(&column.name));
    let partitions = layout.partition_by().iter().filter_map(|name| layout.column(name));
    let storage = storage_descriptor(&table.location, stored.map(column).collect(), &old["StorageDescriptor"]);
    input.insert("Name".into(), name.table.as_str().into());
    input.insert(
        "TableType".into(),
        old["TableType"].as_str().unwrap_or("EXTERNAL_TABLE").into(),
    );
    input.insert("StorageDescriptor".into(), storage);
    input.insert("PartitionKeys".into(), partitions.map(column).collect());
    input.insert("Parameters".into(), parameters(table, members(&old["Parameters"])));
    input.into()
}

fn members(object: &Value) -> Map<String, Value> {
    object.as_object().cloned().unwrap_or_default()
}

/// As Hadoop spells it, with nothing escaped.
pub(super) fn hadoop_path(table: &Location) -> String {
    match table.local_path() {
        Some(_) => format!("file://{}", table.canonical()),
        None => table.canonical(),
    }
}

fn storage_descriptor(table: &Location, columns: Value, old: &Value) -> Value {
    let mut serde = members(&old["SerdeInfo"]);
    let mut serde_parameters = members(&old["SerdeInfo"]["Parameters"]);
    serde_parameters.entry("serialization.format").or_insert("1".into());
    serde_parameters.insert("path".into(), hadoop_path(table).into());
    serde.insert("Parameters".into(), serde_parameters.into());
    // These are what Spark stores. A reader that took the folder for plain Parquet would return removed rows too.
    serde
        .entry("SerializationLibrary")
        .or_insert("org.apache.hadoop.hive.serde2.lazy.LazySimpleSerDe".into());
    let mut storage = members(old);
    storage
        .entry("InputFormat")
        .or_insert("org.apache.hadoop.mapred.SequenceFileInputFormat".into());
    storage
        .entry("OutputFormat")
        .or_insert("org.apache.hadoop.hive.ql.io.HiveSequenceFileOutputFormat".into());
    storage.insert("SerdeInfo".into(), serde.into());
    storage.insert("Location".into(), hadoop_path(table).into());
    storage.insert("Columns".into(), columns);
    storage.into()
}

fn parameters(table: &Table, mut parameters: Map<String, Value>) -> Value {
    parameters.retain(|key, _| !key.starts_with(SPARK_SCHEMA));
    parameters.entry("EXTERNAL").or_insert("TRUE".into());
    parameters.entry("classification").or_insert("delta".into());
    let own = [
        ("table_type", "DELTA".to_string()),
        ("spark.sql.sources.provider", "delta".into()),
        ("spark.sql.partitionProvider", "catalog".into()),
        (VERSION_PARAMETER, table.version.to_string()),
        (ID_PARAMETER, table.id().into()),
    ];
    parameters.extend(own.map(|(key, value)| (key.to_string(), Value::from(value))));
    for (key, value) in spark_schema(&table.layout) {
        parameters.insert(format!("{SPARK_SCHEMA}.{key}"), value.into());
    }
    parameters.into()
}

/// The parameters in which Spark looks for a schema, without their common start.
fn spark_schema(layout: &TableLayout) -> Vec<(String, String)> {
    let letters: Vec<char> = layout.metadata.schema_string.chars().collect();
    let parts = letters.chunks(SCHEMA_PART);
    let mut pairs = vec![("numParts".to_string(), parts.len().to_string())];
    for (number, part) in parts.enumerate() {
        pairs.push((format!("part.{number}"), part.iter().collect()));
    }
    if !layout.partition_by().is_empty() {
        pairs.push(("numPartCols".into(), layout.partition_by().len().to_string()));
    }
    for (number, name) in layout.partition_by().iter().enumerate() {
        pairs.push((format!("partCol.{number}"), name.clone()));
    }
    pairs
}

/// A column keeps the comment and the parameters that it was given in Glue, unless the table has a comment for it.
fn glue_column(column: &SchemaField, old: &Value) -> Value {
    let old_columns = [&old["StorageDescriptor"]["Columns"], &old["PartitionKeys"]];
    let mut old_columns = old_columns.into_iter().filter_map(Value::as_array).flatten();
    let is_same = |old: &&Value| old["Name"].as_str().map(str::to_lowercase) == Some(column.name.to_lowercase());
    let mut entry = old_columns.find(is_same).map(members).unwrap_or_default();
    entry.insert("Name".into(), column.name.as_str().into());
    entry.insert("Type".into(), hive_type(&column.kind).into());
    if let Some(comment) = column.text_metadata("comment") {
        let line = comment.replace(char::is_control, " ");
        entry.insert(
            "Comment".into(),
            line[..line.floor_char_boundary(LONGEST_COMMENT)].into(),
        );
    }
    entry.into()
}

fn hive_type(kind: &SchemaType) -> String {
    match kind.nested() {
        Some(NestedType::Struct { fields }) => {
            let field = |field: &SchemaField| format!("{}:{}", hive_name(&field.name), hive_type(&field.kind));
            format!("struct<{}>", fields.iter().map(field).collect::<Vec<_>>().join(","))
        }
        Some(NestedType::Array { element_type, .. }) => format!("array<{}>", hive_type(element_type)),
        Some(NestedType::Map {
            key_type, value_type, ..
        }) => format!("map<{},{}>", hive_type(key_type), hive_type(value_type)),
        None => match kind.name().as_str() {
            "byte" => "tinyint",
            "short" => "smallint",
            "integer" => "int",
            "long" => "bigint",
            "timestamp_ntz" => "timestamp",
            "void" => "string",
            "variant" => "struct<metadata:binary,value:binary>",
            same => same,
        }
        .into(),
    }
}

/// The name of a struct's field, in backticks if the type could not be parsed otherwise.
fn hive_name(name: &str) -> String {
    if name.chars().all(|letter| letter.is_alphanumeric() || letter == '_') {
        name.into()
    } else {
        format!("`{}`", name.replace('`', "``"))
    }
}
