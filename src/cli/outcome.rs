//! How the result of a write is told.

use super::Console;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::pipeline::Pipeline;
use crate::table::Outcome;
use crate::text::counted;

impl Console {
    /// Tells a write's story on stderr.
    pub fn narrate(&self, outcome: &Outcome) {
        let table = &outcome.table;
        match (outcome.commits.as_slice(), outcome.notes.last()) {
            ([], Some(why)) => self.say(format!("{table}: nothing committed: {why}")),
            (commits, _) => commits.iter().for_each(|commit| {
                self.say(format!(
                    "{}{table}@v{}  {}",
                    if outcome.dry_run { "would commit " } else { "" },
                    commit.version,
                    commit.summary
                ))
            }),
        }
        let notes = &outcome.notes[..outcome
            .notes
            .len()
            .saturating_sub(usize::from(outcome.commits.is_empty()))];
        notes.iter().for_each(|note| self.say(format!("  {note}")));
        outcome.warnings.iter().for_each(|warning| self.warn(warning));
        if outcome.rows_rejected > 0 && outcome.committed {
            self.warn(&format!(
                "{} set aside; `limno rejects {table}` lists them",
                counted(outcome.rows_rejected, "row")
            ));
        }
        if outcome.dry_run && !outcome.commits.is_empty() {
            self.say("  dry run: nothing was changed");
        }
    }

    /// Runs a pipeline until a signal, and tells each commit as it is made.
    pub async fn follow(&self, pipeline: &Pipeline, session: &Session) -> Result<()> {
        let report = |event: Result<&Outcome, &Error>| match event {
            Ok(outcome) => _ = self.outcome(outcome),
            Err(error) => self.warn(&format!("{error}; trying again")),
        };
        pipeline.follow(session, self.linger(), report).await
    }

    /// Tells it, and prints it as data if a format asks for that.
    pub fn outcome(&self, outcome: &Outcome) -> Result<()> {
        self.narrate(outcome);
        self.one(outcome, String::new)
    }
}
