//! One trip down the road: source, steps, checks and data files, up to the change that is ready to commit.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::prelude::DataFrame;

use super::inputs::{Inputs, SchemaOnlyCatalog};
use super::job::{Job, Mode, Origin, redact_within};
use super::modes::upsert;
use super::{WriteOptions, target};
use crate::error::{At, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::varies;
use crate::exec::materialize::{materialize_if_sorted, scan_batch};
use crate::exec::operators::counter::{RowCounter, with_counter};
use crate::exec::operators::retype;
use crate::options::Pair;
use crate::quality::{Rule, RuleEvaluator};
use crate::source::{
    Destination, Inference, OpenedSources, PathResolver, ReadContext, ReadOptions, ReadSummary, SourceListing,
};
use crate::sql;
use crate::step::{PlannedStep, Transform};
use crate::table::commit::{BaseVersion, Change};
use crate::table::file::{DataFile, except, rows_in};
use crate::table::layout::TableLayout;
use crate::table::write::Staging;
use crate::table::{StepRecord, Table, catalog};

/// The part of a job that makes one commit: all of it, or its source, or one of its steps.
pub(super) struct WritePlan<'a> {
    pub job: &'a Job,
    pub resolver: &'a PathResolver,
    /// Whether it starts from the job's source, rather than from the table.
    pub loads: bool,
    pub steps: Range<usize>,
    pub rules: &'a [Rule],
    /// The only files that its steps see, where they follow an append.
    pub scope: Option<Vec<DataFile>>,
    /// In a replay, what each step did at the time.
    pub replayed: Option<&'a [StepRecord]>,
}

/// What a trip came to.
#[derive(Default)]
pub(super) struct PreparedCommit {
    /// Absent if there was nothing to load.
    pub change: Option<Change>,
    /// Whether the change is worth a commit.
    pub matters: bool,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

/// The rows that a trip starts from.
struct Start {
    frame: DataFrame,
    /// The table's files that they come from, and that the result replaces.
    replaces: Vec<DataFile>,
    /// The rows of the files that a step is known to leave alone.
    bystanders: u64,
}

impl WritePlan<'_> {
    pub fn mode(&self) -> Mode {
        if self.loads { self.job.mode() } else { Mode::Overwrite }
    }

    /// Lists the job's sources, as they bear on this table.
    pub async fn list(
        job: &Job,
        sources: &[String],
        resolver: &PathResolver,
        base: &BaseVersion,
        staging: &Staging,
    ) -> Result<SourceListing> {
        let destination = Destination {
            table: Some(staging.table.clone()),
            progress: base.progress.clone(),
            adds_rows: base.table.is_some() && job.mode() != Mode::Overwrite,
            schema: base.table.as_ref().filter(|_| job.steps.is_empty()).map(Table::schema),
            keys: job.write.keys.clone(),
            upserts: job.mode() == Mode::Upsert,
            is_empty: base.table.as_ref().is_none_or(|table| table.files.is_empty()),
        };
        SourceListing::of(
            sources,
            ReadContext::new(&staging.session, &job.read, destination, resolver)?,
        )
        .await
    }

    pub async fn make(
        &self,
        listing: Option<&SourceListing>,
        base: &BaseVersion,
        staging: &Staging,
    ) -> Result<PreparedCommit> {
        let options = if matches!(self.job.origin, Origin::Query { .. }) {
            self.job.read.clone()
        } else {
            ReadOptions::new()
        };
        let inputs = Inputs::new(&staging.session, self.resolver, options);
        let Some(listing) = listing.filter(|_| self.loads) else {
            let start = self.start(base, &inputs, staging).await?;
            return self.carry(start, None, &inputs, base, staging).await;
        };
        let mut inference = Inference::Sample;
        loop {
            let opened = listing.open(inference).await?;
            let Some(frame) = opened.frame.clone() else {
                let found = opened.summary().await?.findings;
                return Ok(PreparedCommit {
                    notes: found.notes,
                    warnings: found.warnings,
                    ..PreparedCommit::default()
                });
            };
            match self
                .carry(
                    Start {
                        frame,
                        replaces: Vec::new(),
                        bystanders: 0,
                    },
                    Some(&opened),
                    &inputs,
                    base,
                    staging,
                )
                .await
            {
                // A step may also have refused a type that was only guessed.
                Err(error)
                    if inference == Inference::Sample
                        && (opened.guess_failed() || (opened.is_guessed() && error.kind() == ErrorKind::Usage)) =>
                {
                    inference = Inference::AllRows
                }
                outcome => return outcome,
            }
        }
    }

