//! `limno revert`

use super::Console;
use super::arguments::{DryRun, OnBranch, TableArgument};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::table::commit::before_any_commit;
use crate::table::merge::ConflictingRows;
use crate::table::{AsOf, Table};

/// Undo one commit, as a new commit, and keep those after it; exit 3 on a conflict
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno revert lake/trips@v3
  limno revert lake/trips@v3 --keys id -m \"the fares were in cents\"")]
pub(super) struct RevertCommand {
    #[command(flatten)]
    source: TableArgument,
    #[command(flatten)]
    options: crate::table::Revert,
    #[command(flatten)]
    on_branch: OnBranch,
    #[command(flatten)]
    dry_run: DryRun,
}

impl RevertCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let undone = self
            .open(&self.dry_run.session(session))
            .await
            .map_err(before_any_commit)?;
        let conflicts = ConflictingRows::default();
        let outcome = undone.revert_or_list(&self.options, &conflicts).await;
        console.merge_outcome(outcome, &conflicts).await
    }

    /// The version's files may be gone, and a revert may need none of them.
    async fn open(&self, session: &Session) -> Result<Table> {
        let (location, as_of) = self.source.when.locate(session, &self.source.reference).await?;
        let location = self.on_branch.locate(location).await?;
        let (version, _) = Table::resolve(&location, &as_of).await?;
        if as_of == AsOf::Latest {
            let hint = format!("name its version, as in {location}@v{version}; `limno history {location}` lists them");
            return Err(Error::usage("which commit should be undone?").with_hint(hint));
        }
        Table::load(session, &location, version).await
    }
}
