//! `limno report`

use serde_json::json;

use super::Console;
use super::arguments::TableArgument;
use crate::error::Result;
use crate::exec::Session;

/// Write one HTML page with history, checks, profiles and plots
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno report lake/trips --output trips.html --compare v0")]
pub(super) struct ReportCommand {
    #[command(flatten)]
    source: TableArgument,
    /// The page to write
    #[arg(long, value_name = "FILE")]
    output: String,
    #[command(flatten)]
    options: crate::report::Report,
}

impl ReportCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let table = self.source.open(session).await?;
        table.report(&self.output, &self.options).await?;
        console.say(format!("wrote a report on {table} to {}", self.output));
        console.one(
            &json!({ "version": table.version(), "output": self.output }),
            String::new,
        )
    }
}
