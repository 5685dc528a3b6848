//! The way out of a load that fails because a value is right and its column is too narrow.

use std::sync::LazyLock;

use arrow::datatypes::DataType;
use regex::Regex;

use crate::error::{Error, ErrorKind};
use crate::table::Table;
use crate::text::number::Number;
use crate::types;
use crate::types::names::find;

/// The reason that every reader gives for such a row. It is also stored as text, and sent as text by a cluster.
static MISFIT: LazyLock<Result<Regex, regex::Error>> =
    LazyLock::new(|| Regex::new(r"column `([^`]+)`: `([^`]+)`(?: \([^)]*\))? does not fit (?:the type )?(\S+)"));

/// The error, with the `cast` that would make room for its value if there is one.
pub(super) fn suggest_cast(error: Error, table: Option<&Table>) -> Error {
    let command = table.and_then(|table| cast_command(&error.to_string(), table));
    match (command, error.hint()) {
        (Some(command), Some(others)) if error.kind() == ErrorKind::Data => {
            let hint = format!("if the value is right, widen the column with `{command}`; or {others}");
            error.with_hint(hint)
        }
        _ => error,
    }
}

fn cast_command(message: &str, table: &Table) -> Option<String> {
    let (_, [column, value, wanted]) = MISFIT.as_ref().ok()?.captures(message)?.extract();
    let frame = table.frame().ok()?;
    let narrow = find(frame.schema().as_arrow(), column)?.data_type();
    // Otherwise the type is one that the job asks for.
    if types::name(narrow) != wanted {
        return None;
    }
    let wider = types::name(&wider_type(narrow, value.trim_matches('"'))?);
    Some(format!(
        "limno apply {} cast --types '{column}={wider}'",
        table.location
    ))
}

fn wider_type(narrow: &DataType, value: &str) -> Option<DataType> {
    if *narrow == DataType::Date32 {
        return value.contains(':').then_some(types::TIMESTAMP_NTZ);
    }
    let number = Number::parse(value.as_bytes()).filter(|_| narrow.is_numeric())?;
    let decimal = |scale: i32| number.scaled(scale).map(|_| DataType::Decimal128(38, scale as i8));
    let wider = match narrow {
        _ if number.is_identifier() => Some(DataType::Utf8),
        DataType::Decimal128(_, scale) => decimal(number.scale().clamp((*scale).into(), 38)),
        _ if narrow.is_integer() && number.long().is_some() => Some(DataType::Int64),
        _ if number.double().is_some() => Some(DataType::Float64),
        _ => decimal(number.scale().clamp(0, 38)),
    };
    wider.filter(|wider| wider != narrow)
}
