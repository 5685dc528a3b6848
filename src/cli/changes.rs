//! `limno changes`

use super::console::Console;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::table::{AsOf, Table, Version};

/// Print the rows that some versions inserted, updated and deleted, from a table's change feed
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno property set lake/trips delta.enableChangeDataFeed=true
  limno changes lake/trips --from 3 --to 5")]
pub(super) struct ChangesCommand {
    /// The table
    table: String,
    /// The first version: a number, a tag or a time
    #[arg(long, value_name = "VERSION")]
    from: String,
    /// The last version [default: the newest]
    #[arg(long, value_name = "VERSION")]
    to: Option<String>,
}

impl ChangesCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let (location, mut last) = Table::locate(session, &self.table).await?;
        if let Some(to) = &self.to {
            if last != AsOf::Latest {
                return Err(Error::usage("give the last version either after the @ or with --to"));
            }
            last = to.parse()?;
        }
        let version = async |as_of: &AsOf| -> Result<Version> { Ok(Table::resolve(&location, as_of).await?.0) };
        let first = version(&self.from.parse()?).await?;
        let table = Table::load(session, &location, version(&last).await?).await?;
        console.rows(&table.changes_since(first).await?, None).await
    }
}
