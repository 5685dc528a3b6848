//! What a job is told to do, as hashes that a later run can compare with its own.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::Regex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::job::{Job, Mode, Origin, redact_within};
use crate::exec::functions::SqlFunction;
use crate::options::{Keys, Options};
use crate::quality::Rule;
use crate::storage::redact;

type SqlFunctions = BTreeMap<String, SqlFunction>;

/// How a job's table follows its inputs from run to run.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum JobKind {
    /// All the rows are made again.
    #[default]
    Overwrite,
    /// The rows that match a condition are made again.
    PartialOverwrite,
    /// What is new in its sources is appended or merged.
    Incremental,
    /// The whole result of a query or a calendar is appended or merged.
    AddsResult,
    /// Its steps change the rows that are there.
    InPlace,
}

impl JobKind {
    pub fn of(job: &Job) -> Self {
        match (&job.origin, job.mode()) {
            (Origin::InPlace, _) => Self::InPlace,
            _ if job.replaces_all_rows() => Self::Overwrite,
            (_, Mode::Overwrite) => Self::PartialOverwrite,
            (Origin::Sources(_), _) => Self::Incremental,
            _ => Self::AddsResult,
        }
    }

    pub fn overwrites(self) -> bool {
        matches!(self, Self::Overwrite | Self::PartialOverwrite)
    }
}

/// Each part's hash covers the functions that the part calls.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Definition {
    /// Of all of it. Commits have it as their `definition`.
    pub hash: String,
    pub kind: JobKind,
    pub sources: String,
    /// Of its query, and its options for reading and writing.
    pub options: String,
    pub steps: Vec<String>,
    pub checks: String,
    /// Of its text in a pipeline file, before the variables are filled in.
    pub template: Option<String>,
}

pub(super) fn hash_of(value: &Value) -> String {
    let mut value = value.clone();
    redact_within(&mut value);
    format!("{:016x}", xxh3_64(value.to_string().as_bytes()))
}

impl Definition {
    pub fn of(job: &Job, functions: &SqlFunctions, template: Option<String>) -> Self {
        let part = |value: Value| hash_of(&json!([value, called_functions(&value, functions)]));
        let steps: Vec<Keys> = job.steps.iter().map(|(step, _)| step.to_keys()).collect();
        let mut options = job.to_keys();
        let hash = hash_of(&json!([options, steps, job.commits, functions]));
        let sources = options.shift_remove("from").unwrap_or_default();
        let checks = options.shift_remove("check").unwrap_or_default();
        // These decide whether a load goes ahead, and never what it makes of a row.
        for key in ["cursor-from", "force", "max-rejects", "merge-schema", "on-resend"] {
            options.shift_remove(key);
        }
        Self {
            hash,
            kind: JobKind::of(job),
            sources: hash_of(&sources),
            options: part(options.into()),
            steps: steps.into_iter().map(|step| part(step.into())).collect(),
            checks: part(checks),
            template,
        }
    }

    /// A hash of all that bears on the rows.
    pub fn work(&self) -> String {
        hash_of(&json!([self.sources, self.options, self.steps, self.checks]))
    }

    /// Whether it makes the same of a row as `other`, wherever the row comes from.
    pub fn treats_rows_as(&self, other: &Self) -> bool {
        self.options == other.options && self.steps == other.steps && self.checks == other.checks
    }

    /// Whether its first `count` steps are those of `other`.
    pub fn starts_as(&self, other: &Self, count: usize) -> bool {
        self.steps.len() >= count && self.steps.get(..count) == other.steps.get(..count)
    }

    /// Whether it differs from `other` by an edit of the file, and not just by the values of variables.
    pub fn is_edit_of(&self, other: &Self) -> bool {
        self.work() != other.work()
            && self.template.is_some()
            && other.template.is_some()
            && self.template != other.template
    }
}

/// Every text within a value.
pub(super) fn texts_in(value: &Value) -> Vec<&str> {
    match value {
        Value::String(text) => vec![text],
        Value::Array(items) => items.iter().flat_map(texts_in).collect(),
        Value::Object(keys) => keys.values().flat_map(texts_in).collect(),
        _ => Vec::new(),
    }
}

/// The functions that are named in a value, or in a function that is.
pub(super) fn called_functions(value: &Value, functions: &SqlFunctions) -> SqlFunctions {
    let mut called = SqlFunctions::new();
    let mut waiting = texts_in(value);
    while let Some(text) = waiting.pop() {
        for word in text.split(|letter: char| !letter.is_alphanumeric() && letter != '_') {
            if let Some((name, function)) = functions.get_key_value(&word.to_lowercase())
                && called.insert(name.clone(), function.clone()).is_none()
            {
                waiting.push(&function.expr);
            }
        }
    }
    called
}

/// A function that gives another value each time.
pub(super) struct VaryingCall {
    /// As in `now()`.
    pub text: String,
    pub reads_clock: bool,
}

