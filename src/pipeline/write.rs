//! Runs a write: source, steps, checks and data files, up to the change that is ready to commit.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use datafusion::prelude::{DataFrame, ident};
use futures::FutureExt;

use super::describe::{RowCounters, describe, has_new_rejects};
use super::inputs::Inputs;
use super::job::{Origin, WriteOptions};
use super::modes::{self, InPlace, ModeContext, ReplaceWhere, WriteMode};
use super::plan::{PreparedCommit, WritePlan};
use super::refresh::{PartialRefresh, plan_refresh};
use super::target::{self, FittedRows};
use super::validate::validate_steps;
use super::widening::suggest_cast;
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::dialect::SqlDialect;
use crate::exec::expr::choose;
use crate::exec::materialize::materialize_if_sorted;
use crate::exec::operators::counter::{RowCounter, with_counter};
use crate::exec::operators::retype;
use crate::exec::operators::windows::rewrite::compute_windows;
use crate::quality::{Rule, RuleEvaluator};
use crate::source::{OpenedSources, ReadOptions, ReadSummary, SourceListing};
use crate::step::PlannedStep;
use crate::table::commit::{BaseVersion, Change};
use crate::table::layout::TableLayout;
use crate::table::write::Staging;
use crate::text::grouped;
use crate::timing::timed;
use crate::types::names::absent_marker;

/// Those of one table are planned as one chain, over which DataFusion recurses.
const MOST_STEPS: usize = 1000;

/// Writes the files of a plan. `listing` has the job's sources, if it names any.
pub(super) async fn prepare_commit(
    plan: &WritePlan<'_>,
    listing: Option<&SourceListing>,
    base: &BaseVersion,
    staging: &Staging,
) -> Result<PreparedCommit> {
    // A job that a commit recorded is read in the dialect of that time.
    let mut staging = staging.clone();
    staging.session = staging
        .session
        .with_dialect(plan.job.dialect.unwrap_or(SqlDialect::Default));
    let write = Write::new(plan, base, &staging);
    match listing {
        _ if !plan.loads() => write.change_in_place().boxed().await,
        Some(listing) => {
            let loaded = write.load(listing).boxed().await;
            loaded.map_err(|error| suggest_cast(error, base.table.as_ref()))
        }
        None => write.compute().boxed().await,
    }
}

/// One attempt at a plan, on one version of its table.
pub(super) struct Write<'a> {
    pub plan: &'a WritePlan<'a>,
    pub base: &'a BaseVersion,
    pub staging: &'a Staging,
    /// The other tables and files that the steps, the rules or a query read.
    inputs: Inputs,
}

/// The rows that a write starts from.
struct InputRows<'a> {
    frame: DataFrame,
    /// The sources that they are read from, if they are.
    opened: Option<&'a OpenedSources>,
    /// The rows that count as given to the steps, and are left out because those would not change them.
    untouched_rows: u64,
    /// How many there are, if that is known before they are read.
    count: Option<u64>,
    refresh: Option<PartialRefresh>,
}

impl InputRows<'_> {
    /// What to call them in a message.
    fn name(&self) -> &str {
        self.opened.map_or("the rows", |opened| &opened.name)
    }
}

impl<'a> Write<'a> {
    pub fn new(plan: &'a WritePlan<'a>, base: &'a BaseVersion, staging: &'a Staging) -> Self {
        Self {
            plan,
            base,
            staging,
            inputs: Inputs::new(&staging.session, plan.resolver, plan.job.options_for_inputs()),
        }
    }

