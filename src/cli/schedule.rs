//! `limno schedule`

use std::path::PathBuf;

use futures::future::{join_all, try_join_all};
use serde_json::json;

use super::Console;
use super::arguments::assignments;
use super::grid::Grid;
use crate::error::Result;
use crate::exec::Session;
use crate::pipeline::Scheduled;
use crate::table::log::moment_text;

/// Keep running pipelines by their `schedule`
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno schedule nightly.toml hourly.toml --log-format json
  limno schedule nightly.toml --status")]
pub(super) struct ScheduleCommand {
    /// The pipeline files
    #[arg(required = true, value_name = "PIPELINE")]
    files: Vec<PathBuf>,
    /// The value of ${name} in the files (repeatable)
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
    /// Run on this branch of each table, and create it where it is missing
    #[arg(long, value_name = "NAME")]
    branch: Option<String>,
    /// Only show each one's last and next run, and its outcome
    #[arg(long)]
    status: bool,
}

impl ScheduleCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let variables = assignments(&self.set, "--set")?;
        let pipelines = self
            .files
            .iter()
            .map(|file| Scheduled::new(session, file, &variables, self.branch.as_deref()))
            .collect::<Result<Vec<_>>>()?;
        if self.status {
            let statuses = try_join_all(pipelines.iter().map(Scheduled::status)).await?;
            return console.many(&statuses, || {
                let mut grid = Grid::new(&["pipeline", "schedule", "last run", "outcome", "next run", "error"]);
                for status in statuses.clone() {
                    let [last, next] =
                        [status.last_run, status.next_run].map(|time| time.map_or("never".into(), moment_text));
                    grid.row([
                        status.pipeline,
                        status.schedule,
                        last,
                        status.outcome.unwrap_or_default(),
                        next,
                        status.error.unwrap_or_default(),
                    ]);
                }
                grid.wrapped()
            });
        }
        let stop = console.stop_signal();
        let log = |level: &str, event: &str, fields| console.log(level, event, fields);
        join_all(pipelines.iter().map(|pipeline| pipeline.run_until(stop.clone(), &log))).await;
        log("info", "stopped", json!({}));
        Ok(())
    }
}
