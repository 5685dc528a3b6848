//! Destinations for rows. A file appears whole or not at all.

mod database;
mod digits;
mod fields;
mod file;
mod options;
mod partitioned;
pub(crate) mod text;
mod xlsx;

use self::database::DatabaseExport;
use self::file::ExportFormat;
pub use self::options::{Export, ExportMode};
use self::partitioned::PartitionedExport;
use crate::error::{At, Error, Result};
use crate::storage::redact;
use crate::table::Rows;

impl Rows {
    /// Writes them to a path or URL that ends in `.csv`, `.tsv`, `.jsonl` or `.json`, with or without `.gz` or `.zst`,
    /// or in `.parquet` or `.xlsx`. A file that is there is replaced. With [`Export::partition_by`] the destination is
    /// a folder. A `postgres://` or `mysql://` URL, or `sqlite:PATH`, takes all of them unchanged, or none. Gives the
    /// number of rows.
    pub async fn export(&self, destination: &str, options: &Export) -> Result<u64> {
        if let Some(database) = DatabaseExport::to(destination) {
            let exported = database.write(self, options).await;
            return exported.at(format_args!("cannot export to {}", redact(destination)));
        }
        let is_partitioned = !options.partition_by.is_empty();
        if options.target_table.is_some() || options.mode == Some(ExportMode::Append) {
            return Err(Error::usage(
                "--target-table and --mode append are for databases; a file is always replaced",
            ));
        }
        let place = self.session.locate(destination)?;
        let name = if is_partitioned {
            destination.trim_end_matches('/')
        } else {
            destination
        };
        let is_compressed = [".gz", ".zst"]
            .iter()
            .any(|ending| name.to_lowercase().ends_with(ending));
        let (format, ending) = match ExportFormat::of_name(name, options.escape_formulas) {
            Some(named) => named,
            None if is_partitioned && !is_compressed => (ExportFormat::Parquet, "parquet".into()),
            None => {
                return Err(Error::usage(format!("the name of {place} does not say what to write"))
                    .with_hint("end it in .csv, .tsv, .jsonl, .json, .parquet or .xlsx"));
            }
        };
        let written = if is_partitioned {
            let export = PartitionedExport {
                folder: &place,
                format,
                ending: &ending,
                partition_by: &options.partition_by,
            };
            export.write(self).await
        } else {
            format.write(self, &place).await
        };
        written.at(format_args!("cannot export to {place}"))
    }
}
