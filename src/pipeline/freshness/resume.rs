//! Goes on with a run that commits each step, and was cut short between two commits.

use super::{Freshness, OutputChange, RunAction, RunDecision, is_by};
use crate::error::{Error, Result};
use crate::pipeline::definition::JobKind;
use crate::pipeline::last_run::LastRun;
use crate::source::delta::CommitsSince;
use crate::table::Table;
use crate::table::file::{DataFile, except};

impl Freshness<'_> {
    /// `step` is the first that the last run did not commit.
    pub(super) async fn resume(&self, last: &LastRun, step: usize) -> Result<RunDecision> {
        let definition = self.definition();
        let reason = "an earlier run was cut short";
        if definition.kind.overwrites() {
            let is_intact = definition.work() == last.definition.work()
                && self.reason_to_always_run().is_none()
                && matches!(self.output_change(last).await?, OutputChange::None)
                && self.input_changes(last, self.listing).await?.is_empty();
            let action = if is_intact {
                RunAction::Resume { step, scope: None }
            } else {
                RunAction::Run
            };
            return Ok(action.because(reason));
        }
        let stop = |problem: &str| {
            let error = Error::data(format!(
                "an earlier run stopped before its step {}, and {problem}",
                step + 1
            ));
            error.with_hint(format!(
                "{}, and run it again; or run it with --full-refresh",
                self.restore_command(last)
            ))
        };
        if !definition.starts_as(&last.definition, step) {
            return Err(stop("the steps that it had committed were edited since"));
        }
        if definition.kind == JobKind::InPlace {
            return Ok(RunAction::Resume { step, scope: None }.because(reason));
        }
        match self.unfinished_files(last).await? {
            Some(files) if except(&files, &self.table.files).is_empty() => {
                let scope = Some(files);
                Ok(RunAction::Resume { step, scope }.because(reason))
            }
            _ => Err(stop("the rows that it had added were rewritten since")),
        }
    }

    /// The files in which an append that was cut short left its rows, if the log still says.
    async fn unfinished_files(&self, last: &LastRun) -> Result<Option<Vec<DataFile>>> {
        let CommitsSince::Known(commits) = CommitsSince::of(self.table, last.since).await? else {
            return Ok(None);
        };
        let Some(newest) = commits.into_iter().rfind(|commit| is_by(commit, &last.definition)) else {
            return Ok(None);
        };
        let then = Table::load(self.session, &self.table.location, newest.version).await?;
        if last.since.is_none() || last.replaced_all_rows {
            return Ok(Some(then.files.to_vec()));
        }
        let mut paths = newest.record.and_then(|record| record.scope).unwrap_or_default();
        let added = newest.adds.into_iter().filter(|file| file.data_change);
        paths.extend(added.map(|file| file.path));
        Ok(Some(
            then.files
                .iter()
                .filter(|file| paths.contains(&file.path))
                .cloned()
                .collect(),
        ))
    }
}