/// The calls of such functions in the SQL among some options, and in the functions that it calls.
pub(super) fn varying_calls(options: impl IntoIterator<Item = Keys>, functions: &SqlFunctions) -> Vec<VaryingCall> {
    const SQL_KEYS: &[&str] = &[
        "agg",
        "delete-where",
        "expect",
        "expr",
        "metric",
        "query",
        "refresh-by",
        "replace-where",
        "set",
        "sql",
        "where",
    ];
    static CALL: LazyLock<Option<Regex>> = LazyLock::new(|| {
        let clock = r"(?:now|today|curdate|current_instant)\s*\(|unix_timestamp\s*\(\s*\)";
        let bare_clock = r"(?:current_(?:timestamp|date|time)|localtimestamp)\b";
        let random = r"(?:random|rand|randn|randstr|uniform|uuid|shuffle)\s*\(";
        Regex::new(&format!(
            r"(?i)--[^\n]*|'[^']*'|\b(?:(?<clock>{clock}|{bare_clock})|(?<random>{random}))"
        ))
        .ok()
    });
    let sql = options
        .into_iter()
        .flatten()
        .filter(|(key, _)| SQL_KEYS.contains(&key.as_str()));
    let sql: Value = sql.map(|(_, value)| value).collect();
    let called = called_functions(&sql, functions);
    let mut texts = texts_in(&sql);
    texts.extend(called.values().map(|function| function.expr.as_str()));
    let mut calls = Vec::new();
    for found in texts
        .iter()
        .flat_map(|text| CALL.iter().flat_map(|call| call.captures_iter(text)))
    {
        if let Some(call) = found.name("clock").or(found.name("random")) {
            calls.push(VaryingCall {
                text: format!("{}()", call.as_str().trim_end_matches(['(', ')', ' '])),
                reads_clock: found.name("clock").is_some(),
            });
        }
    }
    calls
}

impl Job {
    /// The varying calls in its query and its steps.
    pub(super) fn varying_calls(&self, functions: &SqlFunctions) -> Vec<VaryingCall> {
        let steps = self.steps.iter().map(|(step, _)| step.to_keys());
        varying_calls(steps.chain([self.to_keys()]), functions)
    }

    pub(super) fn varying_calls_in_rules(&self, functions: &SqlFunctions) -> Vec<VaryingCall> {
        varying_calls(self.rules.iter().map(Rule::to_keys), functions)
    }

    pub(super) fn has_rule_on_the_clock(&self, functions: &SqlFunctions) -> bool {
        let limits_age = self.rules.iter().any(|rule| rule.max_age.is_some());
        limits_age
            || self
                .varying_calls_in_rules(functions)
                .iter()
                .any(|call| call.reads_clock)
    }

    /// Whether a recorded input is one of its sources.
    pub(super) fn has_source(&self, reference: &str) -> bool {
        matches!(&self.origin, Origin::Sources(sources) if sources.iter().any(|source| redact(source) == reference))
    }

    /// Whether a recorded input is read by its rules and by none of its steps.
    pub(super) fn only_checks_against(&self, reference: &str) -> bool {
        let names = |keys: Keys| texts_in(&keys.into()).iter().any(|text| text.contains(reference));
        self.rules.iter().any(|rule| names(rule.to_keys())) && !self.steps.iter().any(|(step, _)| names(step.to_keys()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::step::Filter;

    fn functions(bodies: &[(&str, &str)]) -> SqlFunctions {
        let function = |expr: &str| serde_json::from_value(json!({ "args": [], "expr": expr })).unwrap();
        bodies
            .iter()
            .map(|(name, expr)| (name.to_string(), function(expr)))
            .collect()
    }

    #[test]
    fn only_the_functions_that_a_job_calls_are_part_of_its_work() {
        let job = Job::new("t").step(Filter::new("v > Outer()"));
        let work = |inner, unused| {
            let functions = functions(&[("outer", "inner() + 1"), ("inner", inner), ("unused", unused)]);
            Definition::of(&job, &functions, None).work()
        };
        assert_eq!(work("1", "1"), work("1", "2"));
        assert_ne!(work("1", "1"), work("2", "1"));
    }

    #[test]
    fn the_clock_is_found_in_sql_and_in_functions_but_not_in_literals() {
        let functions = functions(&[("due", "at <\ncurrent_date"), ("unused", "now()")]);
        let reads_clock = |condition: &str| {
            let calls = Job::new("t").step(Filter::new(condition)).varying_calls(&functions);
            calls.iter().any(|call| call.reads_clock)
        };
        for condition in ["at < NOW ()", "due()", "-- it's late\nat < now() AND v = 'a'"] {
            assert!(reads_clock(condition), "{condition}");
        }
        for condition in ["v = 'now()'", "snow(v)", "random() < 0.5", "current_date_of_birth > 1"] {
            assert!(!reads_clock(condition), "{condition}");
        }
    }
}
