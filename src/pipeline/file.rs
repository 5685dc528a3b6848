//! Pipelines: jobs that run in order, and the file that describes them.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use datafusion::prelude::DataFrame;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};

use super::freshness;
use super::inputs::Inputs;
use super::job::{Job, Mode, Origin};
use super::plan::list_sources;
use super::query::resolver_for;
use super::timetable::{self, Timetable};
use super::validate::validate_steps;
use crate::document::{Document, Section};
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::functions::SqlFunction;
use crate::options::{KeyError, read_key, refuse_unknown, require_key};
use crate::quality::Rule;
use crate::source::{Inference, PathResolver, ReadOptions};
use crate::sql::check_function;
use crate::step::{Step, Transform};
use crate::table::commit::BaseVersion;
use crate::table::write::Staging;
use crate::table::{Outcome, Table};
use crate::versions::Snapshot;

/// Jobs that run in order. One whose inputs and definition have not changed since its last run is skipped.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Pipeline {
    pub(super) jobs: Vec<Job>,
    functions: BTreeMap<String, SqlFunction>,
    snapshot: Option<Snapshot>,
    pub(super) timetable: Option<Timetable>,
}

impl Pipeline {
    /// A pipeline with no jobs.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads a pipeline file. Paths in it are relative to the file, and `${name}` comes from `variables`, then from
    /// the environment.
    pub fn from_file(path: impl AsRef<Path>, variables: &[(String, String)]) -> Result<Self> {
        let document = Document::read(path.as_ref(), variables)?;
        let root = document.root();
        root.read(|keys| {
            refuse_unknown(
                keys,
                &["table", "functions"]
                    .into_iter()
                    .chain(timetable::KEYS)
                    .map(String::from)
                    .collect::<Vec<_>>(),
            )
        })?;
        let mut pipeline = Self {
            timetable: root.read(Timetable::read)?,
            ..Self::new()
        };
        if let Some(functions) = root.section("functions")? {
            for name in functions.keys.keys() {
                let Some(section) = functions.section(name)? else {
                    continue;
                };
                let read = |keys: &_| {
                    refuse_unknown(keys, &["args", "expr"].map(String::from)).and_then(|()| {
                        Ok(SqlFunction {
                            args: read_key(keys, "args")?.unwrap_or_default(),
                            expr: require_key(keys, "expr")?,
                        })
                    })
                };
                pipeline.functions.insert(name.to_lowercase(), section.read(read)?);
            }
            let check = |name: &String| {
                check_function(&pipeline.functions[&name.to_lowercase()], &pipeline.functions)
                    .map_err(|error| functions.mistake(name, error.at(format_args!("function {name}"))))
            };
            functions.keys.keys().try_for_each(check)?;
        }
        for section in root.list("table")? {
            pipeline.jobs.push(Job {
                folder: document.folder(),
                ..read_job(&section)?
            });
        }
        if pipeline.jobs.is_empty() {
            Err(root.mistake("", Error::usage("it has no [[table]]")))
        } else {
            Ok(pipeline)
        }
    }

    /// Adds a job after the others.
    pub fn job(mut self, job: Job) -> Self {
        self.jobs.push(job);
        self
    }

    /// Reads a snapshot's tables at their pinned versions, wherever a job names one as an input.
    pub fn snapshot(self, snapshot: Snapshot) -> Self {
        Self {
            snapshot: Some(snapshot),
            ..self
        }
    }

    /// Gives this message to the jobs that have none.
    pub fn message(mut self, message: &str) -> Self {
        self.jobs
            .iter_mut()
            .for_each(|job| _ = job.message.get_or_insert(message.into()));
        self
    }

    /// Runs the jobs, and stops at the first that fails. Those before it stay committed.
    pub async fn run(&self, session: &Session) -> Result<Vec<Outcome>> {
        futures::TryStreamExt::try_collect(self.outcomes(session)).await
    }

