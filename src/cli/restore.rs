//! `limno restore`

use super::Console;
use super::arguments::{DryRun, OnBranch, TableArgument};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::table::commit::before_any_commit;
use crate::table::{AsOf, Table};

/// Bring back an earlier version, as a new commit; history stays
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno restore lake/trips --version-as-of 3
  limno restore lake/trips --timestamp-as-of \"2 hours ago\"")]
pub(super) struct RestoreCommand {
    #[command(flatten)]
    source: TableArgument,
    #[command(flatten)]
    options: crate::table::Restore,
    #[command(flatten)]
    on_branch: OnBranch,
    #[command(flatten)]
    dry_run: DryRun,
}

impl RestoreCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let session = self.dry_run.session(session);
        let (location, as_of) = self
            .source
            .when
            .locate(&session, &self.source.reference)
            .await
            .map_err(before_any_commit)?;
        let location = self.on_branch.locate(location).await.map_err(before_any_commit)?;
        if as_of == AsOf::Latest {
            Table::resolve(&location, &as_of).await?;
            return Err(Error::usage("which version should come back?")
                .with_hint("add --version-as-of, --timestamp-as-of or --tag"));
        }
        let (version, _) = Table::resolve(&location, &as_of).await.map_err(before_any_commit)?;
        let wanted = Table::open_at(&session, &location, &AsOf::Version(version))
            .await
            .map_err(before_any_commit)?;
        let outcome = wanted.restore(&self.options).await?;
        console.outcome(&outcome)?;
        if let Some(before) = outcome.version.filter(|_| outcome.committed).map(|version| version - 1) {
            console.say(format!(
                "  to undo this: limno restore {location} --version-as-of {before}"
            ));
        }
        Ok(())
    }
}
