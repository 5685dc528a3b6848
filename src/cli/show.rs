//! `limno show`

use super::Console;
use super::arguments::TableArgument;
use crate::error::Result;
use crate::exec::Session;
use crate::table::Selection;
use crate::table::file::rows_in;

/// Print the rows of a table
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno show lake/trips --where \"fare > 100\" --order-by \"fare desc\" --limit 10
  limno show lake/trips@v2 --format csv")]
pub(super) struct ShowCommand {
    #[command(flatten)]
    source: TableArgument,
    #[command(flatten)]
    selection: Selection,
}

impl ShowCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let table = self.source.open(session).await?;
        let total = rows_in(&table.files).filter(|_| self.selection.r#where.is_none());
        console.rows(&table.rows(&self.selection)?, total).await
    }
}