    /// Runs each job as its outcome is asked for.
    pub(crate) fn outcomes<'a>(&'a self, session: &Session) -> BoxStream<'a, Result<Outcome>> {
        let session = session.with_sql_functions(self.functions.clone());
        let definitions: Vec<String> = self
            .jobs
            .iter()
            .map(|job| freshness::definition(job, &session))
            .collect();
        let next = move |index: usize| {
            let (session, definitions) = (session.clone(), definitions.clone());
            async move {
                let Some(job) = self.jobs.get(index) else {
                    return Ok(None);
                };
                if index == 0 {
                    self.validate_columns(&session).boxed().await?;
                }
                Ok(Some((
                    job.run_with(&session, self.snapshot.as_ref(), Some(&definitions))
                        .await
                        .at(self.place(job))?,
                    index + 1,
                )))
            }
        };
        futures::stream::try_unfold(0, next).boxed()
    }

    fn resolver(&self, job: &Job) -> PathResolver {
        PathResolver {
            folder: job.folder.clone(),
            ..resolver_for(self.snapshot.as_ref())
        }
    }

    fn place(&self, job: &Job) -> String {
        format!(
            "table {}",
            crate::storage::redact(&self.resolver(job).resolve(&job.path))
        )
    }

    /// Follows the columns from table to table as far as they can be known, so that a mistake in a later job is found
    /// before an earlier one writes.
    async fn validate_columns(&self, session: &Session) -> Result<()> {
        self.jobs
            .iter()
            .try_for_each(|job| job.validate().at(self.place(job)))?;
        let Some(last) = self
            .jobs
            .iter()
            .rposition(|job| !job.steps.is_empty() || !job.rules.is_empty())
            .filter(|last| *last > 0)
        else {
            return Ok(());
        };
        let mut known: HashMap<String, Option<DataFrame>> = HashMap::new();
        for job in &self.jobs[..=last] {
            let (resolver, place) = (
                self.resolver(job),
                session.locate(&self.resolver(job).resolve(&job.path))?,
            );
            let columns = async {
                let existing = Table::newest(session, &place).await?;
                let input = match &job.origin {
                    // A job that changes a table in place has met its columns already, unless it is new.
                    Origin::InPlace if existing.is_none() => known.get(&place.canonical()).cloned().flatten(),
                    Origin::Sources(sources) => match (
                        sources.as_slice(),
                        session
                            .locate(&resolver.resolve(&sources[0]))
                            .ok()
                            .and_then(|source| known.get(&source.canonical())),
                    ) {
                        ([_], Some(columns)) if self.snapshot.is_none() && job.read.keeps_columns() => columns.clone(),
                        (_, None)
                            if existing.is_none()
                                && sources.iter().all(|source| !source.contains("://") && source != "-") =>
                        {
                            list_sources(
                                job,
                                sources,
                                &resolver,
                                &BaseVersion::of(None).await?,
                                &Staging::new(session, &place),
                            )
                            .await?
                            .open(Inference::Sample)
                            .await?
                            .frame
                        }
                        _ => None,
                    },
                    _ => None,
                };
                let inputs = Inputs::new(session, &resolver, ReadOptions::new());
                match (input, existing) {
                    (None, Some(table)) if job.mode() != Mode::Overwrite && !job.write.merge_schema => {
                        table.frame().map(Some)
                    }
                    (Some(input), existing) => Ok(validate_steps(job, 0..job.steps.len(), &input, &inputs, session)
                        .await?
                        .filter(|_| existing.is_none() || job.mode() == Mode::Overwrite)),
                    _ => Ok(None),
                }
            };
            // Other errors may come of a guessed type or of a table that is yet to be written. The run will tell.
            let columns = match columns.await {
                Err(error) if error.kind() == ErrorKind::UnknownColumn => return Err(error.at(self.place(job))),
                columns => columns.unwrap_or_default(),
            };
            known.insert(place.canonical(), columns);
        }
        Ok(())
    }
}

fn read_job(section: &Section) -> Result<Job> {
    let mut job = section.read(Job::from_keys)?;
    for step in section.list("step")? {
        let checked = |keys: &_| {
            Step::from_keys(keys).and_then(|step| {
                step.check().map(|()| step.clone()).map_err(|error| KeyError {
                    key: String::new(),
                    error: error.at(format_args!("step {}", step.name())),
                })
            })
        };
        job.steps
            .push((step.read(checked)?, step.read(|keys| read_key(keys, "message"))?));
    }
    job.rules = section.list("check")?.iter().map(Rule::read).collect::<Result<_>>()?;
    section.read(|_| job.validate_own())?;
    Ok(job)
}