    async fn execute(&self, input: InputRows<'_>, mode: &mut dyn WriteMode) -> Result<PreparedCommit> {
        // Source.
        let (rows, read) = with_counter(input.frame.clone(), Vec::new(), None)?;
        // Steps.
        let (rows, steps) = timed("planning the steps", self.apply_steps(rows, &input).boxed()).await?;
        let fitted = self.fit_to_table(mode.prepare_rows(rows)?, &steps, &input, mode)?;
        // Checks.
        let mut change = Change::new("WRITE", &fitted.layout);
        let rows = self.with_defaults(fitted.frame, &fitted.layout, mode)?;
        let (rows, refused) = self.set_bad_rows_aside(rows, &input, mode)?;
        let rows = mode.select_rows(rows, &fitted.layout).await?;
        let (rows, quarantined) = self.check(rows, mode, &mut change).boxed().await?;
        // Files.
        let (rows, written) = with_counter(rows, Vec::new(), None)?;
        timed("computing and writing the rows", mode.write(rows, &mut change)).await?;
        change.blind &= !self.plan.rules.iter().any(Rule::reads_existing_rows);
        // The commit.
        let set_aside = [fitted.misfits, refused, quarantined].into_iter().flatten().collect();
        let counters = RowCounters {
            read,
            steps,
            set_aside,
            written,
            untouched_rows: input.untouched_rows,
            known_input: input.count,
        };
        let warning = fitted.warning.filter(|_| !mode.keeps_missing_columns());
        self.finish(change, counters, warning, &input, mode).boxed().await
    }

    /// Puts rows from outside the table into it, in the job's mode.
    pub async fn load_rows(&self, frame: DataFrame, opened: Option<&OpenedSources>) -> Result<PreparedCommit> {
        let (plan, session) = (self.plan, &self.staging.session);
        let mut input = InputRows {
            frame,
            opened,
            untouched_rows: 0,
            count: None,
            refresh: None,
        };
        if !plan.job.write.refresh_by.is_empty() {
            input.refresh = plan_refresh(plan, &input.frame, self.base.table.as_ref(), session)
                .boxed()
                .await?;
        }
        let context = ModeContext {
            job: plan.job,
            base: self.base.clone(),
            staging: self.staging,
            resent_files: opened.map(OpenedSources::resent_files).unwrap_or_default(),
        };
        let mut mode = match (&input.refresh, &self.base.table) {
            (Some(PartialRefresh { groups, source, .. }), Some(table)) => {
                input.frame = source.clone();
                let matches = groups.condition(&table.frame()?, session)?;
                Box::new(ReplaceWhere::groups(context, matches, groups.count))
            }
            _ if plan.full_refresh => modes::for_full_refresh(context),
            _ => modes::for_load(context),
        };
        self.execute(input, mode.as_mut()).boxed().await
    }

    /// Loads the rows of a query or a calendar.
    async fn compute(&self) -> Result<PreparedCommit> {
        let session = &self.staging.session;
        let frame = match &self.plan.job.origin {
            Origin::Calendar(calendar) => calendar.frame(session, &self.inputs).await?,
            Origin::Query { .. } => {
                let frame = self.plan.job.plan_query(&self.inputs, session).await?;
                OpenedSources::check_declared(&self.inputs.opened())?;
                retype::storable(frame)?
            }
            Origin::InPlace | Origin::Sources(_) => return self.change_in_place().await,
        };
        // Computing the rows now would compute the groups that a partial refresh leaves out.
        let keeps_order = self.plan.job.write.refresh_by.is_empty();
        let frame = if keeps_order {
            materialize_if_sorted(session, compute_windows(session, frame).await?).await?
        } else {
            frame
        };
        self.load_rows(frame, None).await
    }

    async fn change_in_place(&self) -> Result<PreparedCommit> {
        let (plan, job) = (self.plan, self.plan.job);
        let table = self.base.existing(&self.staging.table)?;
        let only_step = plan.only_step().map(|(step, _)| step);
        let steps = job.steps[plan.steps.clone()].iter().map(|(step, _)| step).collect();
        let mut mode = InPlace::new(table, plan.scope.as_deref(), steps, self.staging);
        // Rules must see every row, and new partitioning moves every row.
        let repartitions = job.is_in_place() && !job.write.partition_by.is_empty();
        if let Some(step) = only_step
            && plan.rules.is_empty()
            && !repartitions
        {
            mode.narrow_to(step, &job.step_name(plan.steps.start)).await?;
        }
        let input = InputRows {
            frame: mode.rows()?,
            opened: None,
            untouched_rows: mode.untouched_rows(),
            count: mode.selected_count(),
            refresh: None,
        };
        self.execute(input, &mut mode).boxed().await
    }

