//! Functions of JSON text.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;

use super::function::{RowArguments, SparkFunction, ok, strict};
use crate::error::Result;
use crate::exec::functions::decimals::MOST_DIGITS;
use crate::sql::spark::values::format_options::FormatOptions;
use crate::sql::spark::values::json::{JsonConversion, to_json};
use crate::sql::spark::values::json_syntax::{JsonLeniency, JsonValue, is_whole};
use crate::sql::spark::values::scalar::Scalar;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("get_json_object(string, string) string", |row| {
        let found = parse(row)
            .zip(parse_path(row.text(1)))
            .and_then(|(json, path)| follow(&json, &path, false));
        ok(found.as_ref().map(JsonValue::unquoted))
    }),
    strict("#json_field(string, string) string", |row| {
        let json = parse(row).unwrap_or_default();
        ok(json
            .values_of(row.text(1))
            .rfind(|value| **value != JsonValue::Null)
            .map(JsonValue::unquoted))
    }),
    strict("json_array_length(string) int", |row| {
        ok(parse(row).and_then(|json| Some(json.items()?.len())))
    }),
    strict("json_object_keys(string) array<string>", |row| {
        ok(parse(row).and_then(|json| Some(json.fields()?.iter().map(|(key, _)| key.as_str()).collect::<Scalar>())))
    }),
    strict("#from_json(string, map<string,string>?) any", read_as_result),
    strict("to_json(any, map<string,string>?) string", |row| {
        let options = FormatOptions::new(row.list(1), "ignoreNullFields pretty sortKeys")?;
        ok(to_json(row.get(0), &row.types[0], options)?.write(options.flag("pretty", false)?.then_some(0)))
    }),
    strict("schema_of_json(string, map<string,string>?) string", |row| {
        let (json, _) = parse_with_options(row)?;
        ok(schema_of(&[&json.unwrap_or_default()]).unwrap_or_else(|| "STRUCT<>".into()))
    }),
];

fn parse(row: &RowArguments) -> Option<JsonValue> {
    let allowed = JsonLeniency {
        single_quotes: true,
        control_characters: true,
        ..JsonLeniency::default()
    };
    JsonValue::parse(row.text(0), allowed)
}

fn parse_with_options<'a>(row: &RowArguments<'a>) -> Result<(Option<JsonValue>, FormatOptions<'a>)> {
    let own = "allowSingleQuotes allowUnquotedControlChars allowNonNumericNumbers allowNumericLeadingZeros \
        allowUnquotedFieldNames multiLine";
    let options = FormatOptions::new(row.list(1), own)?;
    let allowed = JsonLeniency {
        single_quotes: options.flag("allowSingleQuotes", true)?,
        control_characters: options.flag("allowUnquotedControlChars", false)?,
        non_finite_numbers: options.flag("allowNonNumericNumbers", true)?,
        leading_zeros: options.flag("allowNumericLeadingZeros", false)?,
        unquoted_names: options.flag("allowUnquotedFieldNames", false)?,
    };
    Ok((JsonValue::parse(row.text(0), allowed), options))
}

enum PathStep<'a> {
    Field(&'a str),
    Index(usize),
    EveryIndex,
}

/// Reads `$.a['b c'][0][*]`.
fn parse_path(path: &str) -> Option<Vec<PathStep<'_>>> {
    let mut steps = Vec::new();
    let mut rest = path.strip_prefix('$')?;
    while !rest.is_empty() {
        if let Some(after) = rest.strip_prefix('.') {
            let (name, after) = after.split_at(after.find(['.', '[']).unwrap_or(after.len()));
            steps.push(PathStep::Field(name));
            rest = after;
        } else if let Some(after) = rest.strip_prefix("['") {
            let (name, after) = after.split_once("']")?;
            steps.push(PathStep::Field(name));
            rest = after;
        } else {
            let (index, after) = rest.strip_prefix('[')?.split_once(']')?;
            steps.push(if index == "*" {
                PathStep::EveryIndex
            } else {
                PathStep::Index(index.parse().ok()?)
            });
            rest = after;
        }
    }
    Some(steps)
}

