//! Reads a pipeline file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::Pipeline;
use super::builder::PipelineOrigin;
use super::definition::hash_of;
use super::job::Job;
use super::schema::{function_keys, top_level_keys};
use super::timetable::Timetable;
use crate::document::{Document, Section};
use crate::error::{Error, Result};
use crate::exec::functions::SqlFunction;
use crate::options::schema::key_names;
use crate::options::{KeyError, Keys, read_key, refuse_unknown, require_key};
use crate::quality::Rule;
use crate::sql::check_function;
use crate::step::{Step, Transform};

impl Pipeline {
    /// Reads a pipeline file. Paths in it are relative to the file, and `${name}` comes from `variables`, then from
    /// the environment.
    pub fn from_file(path: impl AsRef<Path>, variables: &[(String, String)]) -> Result<Self> {
        let document = Document::read(path.as_ref(), variables)?;
        let root = document.root();
        root.read(|keys| refuse_unknown(keys, &key_names(top_level_keys())))?;
        let mut pipeline = Self::new();
        pipeline.origin = PipelineOrigin::File(absolute(path.as_ref())?);
        pipeline.templates = templates(path.as_ref()).unwrap_or_default();
        pipeline.timetable = root.read(Timetable::read)?;
        if let Some(section) = root.section("functions")? {
            pipeline.functions = read_functions(&section)?;
        }
        let dialect = root.read(|keys| read_key(keys, "dialect"))?;
        for section in root.list("table")? {
            let mut job = read_job(&section)?;
            job.folder = document.folder();
            job.dialect = job.dialect.or(dialect);
            pipeline.jobs.push(job);
        }
        if pipeline.jobs.is_empty() {
            return Err(root.mistake("", Error::usage("it has no [[table]]")));
        }
        Ok(pipeline)
    }
}

/// With the links among its folders resolved, as they are in the location of a table.
fn absolute(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path).canonicalize()?;
    Ok(folder.join(path.file_name().unwrap_or_default()))
}

/// For each `[[table]]`, a hash of it as it is written, with the functions. Nothing if the file is a pipe.
fn templates(path: &Path) -> Option<Vec<String>> {
    let text = std::fs::read_to_string(Some(path).filter(|path| path.is_file())?).ok()?;
    let file: Value = toml::from_str(text.trim_start_matches('\u{feff}')).ok()?;
    let tables = file["table"].as_array()?.iter();
    Some(
        tables
            .map(|table| hash_of(&json!([table, file["functions"]])))
            .collect(),
    )
}

fn read_functions(section: &Section) -> Result<BTreeMap<String, SqlFunction>> {
    let mut functions = BTreeMap::new();
    for name in section.keys.keys() {
        if let Some(function) = section.section(name)? {
            functions.insert(name.to_lowercase(), function.read(read_function)?);
        }
    }
    for name in section.keys.keys() {
        let checked = check_function(&functions[&name.to_lowercase()], &functions);
        checked.map_err(|error| section.mistake(name, error.at(format_args!("function {name}"))))?;
    }
    Ok(functions)
}

fn read_function(keys: &Keys) -> Result<SqlFunction, KeyError> {
    refuse_unknown(keys, &key_names(function_keys()))?;
    Ok(SqlFunction {
        args: read_key(keys, "args")?.unwrap_or_default(),
        expr: require_key(keys, "expr")?,
    })
}

fn read_job(section: &Section) -> Result<Job> {
    let mut job = section.read(Job::from_keys)?;
    for step_section in section.list("step")? {
        let step = step_section.read(read_step)?;
        let message = step_section.read(|keys| read_key(keys, "message"))?;
        job.steps.push((step, message));
    }
    job.rules = section.list("check")?.iter().map(Rule::read).collect::<Result<_>>()?;
    section.read(|_| job.validate_own())?;
    Ok(job)
}

fn read_step(keys: &Keys) -> Result<Step, KeyError> {
    let step = Step::from_keys(keys)?;
    step.check().map_err(|error| KeyError {
        key: String::new(),
        error: error.at(format_args!("step {}", step.name())),
    })?;
    Ok(step)
}
