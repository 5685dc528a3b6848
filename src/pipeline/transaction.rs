//! A job as a transaction: decides what is left to do, and stages every commit before the first is made.

use std::collections::BTreeMap;
use std::sync::Mutex;

use futures::FutureExt;

use super::consumed::refuse_loss_of_messages;
use super::definition::{Definition, JobKind};
use super::freshness::{Freshness, RunAction, RunDecision};
use super::job::{Job, Mode, Origin};
use super::last_run::{LastRun, has_lost_an_entry};
use super::logged_run::logged_run;
use super::outdated::{can_start_over, may_pass};
use super::plan::list_sources;
use super::query::resolver_for;
use super::run_context::{EarlierRuns, ForcedRun, JobReport, RunContext, Sequel, rebuilding_run};
use super::staged_run::StagedRun;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::dialect::SqlDialect;
use crate::source::{Acknowledgements, Inference, PathResolver, SourceListing};
use crate::sync::lock;
use crate::table::Outcome;
use crate::table::commit::{BaseVersion, Change, Transaction, transact};
use crate::table::write::Staging;
use crate::text::counted;
use crate::timing::timed;
use crate::versions::Snapshot;

impl Job {
    /// Runs it: the source, the steps and the checks all succeed, or the table stays as it was. Files that an earlier
    /// append or upsert loaded are left out.
    pub async fn run(&self, session: &Session) -> Result<Outcome> {
        self.run_alone(session, None).await
    }

    /// The same, reading a snapshot's tables at their pinned versions.
    pub async fn run_pinned(&self, session: &Session, snapshot: &Snapshot) -> Result<Outcome> {
        self.run_alone(session, Some(snapshot)).await
    }

    async fn run_alone(&self, session: &Session, snapshot: Option<&Snapshot>) -> Result<Outcome> {
        let resolver = PathResolver {
            folder: self.folder.clone(),
            branch: self.branch.clone(),
            ..resolver_for(snapshot)
        };
        let job = self.in_session(session);
        let mut context = RunContext::alone(Definition::of(&job, session.sql_functions(), None), resolver);
        context.keeps_record = !self.write.refresh_by.is_empty();
        Ok(self.run_in(&context, session).boxed().await?.outcome)
    }

    pub(super) async fn run_in(&self, context: &RunContext, session: &Session) -> Result<JobReport> {
        self.validate()?;
        let location = context.locate_target(&self.path, session).await?;
        let mut job = self.in_session(session);
        job.rules.retain(|rule| rule.applies_to(&location));
        let transaction = JobTransaction {
            job: &job,
            context,
            report: Mutex::default(),
            acknowledgements: Acknowledgements::default(),
        };
        let session = &session
            .with_scratch(&location)?
            .with_dialect(job.dialect.unwrap_or(SqlDialect::Default));
        let phase = format!("the job on {location}");
        let committed = timed(&phase, transact(session, &location, &transaction).boxed()).await;
        let is_stored = committed.is_ok() && !session.is_dry_run();
        let unacknowledged = transaction.acknowledgements.settle(is_stored).await;
        session.clear_scratch().await;
        let mut outcome = Outcome::new(session, &location, committed?);
        let report = std::mem::take(&mut *lock(&transaction.report));
        outcome.notes = report.notes;
        outcome
            .warnings
            .extend(report.warnings.into_iter().chain(unacknowledged));
        if job.rules.is_empty() && !self.rules.is_empty() {
            let warning = format!("no rule is for {location}, so nothing was checked; see the `tables` of each rule");
            outcome.warnings.push(warning);
        }
        Ok(JobReport {
            earlier: EarlierRuns {
                version: outcome.version,
                records: report.records,
            },
            outcome: outcome.or_note(report.why_idle),
            sequel: report.sequel,
        })
    }
}

/// What an attempt has to say besides its changes.
#[derive(Default)]
struct AttemptReport {
    notes: Vec<String>,
    warnings: Vec<String>,
    /// Why there was nothing to commit, should that be so.
    why_idle: String,
    /// The records of this entry and those before it that hold after the attempt, by position.
    records: BTreeMap<usize, LastRun>,
    sequel: Option<Sequel>,
}

