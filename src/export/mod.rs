//! Destinations for rows. A file appears whole or not at all.

mod postgres;
pub(crate) mod text;
mod xlsx;

use std::io::Write;

use bytes::Bytes;
use datafusion::common::runtime::SpawnedTask;
use futures::{StreamExt, TryStreamExt};
use object_store::buffered::BufWriter;
use tokio::io::AsyncWriteExt;

use self::text::TextFormat;
use crate::error::{At, Error, Result};
use crate::options::{choice, options};
use crate::parquet::write::{ParquetWriter, writer_budget};
use crate::storage::postgres::is_postgres;
use crate::storage::{Location, redact};
use crate::table::Rows;

choice! {
    /// What an export does to the rows that a PostgreSQL table has.
    pub enum ExportMode {
        /// Join them
        Append,
        /// Replace them
        Overwrite,
    }
}

options! {
    /// How to export.
    pub struct Export {
        required {}
        optional {
            /// In CSV, put a ' before text that a spreadsheet would run as a formula
            escape_formulas: bool,
            /// The PostgreSQL table, as name or schema.name; it is created if need be
            #[arg(value_name = "NAME")]
            target_table: Option<String>,
            /// What happens to the rows that it has [default: append]
            mode: Option<ExportMode>,
            /// Give up on a server that is silent for this long [default: 30s]
            #[arg(value_name = "DURATION")]
            timeout: Option<String>,
        }
    }
}

impl Rows {
    /// Writes them to a path or URL that ends in `.csv`, `.tsv`, `.jsonl` or `.json`, with or without `.gz`, or in
    /// `.parquet` or `.xlsx`. A file that is there is replaced. A `postgres://` URL takes them in one transaction. Gives the number of rows.
    pub async fn export(&self, destination: &str, options: &Export) -> Result<u64> {
        if is_postgres(destination) {
            return postgres::export(self, destination, options)
                .await
                .at(format_args!("cannot export to {}", redact(destination)));
        }
        if options.target_table.is_some() || options.mode == Some(ExportMode::Append) {
            return Err(Error::usage(
                "--target-table and --mode append are for PostgreSQL; a file is always replaced",
            ));
        }
        let (place, lower) = (self.session.locate(destination)?, destination.to_lowercase());
        let (name, gzip) = lower
            .strip_suffix(".gz")
            .map_or((lower.as_str(), false), |name| (name, true));
        let escape_formulas = options.escape_formulas;
        let written = match (name.rsplit_once('.').map_or("", |(_, extension)| extension), gzip) {
            ("csv", _) => {
                self.export_text(
                    &place,
                    TextFormat::Delimited {
                        delimiter: ',',
                        escape_formulas,
                    },
                    gzip,
                )
                .await
            }
            ("tsv", _) => {
                self.export_text(
                    &place,
                    TextFormat::Delimited {
                        delimiter: '\t',
                        escape_formulas,
                    },
                    gzip,
                )
                .await
            }
            ("jsonl" | "ndjson", _) => self.export_text(&place, TextFormat::JsonLines, gzip).await,
            ("json", _) => self.export_text(&place, TextFormat::Json, gzip).await,
            ("parquet", false) => self.export_parquet(&place).await,
            ("xlsx", false) => xlsx::export(self, &place).await,
            _ => {
                return Err(Error::usage(format!("the name of {place} does not say what to write"))
                    .with_hint("end it in .csv, .tsv, .jsonl, .json, .parquet or .xlsx"));
            }
        };
        written.at(format_args!("cannot export to {place}"))
    }

    async fn export_text(&self, place: &Location, format: TextFormat, gzip: bool) -> Result<u64> {
        let pack = move |(text, rows): (String, u64)| async move {
            if !gzip {
                return Ok::<_, Error>((Bytes::from(text), rows));
            }
            // Gzip members can follow one another, so each piece is packed on its own core.
            let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
            packed.write_all(text.as_bytes())?;
            Ok((packed.finish()?.into(), rows))
        };
        let packed = self.text(format).await?.map_ok(|piece| {
            let task = SpawnedTask::spawn(pack(piece));
            async { task.join().await? }
        });
        let (mut pieces, mut file, mut total) = (
            packed.try_buffered(self.session.threads()).boxed(),
            BufWriter::new(place.store().clone(), place.path().clone()),
            0,
        );
        while let Some((bytes, rows)) = pieces.try_next().await? {
            file.put(bytes).await?;
            total += rows;
        }
        file.shutdown().await?;
        Ok(total)
    }

    async fn export_parquet(&self, place: &Location) -> Result<u64> {
        let mut file = ParquetWriter::new(
            place.store().clone(),
            place.path().clone(),
            self.schema(),
            writer_budget(&self.session, 1),
        )?;
        let mut batches = self.stream().await?;
        while let Some(batch) = batches.try_next().await? {
            file.write(batch).await?;
        }
        Ok(file.finish().await?.footer.file_metadata().num_rows().unsigned_abs())
    }
}