    async fn apply_steps(&self, mut rows: DataFrame, input: &InputRows<'_>) -> Result<(DataFrame, Vec<PlannedStep>)> {
        let (plan, session) = (self.plan, &self.staging.session);
        if plan.job.steps.len() > MOST_STEPS {
            let error = Error::usage(format!(
                "it has more steps than the limit of {}",
                grouped(MOST_STEPS as u64)
            ));
            return Err(error.with_hint("put the later ones in another [[table]] with the same path"));
        }
        self.validate(&rows).await?;
        let only_changed_groups = |rows: DataFrame, next_step: usize| match &input.refresh {
            Some(refresh) if refresh.first_grouped_step == next_step => refresh.groups.filter(rows, session),
            _ => Ok(rows),
        };
        // A partial refresh records the statistics of its own groups only, and its replay computes all.
        let replayed = plan.replayed.filter(|_| plan.job.write.refresh_by.is_empty());
        let mut planned = Vec::new();
        for index in plan.steps.clone() {
            let fitted = replayed
                .and_then(|steps| steps.get(planned.len()))
                .map(|step| step.fitted.clone());
            let (step, _) = &plan.job.steps[index];
            let input = only_changed_groups(rows, index)?;
            let (output, step) = step
                .run(plan.job.step_name(index), input, session, &self.inputs, fitted)
                .await?;
            rows = rename_absent_markers(output, &step.renamed)?;
            planned.push(step);
        }
        Ok((retype::storable(only_changed_groups(rows, plan.steps.end)?)?, planned))
    }

    /// In a job's first commit, tries all its steps and rules on no rows, so that a late mistake costs no work.
    async fn validate(&self, rows: &DataFrame) -> Result<()> {
        let (plan, job, session) = (self.plan, self.plan.job, &self.staging.session);
        let remaining = plan.steps.start..job.steps.len();
        let is_first_commit = plan.loads() || plan.steps.start == 0;
        let stages = usize::from(plan.loads()) + remaining.len() + job.rules.len();
        if plan.replayed.is_none() && is_first_commit && stages > 1 {
            let unrecorded = Inputs::new(session, plan.resolver, ReadOptions::new());
            let extended = self
                .base
                .table
                .as_ref()
                .filter(|_| !job.replaces_all_rows() && !plan.full_refresh);
            validate_steps(job, remaining, rows, extended, &unrecorded, session).await?;
        }
        Ok(())
    }

    /// The layout that the table will have, and the rows in its types.
    fn fit_to_table(
        &self,
        rows: DataFrame,
        steps: &[PlannedStep],
        input: &InputRows,
        mode: &dyn WriteMode,
    ) -> Result<FittedRows> {
        let job = self.plan.job;
        if let Some(table) = mode.table_to_extend() {
            return target::extend(table, rows, &job.write, job.read.bad_row_policy().action(input.name()));
        }
        // Where steps follow in later commits, the columns to partition by may not be there yet.
        let steps_follow = self.plan.steps.end < job.steps.len();
        let too_early = steps_follow && job.write.partition_by.iter().any(|name| rows.field(name).is_err());
        let options = if too_early { &WriteOptions::new() } else { &job.write };
        let renamed: Vec<_> = steps.iter().map(|step| step.renamed.clone()).collect();
        let fit = if self.plan.loads() {
            target::overwrite
        } else {
            target::replace
        };
        fit(self.base.table.as_ref(), rows, options, &renamed)
    }

    /// Gives the rows of a file that lacks a column its default, as a load of that file alone would.
    fn with_defaults(&self, rows: DataFrame, layout: &TableLayout, mode: &dyn WriteMode) -> Result<DataFrame> {
        if mode.keeps_missing_columns() || rows.carried_names().is_empty() {
            return Ok(rows);
        }
        let mut filled = Vec::new();
        for (name, default) in self.staging.defaults(layout, &rows)? {
            let marker = absent_marker(&name);
            if rows.field(&name).is_ok() && rows.field(&marker).is_ok() {
                filled.push((
                    name.clone(),
                    choose(ident(marker).and(ident(&name).is_null()), default, ident(name)),
                ));
            }
        }
        rows.with(filled)
    }

