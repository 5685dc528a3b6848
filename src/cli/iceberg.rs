//! `limno iceberg`

use super::Console;
use super::arguments::DryRun;
use crate::error::Result;
use crate::exec::Session;
use crate::text::counted;

/// Let Iceberg's readers read a table, with no copy of its data
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno iceberg sync lake/trips
  limno property set lake/trips limno.iceberg=true")]
pub(super) struct IcebergCommand {
    #[command(subcommand)]
    action: IcebergAction,
}

#[derive(clap::Subcommand)]
enum IcebergAction {
    /// Write Iceberg metadata for the newest version; the property limno.iceberg=true does so after every commit
    #[command(before_help = "Example:\n  limno iceberg sync lake/trips")]
    Sync {
        /// A folder or URL
        table: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

impl IcebergCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let IcebergAction::Sync { table, dry_run } = self.action;
        let synced = dry_run.open(session, &table).await?.sync_iceberg().await?;
        let verb = match (synced.changed, synced.dry_run) {
            (false, _) => "is already in",
            (true, true) => "would be in",
            (true, false) => "is now in",
        };
        console.say(format!(
            "{}@v{} {verb} {}: {}, {}",
            synced.table,
            synced.version,
            synced.metadata,
            counted(synced.files, "file"),
            counted(synced.rows, "row")
        ));
        for warning in &synced.warnings {
            console.warn(warning);
        }
        console.one(&synced, String::new)
    }
}
