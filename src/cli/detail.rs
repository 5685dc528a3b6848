//! `limno detail`

use super::Console;
use super::arguments::TableArgument;
use super::grid::{Grid, named_values};
use crate::error::Result;
use crate::exec::Session;
use crate::table::Detail;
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
    source: TableArgument,
}

impl DetailCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let detail = self.source.open(session).await?.detail().await?;
        console.one(&detail, || {
            let facts = facts(&detail);
            let facts = named_values(facts.iter().map(|(name, value)| (*name, value.as_str())));
            format!("{facts}\n{}", columns(&detail).wrapped())
        })
    }
}

fn facts(detail: &Detail) -> Vec<(&'static str, String)> {
    let protocol = &detail.protocol;
    let mut versions = format!(
        "reader {}, writer {}",
        protocol["minReaderVersion"], protocol["minWriterVersion"]
    );
    for feature in protocol["writerFeatures"].as_array().into_iter().flatten() {
        versions += &format!(", {}", render::plain(feature));
    }
    let committed = moment_text(detail.timestamp);
    let mut facts = vec![
        ("location", detail.location.clone()),
        ("id", detail.id.clone()),
        ("version", format!("{}, committed {committed}", detail.version)),
        ("rows", grouped(detail.rows)),
        (
            "files",
            format!("{}, {}", grouped(detail.files), size_text(detail.size_bytes)),
        ),
        ("protocol", versions),
    ];
    if !detail.partition_columns.is_empty() {
        let columns = detail.partition_columns.join(", ");
        facts.push(("partitions", format!("{}, by {columns}", grouped(detail.partitions))));
    }
    for (key, value) in &detail.properties {
        facts.push(("property", format!("{key} = {value}")));
    }
    facts
}

fn columns(detail: &Detail) -> Grid {
    let mut columns = Grid::new(&["column", "type"]);
    for column in &detail.schema {
        let required = if column.nullable { "" } else { ", not null" };
        columns.row([column.name.clone(), format!("{}{required}", column.data_type)]);
    }
    columns
}
