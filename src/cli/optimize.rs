//! `limno optimize`

use super::Console;
use super::arguments::{DryRun, OnBranch};
use crate::error::Result;
use crate::exec::Session;

/// Join small files into large ones; the rows stay as they are
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno optimize lake/trips --z-order city,pickup")]
pub(super) struct OptimizeCommand {
    /// A folder or URL
    table: String,
    #[command(flatten)]
    options: crate::table::Optimize,
    #[command(flatten)]
    on_branch: OnBranch,
    #[command(flatten)]
    dry_run: DryRun,
}

impl OptimizeCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let table = self.on_branch.open(&self.dry_run.session(session), &self.table).await?;
        console.outcome(&table.optimize(&self.options).await?)
    }
}