struct JobTransaction<'a> {
    job: &'a Job,
    context: &'a RunContext,
    /// Of the last attempt.
    report: Mutex<AttemptReport>,
    acknowledgements: Acknowledgements,
}

impl Transaction for JobTransaction<'_> {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        // What an attempt before this one has read was not committed.
        self.acknowledgements.settle(false).await;
        let mut attempt = JobAttempt {
            acknowledgements: &self.acknowledgements,
            job: self.job,
            context: self.context,
            base,
            staging,
            report: AttemptReport::default(),
        };
        let changes = match attempt.prepare().boxed().await {
            Err(error) if self.context.in_pipeline && self.context.resolver.awaited.explains(&error) => {
                attempt.wait_for_input(&error.to_string());
                Vec::new()
            }
            changes => changes?,
        };
        self.acknowledgements.prepare(&base.progress, &changes);
        *lock(&self.report) = attempt.report;
        Ok(changes)
    }
}

/// A job on one version of its table.
struct JobAttempt<'a> {
    job: &'a Job,
    context: &'a RunContext,
    base: &'a BaseVersion,
    staging: &'a Staging,
    report: AttemptReport,
    acknowledgements: &'a Acknowledgements,
}

impl JobAttempt<'_> {
    async fn prepare(&mut self) -> Result<Vec<Change>> {
        self.report.records = self.context.earlier_records(self.base.table.as_ref()).await?;
        let listing = self.list_sources().await?;
        if let (Some(listing), Some(table)) = (&listing, &self.base.table)
            && listing.has_grown()
            && can_start_over(self.job, self.context.in_pipeline, table).await?
            && listing.was_misread().boxed().await?
        {
            return self.start_over().boxed().await;
        }
        self.prepare_with(listing.as_ref()).boxed().await
    }

    /// Makes the table again, because a half-written line has decided its columns.
    async fn start_over(&mut self) -> Result<Vec<Change>> {
        let context = RunContext {
            forced: Some(ForcedRun::FullRefresh),
            ..self.context.clone()
        };
        let mut refresh = JobAttempt {
            context: &context,
            report: std::mem::take(&mut self.report),
            ..*self
        };
        let listing = refresh.list_sources().await?;
        listing.iter().for_each(SourceListing::expect_growth);
        let mut changes = refresh.prepare_with(listing.as_ref()).boxed().await?;
        self.report = refresh.report;
        if let Some(first) = changes.first_mut() {
            first.record.starts_over = true;
            let note = "a line that was still being written had decided the columns, so the table was made again";
            self.report.notes.push(note.into());
        }
        Ok(changes)
    }

    async fn prepare_with(&mut self, listing: Option<&SourceListing>) -> Result<Vec<Change>> {
        if let Some(why) = self.reason_to_wait(listing) {
            self.explain(format!("skipped because {why}"));
            self.report.why_idle = why.into();
            return Ok(Vec::new());
        }
        let last = self.last_run().await?;
        let decision = self.decide(listing, last.as_ref()).boxed().await?;
        match decision.action {
            RunAction::Skip => self.skip(decision, last),
            RunAction::RebuildTable => self.report.sequel = Some(Sequel::RebuildTable(decision.reason)),
            _ => return self.run(decision, listing, last).boxed().await,
        }
        Ok(Vec::new())
    }

    async fn list_sources(&self) -> Result<Option<SourceListing>> {
        let Origin::Sources(sources) = &self.job.origin else {
            return Ok(None);
        };
        refuse_loss_of_messages(self.job, self.context, &self.staging.table)?;
        let no_table = BaseVersion::of(None).await?;
        let loaded = if self.context.is_full_refresh() {
            &no_table
        } else {
            self.base
        };
        let listing = list_sources(self.job, sources, &self.context.resolver, loaded, self.staging).await?;
        self.acknowledgements.watch(&listing);
        Ok(Some(listing))
    }

    fn reason_to_wait(&self, listing: Option<&SourceListing>) -> Option<&'static str> {
        // Where rows that the sources lack are removed, a file that is left out would lose its rows.
        let needs_all_files = |listing: &SourceListing| self.job.mode() == Mode::Overwrite || listing.reads_all_again();
        if listing.is_some_and(|listing| listing.lacks_unfinished_files && needs_all_files(listing)) {
            return Some("a file is still being written");
        }
        let is_awaited = self.context.resolver.awaited.has_table(&self.staging.table);
        (self.job.is_in_place() && is_awaited).then_some("there is no table yet")
    }

    async fn last_run(&self) -> Result<Option<LastRun>> {
        let entry = self.context.entry();
        // A query's result is appended once for each definition, as when a variable names the day.
        if entry.definition.kind == JobKind::AddsResult
            && self.job.mode() == Mode::Append
            && let Some(last) = entry.last_run_of_its_definition(&self.base.progress)?
        {
            return Ok(Some(last));
        }
        match entry.last_run(&self.context.entries, &self.base.progress)? {
            Some(last) => Ok(Some(last)),
            None => logged_run(self.job, self.context, self.base).boxed().await,
        }
    }

    async fn decide(&self, listing: Option<&SourceListing>, last: Option<&LastRun>) -> Result<RunDecision> {
        let Some(table) = &self.base.table else {
            return Ok(RunAction::Run.because("there is no table yet"));
        };
        let freshness = Freshness {
            job: self.job,
            context: self.context,
            session: &self.staging.session,
            table,
            listing,
            earlier: &self.report.records,
            has_lost_an_entry: self.context.position == 0
                && has_lost_an_entry(&self.context.entries, &self.base.progress)?,
        };
        freshness.decide(last).await
    }

    fn skip(&mut self, decision: RunDecision, last: Option<LastRun>) {
        self.explain(format!("skipped because {}", decision.reason));
        if self.context.is_full_refresh() && !self.context.follows_a_load() {
            self.report
                .notes
                .push("no entry gives it a source, so there is nothing to refresh it from".into());
        }
        if let Some(warning) = decision.warning {
            self.report.why_idle = "the table keeps its rows".into();
            self.report.warnings.push(warning);
        } else {
            self.report.why_idle = "it is up to date".into();
        }
        if let Some(mut last) = last {
            // A record without an output does not list its followers, any of which may have worked on the table.
            if last.output.is_none() {
                let later = self.context.entries[self.context.position..].iter().enumerate().skip(1);
                last.followers = later
                    .map(|(distance, entry)| (distance, entry.definition.work()))
                    .collect();
            }
            self.report.records.insert(self.context.position, last);
        }
    }

    async fn run(
        &mut self,
        decision: RunDecision,
        listing: Option<&SourceListing>,
        last: Option<LastRun>,
    ) -> Result<Vec<Change>> {
        let (run, has_rows) = loop {
            let earlier = self.report.records.clone();
            let mut run = StagedRun::new(self.job, self.context, self.base, self.staging, earlier);
            let error = match run.stage(&decision, listing, last.as_ref()).boxed().await {
                Ok(has_rows) => break (run, has_rows),
                Err(error) => error,
            };
            match listing.filter(|_| !may_pass(&error)) {
                Some(listing) if listing.hold_back_lines(&error).await? => {
                    tracing::info!("without last lines: {error}")
                }
                _ => return Err(error),
            }
        };
        if !run.changes.is_empty() && self.would_repeat_later_work() {
            self.report.sequel = Some(Sequel::RebuildTable(decision.reason));
            return Ok(Vec::new());
        }
        if matches!(decision.action, RunAction::Resume { .. }) && self.context.in_pipeline {
            self.report.sequel = Some(Sequel::RunAgain);
        }
        if has_rows {
            self.explain(format!("runs because {}", decision.reason));
        } else {
            self.explain("skipped because its sources have nothing new".into());
        }
        if decision.warning.is_none() && run.record.has_outdated_rows {
            let note = "some rows were loaded under an earlier definition or lookup; --full-refresh builds them again";
            self.report.notes.push(note.into());
        }
        self.report.notes.extend(run.notes);
        self.report.warnings.extend(decision.warning);
        self.report.warnings.extend(run.warnings);
        self.report.records = run.records;
        self.report.why_idle = "nothing would change".into();
        if let Some(listing) = listing.filter(|_| !has_rows) {
            self.nothing_to_load(listing)?;
            return Ok(Vec::from_iter(self.record_moves(listing).boxed().await?));
        }
        Ok(run.changes)
    }

    /// A commit without rows that records the new names of loaded files, so that they are known when they change.
    async fn record_moves(&self, listing: &SourceListing) -> Result<Option<Change>> {
        let Some(table) = self.base.table.as_ref().filter(|_| listing.moved_files > 0) else {
            return Ok(None);
        };
        let opened = listing.open(Inference::Sample).await?;
        let mut change = Change::new("RECORD MOVED FILES", &table.layout);
        change.progress_update.entries = opened.summary().await?.entries;
        change.record.summary = format!("record the new name of {}", counted(listing.moved_files as u64, "file"));
        change.message.clone_from(&self.job.message);
        Ok(Some(change))
    }

    /// Whether new rows in an overwritten table would make a later entry work on its own result.
    fn would_repeat_later_work(&self) -> bool {
        let first = self
            .base
            .table
            .as_ref()
            .and_then(|table| rebuilding_run(&self.report.records, table));
        let repeats = |position: &usize| {
            let entry = self
                .context
                .entries
                .get(*position)
                .filter(|_| *position > self.context.position);
            entry.is_some_and(|entry| entry.definition.kind != JobKind::Incremental)
        };
        self.context.definition().kind == JobKind::Incremental
            && first.is_some_and(|first| first.followers.keys().any(repeats))
    }

    /// Sources that name nothing are a mistake, except in a pipeline, which waits for them.
    fn nothing_to_load(&mut self, listing: &SourceListing) -> Result<()> {
        if listing.holds_back_lines() {
            self.report.why_idle = "a file is still being written".into();
            return Ok(());
        }
        let name = &listing.name;
        let replaces_rows = self.job.mode() == Mode::Overwrite || self.context.is_full_refresh();
        let is_needed_now = !self.context.in_pipeline && (replaces_rows || self.base.table.is_none());
        if listing.is_empty() && is_needed_now {
            return Err(Error::not_found(format!("there are no files at {name}")));
        }
        if !listing.is_empty() && (replaces_rows || is_needed_now) {
            let error = Error::data(format!("{name} is empty: it has no rows and no columns"));
            // A warning may say why, and is not shown beside an error.
            return Err(self.report.warnings.iter().fold(error, Error::with_hint));
        }
        if listing.is_empty() {
            self.report.why_idle = "there are no files to load".into();
        } else {
            self.report.why_idle = "there is nothing new to load".into();
        }
        let later = &self.context.entries[self.context.position + 1..];
        if self.context.is_full_refresh() && later.iter().any(|entry| entry.definition.kind != JobKind::InPlace) {
            let table = &self.staging.table;
            let consequence = "so a refresh by a later entry drops the rows that came from there";
            self.report
                .warnings
                .push(format!("{table}: there are no files at {name}, {consequence}"));
        } else if replaces_rows {
            self.warn_of_kept_rows(&format!("there are no files at {name}"));
        }
        Ok(())
    }

    fn wait_for_input(&mut self, problem: &str) {
        self.explain(format!("skipped because {problem}"));
        self.report.why_idle = format!("{problem} yet");
        if matches!(self.job.origin, Origin::Sources(_)) {
            let table = &self.staging.table;
            self.report
                .warnings
                .push(format!("{table}: its sources wait, since {problem}"));
        } else if self.job.mode() == Mode::Overwrite {
            self.warn_of_kept_rows(problem);
        }
    }

    fn warn_of_kept_rows(&mut self, problem: &str) {
        if let Some(table) = &self.base.table {
            self.report.warnings.push(format!(
                "{}: {problem}, so it keeps the rows that it has",
                table.location
            ));
        }
    }

    /// Says what was decided: in the log, and in a pipeline's dry run also in a note.
    fn explain(&mut self, decision: String) {
        if !self.context.in_pipeline {
            return;
        }
        tracing::info!("{}: {decision}", self.staging.table);
        if self.staging.session.is_dry_run() {
            self.report.notes.push(decision);
        }
    }
}
