//! Connecting to PostgreSQL as libpq would, and its types.

mod certificate;
mod connection;
mod passfile;
mod settings;
mod tls;

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, TimeUnit};
use tokio_postgres::types::{Kind, Type};

pub(crate) use self::connection::connect;
pub(crate) use super::server::{quoted, table_name, within};
use crate::error::{Error, ErrorKind};

/// Makes the server end a statement whose client was killed. It is refused before PostgreSQL 14, and on Windows.
pub(crate) const WATCH_CLIENT: &str = "SET LOCAL client_connection_check_interval = 1000";

pub(crate) fn is_postgres(reference: &str) -> bool {
    reference.starts_with("postgres://") || reference.starts_with("postgresql://")
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        match error.as_db_error() {
            Some(refusal) => Self::storage(format!(
                "PostgreSQL says: {}{}",
                refusal.message(),
                refusal.where_().map(|place| format!(" ({place})")).unwrap_or_default()
            )),
            None => Self::wrap(ErrorKind::Storage, error),
        }
    }
}

/// The type that holds every value of a PostgreSQL type. What Delta has no exact type for is text, and so is a
/// `numeric` that has no precision, or more than 38 digits.
pub(crate) fn arrow_type(of: &Type, modifier: i32) -> DataType {
    match (of.name(), of.kind()) {
        (_, Kind::Array(element)) => {
            DataType::List(Arc::new(Field::new("element", arrow_type(element, modifier), true)))
        }
        (_, Kind::Domain(base)) => arrow_type(base, -1),
        ("bool", _) => DataType::Boolean,
        ("int2", _) => DataType::Int16,
        ("int4", _) => DataType::Int32,
        ("int8", _) => DataType::Int64,
        ("float4", _) => DataType::Float32,
        ("float8", _) => DataType::Float64,
        ("date", _) => DataType::Date32,
        ("timestamp", _) => DataType::Timestamp(TimeUnit::Microsecond, None),
        ("timestamptz", _) => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        ("bytea", _) => DataType::Binary,
        ("numeric", _) => match ((modifier - 4) >> 16, (modifier - 4) & 0x7FF) {
            (precision @ 1..=38, scale) if scale <= precision => DataType::Decimal128(precision as u8, scale as i8),
            _ => DataType::Utf8,
        },
        _ => DataType::Utf8,
    }
}
