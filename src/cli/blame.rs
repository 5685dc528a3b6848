//! `limno blame`

use std::collections::HashSet;
use std::io::IsTerminal;

use super::Console;
use super::arguments::TableArgument;
use super::escape::escape_controls;
use super::grid::Grid;
use crate::error::Result;
use crate::exec::Session;
use crate::types::render;

/// For each cell of some rows: the version and step that last changed it, and the value before
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno blame lake/trips --keys id --where \"id = 42\"")]
pub(super) struct BlameCommand {
    #[command(flatten)]
    source: TableArgument,
    /// The columns that identify a row from version to version
    #[arg(long, required = true, value_delimiter = ',', value_name = "COLUMNS")]
    keys: Vec<String>,
    /// The rows to follow
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true)]
    r#where: String,
}

impl BlameCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let cells = self
            .source
            .open(session)
            .await?
            .blame(&self.keys, &self.r#where)
            .await?;
        if cells.is_empty() {
            console.say("no row matches");
        }
        console.many(&cells, || {
            let rows = cells.chunk_by(|a, b| a.keys == b.keys).map(|row| {
                let mut grid = Grid::new(&["column", "value", "before", ">version", "step"]);
                let mut described = HashSet::new();
                for cell in row {
                    let before = if cell.change == "changed" {
                        render::plain(&cell.previous)
                    } else {
                        String::new()
                    };
                    let mut step = match &cell.unknown_because {
                        Some(reason) => format!("not known: {reason}"),
                        None => cell.step.clone().unwrap_or_default(),
                    };
                    if let Some(message) = &cell.message {
                        step += &format!(" \u{2014} \"{message}\"");
                    }
                    // A terminal has no room to say for each cell what its version did.
                    if std::io::stdout().is_terminal() && !described.insert((cell.version, step.clone())) {
                        step = "as above".into();
                    }
                    grid.row([
                        cell.column.clone(),
                        render::plain(&cell.value),
                        before,
                        cell.version.map(|version| version.to_string()).unwrap_or_default(),
                        step,
                    ]);
                }
                format!(
                    "{}\n{}",
                    escape_controls(&render::sentence(&row[0].keys), &[]),
                    grid.wrapped()
                )
            });
            rows.collect::<Vec<_>>().join("\n")
        })
    }
}
