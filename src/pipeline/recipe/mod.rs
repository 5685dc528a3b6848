//! A table's history as a pipeline file.

mod appends;
mod places;

use std::collections::{BTreeMap, HashSet};

use futures::FutureExt;
use serde_json::Value;

use self::appends::join_growing_appends;
use self::places::InputPlaces;
use super::job::{Job, Mode};
use super::outdated::may_pass;
use super::recorded::RecordedCommit;
use crate::document::{inline, write_section};
use crate::error::{Error, Result};
use crate::options::{Keys, Options, write_key};
use crate::source::delta::loaded_version;
use crate::source::{OnResend, has_loaded_parts};
use crate::table::{AsOf, Table, Version, remembered};

/// One `[[table]]` of a pipeline file.
#[derive(Default)]
struct JobSections {
    table: Keys,
    steps: Vec<Keys>,
    checks: Vec<Keys>,
    /// Whether it is a load that a commit made, and not the copy of a version.
    is_load: bool,
}

/// The parts of a pipeline file, gathered from the oldest commit to the newest.
struct Recipe<'a> {
    table: &'a Table,
    /// What cannot be repeated, and the entries that came before that.
    comments: String,
    jobs: Vec<JobSections>,
    functions: BTreeMap<String, Value>,
    /// The ids of the tables that the entries load.
    loaded_tables: HashSet<String>,
    /// The folders that names in the entries start from.
    folders: Vec<String>,
    start: RecipeStart,
}

/// Where the first entry takes its rows.
#[derive(Clone, Copy, PartialEq)]
enum RecipeStart {
    Source,
    Version,
    /// It is to be the next version that can be read.
    Pending,
}

impl Table {
    /// The loads and steps that led to this version since it was last overwritten, as a pipeline file that makes the
    /// same rows. What a restore undid is left out. Where a commit cannot be repeated, a comment says why, and the
    /// pipeline starts from that version.
    pub async fn as_pipeline(&self) -> Result<String> {
        let mut recipe = Recipe {
            table: self,
            comments: String::new(),
            jobs: Vec::new(),
            functions: BTreeMap::new(),
            loaded_tables: HashSet::new(),
            folders: Vec::new(),
            start: RecipeStart::Source,
        };
        let mut commits = Vec::new();
        let mut next = Some(self.version);
        while let Some(version) = next {
            let Some(commit) = RecordedCommit::read(&self.location, version).await? else {
                recipe.break_off(version, "its commit was vacuumed");
                break;
            };
            next = commit.based_on();
            commits.push(commit);
        }
        commits.reverse();
        for commit in join_growing_appends(commits) {
            recipe.add(&commit).boxed().await?;
        }
        if recipe.start == RecipeStart::Pending {
            recipe.start_from(self.version);
        }
        Ok(recipe.text())
    }
}