/// The outermost `[*]` gives a lone match without an array around it, though still in quotes if it is a string.
fn follow(json: &JsonValue, path: &[PathStep], in_array: bool) -> Option<JsonValue> {
    match path {
        [] => Some(json.clone()),
        [PathStep::Field(name), rest @ ..] => {
            let mut values = json.values_of(name).filter(|value| **value != JsonValue::Null);
            values.find_map(|value| follow(value, rest, in_array))
        }
        [PathStep::Index(index), rest @ ..] => follow(
            json.items()?.get(*index)?,
            rest,
            in_array || matches!(rest, [PathStep::EveryIndex, ..]),
        ),
        [PathStep::EveryIndex, PathStep::EveryIndex, rest @ ..] => {
            let items = json.items()?.iter().filter_map(|item| follow(item, rest, true));
            let flatten = |item| {
                if let JsonValue::Array(inner) = item {
                    inner
                } else {
                    vec![item]
                }
            };
            Some(JsonValue::Array(items.flat_map(flatten).collect()))
        }
        [PathStep::EveryIndex, rest @ ..] => {
            let found: Vec<JsonValue> = json
                .items()?
                .iter()
                .filter_map(|item| follow(item, rest, true))
                .collect();
            match found.as_slice() {
                [] => None,
                [only] if !in_array => Some(JsonValue::Text(only.compact())),
                _ => Some(JsonValue::Array(found)),
            }
        }
    }
}

/// Text that is not an object gives a struct of nulls, and one object is an array of one struct.
fn read_as_result(row: &RowArguments) -> Result<Scalar> {
    let (json, options) = parse_with_options(row)?;
    let mut conversion = JsonConversion {
        options,
        is_malformed: false,
    };
    let value = match (json, row.result) {
        _ if row.text(0).trim().is_empty() => return Ok(Scalar::Null),
        (Some(json @ JsonValue::Object(_)), DataType::List(element))
            if matches!(element.data_type(), DataType::Struct(_)) =>
        {
            conversion.read(&JsonValue::Array(vec![json]), row.result)?
        }
        (json, _) => conversion.read(&json.unwrap_or_default(), row.result)?,
    };
    match (value, row.result) {
        (Scalar::Null, DataType::Struct(fields)) => {
            options.malformed(row.text(0), vec![Scalar::Null; fields.len()].into(), row.result)
        }
        (value, _) if conversion.is_malformed || value.is_null() => options.malformed(row.text(0), value, row.result),
        (value, _) => Ok(value),
    }
}

/// The one type of these values. An object without fields has none.
fn schema_of(values: &[&JsonValue]) -> Option<String> {
    let values: Vec<&JsonValue> = values
        .iter()
        .copied()
        .filter(|value| **value != JsonValue::Null)
        .collect();
    let all = |test: fn(&JsonValue) -> bool| !values.is_empty() && values.iter().all(|value| test(value));
    Some(if all(|value| value.fields().is_some()) {
        let mut fields: BTreeMap<&str, Vec<&JsonValue>> = BTreeMap::new();
        for (name, value) in values.iter().filter_map(|value| value.fields()).flatten() {
            fields.entry(name).or_default().push(value);
        }
        let described = fields
            .iter()
            .filter_map(|(name, values)| Some(format!("{}: {}", quoted_name(name), schema_of(values)?)));
        let described = described.reduce(|all, next| format!("{all}, {next}"))?;
        format!("STRUCT<{described}>")
    } else if all(|value| value.items().is_some()) {
        let items: Vec<&JsonValue> = values.iter().filter_map(|value| value.items()).flatten().collect();
        format!("ARRAY<{}>", schema_of(&items)?)
    } else if all(|value| matches!(value, JsonValue::Number(_))) {
        number_type(&values.iter().map(|value| value.write(None)).collect::<Vec<_>>())
    } else if all(|value| matches!(value, JsonValue::Bool(_))) {
        "BOOLEAN".into()
    } else {
        "STRING".into()
    })
}

fn number_type(numbers: &[String]) -> String {
    let is_long = |number: &String| number.parse::<i64>().is_ok();
    let digits = |number: &String| {
        if is_long(number) {
            20
        } else {
            number.trim_start_matches('-').len()
        }
    };
    match numbers.iter().map(digits).max() {
        _ if numbers.iter().all(is_long) => "BIGINT".into(),
        Some(most) if most <= MOST_DIGITS as usize && numbers.iter().all(|number| is_whole(number)) => {
            format!("DECIMAL({most},0)")
        }
        _ => "DOUBLE".into(),
    }
}

fn quoted_name(name: &str) -> String {
    let is_plain = name.starts_with(|first: char| !first.is_ascii_digit())
        && name
            .chars()
            .all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
    if is_plain {
        name.into()
    } else {
        format!("`{}`", name.replace('`', "``"))
    }
}
