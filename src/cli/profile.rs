//! `limno profile`

use serde_json::Value;

use super::Console;
use super::arguments::TableArgument;
use super::escape::escape_controls;
use crate::error::Result;
use crate::exec::Session;
use crate::quality::{ColumnProfile, Frequency};
use crate::text::{counted, grouped};
use crate::types::render;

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
            profile.columns.iter().map(describe).collect::<Vec<_>>().join("\n")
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

fn describe(column: &ColumnProfile) -> String {
    let counts = format!(
        "{}, {}, {}{} distinct",
        counted(column.count, "value"),
        counted(column.nulls, "null"),
        estimate_mark(column, "distinct"),
        grouped(column.distinct)
    );
    let quartiles = [
        ("min", &column.min),
        ("q1", &column.q1),
        ("median", &column.median),
        ("q3", &column.q3),
        ("max", &column.max),
    ];
    let moments = figures(column, &[("mean", &column.mean.into()), ("std", &column.std.into())]);
    let mut lines = vec![counts, figures(column, &quartiles), histogram(column) + &moments];
    if column.distinct < column.count {
        lines.push(frequencies(
            "commonest",
            &column.commonest,
            estimate_mark(column, "commonest"),
        ));
    }
    lines.push(frequencies("not numbers", &column.not_numbers, ""));
    let mut text = format!(
        "{}  {}\n",
        escape_controls(&column.column, &[]),
        escape_controls(&column.data_type, &[])
    );
    for line in lines.iter().filter(|line| !line.is_empty()) {
        text += &format!("  {}\n", escape_controls(line.trim_end(), &[]));
    }
    text
}

fn estimate_mark(column: &ColumnProfile, field: &str) -> &'static str {
    if column.approximate.contains(&field) { "~" } else { "" }
}

fn figures(column: &ColumnProfile, named: &[(&str, &Value)]) -> String {
    let known = named.iter().filter(|(_, value)| !value.is_null());
    let figures: Vec<String> = known
        .map(|(name, value)| format!("{name} {}{}", estimate_mark(column, name), render::brief(value)))
        .collect();
    figures.join("  ")
}

fn frequencies(label: &str, values: &[Frequency], mark: &str) -> String {
    if values.is_empty() {
        return String::new();
    }
    let describe = |common: &Frequency| format!("{} ({mark}{})", render::brief(&common.value), grouped(common.count));
    let values: Vec<String> = values.iter().take(5).map(describe).collect();
    format!("{label}: {}", values.join(", "))
}

fn histogram(column: &ColumnProfile) -> String {
    const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let Some(tallest) = column.histogram.iter().map(|bin| bin.count.max(1)).max() else {
        return String::new();
    };
    let bars: String = column
        .histogram
        .iter()
        .map(|bin| BARS[(bin.count * 8).div_ceil(tallest) as usize])
        .collect();
    format!("{}▕{bars}▏ ", estimate_mark(column, "histogram"))
}
