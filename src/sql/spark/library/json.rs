//! Functions of JSON text.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use serde_json::Value;

use super::function::{RowArguments, SparkFunction, ok, strict};
use crate::error::Result;
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::values::json::{compact, from_json, json_text, parse_json, to_json};
use crate::sql::spark::values::scalar::Scalar;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("get_json_object(string, string) string", |row| {
        let found = parse_json(row.text(0))
            .zip(parse_path(row.text(1)))
            .and_then(|(json, path)| follow(&json, &path, false));
        ok(found.as_ref().and_then(json_text))
    }),
    strict("#json_field(string, string) string", |row| {
        ok(parse_json(row.text(0)).and_then(|json| json_text(json.get(row.text(1))?)))
    }),
    strict("json_array_length(string) int", |row| {
        ok(parse_json(row.text(0)).and_then(|json| Some(json.as_array()?.len())))
    }),
    strict("json_object_keys(string) array<string>", |row| {
        ok(parse_json(row.text(0)).and_then(|json| Some(json.as_object()?.keys().cloned().collect::<Scalar>())))
    }),
    strict("#from_json(string) any", read_as_result),
    strict("to_json(any) string", |row| ok(to_json(row.get(0), &row.types[0])?)),
    strict("schema_of_json(string) string", |row| {
        ok(schema_of(&[&parse_json(row.text(0)).unwrap_or_default()])?)
    }),
];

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
fn follow(json: &Value, path: &[PathStep], in_array: bool) -> Option<Value> {
    match path {
        [] => Some(json.clone()),
        [PathStep::Field(name), rest @ ..] => follow(json.get(name).filter(|value| !value.is_null())?, rest, in_array),
        [PathStep::Index(index), rest @ ..] => follow(
            json.get(index)?,
            rest,
            in_array || matches!(rest, [PathStep::EveryIndex, ..]),
        ),
        [PathStep::EveryIndex, PathStep::EveryIndex, rest @ ..] => {
            let items = json.as_array()?.iter().filter_map(|item| follow(item, rest, true));
            let flatten = |item| {
                if let Value::Array(inner) = item {
                    inner
                } else {
                    vec![item]
                }
            };
            Some(items.flat_map(flatten).collect())
        }
        [PathStep::EveryIndex, rest @ ..] => {
            let found: Vec<Value> = json
                .as_array()?
                .iter()
                .filter_map(|item| follow(item, rest, true))
                .collect();
            match found.as_slice() {
                [] => None,
                [only] if !in_array => Some(compact(only).into()),
                _ => Some(found.into()),
            }
        }
    }
}

/// Text that is not an object gives a struct of nulls, and one object is an array of one struct.
fn read_as_result(row: &RowArguments) -> Result<Scalar> {
    match (parse_json(row.text(0)), row.result) {
        _ if row.text(0).trim().is_empty() => Ok(Scalar::Null),
        (Some(json @ Value::Object(_)), DataType::List(element))
            if matches!(element.data_type(), DataType::Struct(_)) =>
        {
            from_json(&Value::Array(vec![json]), row.result)
        }
        (Some(json @ Value::Object(_)), _) => from_json(&json, row.result),
        (_, DataType::Struct(fields)) => ok(vec![Scalar::Null; fields.len()]),
        (json, _) => from_json(&json.unwrap_or_default(), row.result),
    }
}

/// The one type of these values.
fn schema_of(values: &[&Value]) -> Result<String> {
    let values: Vec<&Value> = values.iter().copied().filter(|value| !value.is_null()).collect();
    let all = |test: fn(&Value) -> bool| !values.is_empty() && values.iter().all(|value| test(value));
    Ok(if all(Value::is_object) {
        let mut fields: BTreeMap<&str, Vec<&Value>> = BTreeMap::new();
        for (name, value) in values.iter().filter_map(|value| value.as_object()).flatten() {
            fields.entry(name).or_default().push(value);
        }
        let mut described = Vec::new();
        for (name, values) in fields {
            if !name
                .chars()
                .all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
            {
                return Err(unsupported(format_args!("schema_of_json() with the field `{name}`")));
            }
            described.push(format!("{name}: {}", schema_of(&values)?));
        }
        format!("STRUCT<{}>", described.join(", "))
    } else if all(Value::is_array) {
        let items: Vec<&Value> = values.iter().filter_map(|value| value.as_array()).flatten().collect();
        format!("ARRAY<{}>", schema_of(&items)?)
    } else {
        let kinds = [
            (all(Value::is_i64), "BIGINT"),
            (all(Value::is_number), "DOUBLE"),
            (all(Value::is_boolean), "BOOLEAN"),
        ];
        kinds
            .into_iter()
            .find(|(fits, _)| *fits)
            .map_or("STRING", |(_, name)| name)
            .into()
    })
}
