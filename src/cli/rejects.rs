//! `limno rejects`

use super::Console;
use super::arguments::TableArgument;
use super::console::Format;
use crate::error::Result;
use crate::exec::Session;
use crate::table::Rows;

/// List the quarantined rows: version, source, line, reason and raw text
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno rejects lake/trips --format csv")]
pub(super) struct RejectsCommand {
    #[command(flatten)]
    source: TableArgument,
    /// At most this many
    #[arg(long, short = 'n', value_name = "N")]
    limit: Option<usize>,
}

impl RejectsCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let mut rows = self.source.open(session).await?.rejects().await?;
        if console.format == Format::Table {
            rows.frame = rows.frame.drop_columns(&["raw_bytes"])?;
        }
        console
            .rows(
                &Rows {
                    limit: self.limit,
                    ..rows
                },
                None,
            )
            .await
    }
}
