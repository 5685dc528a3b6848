//! Runs the jobs of a pipeline in order.

use std::collections::{HashMap, HashSet};

use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::Pipeline;
use super::columns::validate_pipeline;
use super::consumed::refuse_with_subscription;
use super::definition::Definition;
use super::last_run::TableEntry;
use super::run_context::{EarlierRuns, ForcedRun, JobReport, RunContext, Sequel};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::storage::is_glue;
use crate::table::{Outcome, Table};

impl Pipeline {
    /// Runs the jobs, and stops at the first that fails. Those before it stay committed.
    pub async fn run(&self, session: &Session) -> Result<Vec<Outcome>> {
        self.outcomes(session).try_collect().await
    }

    /// Runs each job as its outcome is asked for.
    pub(crate) fn outcomes<'a>(&'a self, session: &Session) -> BoxStream<'a, Result<Outcome>> {
        let run = PipelineRun::start(self, session.with_sql_functions(self.functions.clone()));
        let outcomes = |run| futures::stream::try_unfold(run, |run: PipelineRun<'a>| run.next().boxed());
        futures::stream::once(run.boxed())
            .map_ok(outcomes)
            .try_flatten()
            .boxed()
    }
}

/// Which entry of which table a job is.
struct JobPlace {
    /// The canonical location.
    table: String,
    position: usize,
}

/// What a run knows of one of its tables.
#[derive(Default)]
struct TableRun {
    entries: Vec<TableEntry>,
    earlier: EarlierRuns,
    /// Whether a full refresh has yet to replace its rows.
    awaits_refresh: bool,
}

struct PipelineRun<'a> {
    pipeline: &'a Pipeline,
    session: Session,
    /// One for each job.
    places: Vec<JobPlace>,
    tables: HashMap<String, TableRun>,
    /// The jobs that are still to run, last first.
    waiting: Vec<usize>,
    /// The tables that their jobs have not created, for lack of input.
    absent: HashSet<String>,
}

impl<'a> PipelineRun<'a> {
    async fn start(pipeline: &'a Pipeline, session: Session) -> Result<Self> {
        let mut places = Vec::new();
        let mut tables: HashMap<String, TableRun> = HashMap::new();
        for (index, job) in pipeline.jobs.iter().enumerate() {
            job.validate().at(pipeline.place(job))?;
            let location = Table::locate_folder(&session, &pipeline.resolver(job).resolve(&job.path))
                .await
                .at(pipeline.place(job))?;
            let table = tables.entry(location.canonical()).or_default();
            let position = table.entries.len();
            let definition = Definition::of(
                &job.in_session(&session),
                &pipeline.functions,
                pipeline.templates.get(index).cloned(),
            );
            table.entries.push(TableEntry::in_pipeline(
                &pipeline.name_for(&location),
                position,
                definition,
            ));
            table.awaits_refresh = pipeline.full_refresh;
            places.push(JobPlace {
                table: location.canonical(),
                position,
            });
        }
        let mut run = Self {
            pipeline,
            session,
            places,
            tables,
            waiting: Vec::new(),
            absent: HashSet::new(),
        };
        run.waiting = run.chosen_jobs()?;
        for index in run.waiting.iter().filter(|_| pipeline.full_refresh) {
            refuse_with_subscription(&pipeline.jobs[*index], "--full-refresh")?;
        }
        validate_pipeline(pipeline, &run.waiting, &run.session).boxed().await?;
        run.waiting.reverse();
        Ok(run)
    }

    /// The jobs on the tables that the run is confined to, in order.
    fn chosen_jobs(&self) -> Result<Vec<usize>> {
        let jobs = &self.pipeline.jobs;
        let mut chosen = HashSet::new();
        for name in &self.pipeline.only {
            chosen.extend(self.tables_named(name)?);
        }
        let is_chosen = |index: &usize| chosen.is_empty() || chosen.contains(self.places[*index].table.as_str());
        Ok((0..jobs.len()).filter(is_chosen).collect())
    }