    async fn start(&self, base: &BaseVersion, inputs: &Inputs, staging: &Staging) -> Result<Start> {
        let (session, new) = (&staging.session, |frame| Start {
            frame,
            replaces: Vec::new(),
            bystanders: 0,
        });
        match &self.job.origin {
            Origin::Calendar(calendar) if self.loads => return calendar.frame(session, inputs).await.map(new),
            Origin::Query { sql, tables } if self.loads => {
                let frame = catalog::plan(
                    &sql::ParsedQuery::parse(sql)?,
                    &Pair::split(tables, "table")?,
                    None,
                    session,
                    inputs,
                )
                .await?;
                OpenedSources::check_declared(&inputs.opened())?;
                return materialize_if_sorted(session, retype::storable(frame)?).await.map(new);
            }
            _ => {}
        }
        let table = base.existing(&staging.table)?;
        let table = self
            .scope
            .clone()
            .map_or_else(|| table.clone(), |files| table.with_files(files));
        let mut replaces = table.files.to_vec();
        // Rules must see every row, and a step that cannot be planned is left to say so in its turn.
        if let ([(step, _)], [], true) = (
            &self.job.steps[self.steps.clone()],
            self.rules,
            self.job.write.partition_by.is_empty() || !self.job.is_in_place(),
        ) && let Ok(Some(touches)) = step.touches(&table.frame()?, session)
            && !varies(&touches)
        {
            let step = self.job.step_name(self.steps.start);
            replaces = table
                .files_of(table.frame_with_files()?.filter(touches).at(&step)?)
                .await
                .at(&step)?;
        }
        let bystanders = table.with_files(except(&table.files, &replaces)).count().await?;
        Ok(Start {
            frame: table.with_files(replaces.clone()).frame()?,
            replaces,
            bystanders,
        })
    }

    /// Plans the steps and rules over no rows, which finds a wrong name or type before any data is read.
    pub async fn validate_columns(
        job: &Job,
        steps: Range<usize>,
        rules: &[Rule],
        frame: &DataFrame,
        inputs: &Inputs,
        session: &Session,
    ) -> Result<Option<DataFrame>> {
        let empty = |frame: &DataFrame| scan_batch(session, RecordBatch::new_empty(frame.schema().inner().clone()));
        let (mut frame, inputs) = (empty(frame)?, SchemaOnlyCatalog(inputs));
        for index in steps {
            let step = &job.steps[index].0;
            frame = empty(
                &step
                    .run(job.step_name(index), frame, session, &inputs, Some(Vec::new()))
                    .await?
                    .0,
            )?;
            if step.shapes_by_data() {
                return Ok(None);
            }
        }
        if !rules.is_empty() {
            RuleEvaluator {
                session,
                catalog: &inputs,
                existing: None,
            }
            .evaluate(rules, frame.clone())
            .await?;
        }
        Ok(Some(frame))
    }

    /// Lays this trip's steps over a frame, after rehearsing all of the job's if this is its first trip.
    async fn lay_steps(
        &self,
        mut frame: DataFrame,
        inputs: &Inputs,
        session: &Session,
    ) -> Result<(DataFrame, Vec<PlannedStep>)> {
        let (job, ahead) = (self.job, self.steps.start..self.job.steps.len());
        if self.replayed.is_none()
            && ahead.len() + job.rules.len() > usize::from(!self.loads)
            && (self.loads || self.steps.start == 0)
        {
            let unnoted = Inputs::new(session, self.resolver, ReadOptions::new());
            Self::validate_columns(job, ahead, &job.rules, &frame, &unnoted, session).await?;
        }
        let mut running = Vec::new();
        for index in self.steps.clone() {
            let fitted = self
                .replayed
                .and_then(|steps| steps.get(running.len()))
                .map(|step| step.fitted.clone());
            let (next, step) = job.steps[index]
                .0
                .run(job.step_name(index), frame, session, inputs, fitted)
                .await?;
            frame = next;
            running.push(step);
        }
        Ok((retype::storable(frame)?, running))
    }

    /// The layout of a table whose rows this trip replaces.
    fn new_layout(&self, old: Option<&Table>, frame: &DataFrame, running: &[PlannedStep]) -> Result<Arc<TableLayout>> {
        // Where steps follow, the columns to partition by may not be there yet.
        let early = self.steps.end < self.job.steps.len()
            && self
                .job
                .write
                .partition_by
                .iter()
                .any(|name| frame.field(name).is_err());
        let renamed: Vec<_> = running.iter().map(|step| step.renamed.clone()).collect();
        let write = if early { &WriteOptions::new() } else { &self.job.write };
        target::replacing(old, frame, write, &renamed)
    }

