//! The types that a table can hold, and their Delta names.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef, TimeUnit};

use super::names::same_name;
use crate::error::{At, Error, Result};

pub(crate) const TIMESTAMP_NTZ: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

pub(crate) fn timestamp() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

pub(crate) fn field(name: impl Into<String>, data_type: DataType) -> FieldRef {
    Arc::new(Field::new(name, data_type, true))
}

pub(crate) fn schema<N: Into<String>>(columns: impl IntoIterator<Item = (N, DataType)>) -> SchemaRef {
    Arc::new(Schema::new(
        columns
            .into_iter()
            .map(|(name, data_type)| field(name, data_type))
            .collect::<Fields>(),
    ))
}

pub(crate) fn list_of(element: DataType) -> DataType {
    DataType::List(field("element", element))
}

pub(crate) fn map_of(key: DataType, value: DataType) -> DataType {
    let entry = DataType::Struct(vec![Arc::new(Field::new("key", key, false)), field("value", value)].into());
    DataType::Map(Arc::new(Field::new("key_value", entry, false)), false)
}

/// The key and value types of a map's entries.
pub(crate) fn map_parts(entries: &FieldRef) -> Result<(&DataType, &DataType)> {
    match entries.data_type() {
        DataType::Struct(parts) if parts.len() == 2 => Ok((parts[0].data_type(), parts[1].data_type())),
        other => Err(Error::data(format!("a map cannot have entries of {other}"))),
    }
}

/// Reads a type by its Delta name, or by the usual SQL one.
pub(crate) fn parse(name: &str) -> Result<DataType> {
    let lower = name.trim().to_lowercase();
    if let Some(size) = lower.strip_prefix("decimal").or_else(|| lower.strip_prefix("numeric")) {
        let size = size.trim().trim_start_matches('(').trim_end_matches(')');
        let (precision, scale) = size.split_once(',').unwrap_or((size, "0"));
        return match (precision.trim().parse::<u8>(), scale.trim().parse::<u8>()) {
            (Ok(precision @ 1..=38), Ok(scale)) if scale <= precision => {
                Ok(DataType::Decimal128(precision, scale as i8))
            }
            _ => Err(Error::usage(format!("`{name}` is not a type"))
                .with_hint("write decimal(10,2): up to 38 digits, then how many of them follow the point")),
        };
    }
    Ok(match lower.as_str() {
        "boolean" | "bool" => DataType::Boolean,
        "byte" | "tinyint" => DataType::Int8,
        "short" | "smallint" => DataType::Int16,
        "integer" | "int" => DataType::Int32,
        "long" | "bigint" => DataType::Int64,
        "float" => DataType::Float32,
        "double" => DataType::Float64,
        "date" => DataType::Date32,
        "timestamp" => timestamp(),
        "timestamp_ntz" => TIMESTAMP_NTZ,
        "string" | "text" | "varchar" => DataType::Utf8,
        "binary" => DataType::Binary,
        _ => {
            let known = [
                "boolean",
                "byte",
                "short",
                "integer",
                "long",
                "float",
                "double",
                "decimal(p,s)",
                "date",
                "timestamp",
                "timestamp_ntz",
                "string",
                "binary",
            ];
            return Err(Error::unknown("type", name, known));
        }
    })
}

/// A type's Delta name.
pub(crate) fn name(data_type: &DataType) -> String {
    match &storable(data_type).unwrap_or_else(|_| data_type.clone()) {
        DataType::Boolean => "boolean".into(),
        DataType::Int8 => "byte".into(),
        DataType::Int16 => "short".into(),
        DataType::Int32 => "integer".into(),
        DataType::Int64 => "long".into(),
        DataType::Float32 => "float".into(),
        DataType::Float64 => "double".into(),
        DataType::Decimal128(precision, scale) => format!("decimal({precision},{scale})"),
        DataType::Date32 => "date".into(),
        DataType::Timestamp(_, Some(_)) => "timestamp".into(),
        DataType::Timestamp(_, None) => "timestamp_ntz".into(),
        DataType::Utf8 => "string".into(),
        DataType::Binary => "binary".into(),
        DataType::List(element) => format!("array<{}>", name(element.data_type())),
        DataType::Map(entries, _) => map_parts(entries).map_or_else(
            |_| "map".into(),
            |(key, value)| format!("map<{},{}>", name(key), name(value)),
        ),
        DataType::Struct(fields) => {
            let fields: Vec<String> = fields
                .iter()
                .map(|field| format!("{}:{}", field.name(), name(field.data_type())))
                .collect();
            format!("struct<{}>", fields.join(","))
        }
        other => other.to_string(),
    }
}

/// The type in which a table keeps a computed value. Row numbers and counts are unsigned in DataFusion, and become longs.
pub(crate) fn storable(data_type: &DataType) -> Result<DataType> {
    storable_with(data_type, &DataType::Int64)
}

