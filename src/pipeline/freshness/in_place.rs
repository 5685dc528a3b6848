//! When steps in place run again. They must see every new row, and not be applied on top of their own result.

use super::{DEFINITION_CHANGED, Freshness, OutputChange, RunAction, RunDecision, inputs_reason, up_to_date};
use crate::error::{Error, Result};
use crate::pipeline::last_run::LastRun;
use crate::pipeline::run_context::rebuilding_run;

impl Freshness<'_> {
    pub(super) async fn for_in_place(&self, last: &LastRun) -> Result<RunDecision> {
        let output = self.output_change(last).await?;
        if let OutputChange::Changed(reason) = output {
            let decision = RunAction::Run.because(reason);
            if self.definition().is_edit_of(&last.definition) {
                return Ok(decision.with_warning(self.runs_on_top(DEFINITION_CHANGED)));
            }
            return Ok(decision);
        }
        if self.definition().work() != last.definition.work() {
            return self.for_edited_steps(last);
        }
        if let Some(reason) = self.reason_to_always_run() {
            return Ok(RunAction::Run.because(reason));
        }
        let changes = self.input_changes(last, None).await?;
        let checks_alone = RunAction::RunFromStep(self.job.steps.len());
        if let Some(reason) = inputs_reason(&changes) {
            if changes
                .iter()
                .all(|change| self.job.only_checks_against(&change.reference))
            {
                return Ok(checks_alone.because(reason));
            }
            return Ok(self.for_outdated_steps(&reason));
        }
        if matches!(output, OutputChange::Unknown) {
            let reason = "its files were rewritten, and the log that would say how is gone";
            if self.context.is_full_refresh() {
                return Ok(RunAction::Run.because(reason));
            }
            let warning = format!(
                "{}: {reason}; if its rows changed, run with --full-refresh",
                self.table.location
            );
            return Ok(up_to_date().with_warning(warning));
        }
        if self.job.has_rule_on_the_clock(self.session.sql_functions()) {
            return Ok(checks_alone.because("one of its checks reads the clock"));
        }
        Ok(up_to_date())
    }

    /// The table holds what the entry's earlier steps made of it, and nothing else has changed.
    fn for_edited_steps(&self, last: &LastRun) -> Result<RunDecision> {
        let definition = self.definition();
        let done = last.definition.steps.len();
        let is_rebuilt = rebuilding_run(self.earlier, self.table).is_some();
        if !is_rebuilt && definition.starts_as(&last.definition, done) && last.followers.is_empty() {
            return Ok(RunAction::RunFromStep(done).because("it has gained steps, or has other checks"));
        }
        if self.context.follows_a_load() || self.context.is_full_refresh() || !definition.is_edit_of(&last.definition) {
            return Ok(self.for_outdated_steps(DEFINITION_CHANGED));
        }
        let error = Error::data("its steps were edited, and the table holds what the old ones made of it");
        Err(error.with_hint(format!(
            "{} takes the old steps back; or `limno run --full-refresh` runs the new ones on top of them",
            self.restore_command(last)
        )))
    }

    /// The table holds what the steps made of it when they were, or read, something else.
    fn for_outdated_steps(&self, change: &str) -> RunDecision {
        if rebuilding_run(self.earlier, self.table).is_some() {
            RunAction::Run.because(change)
        } else if self.context.follows_a_load() {
            let reason = format!("{change}, and its steps must not be applied on top of their own result");
            RunAction::Skip.because(reason).with_warning(self.rows_are_kept(change))
        } else {
            RunAction::Run.because(change).with_warning(self.runs_on_top(change))
        }
    }

    fn runs_on_top(&self, change: &str) -> String {
        if self.context.follows_a_load() {
            return self.rows_are_kept(change);
        }
        format!(
            "{}: {change}, and its steps run on what they made of the table before",
            self.table.location
        )
    }
}
