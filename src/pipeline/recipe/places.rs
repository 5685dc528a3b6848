//! Replaces the names in a recorded job with the very files and versions that they led to.

use std::collections::BTreeMap;

use regex::{Captures, Regex};
use serde_json::Value;

use super::appends::is_continued;
use crate::error::{Error, Result};
use crate::exec::dialect::SqlDialect;
use crate::options::{Keys, Pair, Setting, write_key};
use crate::pipeline::job::{Job, Origin};
use crate::pipeline::recorded::{RecordedCommit, is_unrepeatable};
use crate::source::OriginalFile;
use crate::sql::ParsedQuery;
use crate::step::Step;
use crate::table::record::Input;
use crate::table::{AsOf, Table};
use crate::types::names::same_name;

/// Where the inputs of one commit are.
pub(super) struct InputPlaces {
    /// By the names that its job has for them.
    by_reference: BTreeMap<String, Vec<InputPlace>>,
    /// The folders that relative places start from.
    pub folders: Vec<String>,
}

struct InputPlace {
    /// A file, or a table with its version.
    text: String,
    /// The key of the first `key=value` folder that gave its rows a column.
    first_folder_key: Option<String>,
}

impl InputPlaces {
    /// Fails if an input that bears on the rows is no longer what it was.
    pub async fn of(commit: &RecordedCommit, job: &Job, table: &Table) -> Result<Self> {
        let mut places = Self {
            by_reference: BTreeMap::new(),
            folders: Vec::new(),
        };
        for input in &commit.record.inputs {
            match place_of(input, table).await {
                Ok(place) => places.add(input, place),
                Err(error) if commit.needs(input) => return Err(error),
                Err(_) => {}
            }
        }
        let is_source = |reference: &String| job.has_source(reference);
        if !places.by_reference.keys().any(is_source) && matches!(job.origin, Origin::Sources(_)) {
            return Err(Error::unsupported("it records none of its sources"));
        }
        Ok(places)
    }

    fn add(&mut self, input: &Input, mut text: String) {
        // The source column must get the name that it got then.
        let name = input.source.as_ref().filter(|name| **name != text);
        let folder = name.and_then(|name| text.strip_suffix(name.trim_start_matches("../")));
        if let Some((name, folder)) = name.zip(folder) {
            let is_from_above = name.starts_with("../");
            let prefix = if is_from_above {
                "the folder that had it, below "
            } else {
                ""
            };
            self.folders.push(format!("{prefix}{}", folder.trim_end_matches('/')));
            text.clone_from(name);
        }
        let places = self.by_reference.entry(input.reference.clone()).or_default();
        if places.iter().all(|place| place.text != text) {
            let first_folder_key = input.folders.first().map(|(key, _)| key.clone());
            places.push(InputPlace { text, first_folder_key });
        }
    }

    /// One name for all that a reference led to.
    fn single(&self, reference: &str) -> Option<String> {
        match self.by_reference.get(reference)?.as_slice() {
            [only] if only.first_folder_key.is_none() => Some(only.text.clone()),
            several => Some(glob_of(several)),
        }
    }

    /// Replaces the reference, or each in a list. Gives whether all were known.
    fn replace(&self, value: &mut Value) -> bool {
        match value {
            Value::Array(items) => items.iter_mut().all(|item| self.replace(item)),
            Value::String(reference) => self.single(reference).map(|place| *reference = place).is_some(),
            _ => true,
        }
    }

    pub fn in_job(&self, job: &Job) -> Result<Keys> {
        let mut keys = job.to_keys();
        match &job.origin {
            Origin::Sources(sources) => {
                let mut places: Vec<String> = sources.iter().flat_map(|source| self.list(source)).collect();
                places.dedup();
                let from = match places.as_slice() {
                    [only] => only.as_str().into(),
                    several => several.into(),
                };
                keys.insert("from".into(), from);
            }
            Origin::Query { sql, tables } => {
                let names = self.in_query(sql, &Pair::split(tables, "table")?, job)?;
                let pair = |(name, place): &(String, String)| (name.as_str(), place.as_str()).into_setting();
                let tables: Vec<Pair> = names.iter().map(pair).collect();
                write_key(&mut keys, "tables".into(), &tables);
            }
            Origin::Calendar(_) => {
                if let Some(holidays) = keys.get_mut("calendar").and_then(|keys| keys.get_mut("holidays")) {
                    self.replace(holidays);
                }
            }
            Origin::InPlace => {}
        }
        Ok(keys)
    }

    /// A source's files one by one, where their folders give no columns.
    fn list(&self, reference: &str) -> Vec<String> {
        let places = self.by_reference.get(reference).map_or(&[][..], Vec::as_slice);
        if places.iter().any(|place| place.first_folder_key.is_some()) {
            return vec![glob_of(places)];
        }
        places.iter().map(|place| place.text.clone()).collect()
    }

    pub fn in_step(&self, step: &Step, job: &Job) -> Result<Keys> {
        let mut keys = step.to_keys();
        for (key, value) in &mut keys {
            match (step.name(), key.as_str(), value) {
                ("join" | "union", "with", value) | (_, "fit-from", value) => _ = self.replace(value),
                ("sql", "query", Value::String(sql)) => *sql = self.with_places(sql, job)?,
                _ => {}
            }
        }
        Ok(keys)
    }

