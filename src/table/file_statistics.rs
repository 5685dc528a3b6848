//! The statistics that the log gets for a new file.
//!
//! Some readers skip a file that has bounds for some columns and none for the one that is filtered. So a file has true
//! bounds for every indexed column that has values, or no bounds at all.

use arrow::datatypes::{DataType, Decimal128Type, DecimalType};
use chrono::{DateTime, Datelike, Utc};
use parquet::file::metadata::ParquetMetaData;
use parquet::file::statistics::Statistics;
use serde_json::Value;

use super::layout::{STATISTICS_COLUMNS, TableLayout};
use super::schema::{SchemaField, SchemaType, parse_paths, primitive_type};
use crate::types::names::same_name;

pub(super) const INDEXED_COUNT: &str = "delta.dataSkippingNumIndexedCols";
/// Delta keeps statistics for this many columns unless told otherwise.
const USUAL_COUNT: usize = 32;

/// A column, or a field of a struct, that has statistics.
#[derive(Debug, PartialEq)]
struct IndexedLeaf {
    /// Its physical name, after those of the structs around it.
    path: Vec<String>,
    /// Absent for the types that have no order.
    ordered_type: Option<DataType>,
}

/// The leaves that the table's properties and its clustering choose, in the order of the schema.
#[derive(Debug, PartialEq)]
pub(super) struct IndexedColumns(Vec<IndexedLeaf>);

/// A leaf of the schema, with the fields that lead to it.
fn leaves<'a>(field: &'a SchemaField, above: &[&'a SchemaField]) -> Vec<Vec<&'a SchemaField>> {
    let path = [above, &[field]].concat();
    match field.kind.struct_fields() {
        Some(fields) => fields.iter().flat_map(|field| leaves(field, &path)).collect(),
        None => vec![path],
    }
}

/// Whether a leaf is, or is inside, one of the `listed` columns.
fn is_listed(listed: &[Vec<String>], path: &[String]) -> bool {
    listed
        .iter()
        .any(|listed| listed.len() <= path.len() && listed.iter().zip(path).all(|(a, b)| same_name(a, b)))
}

impl IndexedColumns {
    pub fn of(layout: &TableLayout) -> Self {
        let named = layout.property(STATISTICS_COLUMNS).map(parse_paths);
        let count = match layout
            .property(INDEXED_COUNT)
            .and_then(|count| count.parse::<i64>().ok())
        {
            Some(count) => usize::try_from(count).unwrap_or(usize::MAX),
            None => USUAL_COUNT,
        };
        let is_mapped = layout.maps_columns();
        let columns = layout
            .columns
            .iter()
            .filter(|column| !layout.is_partition(&column.name));
        let mut indexed = Vec::new();
        let mut leaf_number = 0;
        for (column_number, column) in columns.enumerate() {
            for fields in leaves(column, &[]) {
                let names: Vec<String> = fields.iter().map(|field| field.name.clone()).collect();
                let path: Vec<String> = fields
                    .iter()
                    .map(|field| field.physical_name(is_mapped).into())
                    .collect();
                let is_chosen = match &named {
                    Some(named) => is_listed(named, &names),
                    // Some readers count leaves, and some count columns.
                    None => leaf_number < count || (column_number < count && fields.len() == 1),
                };
                let kind = &fields[fields.len() - 1].kind;
                if is_chosen || is_listed(&layout.clustering, &path) {
                    indexed.push(IndexedLeaf {
                        path,
                        ordered_type: ordered_type(kind),
                    });
                }
                // Only some count the leaves that have no bounds.
                leaf_number += usize::from(ordered_type(kind).is_some());
            }
        }
        Self(indexed)
    }

    /// Whether a file's statistics have bounds for some columns, and say nothing of one of these.
    pub fn are_partly_in(&self, stats: &Value) -> bool {
        let has = |part: &str, leaf: &IndexedLeaf| !leaf.path.iter().fold(&stats[part], |at, name| &at[name]).is_null();
        let is_missing = |leaf: &IndexedLeaf| leaf.ordered_type.is_some() && !has("nullCount", leaf);
        !stats["minValues"].is_null() && self.0.iter().any(is_missing)
    }

    /// The `stats` of a file just written.
    pub fn statistics(&self, footer: &ParquetMetaData) -> String {
        let found: Vec<LeafStatistics> = self.0.iter().map(|leaf| LeafStatistics::of(leaf, footer)).collect();
        let mut members = vec![format!("\"numRecords\":{}", footer.file_metadata().num_rows())];
        if !found.is_empty() && found.iter().all(|leaf| leaf.is_complete) {
            members.push(format!(
                "\"minValues\":{}",
                object(&found, 0, |leaf| leaf.least.as_ref())
            ));
            members.push(format!(
                "\"maxValues\":{}",
                object(&found, 0, |leaf| leaf.greatest.as_ref())
            ));
        }
        if !found.is_empty() {
            members.push(format!(
                "\"nullCount\":{}",
                object(&found, 0, |leaf| leaf.nulls.as_ref())
            ));
        }
        format!("{{{}}}", members.join(","))
    }
}

fn ordered_type(kind: &SchemaType) -> Option<DataType> {
    match kind {
        SchemaType::Primitive(name) if !["binary", "variant", "void"].contains(&name.as_str()) => {
            primitive_type(name).ok()
        }
        _ => None,
    }
}

/// The statistics of one leaf in one file, each as JSON text. That is built by hand to keep all the digits of a decimal.
struct LeafStatistics<'a> {
    path: &'a [String],
    nulls: Option<String>,
    least: Option<String>,
    greatest: Option<String>,
    /// False if it needs bounds and has none, as where it holds a NaN.
    is_complete: bool,
}

