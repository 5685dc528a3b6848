//! Stages the commits of one run of a job, each with the record of how far the run has come.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::datatypes::Schema;
use futures::FutureExt;

use super::definition::JobKind;
use super::freshness::{RunAction, RunDecision};
use super::input_changes::input_commits;
use super::inputs::Inputs;
use super::job::{Commits, Job, Mode};
use super::last_run::{LastRun, TableState, definition_key};
use super::plan::{RowsFrom, WritePlan};
use super::rejects::annotate_rejects;
use super::run_context::{RunContext, rebuilding_run};
use super::validate::validate_steps;
use super::write::prepare_commit;
use crate::error::Result;
use crate::source::{Inference, OnResend, ReadOptions, SourceListing};
use crate::table::Table;
use crate::table::commit::{BaseVersion, Change};
use crate::table::file::{DataFile, except};
use crate::table::record::Input;
use crate::table::write::Staging;
use crate::text::{counted, grouped};
use crate::types::names::find;

/// The part of a job that may become one commit.
struct JobPart {
    rows_from: RowsFrom,
    steps: Range<usize>,
}

pub(super) struct StagedRun<'a> {
    job: &'a Job,
    context: &'a RunContext,
    staging: &'a Staging,
    /// The table as it will be after the changes so far.
    staged: BaseVersion,
    /// The only files that the next step sees, where it follows an append.
    scope: Option<Vec<DataFile>>,
    /// Whether the run is planned as more than one commit, or continues one that was.
    is_split: bool,
    pub record: LastRun,
    /// The records of the entries up to this one, by position, as far as they hold for the staged table.
    pub records: BTreeMap<usize, LastRun>,
    pub changes: Vec<Change>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl<'a> StagedRun<'a> {
    pub fn new(
        job: &'a Job,
        context: &'a RunContext,
        base: &BaseVersion,
        staging: &'a Staging,
        earlier: BTreeMap<usize, LastRun>,
    ) -> Self {
        let record = LastRun {
            definition: context.definition().clone(),
            since: base.table.as_ref().map(Table::version),
            replaced_all_rows: context.is_full_refresh() && !job.is_in_place(),
            ..LastRun::default()
        };
        Self {
            job,
            context,
            staging,
            staged: base.clone(),
            scope: None,
            is_split: false,
            record,
            records: earlier,
            changes: Vec::new(),
            notes: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Writes the files of all the commits. Gives whether the sources had anything to load.
    pub async fn stage(
        &mut self,
        decision: &RunDecision,
        listing: Option<&SourceListing>,
        last: Option<&LastRun>,
    ) -> Result<bool> {
        let whole = self.start(decision, last);
        let is_resumed = matches!(decision.action, RunAction::Resume { .. });
        let parts = self.split(whole, listing).boxed().await?;
        self.is_split = is_resumed || parts.len() > 1;
        let builds_on_last = matches!(decision.action, RunAction::RunOnChangedInputs);
        let last_inputs = last.filter(|_| builds_on_last).map(|last| last.inputs.as_slice());
        for part in parts {
            let is_last = part.steps.end == self.job.steps.len();
            // A run that was cut short must record that it is over, even if its last steps change nothing.
            let must_commit = is_resumed && is_last && self.changes.is_empty();
            if !self.stage_part(part, listing, last_inputs, must_commit).boxed().await? {
                return Ok(false);
            }
        }
        self.finish().await?;
        Ok(true)
    }

    /// Takes over what still holds of the last run, and gives what is left to do.
    fn start(&mut self, decision: &RunDecision, last: Option<&LastRun>) -> JobPart {
        let first_step = match &decision.action {
            RunAction::RunFromStep(step) => Some(*step),
            RunAction::Resume { step, scope } => {
                self.scope.clone_from(scope);
                Some(*step)
            }
            _ => None,
        };
        if let Some(last) = last {
            let keeps_rows = self.is_incremental() && !self.record.replaced_all_rows;
            self.record.has_outdated_rows = keeps_rows && (last.has_outdated_rows || decision.leaves_outdated_rows);
            if first_step.is_some() {
                let of_done_work = last
                    .inputs
                    .iter()
                    .filter(|input| !self.job.only_checks_against(&input.reference));
                self.record.inputs = of_done_work.cloned().collect();
                self.record.since = last.since;
                self.record.replaced_all_rows = last.replaced_all_rows;
            }
        }
        JobPart {
            rows_from: first_step.map_or(RowsFrom::start_of(self.job), |_| RowsFrom::Table),
            steps: first_step.unwrap_or(0)..self.job.steps.len(),
        }
    }

    /// A part for the load and for each step, if the job asks for that and the table allows it.
    async fn split(&mut self, whole: JobPart, listing: Option<&SourceListing>) -> Result<Vec<JobPart>> {
        if self.job.commits != Commits::EachStep || whole.steps.is_empty() {
            return Ok(vec![whole]);
        }
        let mut parts = Vec::new();
        if whole.rows_from == RowsFrom::Source {
            if !self.can_commit_raw_rows(listing).await? {
                return Ok(vec![whole]);
            }
            parts.push(JobPart {
                rows_from: RowsFrom::Source,
                steps: 0..0,
            });
        }
        parts.extend(whole.steps.map(|step| JobPart {
            rows_from: RowsFrom::Table,
            steps: step..step + 1,
        }));
        Ok(parts)
    }

    /// Whether new rows can wait for their steps in the table, beside rows that have had theirs. For that they must
    /// have the table's columns before and after every step.
    async fn can_commit_raw_rows(&self, listing: Option<&SourceListing>) -> Result<bool> {
        let keeps_rows = self.record.definition.kind != JobKind::Overwrite && !self.record.replaced_all_rows;
        let Some(table) = self.staged.table.as_ref().filter(|_| keeps_rows) else {
            return Ok(true);
        };
        let only_adds = self.job.mode() == Mode::Append && self.job.read.on_resend != Some(OnResend::Replace);
        let Some(listing) = listing.filter(|_| only_adds) else {
            return Ok(false);
        };
        let opened = listing.open(Inference::Sample).boxed().await?;
        let Some(rows) = opened.frame.clone().filter(|_| opened.outdated_rows().is_empty()) else {
            return Ok(false);
        };
        let session = &self.staging.session;
        let inputs = Inputs::new(session, &self.context.resolver, ReadOptions::new());
        let mut steps_alone = self.job.clone();
        steps_alone.rules.clear();
        for count in 0..=self.job.steps.len() {
            // A step that cannot be planned says so when it runs.
            let output = validate_steps(&steps_alone, 0..count, &rows, None, &inputs, session)
                .boxed()
                .await;
            if !matches!(output, Ok(Some(output)) if has_same_columns(&table.schema(), output.schema().as_arrow())) {
                tracing::info!("the new rows differ in their columns from the table, so the job is one commit");
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Gives whether there was anything to load.
    async fn stage_part(
        &mut self,
        part: JobPart,
        listing: Option<&SourceListing>,
        last_inputs: Option<&[Input]>,
        must_commit: bool,
    ) -> Result<bool> {
        let job = self.job;
        let next_step = Some(part.steps.end).filter(|end| *end < job.steps.len());
        let loads = part.rows_from == RowsFrom::Source;
        let plan = WritePlan {
            job,
            resolver: &self.context.resolver,
            rows_from: part.rows_from,
            steps: part.steps,
            rules: if next_step.is_none() { &job.rules } else { &[] },
            scope: self.scope.clone(),
            replayed: None,
            full_refresh: loads && self.record.replaced_all_rows,
            last_inputs,
        };
        let prepared = prepare_commit(&plan, listing, &self.staged, self.staging)
            .boxed()
            .await?;
        self.notes.extend(prepared.notes);
        self.warnings.extend(prepared.warnings);
        let Some(mut change) = prepared.change else {
            return Ok(false);
        };
        let keeps_sources = !self.is_incremental();
        let inputs = change.record.inputs.iter();
        self.record.inputs.extend(
            inputs
                .filter(|input| keeps_sources || !job.has_source(&input.reference))
                .cloned(),
        );
        if prepared.changes_anything || must_commit || plan.full_refresh {
            annotate_rejects(&mut change, &plan, listing, self.staged.table.as_ref(), self.staging)
                .boxed()
                .await?;
            self.push(change, loads, next_step).await?;
        } else if let Some(previous) = self.changes.last_mut() {
            previous.record.checks = change.record.checks;
        }
        Ok(true)
    }

    async fn push(&mut self, mut change: Change, loads: bool, next_step: Option<usize>) -> Result<()> {
        if self.context.keeps_record || self.is_split {
            change.record.definition = Some(self.record.definition.hash.clone());
        }
        if let Some(scope) = &self.scope {
            change.record.scope = Some(scope.iter().map(|file| file.path.clone()).collect());
        }
        let appends = loads && self.job.mode() == Mode::Append && !self.record.replaced_all_rows;
        if self.scope.is_some() || (appends && self.staged.table.is_some()) {
            let mut scope = except(&self.scope.take().unwrap_or_default(), &change.removes);
            scope.extend(change.adds.iter().cloned());
            self.scope = Some(scope);
        }
        let after = change.applied_to(self.staged.table.as_ref(), self.staging);
        if let Some(before) = self.staged.table.as_ref().filter(|_| change.record.full_refresh) {
            let rows_before = counted(before.count().await?, "row");
            self.notes.push(format!(
                "{rows_before} before the refresh, and {} after it",
                grouped(after.count().await?)
            ));
        }
        self.follow_earlier_entries(&mut change, &after)?;
        self.record.input_commits = input_commits(&self.record.inputs, &after).await?;
        self.record.output = Some(TableState::of(&after));
        self.record.next_step = next_step;
        self.store_record(&mut change)?;
        // A record that names its version must land on that version.
        change.blind &= !self.is_split && self.records.is_empty();
        self.staged.table = Some(after);
        self.changes.push(change);
        Ok(())
    }

    /// Stores the records of the earlier entries with this one as their follower.
    fn follow_earlier_entries(&mut self, change: &mut Change, after: &Table) -> Result<()> {
        // Steps in place must see rows that a later entry adds, unless the table is made from scratch in that order.
        if !self.job.is_in_place() && rebuilding_run(&self.records, after).is_none() {
            self.records
                .retain(|_, record| record.definition.kind != JobKind::InPlace);
        }
        for (position, record) in &mut self.records {
            record.output = Some(TableState::of(after));
            record
                .followers
                .insert(self.context.position - position, self.record.definition.work());
            change
                .progress_update
                .set(&self.context.entries[*position].key, &*record)?;
        }
        Ok(())
    }

    fn store_record(&self, change: &mut Change) -> Result<()> {
        let key = &self.context.entry().key;
        let mut record = self.record.clone();
        if self.is_incremental() && record.next_step.is_none() {
            // Racing appends would conflict over a record that differs from run to run.
            record.since = None;
            record.output = None;
            record.replaced_all_rows = false;
            let is_stored = self.staged.progress.has(key, &serde_json::to_value(&record)?);
            if is_stored && !self.is_split && change.progress_update.from.is_none() {
                return Ok(());
            }
        }
        if self.context.keeps_record || self.is_split {
            change.progress_update.set(key, &record)?;
        }
        if self.context.keeps_record && record.definition.kind == JobKind::AddsResult && self.job.mode() == Mode::Append
        {
            change
                .progress_update
                .set(definition_key(&record.definition), &record)?;
        }
        Ok(())
    }

    /// Records in the last commit that the run is over, with all that its later steps have read.
    async fn finish(&mut self) -> Result<()> {
        let Some(table) = &self.staged.table else { return Ok(()) };
        if !self.context.keeps_record && !self.is_split {
            return Ok(());
        }
        self.record.next_step = None;
        self.record.output = Some(TableState::of(table));
        self.record.input_commits = input_commits(&self.record.inputs, table).await?;
        if let Some(mut last) = self.changes.pop() {
            self.store_record(&mut last)?;
            self.changes.push(last);
        }
        if !self.is_incremental() {
            self.records.insert(self.context.position, self.record.clone());
        }
        Ok(())
    }

    fn is_incremental(&self) -> bool {
        self.record.definition.kind == JobKind::Incremental
    }
}

/// In any order.
fn has_same_columns(table: &Schema, rows: &Schema) -> bool {
    let is_in_rows = |name: &str, data_type| find(rows, name).is_some_and(|found| *found.data_type() == data_type);
    let mut columns = table.fields().iter();
    table.fields().len() == rows.fields().len()
        && columns.all(|field| is_in_rows(field.name(), field.data_type().clone()))
}
