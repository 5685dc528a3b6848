//! `limno diff`

use std::io::IsTerminal;

use arrow::array::{RecordBatch, StringArray};
use arrow::compute::kernels::cmp::eq;
use arrow::compute::{cast, filter_record_batch};
use arrow::datatypes::DataType;

use super::Console;
use super::console::OutputFormat;
use super::escape::escape_controls;
use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::table::{Rows, Table};
use crate::text::{counted, grouped};

/// Compare two versions, or two tables
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno diff lake/trips@v2 lake/trips --stat
  limno diff lake/trips@v2 lake/trips@v3 --keys id")]
pub(super) struct DiffCommand {
    /// The table or version before
    old: String,
    /// The table or version after
    new: String,
    /// Match rows by these columns, and show old and new values side by side
    #[arg(long, value_delimiter = ',', value_name = "COLUMNS")]
    keys: Vec<String>,
    /// Print only the counts and the changes of schema
    #[arg(long)]
    stat: bool,
}

impl DiffCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let old = Table::open(session, &self.old).await?;
        let new = Table::open(session, &self.new).await?;
        let diff = old.diff(&new, &self.keys).await?;
        let mut summary = format!(
            "{} added, {} removed, {} changed",
            counted(diff.added, "row"),
            grouped(diff.removed),
            grouped(diff.changed)
        );
        for change in &diff.schema_changes {
            let mut types: Vec<&str> = change.from.iter().chain(&change.to).map(String::as_str).collect();
            types.dedup();
            let old_name = change.old_name.as_ref().map(|name| format!(" from `{name}`"));
            summary.push_str(&format!(
                "\ncolumn `{}` {}{}: {}",
                escape_controls(&change.column, &[]),
                change.change,
                escape_controls(&old_name.unwrap_or_default(), &[]),
                escape_controls(&types.join(" to "), &[])
            ));
        }
        if self.stat {
            return console.one(&diff, || format!("{summary}\n"));
        }
        console.describe_rows(&diff, &summary)?;
        let mut rows = diff.rows().await?;
        if console.format == OutputFormat::Table && !self.keys.is_empty() {
            rows = differing_columns(rows).await?;
        }
        console
            .rows(&rows, Some(diff.added + diff.removed + diff.changed))
            .await?;
        console.say(summary);
        Ok(())
    }
}

/// Leaves out the pairs of columns that are the same in all the rows that are shown, to make room for those that are not.
async fn differing_columns(rows: Rows) -> Result<Rows> {
    let first = Rows {
        limit: Some(super::console::PREVIEW_ROWS),
        ..rows.clone()
    }
    .collect()
    .await?;
    let is_same = |rows: &RecordBatch, name: &str| {
        let stem = name.strip_suffix("_old").or(name.strip_suffix("_new"))?;
        Some(rows.column_by_name(&format!("{stem}_old"))? == rows.column_by_name(&format!("{stem}_new"))?)
    };
    let mut names = rows.frame.names();
    names.retain(|name| is_same(&first, name) != Some(true));
    if std::io::stdout().is_terminal() {
        // An added row differs in every column, and must not push out those that were changed.
        let is_changed = eq(
            &cast(first.column(0), &DataType::Utf8)?,
            &StringArray::new_scalar("changed"),
        )?;
        let changed = filter_record_batch(&first, &is_changed)?;
        names.sort_by_cached_key(|name| is_same(&changed, name) == Some(true));
    }
    Ok(Rows {
        frame: rows.frame.clone().only(&names)?,
        ..rows
    })
}