    /// A table goes by its path in the file, else by its path from the current folder, else by its last name.
    fn tables_named(&self, name: &str) -> Result<Vec<&str>> {
        let jobs = &self.pipeline.jobs;
        let in_file = jobs
            .first()
            .map_or(name.into(), |job| self.pipeline.resolver(job).resolve(name));
        let has_name_in_glue = |path: &str| {
            let last_name = path.rsplit('/').next().unwrap_or_default();
            is_glue(path) && (path.eq_ignore_ascii_case(name) || last_name.eq_ignore_ascii_case(name))
        };
        let in_glue = jobs
            .iter()
            .zip(&self.places)
            .filter(|(job, _)| has_name_in_glue(&job.path));
        let in_glue: HashSet<&str> = in_glue.map(|(_, place)| place.table.as_str()).collect();
        for path in [in_file.as_str(), name].into_iter().filter(|path| !is_glue(path)) {
            if let Some((table, _)) = self.tables.get_key_value(&self.session.locate(path)?.canonical()) {
                return Ok(vec![table.as_str()]);
            }
        }
        let tables = self.tables.keys().map(String::as_str);
        match tables
            .filter(|table| table.rsplit('/').next() == Some(name) || in_glue.contains(table))
            .collect::<Vec<_>>()
        {
            found if found.len() == 1 => Ok(found),
            _ => Err(Error::unknown("table", name, jobs.iter().map(|job| job.path.as_str())).at("--only")),
        }
    }

    async fn next(mut self) -> Result<Option<(Outcome, Self)>> {
        let Some(index) = self.waiting.pop() else {
            return Ok(None);
        };
        let place = self.pipeline.place(&self.pipeline.jobs[index]);
        let outcome = self.bring_up_to_date(index).await.at(place)?;
        Ok(Some((outcome, self)))
    }

    async fn bring_up_to_date(&mut self, index: usize) -> Result<Outcome> {
        let report = self.run_job(index, None).await?;
        let mut outcomes = Vec::new();
        match report.sequel {
            None => return Ok(report.outcome),
            Some(Sequel::RunAgain) => outcomes.push(report.outcome),
            Some(Sequel::RebuildTable(reason)) => {
                let table = &self.places[index].table;
                let earlier: Vec<usize> = (0..index).filter(|other| self.places[*other].table == *table).collect();
                let mut forced = Some(ForcedRun::ForLaterEntry(reason));
                for other in earlier {
                    outcomes.push(self.run_job(other, forced.take()).await?.outcome);
                }
            }
        }
        let last = self.run_job(index, None).await?.outcome;
        Ok(outcomes
            .into_iter()
            .rfold(last, |later, earlier| merged(earlier, later)))
    }

    async fn run_job(&mut self, index: usize, forced: Option<ForcedRun>) -> Result<JobReport> {
        let job = &self.pipeline.jobs[index];
        let place = &self.places[index];
        let table = self.tables.entry(place.table.clone()).or_default();
        let resolver = self.pipeline.resolver(job).awaiting(self.absent.clone());
        table.earlier.records.retain(|position, _| *position < place.position);
        let context = RunContext {
            resolver,
            entries: table.entries.clone(),
            position: place.position,
            in_pipeline: true,
            keeps_record: true,
            forced: forced.or(table.awaits_refresh.then_some(ForcedRun::FullRefresh)),
            earlier: table.earlier.clone(),
        };
        let report = job.run_in(&context, &self.session).boxed().await?;
        table.earlier = report.earlier.clone();
        table.awaits_refresh &= job.is_in_place() || report.outcome.commits.is_empty();
        if report.outcome.version.is_none() {
            self.absent.insert(place.table.clone());
        } else {
            self.absent.remove(&place.table);
        }
        Ok(report)
    }
}

/// Two outcomes on one table, as one.
pub(super) fn merged(mut earlier: Outcome, mut later: Outcome) -> Outcome {
    if earlier.commits.is_empty() {
        return later;
    }
    if later.commits.is_empty() {
        // Its last note says why it has no commit.
        later.notes.pop();
    } else {
        earlier.version = later.version;
        earlier.rows_written = later.rows_written;
        earlier.rows_rejected += later.rows_rejected;
    }
    earlier.commits.extend(later.commits);
    earlier.notes.extend(later.notes);
    earlier.warnings.extend(later.warnings);
    earlier
}
