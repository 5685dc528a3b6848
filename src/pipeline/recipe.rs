//! A table's history as a pipeline file.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use serde_json::Value;

use super::job::{Job, Mode};
use super::replay::recorded_job;
use crate::document::{inline, write_section};
use crate::error::Result;
use crate::exec::functions::SqlFunction;
use crate::options::{Keys, Options, write_key};
use crate::storage::Location;
use crate::table::log::Log;
use crate::table::record::Input;
use crate::table::{Table, Version};

/// The keys whose values name a table or files.
const REFERENCE_KEYS: [&str; 5] = ["from", "with", "fit-from", "references", "drift-from"];

/// What one commit contributes to a pipeline file.
struct JobSections {
    table: Keys,
    steps: Vec<Keys>,
    checks: Vec<Keys>,
}

/// The parts of a pipeline file, gathered from the newest commit to the oldest.
#[derive(Default)]
struct Recipe {
    jobs: Vec<JobSections>,
    comments: Vec<String>,
    functions: BTreeMap<String, SqlFunction>,
}

impl Table {
    /// The loads and steps that led to this version since it was last overwritten, as a pipeline file with absolute
    /// paths. What a restore undid is left out, and a comment stands for what cannot be repeated.
    pub async fn as_pipeline(&self) -> Result<String> {
        let mut recipe = Recipe::default();
        let mut entries = Log::of(&self.location).entries((0..=self.version).rev());
        let mut newest_in_effect = self.version;
        while let Some(entry) = entries.try_next().await? {
            let record = entry.record.clone().unwrap_or_default();
            if entry.version > newest_in_effect {
                continue;
            }
            newest_in_effect = record.restored.unwrap_or(newest_in_effect);
            if record.restored.is_some() || !entry.changes_content() {
                continue;
            }
            let record = record.complete(&self.location).await?;
            let is_repeatable = !record.inputs.iter().any(|input| input.unrepeatable);
            let Some(mut job) = recorded_job(&record, "")?.filter(|_| is_repeatable) else {
                let operation = entry.operation().escape_default();
                recipe.comments.push(format!(
                    "# Version {} ({operation}) cannot be repeated.\n",
                    entry.version
                ));
                continue;
            };
            for (_, message) in &mut job.steps {
                *message = entry.text("userMetadata").map(Into::into);
            }
            let starts_over =
                !job.is_in_place() && (entry.version == 0 || record.full_refresh || job.replaces_all_rows());
            if starts_over && takes_rows_as_they_are(&job) {
                job.write.mode = Some(Mode::Overwrite);
                job.write.keys.clear();
            }
            recipe.functions.extend(record.functions.clone());
            recipe.jobs.push(job_sections(&job, &record.inputs, &self.location));
            if starts_over {
                break;
            }
        }
        recipe.text(self.version)
    }
}

impl Recipe {
    fn text(self, version: Version) -> Result<String> {
        let mut text = format!("# The making of version {version}. Change `path` to build a copy.\n");
        text.extend(self.comments.into_iter().rev());
        if !self.functions.is_empty() {
            text += "\n[functions]\n";
        }
        for (name, function) in self.functions {
            text += &format!(
                "{} = {}\n",
                inline(&name.into()),
                inline(&serde_json::to_value(function)?)
            );
        }
        // Steps continue the table before them, unless that adds rows to others or has had its checks.
        let mut continues = false;
        for JobSections { table, steps, checks } in self.jobs.into_iter().rev() {
            let in_place = table.len() == 1;
            if !(in_place && continues) {
                write_section("table", &table, &mut text);
            }
            for step in &steps {
                write_section("table.step", step, &mut text);
            }
            for check in &checks {
                write_section("table.check", check, &mut text);
            }
            let is_partial = table.contains_key("replace-where") || table.contains_key("refresh-by");
            let overwrites = table.get("mode") == Some(&"overwrite".into()) && !is_partial;
            continues = checks.is_empty() && !table.contains_key("dialect") && (in_place || overwrites);
        }
        Ok(text)
    }
}

/// Whether the job's first load is the same as an overwrite. It is not where the mode chooses among rows with one key.
fn takes_rows_as_they_are(job: &Job) -> bool {
    let write = &job.write;
    write.order_by.is_empty() && write.sequence_by.is_none() && write.delete_where.is_none() && !write.delete_missing
}

fn job_sections(job: &Job, inputs: &[Input], location: &Location) -> JobSections {
    let absolute = |keys: Keys| with_absolute_paths(keys, inputs, location);
    let mut table = Keys::from_iter([("path".into(), location.canonical().into())]);
    if !job.is_in_place() {
        table.extend(absolute(job.to_keys()));
    }
    write_key(&mut table, "dialect".into(), &job.dialect);
    table.shift_remove("check");
    let mut steps = Vec::new();
    for (step, message) in &job.steps {
        let mut keys = absolute(step.to_keys());
        if let Some(message) = message {
            keys.insert("message".into(), message.as_str().into());
        }
        steps.push(keys);
    }
    let checks = job.rules.iter().map(|rule| absolute(rule.to_keys())).collect();
    JobSections { table, steps, checks }
}

/// Replaces each name of a table or of files with the places that it led to.
fn with_absolute_paths(mut keys: Keys, inputs: &[Input], table: &Location) -> Keys {
    for (key, value) in &mut keys {
        if !REFERENCE_KEYS.contains(&key.as_str()) {
            continue;
        }
        let references = value.as_array().cloned().unwrap_or_else(|| vec![value.clone()]);
        let mut places = Vec::new();
        for reference in references.iter().filter_map(Value::as_str) {
            let named = inputs.iter().filter(|input| input.reference == reference);
            places.extend(named.map(|input| place_of(input, table)));
        }
        places.dedup();
        match places.as_slice() {
            [] => {}
            [only] => *value = only.as_str().into(),
            several => *value = several.into(),
        }
    }
    keys
}

fn place_of(input: &Input, table: &Location) -> String {
    let path = table.resolve_relative(&input.location);
    if let Some(version) = input.version.filter(|_| input.reference.contains('@')) {
        return format!("{path}@v{version}");
    }
    if input.folders.is_empty() {
        return path;
    }
    // The folder above the `key=value` ones stands for all its files, so that those stay columns.
    let parts = path.rsplitn(input.folders.len() + 2, '/');
    parts.last().unwrap_or_default().into()
}
