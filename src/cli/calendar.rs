//! `limno calendar`

use super::Console;
use super::arguments::Writing;
use crate::error::Result;
use crate::exec::Session;
use crate::pipeline::Job;

/// Build a date dimension
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno calendar lake/dates --from 2020-01-01 --to 2030-12-31 --fiscal-year-start 10")]
pub(super) struct CalendarCommand {
    /// The table, whose contents are replaced
    table: String,
    #[command(flatten)]
    calendar: crate::source::Calendar,
    #[command(flatten)]
    writing: Writing,
}

impl CalendarCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        self.writing
            .run(Job::new(self.table).from_calendar(self.calendar), session, console)
            .await
    }
}
