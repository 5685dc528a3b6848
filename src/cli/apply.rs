//! `limno apply`

use super::Console;
use super::arguments::{When, Writing};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::options::Pair;
use crate::pipeline::{Job, Mode, WriteOptions};
use crate::step::Step;
use crate::table::{AsOf, Table};

/// Run one step on a table, as one commit
#[derive(clap::Args)]
#[command(
    subcommand_value_name = "STEP",
    subcommand_help_heading = "Steps",
    disable_help_subcommand = true,
    before_help = "\
Example:
  limno apply lake/trips dedupe --keys id -m \"sent twice\"
  limno apply lake/trips@v3 filter --where \"fare > 0\" --output lake/paid"
)]
pub(super) struct ApplyCommand {
    /// The table to change, or with --output, to read
    table: String,
    #[command(subcommand)]
    step: Step,
    /// Replace the contents of this table instead
    #[arg(long, global = true, value_name = "TABLE")]
    output: Option<String>,
    /// A Delta table property to set, as in delta.enableChangeDataFeed=true (repeatable)
    #[arg(long, global = true, value_name = "KEY=VALUE")]
    property: Vec<Pair>,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    when: When,
}

impl ApplyCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let (location, as_of) = self.when.locate(session, &self.table).await?;
        let mut write = WriteOptions::new();
        write.property = self.property;
        let job = match (self.output, as_of) {
            (None, AsOf::Latest) => Job::new(self.table).write(write),
            (None, _) => {
                return Err(Error::usage("an earlier version cannot be changed")
                    .with_hint("write the result to another table with --output"));
            }
            (Some(output), as_of) => {
                let (version, _) = Table::resolve(&location, &as_of).await?;
                let source = if as_of == AsOf::Latest {
                    self.table
                } else {
                    format!("{location}@v{version}")
                };
                Job::new(output).from(source).write(write.mode(Mode::Overwrite))
            }
        };
        self.writing.run(job.step(self.step), session, console).await
    }
}
