//! The names that suites give to types: those of pandas and Python, of Spark, and of SQL databases.

use arrow::datatypes::DataType;

use crate::error::{Error, Result};

/// The types of which a column must have one.
pub(super) struct TypeNames(Vec<String>);

impl TypeNames {
    /// A list may hold names for several engines, so it is enough that one is known.
    pub fn new(names: Vec<String>) -> Result<Self> {
        if names.iter().any(|name| is_named(&DataType::Null, name).is_some()) {
            return Ok(Self(names));
        }
        Err(Error::usage(format!("limno knows no type `{}`", names.join("` or `")))
            .with_hint("name it as pandas, Spark or SQL does: int64, LongType, BIGINT"))
    }

    pub fn include(&self, data_type: &DataType) -> bool {
        self.0.iter().any(|name| is_named(data_type, name) == Some(true))
    }
}

/// Whether pandas keeps values of this type as Python's objects. Great Expectations then judges the type of each.
pub(super) fn is_object(data_type: &DataType) -> bool {
    !(data_type.is_integer()
        || data_type.is_floating()
        || matches!(data_type, DataType::Boolean | DataType::Timestamp(..)))
}

/// Gives nothing for a name that it does not know.
fn is_named(data_type: &DataType, name: &str) -> Option<bool> {
    use DataType::*;
    let name = name.split(['(', '[']).next().unwrap_or(name).trim();
    Some(match name {
        "int8" | "Int8" | "Int8Dtype" | "ByteType" => *data_type == Int8,
        "int16" | "Int16" | "Int16Dtype" | "ShortType" => *data_type == Int16,
        "int32" | "Int32" | "Int32Dtype" | "IntegerType" => *data_type == Int32,
        "int" | "int_" | "long" | "int64" | "Int64" | "Int64Dtype" | "LongType" => *data_type == Int64,
        "float32" | "Float32" | "Float32Dtype" | "FloatType" => *data_type == Float32,
        "float" | "float_" | "double" | "float64" | "Float64" | "Float64Dtype" | "DoubleType" => *data_type == Float64,
        "object" | "object_" | "O" => is_object(data_type),
        "uint8" | "uint16" | "uint32" | "uint64" | "float16" | "complex" | "category" | "timedelta64" => false,
        _ => return is_of_family(data_type, &name.to_lowercase()),
    })
}

/// Databases differ in the widths of their types, so these names stand for any width.
fn is_of_family(data_type: &DataType, name: &str) -> Option<bool> {
    use DataType::*;
    Some(match name.trim_end_matches("dtype").trim_end_matches("type") {
        "int" | "integer" | "bigint" | "smallint" | "tinyint" | "byteint" | "int64" => data_type.is_integer(),
        "float" | "float64" | "real" | "double" | "double precision" | "double_precision" => data_type.is_floating(),
        "decimal" | "numeric" | "number" => data_type.is_decimal(),
        "str" | "str_" | "string" | "text" | "char" | "varchar" | "nchar" | "nvarchar" => *data_type == Utf8,
        "bool" | "bool_" | "boolean" => *data_type == Boolean,
        "date" => *data_type == Date32,
        "datetime" | "datetime64" | "timestamp" | "timestampntz" | "timestamp_ntz" | "timestamp_tz" | "timestamptz" => {
            matches!(data_type, Timestamp(..))
        }
        "bytes" | "binary" | "varbinary" | "blob" | "bytea" => *data_type == Binary,
        "list" | "array" => matches!(data_type, List(_)),
        "dict" | "struct" => matches!(data_type, Struct(_)),
        "map" => matches!(data_type, Map(..)),
        _ => return None,
    })
}