    async fn carry(
        &self,
        start: Start,
        opened: Option<&OpenedSources>,
        inputs: &Inputs,
        base: &BaseVersion,
        staging: &Staging,
    ) -> Result<PreparedCommit> {
        let (job, session, mode) = (self.job, &staging.session, self.mode());
        let (frame, read) = with_counter(start.frame, Vec::new(), None)?;
        let (mut frame, running) = self.lay_steps(frame, inputs, session).await?;

        let (mut prepared, mut set_aside) = (PreparedCommit::default(), Vec::<Arc<RowCounter>>::new());
        let joined = base
            .table
            .as_ref()
            .filter(|table| mode != Mode::Overwrite || table.files.len() > start.replaces.len() && !self.loads);
        let layout = match joined {
            Some(table) => {
                let source = opened.map_or("the rows", |opened| &opened.name);
                let fitted = target::joining(table, frame, &job.write, job.read.bad_row_policy().action(source))?;
                set_aside.extend(fitted.misfits);
                prepared
                    .warnings
                    .extend(fitted.warning.filter(|_| mode != Mode::Upsert));
                frame = fitted.frame;
                fitted.layout
            }
            None => self.new_layout(base.table.as_ref(), &frame, &running)?,
        };
        let mut change = Change::new("WRITE", &layout);
        if mode == Mode::Upsert {
            frame = upsert::winners(frame, &job.write, session).await?;
        }
        if !self.rules.is_empty() {
            let existing =
                joined
                    .filter(|_| self.rules.iter().any(Rule::reads_existing_rows))
                    .map(|table| match mode {
                        Mode::Upsert => upsert::untouched(table, &frame, &job.write.keys),
                        _ => table.with_files(except(&table.files, &start.replaces)).frame(),
                    });
            // A column that the source lacks is null in the table, and rules must see that.
            let judged = if mode == Mode::Upsert {
                frame
            } else {
                retype::align(frame, &layout.schema)?
            };
            let judged = RuleEvaluator {
                session,
                catalog: inputs,
                existing: existing.transpose()?,
            }
            .evaluate(self.rules, judged)
            .await?;
            let (admitted, quarantined) = judged.admit()?;
            set_aside.push(quarantined);
            frame = admitted;
            change.record.checks = judged.results;
        }
        let (mut frame, written) = with_counter(frame, Vec::new(), None)?;
        let mut merged = None;
        change.removes = match (mode, &base.table) {
            (Mode::Upsert, Some(table)) => {
                let upsert::Merged {
                    frame: rows,
                    replaces,
                    counts,
                } = upsert::merge(table, frame, &job.write.keys, &layout, session).await?;
                (frame, merged) = (rows, Some(counts));
                replaces
            }
            (Mode::Overwrite, Some(table)) if self.loads => table.files.to_vec(),
            _ => start.replaces,
        };
        change.adds = staging.write(&layout, frame).await?;

        let mut summary = if let Some(opened) = opened {
            opened.summary().await?
        } else {
            ReadSummary::default()
        };
        inputs.add_to(&mut summary).await?;
        change.record.rows_read = read.totals().map_or(0, |totals| totals.rows) + summary.rejects.count;
        change.record.rows_written = written
            .totals()
            .map(|totals| totals.rows)
            .or(rows_in(&change.adds))
            .unwrap_or(0);
        let mut rows = read.totals().map(|totals| totals.rows);
        for step in running {
            let (mut record, rejects) = step.finish(rows);
            rows = record.rows_out;
            [&mut record.rows_in, &mut record.rows_out]
                .into_iter()
                .flatten()
                .for_each(|rows| *rows += start.bystanders);
            record.step.values_mut().for_each(redact_within);
            summary.rejects.extend(rejects);
            change.record.steps.push(record);
        }
        set_aside
            .iter()
            .filter_map(|counter| counter.totals())
            .for_each(|totals| summary.rejects.extend(totals.rejects));
        job.read.bad_row_policy().check(summary.rejects.count)?;
        let merged = merged
            .and_then(|counts| counts.totals())
            .map(|totals| (totals.flagged[0], totals.flagged[1]));
        if merged == Some((0, 0)) && base.table.as_ref().is_some_and(|table| table.layout == layout) {
            (change.adds, change.removes) = Default::default();
        }
        self.describe(&mut change, &mut prepared, summary, merged, opened, staging);
        change.blind = mode == Mode::Append && !self.rules.iter().any(Rule::reads_existing_rows);
        prepared.matters = self.replayed.is_some() || self.matters(&change, base, staging).await?;
        Ok(PreparedCommit {
            change: Some(change),
            ..prepared
        })
    }
}
