//! The write of a job that has sources: opens them, and loads what is new in the place of what that outdates.

use datafusion::prelude::DataFrame;
use futures::FutureExt;

use super::outdated::Undo;
use super::plan::{PreparedCommit, WritePlan};
use super::write::Write;
use crate::error::{ErrorKind, Result};
use crate::exec::materialize::scan_batch;
use crate::options::Pair;
use crate::source::{Inference, OpenedSources, ReadSummary, SourceListing};
use crate::table::commit::Change;
use crate::table::{OnFail, setting_properties};
use crate::timing::timed;

impl Write<'_> {
    /// Loads the job's sources. Their types are guessed from a sample first, and taken from all rows if that fails.
    pub(super) async fn load(&self, listing: &SourceListing) -> Result<PreparedCommit> {
        let mut inference = Inference::SampleOfKeys;
        loop {
            let opened = match timed("opening the sources", listing.open(inference).boxed()).await {
                // An option may name a key that only later records have.
                Err(error) if inference == Inference::SampleOfKeys && is_about_options(error.kind()) => {
                    inference = Inference::Sample;
                    continue;
                }
                opened => opened?,
            };
            let Some(frame) = opened.frame.clone() else {
                let mut read = opened.summary().await?;
                let found = std::mem::take(&mut read.findings);
                let change = self.without_rows(read, &opened.name)?;
                return Ok(PreparedCommit {
                    changes_anything: change.is_some(),
                    change,
                    notes: found.notes,
                    warnings: found.warnings,
                });
            };
            let error = match self.load_new_rows(frame, &opened, listing).boxed().await {
                Err(error) if inference != Inference::AllRows => error,
                outcome => return outcome,
            };
            let step_refused_guess = opened.is_guessed() && error.kind() == ErrorKind::Usage;
            let is_outside_data = matches!(
                error.kind(),
                ErrorKind::Storage | ErrorKind::Memory | ErrorKind::Conflict
            );
            let may_need_columns = opened.may_lack_columns() && !is_outside_data;
            if !opened.guess_failed() && !step_refused_guess && !may_need_columns {
                return Err(error);
            }
            tracing::info!("the types of the first rows do not hold, so all rows are examined");
            inference = Inference::AllRows;
        }
    }

    /// Loads what is new in the sources, in the place of what was loaded of the lines that it completes.
    async fn load_new_rows(
        &self,
        frame: DataFrame,
        opened: &OpenedSources,
        listing: &SourceListing,
    ) -> Result<PreparedCommit> {
        let (plan, staging, outdated) = (self.plan, self.staging, opened.outdated_rows());
        let Some(table) = self.base.table.as_ref().filter(|_| !outdated.is_empty()) else {
            return self.load_rows(frame, Some(opened)).await;
        };
        let mut undo = Undo::of(&outdated, listing, plan.resolver, table, staging)
            .boxed()
            .await?;
        let mut rules = plan.rules.to_vec();
        rules.retain(|rule| matches!(rule.on_fail, Some(OnFail::Drop | OnFail::Quarantine)));
        let without_steps = WritePlan {
            steps: 0..0,
            rules: &rules,
            scope: None,
            replayed: Some(&[]),
            ..*plan
        };
        for rows in std::mem::take(&mut undo.displaced) {
            let (base, rows) = (undo.applied_to(self.base), scan_batch(&staging.session, rows)?);
            let write = Write::new(&without_steps, &base, staging);
            if let Some(change) = write.load_rows(rows, None).boxed().await?.change {
                undo.add(change).await?;
            }
        }
        let base = undo.applied_to(self.base);
        let load = Write::new(plan, &base, staging)
            .load_rows(frame, Some(opened))
            .boxed()
            .await?;
        undo.finish(load).await
    }

    /// What is left of a load with no new rows: its properties, and a stream's position and rejects.
    fn without_rows(&self, read: ReadSummary, source: &str) -> Result<Option<Change>> {
        let (job, properties) = (self.plan.job, self.properties_alone()?);
        let Some(table) = self.base.table.as_ref().filter(|_| read.needs_commit) else {
            return Ok(properties);
        };
        let rejected = read.rejects.count;
        job.read.bad_row_policy().check_total(rejected, rejected)?;
        let mut change = properties.unwrap_or_else(|| {
            let mut change = Change::new("RECORD POSITION", &table.layout);
            change.record.summary = format!("record how far {source} was read");
            change.message.clone_from(&job.message);
            change
        });
        change.record.job = (rejected > 0).then(|| job.to_keys());
        change.rejects = read.rejects;
        change.progress_update.entries = read.entries;
        Ok(Some(change))
    }

    /// The properties that a load sets, if the table lacks them.
    fn properties_alone(&self) -> Result<Option<Change>> {
        let Some(table) = &self.base.table else { return Ok(None) };
        let change = setting_properties(&table.layout, &Pair::split(&self.plan.job.write.property, "property")?)?;
        Ok(Some(change).filter(|change| change.layout != table.layout))
    }
}

fn is_about_options(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::Usage | ErrorKind::UnknownColumn)
}