    /// Gives whether the rule can stay, as it cannot if its reference data is no longer what it was.
    pub fn in_rule(&self, rule: &mut Keys) -> bool {
        let is_reference = |key: &str| key == "references" || key == "drift-from";
        rule.iter_mut()
            .all(|(key, value)| !is_reference(key) || self.replace(value))
    }

    /// Each name in a query with its place. `given` are the names that the user defined.
    fn in_query(&self, sql: &str, given: &[(String, String)], job: &Job) -> Result<Vec<(String, String)>> {
        let mut names: Vec<(String, String)> = Vec::new();
        for table in parse(sql, job)?.tables {
            let defined = given.iter().find(|(name, _)| same_name(name.trim(), &table.name));
            let path = defined.map_or(&table.name, |(_, path)| path);
            // The query says itself which version it wants.
            let place = match &table.as_of {
                Some(as_of) => self.single(&format!("{path}@{as_of}")).map(without_version),
                None => self.single(path),
            };
            let Some(place) = place else { continue };
            match names.iter().find(|(name, _)| same_name(name, &table.name)) {
                Some((_, other)) if *other != place => {
                    return Err(Error::unsupported(format!(
                        "its query reads {path} at several versions"
                    )));
                }
                Some(_) => {}
                None => names.push((table.name, place)),
            }
        }
        Ok(names)
    }

    /// The query of a step, which can define no names, with a place after each FROM and JOIN.
    fn with_places(&self, sql: &str, job: &Job) -> Result<String> {
        let names = self.in_query(sql, &[], job)?;
        let place_of = |name: &str| names.iter().find(|(own, _)| own == name).map(|(_, place)| place);
        let quote = if job.dialect == Some(SqlDialect::Spark) {
            "`"
        } else {
            "'"
        };
        let named = Regex::new(r#"(?i)(\b(?:from|join)\s+)(?:'([^']*)'|"([^"]*)"|`([^`]*)`|([\w.]+))"#);
        let named = named.map_err(|error| Error::internal(error.to_string()))?;
        let replaced = named.replace_all(sql, |found: &Captures| {
            let name = (2..=5).find_map(|group| found.get(group));
            match name.and_then(|name| place_of(name.as_str())) {
                Some(place) => format!("{}{quote}{}{quote}", &found[1], place.replace(quote, &quote.repeat(2))),
                None => found[0].to_string(),
            }
        });
        let is_place =
            |name: &String| name.eq_ignore_ascii_case("this") || names.iter().any(|(_, place)| place == name);
        if !parse(&replaced, job)?.tables.iter().all(|table| is_place(&table.name)) {
            return Err(Error::unsupported("a table in its query has a relative path"));
        }
        Ok(replaced.into_owned())
    }
}

fn parse(sql: &str, job: &Job) -> Result<ParsedQuery> {
    ParsedQuery::parse_in(job.dialect.unwrap_or(SqlDialect::Default), sql)
}

fn without_version(place: String) -> String {
    place.rsplit_once('@').map_or(place.clone(), |(path, _)| path.into())
}

/// An absolute name for an input, which must still be what it was.
async fn place_of(input: &Input, table: &Table) -> Result<String> {
    let session = &table.session;
    let path = table.location.resolve_relative(&input.location);
    let lost = |why: &str| Error::not_found(format!("its input {path} {why}"));
    if is_unrepeatable(input) {
        return Err(lost("cannot be read again as it was"));
    }
    if let Some(version) = input.version {
        let found = Table::open_at(session, &session.locate(&path)?, &AsOf::Version(version)).await?;
        if Some(found.id()) != input.table_id.as_deref() {
            return Err(lost("has been recreated"));
        }
        return Ok(format!("{path}@v{version}"));
    }
    if is_continued(input) {
        return Err(lost("had grown, and only its new rows were read"));
    }
    match OriginalFile::find(session, &path, &[input]).await {
        Ok(file) if file.has_grown => Err(lost("has grown since")),
        Ok(_) => Ok(path),
        Err(error) => Err(lost(&error.to_string())),
    }
}

/// A pattern for exactly these files. It starts above their `key=value` folders, so that those stay columns.
fn glob_of(files: &[InputPlace]) -> String {
    let top_of = |file: &InputPlace| -> String {
        let rooted = format!("/{}", file.text);
        let key = file.first_folder_key.as_ref();
        let end = key
            .and_then(|key| rooted.rfind(&format!("/{key}=")))
            .or(rooted.rfind('/'));
        file.text[..end.unwrap_or(0)].into()
    };
    let mut top = files.first().map(top_of).unwrap_or_default();
    while files.iter().any(|file| !top_of(file).starts_with(&top)) {
        let end = top.trim_end_matches('/').rfind('/').map_or(0, |slash| slash + 1);
        top.truncate(end.min(top.len() - 1));
    }
    let escaped = |file: &InputPlace| {
        let mut pattern = String::new();
        for letter in file.text[top.len()..].chars() {
            if "*?[]{},\\".contains(letter) {
                pattern.push('\\');
            }
            pattern.push(letter);
        }
        pattern
    };
    let patterns: Vec<String> = files.iter().map(escaped).collect();
    format!("{top}{{{}}}", patterns.join(","))
}
