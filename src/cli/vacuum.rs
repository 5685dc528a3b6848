//! `limno vacuum`

use super::Console;
use super::arguments::DryRun;
use crate::error::Result;
use crate::exec::Session;
use crate::text::{counted, size_text};

/// Delete what no retained or tagged version needs
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno vacuum lake/trips --retain 30d --dry-run")]
pub(super) struct VacuumCommand {
    /// A folder or URL
    table: String,
    #[command(flatten)]
    options: crate::table::Vacuum,
    #[command(flatten)]
    dry_run: DryRun,
}

impl VacuumCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let vacuumed = self
            .dry_run
            .open(session, &self.table)
            .await?
            .vacuum(&self.options)
            .await?;
        let (deleted, lost) = if vacuumed.dry_run {
            ("would delete", "would be lost")
        } else {
            ("deleted", "can no longer be read")
        };
        console.say(match vacuumed.files.len() as u64 {
            0 => format!("{}: nothing to delete", self.table),
            files => format!(
                "{}: {deleted} {}, {}",
                self.table,
                counted(files, "file"),
                size_text(vacuumed.bytes)
            ),
        });
        if !vacuumed.versions_lost.is_empty() {
            console.say(format!(
                "  versions that {lost}: {}",
                version_ranges(&vacuumed.versions_lost)
            ));
        }
        for warning in &vacuumed.warnings {
            console.warn(warning);
        }
        let mut result = serde_json::to_value(&vacuumed)?;
        result["rows_written"] = 0.into();
        result["rows_rejected"] = 0.into();
        console.one(&result, String::new)
    }
}

/// Ascending versions, with long runs shortened: `v0 to v7, v9, v10`.
pub(super) fn version_ranges(versions: &[u64]) -> String {
    let mut parts = Vec::new();
    for run in versions.chunk_by(|a, b| a + 1 == *b) {
        match run {
            [first, _, _, .., last] => parts.push(format!("v{first} to v{last}")),
            short => parts.extend(short.iter().map(|version| format!("v{version}"))),
        }
    }
    parts.join(", ")
}
