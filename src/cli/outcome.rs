//! Prints the outcome of a write.

use super::Console;
use super::console::OutputFormat;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::pipeline::Pipeline;
use crate::table::Outcome;
use crate::table::merge::ConflictingRows;
use crate::text::counted;

impl Console {
    /// Says on stderr what a write has done.
    pub fn summarize(&self, outcome: &Outcome) {
        let table = &outcome.table;
        let mut notes = outcome.notes.as_slice();
        // Without a commit, the last note says why.
        if outcome.commits.is_empty()
            && let Some((why, others)) = notes.split_last()
        {
            self.say(format!("{table}: nothing committed: {why}"));
            notes = others;
        }
        let would = if outcome.dry_run { "would commit " } else { "" };
        for commit in &outcome.commits {
            self.say(format!("{would}{table}@v{}  {}", commit.version, commit.summary));
        }
        for note in notes {
            self.say(format!("  {note}"));
        }
        for warning in &outcome.warnings {
            self.warn(warning);
        }
        if outcome.rows_rejected > 0 && outcome.committed {
            let rows = counted(outcome.rows_rejected, "row");
            self.warn(&format!("{rows} set aside; `limno rejects {table}` lists them"));
        }
        if outcome.dry_run && !outcome.commits.is_empty() {
            self.say("  dry run: nothing was changed");
        }
    }

    /// Runs a pipeline until a signal, and reports each commit as it is made.
    pub async fn follow(&self, pipeline: &Pipeline, session: &Session) -> Result<()> {
        let report = |event: Result<&Outcome, &Error>| match event {
            Ok(outcome) => _ = self.outcome(outcome),
            Err(error) => self.warn(&format!("{error}; trying again")),
        };
        pipeline.follow(session, self.stop_signal(), report).await
    }

    /// The outcome of a revert or a publish. Its error names a few conflicts, and a format for data gets them all.
    pub async fn merge_outcome(&self, outcome: Result<Outcome>, conflicts: &ConflictingRows) -> Result<()> {
        if let Some(rows) = conflicts.take().filter(|_| self.format != OutputFormat::Table) {
            self.rows(&rows, None).await?;
        }
        self.outcome(&outcome?)
    }

    /// Summarizes it, and prints it as data if a format asks for that.
    pub fn outcome(&self, outcome: &Outcome) -> Result<()> {
        self.summarize(outcome);
        self.one(outcome, String::new)
    }
}