    /// The rows that the mode can take, and a counter that holds the others if they are to be quarantined.
    fn set_bad_rows_aside(
        &self,
        rows: DataFrame,
        input: &InputRows,
        mode: &dyn WriteMode,
    ) -> Result<(DataFrame, Option<Arc<RowCounter>>)> {
        let Some(reason) = mode.bad_row_reason(&rows)? else {
            return Ok((rows, None));
        };
        let action = self.plan.job.read.bad_row_policy().action(input.name());
        let (rows, counter) = with_counter(rows, Vec::new(), Some((reason, action)))?;
        Ok((rows, Some(counter)))
    }

    /// The rows that the rules admit, and a counter that holds those which they quarantine.
    async fn check(
        &self,
        rows: DataFrame,
        mode: &dyn WriteMode,
        change: &mut Change,
    ) -> Result<(DataFrame, Option<Arc<RowCounter>>)> {
        let rules = self.plan.rules;
        if rules.is_empty() {
            return Ok((rows, None));
        }
        let existing = if rules.iter().any(Rule::reads_existing_rows) {
            mode.rows_kept(&rows)?
        } else {
            None
        };
        // Rules see what the table will have in the columns that the source lacks.
        let rows = self.staging.with_missing_columns(&change.layout, rows)?;
        let evaluator = RuleEvaluator {
            session: &self.staging.session,
            catalog: &self.inputs,
            existing,
        };
        let evaluation = timed("checking the rules", evaluator.evaluate(rules, rows)).await?;
        let (admitted, quarantined) = evaluation.admit()?;
        change.record.checks = evaluation.results;
        Ok((admitted, Some(quarantined)))
    }

    /// Adds to the change what is known only once its rows have been computed.
    async fn finish(
        &self,
        mut change: Change,
        counters: RowCounters,
        warning: Option<String>,
        input: &InputRows<'_>,
        mode: &dyn WriteMode,
    ) -> Result<PreparedCommit> {
        let mut read = match input.opened {
            Some(opened) => opened.summary().await?,
            None => ReadSummary::default(),
        };
        self.inputs.add_to(&mut read).await?;
        change.rejects = read.rejects;
        change.record.inputs = read.inputs;
        change.progress_update.entries.extend(read.entries);
        counters.record_in(&mut change);
        let policy = self.plan.job.read.bad_row_policy();
        policy.check_total(change.rejects.count, change.record.rows_read)?;

        let source = input.opened.map(|opened| opened.name.as_str());
        let failed_checks = describe(&mut change, self.plan, mode, source, self.staging)?;
        let changes_anything = match &self.base.table {
            Some(table) if table.layout == change.layout && self.plan.replayed.is_none() => {
                mode.changes_anything(&change, table).await? || has_new_rejects(&change, table).await?
            }
            _ => true,
        };
        Ok(PreparedCommit {
            change: Some(change),
            changes_anything,
            notes: read.findings.notes,
            warnings: warning
                .into_iter()
                .chain(failed_checks)
                .chain(read.findings.warnings)
                .chain(self.staging.session.take_memory_warnings())
                .collect(),
        })
    }
}

/// A column that a file lacks is still lacking under its new name.
fn rename_absent_markers(rows: DataFrame, renamed: &[(String, String)]) -> Result<DataFrame> {
    if renamed.is_empty() || rows.carried_names().is_empty() {
        return Ok(rows);
    }
    let column = |field: &FieldRef| match renamed.iter().find(|(old, _)| absent_marker(old) == *field.name()) {
        Some((_, new)) => ident(field.name()).alias(absent_marker(new)),
        None => ident(field.name()),
    };
    let columns: Vec<_> = rows.schema().fields().iter().map(column).collect();
    Ok(rows.select(columns)?)
}
