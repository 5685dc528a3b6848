//! Reads the JSON of a suite, as versions 0.18 and 1.x write it.

use serde_json::Value;

use crate::error::{At, Error, Result};
use crate::options::{Keys, refuse_unknown};
use crate::quality::rule::Rule;
use crate::table::OnFail;

const ENTRY_KEYS: [&str; 12] = [
    "type",
    "expectation_type",
    "kwargs",
    "severity",
    "description",
    "id",
    "ge_cloud_id",
    "meta",
    "notes",
    "expectation_context",
    "rendered_content",
    "success_on_last_run",
];

/// A rule for each expectation, in order.
pub(in crate::quality) fn read_suite(text: &str) -> Result<Vec<Rule>> {
    let suite: Value = serde_json::from_str(text)
        .map_err(|error| Error::usage(error.to_string()).with_hint("a suite must be valid JSON"))?;
    let entries = suite["expectations"].as_array().filter(|entries| !entries.is_empty());
    let entries = entries.ok_or_else(|| {
        Error::usage("it has no `expectations`").with_hint("a rules file in JSON is a Great Expectations suite")
    })?;
    let parameters = ["suite_parameters", "evaluation_parameters"].map(|key| &suite[key]);
    let mut rules = Vec::new();
    let mut mistakes = Vec::new();
    for (index, entry) in entries.iter().enumerate() {
        match read_entry(entry, &parameters).at(format_args!("expectation {}", index + 1)) {
            Ok(rule) => rules.push(rule),
            Err(error) => mistakes.push(error),
        }
    }
    match mistakes.as_slice() {
        [] => Ok(rules),
        [only] => Err(only.clone()),
        [first, ..] => {
            let lines: String = mistakes.iter().take(20).map(|error| format!("\n  {error}")).collect();
            let error = Error::usage(format!("{} expectations cannot be used{lines}", mistakes.len()));
            Err(error.with_hint(first.hint().unwrap_or("correct or remove them")))
        }
    }
}

fn read_entry(entry: &Value, parameters: &[&Value]) -> Result<Rule> {
    let name = entry["type"].as_str().or(entry["expectation_type"].as_str());
    let (Some(keys), Some(name)) = (entry.as_object(), name) else {
        return Err(Error::usage("it has neither `type` nor `expectation_type`"));
    };
    refuse_unknown(keys, &ENTRY_KEYS.map(String::from))?;
    let mut kwargs = Keys::new();
    for (key, value) in entry["kwargs"].as_object().into_iter().flatten() {
        let value = with_parameter(value, parameters).at(format_args!("{name}: `{key}`"))?;
        if !value.is_null() {
            kwargs.insert(key.clone(), value.clone());
        } else if key == "exact_match" {
            // Here alone, a null does not mean the default.
            kwargs.insert(key.clone(), false.into());
        }
    }
    let severity = kwargs
        .shift_remove("severity")
        .unwrap_or_else(|| entry["severity"].clone());
    let mut rule = Rule::new().expectation(name).kwargs(kwargs);
    rule.on_fail = on_fail(&severity).at(name)?;
    rule.kind()?;
    Ok(rule)
}

/// The value, or the one that the suite gives for the parameter which it names.
fn with_parameter<'a>(value: &'a Value, parameters: &[&'a Value]) -> Result<&'a Value> {
    let Some(name) = value["$PARAMETER"].as_str() else {
        return Ok(value);
    };
    let given = parameters.iter().copied().find_map(|known| known.get(name));
    given.ok_or_else(|| {
        Error::usage(format!("the suite has no value for the $PARAMETER `{name}`"))
            .with_hint("write the value in its place, or among the suite's `suite_parameters`")
    })
}

fn on_fail(severity: &Value) -> Result<Option<OnFail>> {
    match severity.as_str().map(str::to_lowercase).as_deref() {
        _ if severity.is_null() => Ok(None),
        Some("critical") => Ok(None),
        Some("warning" | "info") => Ok(Some(OnFail::Warn)),
        _ => Err(Error::usage(format!("`severity` cannot be {severity}")).with_hint("use critical, warning or info")),
    }
}
