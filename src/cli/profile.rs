//! `limno profile`

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::Console;
use super::arguments::TableArgument;
use super::escape::escape_controls;
use super::grid::cut;
use super::wrapping::stdout_width;
use crate::error::Result;
use crate::exec::Session;
use crate::quality::{ColumnProfile, Frequency};
use crate::text::{counted, grouped};
use crate::types::render;

const INDENT: &str = "  ";
/// A common value is cut to this, which leaves room for its count.
const WIDEST_VALUE: usize = 48;

/// Print statistics for each column
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno profile lake/trips
  limno profile lake/trips --suggest-rules > rules.toml")]
pub(super) struct ProfileCommand {
    #[command(flatten)]
    source: TableArgument,
    /// Estimate nothing, however large the table
    #[arg(long)]
    exact: bool,
    /// Print a rules file to start from, which this version passes
    #[arg(long)]
    suggest_rules: bool,
}

impl ProfileCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let table = self.source.open(session).await?;
        if self.suggest_rules {
            return console.print(&table.suggest_rules().await?).map(drop);
        }
        let profile = table.profile(self.exact).await?;
        console.many(&profile.columns, || {
            let room = stdout_width();
            let described = profile.columns.iter().map(|column| describe(column, room));
            described.collect::<Vec<_>>().join("\n")
        })?;
        let estimated = profile.columns.iter().any(|column| !column.approximate.is_empty());
        let legend = if estimated {
            "; ~ marks an approximate value, which --exact computes"
        } else {
            ""
        };
        console.say(format!("{table}: {}{legend}", counted(profile.rows, "row")));
        Ok(())
    }
}

/// A column's lines, none of which is wider than `room`.
fn describe(column: &ColumnProfile, room: usize) -> String {
    let distinct = format!(
        "{}{} distinct",
        estimate_mark(column, "distinct"),
        grouped(column.distinct)
    );
    let counts = vec![counted(column.count, "value"), counted(column.nulls, "null"), distinct];
    let quartiles = [
        ("min", &column.min),
        ("q1", &column.q1),
        ("median", &column.median),
        ("q3", &column.q3),
        ("max", &column.max),
    ];
    let moments = figures(column, &[("mean", &column.mean.into()), ("std", &column.std.into())]);
    let mut lists = vec![
        (counts, ", "),
        (figures(column, &quartiles), "  "),
        (histogram(column).into_iter().chain(moments).collect(), "  "),
    ];
    if column.distinct < column.count {
        let mark = estimate_mark(column, "commonest");
        lists.push((frequencies("commonest", &column.commonest, mark), ", "));
    }
    lists.push((frequencies("not numbers", &column.not_numbers, ""), ", "));
    let heading = format!("{}  {}", column.column, column.data_type);
    let mut text = format!("{}\n", cut(&escape_controls(&heading, &[]), room));
    for (items, separator) in lists {
        for line in fill_lines(&items, separator, room.saturating_sub(INDENT.len())) {
            text += &format!("{INDENT}{line}\n");
        }
    }
    text
}

/// Lines that break only between items. An item that is too long for a line is cut.
fn fill_lines(items: &[String], separator: &str, room: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for item in items {
        let item = cut(&escape_controls(item, &[]), room);
        match lines.last_mut() {
            Some(line) if line.width() + separator.len() + item.width() <= room => {
                line.push_str(separator);
                line.push_str(&item);
            }
            _ => lines.push(item),
        }
    }
    lines
}

fn estimate_mark(column: &ColumnProfile, field: &str) -> &'static str {
    if column.approximate.contains(&field) { "~" } else { "" }
}

fn figures(column: &ColumnProfile, named: &[(&str, &Value)]) -> Vec<String> {
    let known = named.iter().filter(|(_, value)| !value.is_null());
    known
        .map(|(name, value)| format!("{name} {}{}", estimate_mark(column, name), render::brief(value)))
        .collect()
}

fn frequencies(label: &str, values: &[Frequency], mark: &str) -> Vec<String> {
    let describe = |common: &Frequency| {
        let value = cut(&render::brief(&common.value), WIDEST_VALUE);
        format!("{value} ({mark}{})", grouped(common.count))
    };
    let mut items: Vec<String> = values.iter().take(5).map(describe).collect();
    if let Some(first) = items.first_mut() {
        *first = format!("{label}: {first}");
    }
    items
}

fn histogram(column: &ColumnProfile) -> Option<String> {
    const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let tallest = column.histogram.iter().map(|bin| bin.count.max(1)).max()?;
    let bars: String = column
        .histogram
        .iter()
        .map(|bin| BARS[(bin.count * 8).div_ceil(tallest) as usize])
        .collect();
    Some(format!("{}▕{bars}▏", estimate_mark(column, "histogram")))
}
