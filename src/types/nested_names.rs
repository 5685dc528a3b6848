//! Reads the names of arrays, maps and structs, as messages and `detail` write them.

use arrow::datatypes::{DataType, FieldRef};

use super::delta::{field, list_of, map_of, parse};
use super::names::refuse_repeats;
use crate::error::{Error, Result};

const MOST_LEVELS: usize = 40;

/// Reads a plain type, or one such as `array<long>`, `map<string,date>` or `struct<id:long,tags:array<string>>`.
pub(crate) fn parse_nested(name: &str) -> Result<DataType> {
    parse_at(name, 0)
}

fn parse_at(name: &str, level: usize) -> Result<DataType> {
    let Some((kind, rest)) = name.trim().split_once('<') else {
        return parse(name);
    };
    let malformed = || {
        Error::usage(format!("`{name}` is not a type"))
            .with_hint("write array<long>, map<string,long> or struct<id:long,day:date>")
    };
    let inner = rest
        .strip_suffix('>')
        .filter(|_| level < MOST_LEVELS)
        .ok_or_else(malformed)?;
    let within = |part: &str| parse_at(part, level + 1);
    let member = |part: &&str| -> Result<FieldRef> {
        let (own, data_type) = part
            .split_once(':')
            .filter(|(own, _)| !own.trim().is_empty())
            .ok_or_else(malformed)?;
        Ok(field(own.trim(), within(data_type)?))
    };
    match (kind.trim().to_lowercase().as_str(), &outer_parts(inner)[..]) {
        ("array", [element]) => Ok(list_of(within(element)?)),
        ("map", [key, value]) => Ok(map_of(within(key)?, within(value)?)),
        ("struct", parts) => {
            let fields = parts.iter().map(member).collect::<Result<Vec<_>>>()?;
            refuse_repeats(fields.iter().map(|field| field.name().as_str()))?;
            Ok(DataType::Struct(fields.into()))
        }
        _ => Err(malformed()),
    }
}

/// Splits at the commas that are outside brackets.
fn outer_parts(text: &str) -> Vec<&str> {
    let mut depth = 0_usize;
    let is_between = |letter: char| {
        match letter {
            '<' | '(' => depth += 1,
            '>' | ')' => depth = depth.saturating_sub(1),
            _ => {}
        }
        letter == ',' && depth == 0
    };
    text.split(is_between).collect()
}
