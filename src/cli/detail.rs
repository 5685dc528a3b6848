//! `limno detail`

use super::Console;
use super::arguments::Source;
use super::console::tame;
use super::grid::Grid;
use crate::error::Result;
use crate::exec::Session;
use crate::table::log::moment_text;
use crate::text::{grouped, size_text};
use crate::types::render;

/// Describe a table: schema, rows, files, partitions, protocol and properties
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno detail lake/trips")]
pub(super) struct DetailCommand {
    #[command(flatten)]
    source: Source,
}

impl DetailCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let detail = self.source.open(session).await?.detail().await?;
        console.one(&detail, || {
            let features = detail.protocol["writerFeatures"]
                .as_array()
                .into_iter()
                .flatten()
                .map(|feature| format!(", {}", render::plain(feature)));
            let mut facts = vec![
                ("location", detail.location.clone()),
                ("id", detail.id.clone()),
                (
                    "version",
                    format!("{}, committed {}", detail.version, moment_text(detail.timestamp)),
                ),
                ("rows", grouped(detail.rows)),
                (
                    "files",
                    format!("{}, {}", grouped(detail.files), size_text(detail.size_bytes)),
                ),
                (
                    "protocol",
                    format!(
                        "reader {}, writer {}{}",
                        detail.protocol["minReaderVersion"],
                        detail.protocol["minWriterVersion"],
                        features.collect::<String>()
                    ),
                ),
            ];
            facts.extend((!detail.partition_columns.is_empty()).then(|| {
                (
                    "partitions",
                    format!(
                        "{}, by {}",
                        grouped(detail.partitions),
                        detail.partition_columns.join(", ")
                    ),
                )
            }));
            facts.extend(
                detail
                    .properties
                    .iter()
                    .map(|(key, value)| ("property", format!("{key} = {value}"))),
            );
            let mut columns = Grid::new(&["column", "type"]);
            detail.schema.iter().for_each(|column| {
                columns.row([
                    column.name.clone(),
                    format!(
                        "{}{}",
                        column.data_type,
                        if column.nullable { "" } else { ", not null" }
                    ),
                ])
            });
            format!(
                "{}\n{}",
                facts
                    .iter()
                    .map(|(name, value)| format!("{name:<11} {}\n", tame(value, &[])))
                    .collect::<String>(),
                columns.wrapped()
            )
        })
    }
}