impl Recipe<'_> {
    async fn add(&mut self, commit: &RecordedCommit) -> Result<()> {
        let version = commit.version();
        let is_work = commit.makes_rows();
        if is_work && self.start == RecipeStart::Pending {
            self.break_off(version, "the version before it was vacuumed");
        } else if is_work {
            match self.repeat(commit).await {
                Err(error) if may_pass(&error) => return Err(error),
                Err(error) => self.break_off(version, &error.to_string()),
                Ok(()) => {}
            }
        }
        if self.start == RecipeStart::Pending && self.table.as_of(AsOf::Version(version)).await.is_ok() {
            self.start_from(version);
        }
        Ok(())
    }

    /// Turns the entries so far into comments.
    fn break_off(&mut self, version: Version, reason: &str) {
        for line in entries_text(&std::mem::take(&mut self.jobs)).lines() {
            self.comments += format!("# {line}").trim_end();
            self.comments.push('\n');
        }
        let reason = reason.replace(char::is_control, " ");
        self.comments += &format!("# Version {version} cannot be repeated: {reason}.\n");
        self.functions.clear();
        self.loaded_tables.clear();
        self.folders.clear();
        self.start = RecipeStart::Pending;
    }

    fn start_from(&mut self, version: Version) {
        let mut table = self.path_key();
        let source = format!("{}@v{version}", self.table.location.canonical());
        table.insert("from".into(), source.into());
        table.insert("mode".into(), "overwrite".into());
        self.jobs = vec![JobSections {
            table,
            ..JobSections::default()
        }];
        self.start = RecipeStart::Version;
    }

    fn path_key(&self) -> Keys {
        Keys::from_iter([("path".into(), self.table.location.canonical().into())])
    }

    /// Adds the work of a commit, or says why that would give other rows.
    async fn repeat(&mut self, commit: &RecordedCommit) -> Result<()> {
        if let Some(reason) = commit.obstacle().or_else(|| commit.hidden_text()) {
            return Err(Error::unsupported(reason));
        }
        let Some(job) = commit.job() else { return Ok(()) };
        if self.start == RecipeStart::Version {
            self.refuse_lost_progress(commit, job).await?;
        }
        for (name, function) in commit.called_functions() {
            let function = serde_json::to_value(function)?;
            if *self.functions.entry(name.clone()).or_insert_with(|| function.clone()) != function {
                return Err(Error::unsupported(format!(
                    "it gives the function {name} a new meaning"
                )));
            }
        }
        let places = InputPlaces::of(commit, job, self.table).await?;
        let sections = self.sections(commit, job, &places)?;
        self.folders.extend(places.folders);
        let sources = commit.record.inputs.iter();
        let sources = sources.filter(|input| job.has_source(&input.reference));
        self.loaded_tables
            .extend(sources.filter_map(|input| input.table_id.clone()));
        if commit.record.scope.is_none() {
            self.jobs.push(sections);
            return Ok(());
        }
        // Its steps saw only the rows of the load before it.
        let load = self.jobs.last_mut().filter(|last| last.is_load);
        let load = load.ok_or_else(|| Error::unsupported("its steps saw only the rows of a load"))?;
        load.steps.extend(sections.steps);
        load.checks.extend(sections.checks);
        Ok(())
    }

    /// A copy of a version has its rows, and not what the table remembered of its sources.
    async fn refuse_lost_progress(&self, commit: &RecordedCommit, job: &Job) -> Result<()> {
        let Some(before) = commit.based_on().filter(|_| !job.is_in_place()) else {
            return Ok(());
        };
        let before = Table::load(&self.table.session, &self.table.location, before).await?;
        let progress = before.progress().await?;
        let mut goes_on = job.matches_keys() && progress.get::<Value>(remembered::KEY)?.is_some();
        goes_on |= job.read.on_resend == Some(OnResend::Replace) && !commit.entry.removes.is_empty();
        let sources = commit.record.inputs.iter();
        for input in sources.filter(|input| job.has_source(&input.reference)) {
            goes_on |= match &input.table_id {
                Some(_) if job.matches_keys() => false,
                Some(id) => !self.loaded_tables.contains(id) && loaded_version(&progress, id)?.is_some(),
                None => has_loaded_parts(&progress, &self.table.location.resolve_relative(&input.location))?,
            };
        }
        if goes_on {
            return Err(Error::unsupported("it goes on from what earlier loads had read"));
        }
        Ok(())
    }

    fn sections(&self, commit: &RecordedCommit, job: &Job, places: &InputPlaces) -> Result<JobSections> {
        let mut job = job.clone();
        if commit.based_on().is_none() && takes_rows_as_they_are(&job, commit) {
            job.write.mode = Some(Mode::Overwrite);
            job.write.keys.clear();
        }
        let mut table = self.path_key();
        if !job.is_in_place() {
            table.extend(places.in_job(&job)?);
        }
        write_key(&mut table, "dialect".into(), &job.dialect);
        table.retain(|key, _| !["check", "follow", "trigger"].contains(&key.as_str()));
        let mut steps = Vec::new();
        for (step, _) in &job.steps {
            let mut keys = places.in_step(step, &job)?;
            if let Some(message) = commit.entry.text("userMetadata") {
                keys.insert("message".into(), message.into());
            }
            steps.push(keys);
        }
        let mut checks: Vec<Keys> = job.rules.iter().map(Options::to_keys).collect();
        checks.retain_mut(|rule| {
            // A rule that names its tables would pass over a copy.
            rule.shift_remove("tables");
            places.in_rule(rule)
        });
        Ok(JobSections {
            table,
            steps,
            checks,
            is_load: !job.is_in_place(),
        })
    }

    fn text(mut self) -> String {
        let version = self.table.version;
        let mut text = format!("# The making of version {version}. Change `path` to build a copy.\n");
        self.folders.sort();
        self.folders.dedup();
        for folder in &self.folders {
            let folder = folder.replace(char::is_control, " ");
            text += &format!("# A column holds the names of files, so keep this file in {folder}.\n");
        }
        text += &self.comments;
        if !self.functions.is_empty() {
            text += "\n[functions]\n";
        }
        for (name, function) in self.functions {
            text += &format!("{} = {}\n", inline(&name.into()), inline(&function));
        }
        text + &entries_text(&self.jobs)
    }
}

fn entries_text(jobs: &[JobSections]) -> String {
    let mut text = String::new();
    // Steps continue the table before them, unless that adds rows to others or has had its checks.
    let mut continues = false;
    for job in jobs {
        let in_place = job.table.len() == 1;
        if !(in_place && continues) {
            write_section("table", &job.table, &mut text);
        }
        for step in &job.steps {
            write_section("table.step", step, &mut text);
        }
        for check in &job.checks {
            write_section("table.check", check, &mut text);
        }
        let bears_on_steps = ["replace-where", "refresh-by", "partition-by", "dialect"];
        let stands_alone = bears_on_steps.iter().any(|key| job.table.contains_key(*key));
        let overwrites = job.table.get("mode") == Some(&"overwrite".into());
        continues = job.checks.is_empty() && !stands_alone && (in_place || overwrites);
    }
    text
}

/// Whether a first load is the same as an overwrite. It is not where the mode chooses among rows with one key.
fn takes_rows_as_they_are(job: &Job, commit: &RecordedCommit) -> bool {
    let write = &job.write;
    let chooses = !write.order_by.is_empty() || write.sequence_by.is_some() || write.delete_where.is_some();
    let has_dropped_rows = job.matches_keys() && commit.record.rows_read != commit.record.rows_written;
    !job.is_in_place() && !chooses && !write.delete_missing && !has_dropped_rows
}
