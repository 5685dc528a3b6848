//! `limno property`

use super::arguments::{DryRun, OnBranch};
use super::console::Console;
use crate::error::{Error, Result};
use crate::exec::Session;

/// Set or unset a table's properties; `limno detail` lists them
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno property set lake/trips delta.enableChangeDataFeed=true
  limno property unset lake/trips delta.appendOnly")]
pub(super) struct PropertyCommand {
    #[command(subcommand)]
    action: PropertyAction,
    /// A note for the history
    #[arg(long, short, global = true)]
    message: Option<String>,
    #[command(flatten)]
    on_branch: OnBranch,
    #[command(flatten)]
    dry_run: DryRun,
}

#[derive(clap::Subcommand)]
enum PropertyAction {
    /// Set properties, and raise the table's protocol if they need that
    #[command(before_help = "Example:\n  limno property set lake/trips 'delta.logRetentionDuration=interval 90 days'")]
    Set {
        /// A folder or URL
        table: String,
        /// The properties
        #[arg(required = true, value_name = "KEY=VALUE")]
        properties: Vec<String>,
    },
    /// Remove properties
    #[command(before_help = "Example:\n  limno property unset lake/trips delta.appendOnly")]
    Unset {
        /// A folder or URL
        table: String,
        /// Their keys
        #[arg(required = true, value_name = "KEY")]
        keys: Vec<String>,
    },
}

impl PropertyCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let session = self.dry_run.session(session);
        let message = self.message.as_deref();
        let outcome = match &self.action {
            PropertyAction::Set { table, properties } => {
                let mut pairs = Vec::new();
                for text in properties {
                    let wrong = || Error::usage(format!("a property is KEY=VALUE, not `{text}`"));
                    pairs.push(text.split_once('=').ok_or_else(wrong)?);
                }
                let table = self.on_branch.open(&session, table).await?;
                table.set_properties(&pairs, message).await?
            }
            PropertyAction::Unset { table, keys } => {
                let keys: Vec<&str> = keys.iter().map(String::as_str).collect();
                let table = self.on_branch.open(&session, table).await?;
                table.unset_properties(&keys, message).await?
            }
        };
        console.outcome(&outcome)
    }
}