impl<'a> LeafStatistics<'a> {
    fn of(leaf: &'a IndexedLeaf, footer: &ParquetMetaData) -> Self {
        let mut found = Self {
            path: &leaf.path,
            nulls: None,
            least: None,
            greatest: None,
            is_complete: leaf.ordered_type.is_none(),
        };
        let columns = footer.file_metadata().schema_descr().columns();
        let Some(column) = columns.iter().position(|column| column.path().parts() == leaf.path) else {
            return found;
        };
        let mut nulls = 0;
        let mut ends = Vec::new();
        let mut has_all_ends = true;
        for group in footer.row_groups() {
            let statistics = group.column(column).statistics();
            let Some((statistics, count)) = statistics.zip(statistics.and_then(Statistics::null_count_opt)) else {
                return found;
            };
            nulls += count;
            match Extreme::both_in(statistics) {
                Some(both) => ends.extend(both),
                None => has_all_ends &= count == group.num_rows().unsigned_abs(),
            }
        }
        found.nulls = Some(nulls.to_string());
        let Some(data_type) = &leaf.ordered_type else {
            return found;
        };
        let least = ends.iter().reduce(|a, b| if b < a { b } else { a });
        let greatest = ends.iter().reduce(|a, b| if b >= a { b } else { a });
        found.least = least.and_then(|least| least.json(data_type, 0));
        found.greatest = greatest.and_then(|greatest| greatest.json(data_type, 999));
        found.is_complete = has_all_ends && (ends.is_empty() || (found.least.is_some() && found.greatest.is_some()));
        found
    }
}

/// A JSON object in the shape of the schema below `depth`. A struct is there even if none of its leaves has a value.
fn object<'a>(
    leaves: &[LeafStatistics<'a>],
    depth: usize,
    value: for<'b> fn(&'b LeafStatistics<'a>) -> Option<&'b String>,
) -> String {
    let mut members = Vec::new();
    for group in leaves.chunk_by(|a, b| a.path[depth] == b.path[depth]) {
        let first = &group[0];
        let json = if first.path.len() > depth + 1 {
            Some(object(group, depth + 1, value))
        } else {
            value(first).cloned()
        };
        if let Some(json) = json {
            members.push(format!("{}:{json}", Value::from(first.path[depth].as_str())));
        }
    }
    format!("{{{}}}", members.join(","))
}

/// The least or the greatest value of a row group, as Parquet has it.
#[derive(Debug, PartialEq, PartialOrd)]
enum Extreme<'a> {
    Integer(i128),
    Float(f64),
    Bytes(&'a [u8]),
}

impl<'a> Extreme<'a> {
    fn both_in(statistics: &'a Statistics) -> Option<[Self; 2]> {
        Some(match statistics {
            Statistics::Boolean(of) => [of.min_opt()?, of.max_opt()?].map(|end| Self::Integer((*end).into())),
            Statistics::Int32(of) => [of.min_opt()?, of.max_opt()?].map(|end| Self::Integer((*end).into())),
            Statistics::Int64(of) => [of.min_opt()?, of.max_opt()?].map(|end| Self::Integer((*end).into())),
            Statistics::Float(of) => [of.min_opt()?, of.max_opt()?].map(|end| Self::Float((*end).into())),
            Statistics::Double(of) => [of.min_opt()?, of.max_opt()?].map(|end| Self::Float(*end)),
            Statistics::ByteArray(of) => [of.min_opt()?, of.max_opt()?].map(|end| Self::Bytes(end.data())),
            Statistics::FixedLenByteArray(of) => [of.min_opt()?, of.max_opt()?].map(|end| Self::big_endian(end.data())),
            Statistics::Int96(_) => return None,
        })
    }

