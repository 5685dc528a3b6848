//! `limno export`

use serde_json::json;

use super::Console;
use super::arguments::TableArgument;
use crate::error::Result;
use crate::exec::Session;
use crate::table::Selection;
use crate::text::counted;

/// Write the rows of a table to a file, or to PostgreSQL, MySQL or SQLite
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno export lake/trips trips.parquet
  limno export lake/trips@paper-1 trips.csv.gz --columns id,fare
  limno export lake/trips by_city --partition-by city
  limno export lake/trips postgres://db/shop --target-table trips --mode overwrite
  limno export lake/trips sqlite:trips.db --target-table trips")]
pub(super) struct ExportCommand {
    #[command(flatten)]
    source: TableArgument,
    /// A path or URL that ends in .csv, .tsv, .jsonl, .json (each also with .gz or .zst), .parquet or .xlsx; or a postgres:// or mysql:// URL, or sqlite:PATH
    #[arg(value_name = "DEST")]
    destination: String,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    options: crate::export::Export,
}

impl ExportCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let table = self.source.open(session).await?;
        let rows = table
            .rows(&self.selection)?
            .export(&self.destination, &self.options)
            .await?;
        console.say(format!(
            "exported {} of {table} to {}",
            counted(rows, "row"),
            self.destination
        ));
        console.one(
            &json!({ "version": table.version(), "rows_written": rows }),
            String::new,
        )
    }
}
