//! `limno erase`

use super::Console;
use super::arguments::DryRun;
use super::vacuum::version_ranges;
use crate::error::Result;
use crate::exec::Session;
use crate::table::Erased;
use crate::text::counted;

/// Remove rows for good: from the table, its old versions, its branches and its rejects
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno erase lake/customers --where \"id = 4711\" --dry-run
  limno erase lake/customers --where \"email = 'ann@example.org'\" -m \"request 88\"")]
pub(super) struct EraseCommand {
    /// A folder or URL
    table: String,
    #[command(flatten)]
    options: crate::table::Erase,
    #[command(flatten)]
    dry_run: DryRun,
}

impl EraseCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let erased = self
            .dry_run
            .open(session, &self.table)
            .await?
            .erase(&self.options)
            .await?;
        for line in summary(&erased) {
            console.say(line);
        }
        for warning in &erased.warnings {
            console.warn(warning);
        }
        let mut result = serde_json::to_value(&erased)?;
        result["rows_written"] = 0.into();
        result["rows_rejected"] = 0.into();
        console.one(&result, String::new)
    }
}

fn summary(erased: &Erased) -> Vec<String> {
    let table = &erased.table;
    if erased.files.is_empty() {
        return vec![format!("{table}: nothing to erase")];
    }
    let (verb, lost) = if erased.dry_run {
        ("would erase", "would be lost")
    } else {
        ("erased", "can no longer be read")
    };
    let rows = counted(erased.rows_erased, "row");
    let rejects = counted(erased.rejects_erased, "reject");
    let files = counted(erased.files.len() as u64, "file");
    let mut lines = vec![format!("{table}: {verb} {rows} and {rejects}, in {files}")];
    for branch in &erased.branches {
        let rows = counted(branch.rows_erased, "row");
        lines.push(format!("  on the branch {}: {rows}", branch.name));
    }
    if !erased.versions_lost.is_empty() {
        lines.push(format!(
            "  versions that {lost}: {}",
            version_ranges(&erased.versions_lost)
        ));
    }
    if !erased.tags_lost.is_empty() {
        lines.push(format!("  tags that {lost}: {}", erased.tags_lost.join(", ")));
    }
    lines.push("  out of its reach:".into());
    lines.extend(erased.out_of_reach.iter().map(|place| format!("    {place}")));
    lines
}
