//! `limno profile`

use serde_json::Value;

use super::Console;
use super::arguments::Source;
use super::console::tame;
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
    source: Source,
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
        console.say(format!(
            "{table}: {}{}",
            counted(profile.rows, "row"),
            if estimated {
                "; ~ marks an approximate value, which --exact computes"
            } else {
                ""
            }
        ));
        Ok(())
    }
}

fn describe(column: &ColumnProfile) -> String {
    let about = |field: &str| if column.approximate.contains(&field) { "~" } else { "" };
    let figures = |named: &[(&str, &Value)]| {
        named
            .iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(name, value)| format!("{name} {}{}", about(name), render::brief(value)))
            .collect::<Vec<_>>()
            .join("  ")
    };
    let listed = |label: &str, values: &[Frequency], mark: &str| {
        let values: Vec<String> = values
            .iter()
            .take(5)
            .map(|common| format!("{} ({mark}{})", render::brief(&common.value), grouped(common.count)))
            .collect();
        if values.is_empty() {
            String::new()
        } else {
            format!("{label}: {}", values.join(", "))
        }
    };
    let tallest = column.histogram.iter().map(|bin| bin.count).max().unwrap_or(0).max(1);
    let bars: String = column
        .histogram
        .iter()
        .map(|bin| [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][(bin.count * 8).div_ceil(tallest) as usize])
        .collect();
    let lines = [
        format!(
            "{}, {}, {}{} distinct",
            counted(column.count, "value"),
            counted(column.nulls, "null"),
            about("distinct"),
            grouped(column.distinct)
        ),
        figures(&[
            ("min", &column.min),
            ("q1", &column.q1),
            ("median", &column.median),
            ("q3", &column.q3),
            ("max", &column.max),
        ]),
        format!(
            "{}{}",
            if bars.is_empty() {
                bars
            } else {
                format!("{}▕{bars}▏ ", about("histogram"))
            },
            figures(&[("mean", &column.mean.into()), ("std", &column.std.into())])
        ),
        listed(
            "commonest",
            if column.distinct < column.count {
                &column.commonest
            } else {
                &[]
            },
            about("commonest"),
        ),
        listed("not numbers", &column.not_numbers, ""),
    ];
    let lines = lines
        .iter()
        .filter(|line| !line.is_empty())
        .map(|line| format!("  {}\n", tame(line.trim_end(), &[])));
    format!(
        "{}  {}\n{}",
        tame(&column.column, &[]),
        tame(&column.data_type, &[]),
        lines.collect::<String>()
    )
}