    fn big_endian(bytes: &[u8]) -> Self {
        let sign = -i128::from(bytes.first().is_some_and(|first| *first >= 0x80));
        Self::Integer(bytes.iter().fold(sign, |number, byte| number << 8 | i128::from(*byte)))
    }

    /// Nothing if readers could not parse it. A time gains `rounding` microseconds before it is cut to milliseconds.
    fn json(&self, data_type: &DataType, rounding: i64) -> Option<String> {
        let has_four_digits = |time: &DateTime<Utc>| (1..=9999).contains(&time.year());
        Some(match (self, data_type) {
            (Self::Integer(flag), DataType::Boolean) => (*flag != 0).to_string(),
            (Self::Integer(digits), DataType::Decimal128(precision, scale)) => {
                Decimal128Type::format_decimal(*digits, *precision, *scale)
            }
            (Self::Integer(days), DataType::Date32) => {
                let midnight = DateTime::from_timestamp(i64::try_from(*days).ok()? * 86_400, 0);
                midnight.filter(has_four_digits)?.format("\"%Y-%m-%d\"").to_string()
            }
            (Self::Integer(micros), DataType::Timestamp(_, zone)) => {
                let micros = i64::try_from(*micros).ok()?;
                let time = |micros| DateTime::from_timestamp_micros(micros).filter(has_four_digits);
                let text = match time(micros.saturating_add(rounding)) {
                    Some(rounded) => rounded.format("%Y-%m-%dT%H:%M:%S%.3f"),
                    None => time(micros)?.format("%Y-%m-%dT%H:%M:%S%.6f"),
                };
                format!("\"{text}{}\"", if zone.is_some() { "Z" } else { "" })
            }
            (Self::Integer(number), _) => number.to_string(),
            (Self::Float(number), _) if *number == f64::INFINITY => "\"Infinity\"".into(),
            (Self::Float(number), _) if *number == f64::NEG_INFINITY => "\"-Infinity\"".into(),
            // A float has the digits of the double that it is, so that they hold if the column is widened.
            (Self::Float(number), _) => serde_json::Number::from_f64(*number)?.to_string(),
            (Self::Bytes(text), _) => Value::from(str::from_utf8(text).ok()?).to_string(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types;

    const END_OF_9999: i128 = 253_402_300_799_999_999;

    fn greatest(value: Extreme, type_name: &str) -> Option<String> {
        value.json(&types::parse(type_name).unwrap(), 999)
    }

    #[test]
    fn times_are_rounded_outwards_and_never_past_the_year_9999() {
        let least = Extreme::Integer(-1).json(&types::timestamp(), 0);
        assert_eq!(least.unwrap(), r#""1969-12-31T23:59:59.999Z""#);
        assert_eq!(
            greatest(Extreme::Integer(1), "timestamp_ntz").unwrap(),
            r#""1970-01-01T00:00:00.001""#
        );
        let last = greatest(Extreme::Integer(END_OF_9999), "timestamp");
        assert_eq!(last.unwrap(), r#""9999-12-31T23:59:59.999999Z""#);
        assert_eq!(greatest(Extreme::Integer(END_OF_9999 + 1), "timestamp"), None);
        assert_eq!(greatest(Extreme::Integer(3_000_000), "date"), None);
    }

    #[test]
    fn numbers_keep_every_digit() {
        let wide = Extreme::Integer(-1_234_567_890_123_456_789_012_345);
        assert_eq!(greatest(wide, "decimal(38,5)").unwrap(), "-12345678901234567890.12345");
        assert_eq!(
            greatest(Extreme::Float(0.1_f32.into()), "float").unwrap(),
            "0.10000000149011612"
        );
        assert_eq!(Extreme::big_endian(&[0xff, 0x00]), Extreme::Integer(-256));
    }

    #[test]
    fn a_struct_is_there_even_if_its_leaves_have_no_bounds() {
        let paths = [
            vec!["a".to_string()],
            vec!["s".into(), "x".into()],
            vec!["s".into(), "y".into()],
        ];
        let leaf = |position: usize, least: Option<&str>| LeafStatistics {
            path: &paths[position],
            nulls: None,
            least: least.map(Into::into),
            greatest: None,
            is_complete: true,
        };
        let leaves = [leaf(0, Some("1")), leaf(1, None), leaf(2, Some("2"))];
        assert_eq!(object(&leaves, 0, |leaf| leaf.least.as_ref()), r#"{"a":1,"s":{"y":2}}"#);
        assert_eq!(object(&leaves, 0, |leaf| leaf.greatest.as_ref()), r#"{"s":{}}"#);
    }
}
