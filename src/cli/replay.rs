//! `limno replay`

use super::Console;
use super::arguments::TableArgument;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::text::counted;

/// Recompute a version from its recorded inputs and steps; exit 3 if the content differs
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno replay lake/trips@v4")]
pub(super) struct ReplayCommand {
    #[command(flatten)]
    source: TableArgument,
}

impl ReplayCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let table = self.source.open(session).await?;
        let replayed = table.replay().await?;
        console.one(&replayed, String::new)?;
        if !replayed.matches {
            let (found, again) = (counted(replayed.rows, "row"), counted(replayed.replayed_rows, "row"));
            let problem = format!(
                "{table} has {found} with {}, and its replay has {again} with {}",
                replayed.fingerprint, replayed.replayed_fingerprint
            );
            return Err(Error::new(ErrorKind::Check, problem)
                .with_hint("a file was altered, or a query depends on the order of rows without fixing it"));
        }
        console.say(format!(
            "{table} replays to the same content: {}, {}",
            counted(replayed.rows, "row"),
            replayed.fingerprint
        ));
        Ok(())
    }
}