/// The schema in which a table keeps the columns of a file, where an unsigned long may use all its bits.
pub(crate) fn storable_from_file(schema: &Schema) -> Result<SchemaRef> {
    Ok(Arc::new(Schema::new(storable_fields(
        schema.fields(),
        &DataType::Decimal128(20, 0),
    )?)))
}

pub(crate) fn storable_schema(schema: &Schema) -> Result<SchemaRef> {
    Ok(Arc::new(Schema::new(storable_fields(
        schema.fields(),
        &DataType::Int64,
    )?)))
}

fn storable_fields(fields: &Fields, unsigned_long: &DataType) -> Result<Fields> {
    let stored = |old: &FieldRef| {
        Ok(field(
            old.name(),
            storable_with(old.data_type(), unsigned_long).at(format_args!("column `{}`", old.name()))?,
        ))
    };
    fields.iter().map(stored).collect()
}

fn storable_with(data_type: &DataType, unsigned_long: &DataType) -> Result<DataType> {
    use DataType::*;
    let inner = |data_type| storable_with(data_type, unsigned_long);
    Ok(match data_type {
        Boolean | Int8 | Int16 | Int32 | Int64 | Float32 | Float64 | Date32 => data_type.clone(),
        UInt8 => Int16,
        UInt16 => Int32,
        UInt32 => Int64,
        UInt64 => unsigned_long.clone(),
        Float16 => Float32,
        Date64 => Date32,
        Timestamp(_, Some(_)) => timestamp(),
        Timestamp(_, None) => TIMESTAMP_NTZ,
        Null | Utf8 | LargeUtf8 | Utf8View | Time32(_) | Time64(_) | Duration(_) | Interval(_) => Utf8,
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Binary,
        Decimal32(precision, scale)
        | Decimal64(precision, scale)
        | Decimal128(precision, scale)
        | Decimal256(precision, scale) => {
            let digits = (i16::from(*precision) - i16::from(*scale).min(0)).max(i16::from(*scale));
            Decimal128(digits.min(38) as u8, (*scale).clamp(0, 38))
        }
        Dictionary(_, values) => inner(values)?,
        RunEndEncoded(_, values) => inner(values.data_type())?,
        List(element) | LargeList(element) | FixedSizeList(element, _) | ListView(element) | LargeListView(element) => {
            list_of(inner(element.data_type())?)
        }
        Map(entries, _) => map_parts(entries).and_then(|(key, value)| Ok(map_of(inner(key)?, inner(value)?)))?,
        Struct(fields) if !fields.is_empty() => Struct(storable_fields(fields, unsigned_long)?),
        Struct(_) | Union(..) => {
            return Err(Error::unsupported(format!(
                "a Delta table cannot hold the type {data_type}"
            )));
        }
    })
}

/// The type that two storable types can share, if they are of one family. Values may still not fit it.
pub(crate) fn common(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    let digits = |data_type: &DataType| match data_type {
        Decimal128(precision, scale) => Some((*precision as i8 - scale, *scale)),
        integer if integer.is_integer() => Some(([3, 5, 10, 19][integer.primitive_width()?.ilog2() as usize], 0)),
        _ => None,
    };
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        _ if a.is_integer() && b.is_integer() => if digits(a) > digits(b) { a } else { b }.clone(),
        _ if a.is_numeric() && b.is_numeric() => match digits(a).zip(digits(b)) {
            Some((a, b)) => Decimal128((a.0.max(b.0) + a.1.max(b.1)).min(38) as u8, a.1.max(b.1)),
            None => Float64,
        },
        (Date32, Timestamp(_, None)) | (Timestamp(_, None), Date32) => TIMESTAMP_NTZ,
        (List(a), List(b)) => list_of(common(a.data_type(), b.data_type())?),
        (Map(a, _), Map(b, _)) => {
            let (a, b) = (map_parts(a).ok()?, map_parts(b).ok()?);
            map_of(common(a.0, b.0)?, common(a.1, b.1)?)
        }
        (Struct(a), Struct(b)) => Struct(merge(a, b, common).ok()?),
        _ => return None,
    })
}

/// The columns of `a`, then those that only `b` has. `shared` gives the type of a column that both have.
pub(crate) fn merge(a: &Fields, b: &Fields, shared: fn(&DataType, &DataType) -> Option<DataType>) -> Result<Fields> {
    let mut merged = a.to_vec();
    for new in b {
        match merged.iter_mut().find(|old| same_name(old.name(), new.name())) {
            None => merged.push(new.clone()),
            Some(old) => {
                let clash = || {
                    Error::data(format!(
                        "column `{}` is {} on one side and {} on the other",
                        old.name(),
                        name(old.data_type()),
                        name(new.data_type())
                    ))
                };
                *old = field(old.name(), shared(old.data_type(), new.data_type()).ok_or_else(clash)?);
            }
        }
    }
    Ok(merged.into())
}
