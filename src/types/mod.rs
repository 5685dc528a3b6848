//! Delta's types and column names, exact conversion between types, and values as text.

pub(crate) mod convert;
mod delta;
pub(crate) mod hash;
pub(crate) mod names;
mod nested_names;
pub(crate) mod nulls;
pub(crate) mod render;

pub(crate) use self::delta::{
    TIMESTAMP_NTZ, common, field, list_of, map_of, map_parts, merge, name, parse, schema, storable, storable_from_file,
    storable_schema, timestamp,
};
pub(crate) use self::nested_names::parse_nested;
