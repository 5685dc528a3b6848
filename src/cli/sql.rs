//! `limno sql`

use std::path::PathBuf;

use super::Console;
use super::arguments::{Writing, assignments, hiding};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::options::Options;
use crate::pipeline::{Job, Query, WriteOptions};
use crate::source::ReadOptions;
use crate::versions::Snapshot;

const FLAGS_OF_FOLLOWING: &[&str] = &["follow", "trigger"];

/// Query tables, their versions and files
#[derive(clap::Args)]
#[command(mut_args = hiding(FLAGS_OF_FOLLOWING), before_help = "\
Example:
  limno sql \"SELECT city, avg(fare) FROM 'lake/trips' VERSION AS OF 3 GROUP BY city\"
  limno sql \"SELECT * FROM t JOIN 'zones.csv' USING (zone)\" --table t=lake/trips --output lake/zoned")]
pub(super) struct SqlCommand {
    /// One SELECT; a path after FROM goes in quotes
    #[arg(id = "select", value_name = "QUERY")]
    select: String,
    /// Give a table or a file a name in the query (repeatable)
    #[arg(long, value_name = "NAME=TABLE")]
    table: Vec<String>,
    /// Read the tables of this lock file at their pinned versions
    #[arg(long, value_name = "FILE")]
    snapshot: Option<PathBuf>,
    /// Commit the result to this table
    #[arg(long, value_name = "TABLE")]
    output: Option<String>,
    #[command(flatten)]
    write: WriteOptions,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    read: ReadOptions,
}

impl SqlCommand {
    fn warn_of_unused_flags(&self, console: &Console) {
        let given = self.read.to_keys();
        for flag in FLAGS_OF_FOLLOWING.iter().filter(|flag| given.contains_key(**flag)) {
            console.warn(&format!(
                "--{flag} has no effect on a query; `limno run --follow` repeats one"
            ));
        }
        for flag in self.write.to_keys().keys().filter(|_| self.output.is_none()) {
            console.warn(&format!("--{flag} has no effect without --output"));
        }
    }

    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        self.warn_of_unused_flags(console);
        let query = assignments(&self.table, "--table")?
            .iter()
            .fold(Query::new(self.select), |query, (name, table)| query.table(name, table))
            .read(self.read);
        let snapshot = self.snapshot.map(|file| Snapshot::open(session, file)).transpose()?;
        let Some(output) = self.output else {
            if let Some(name) = &self.writing.on_branch.branch {
                let hint = format!("to read a branch, name its table as TABLE@{name}");
                return Err(Error::usage("--branch has no use without --output").with_hint(hint));
            }
            return console.rows(&query.rows(session, snapshot.as_ref()).await?, None).await;
        };
        let job = self
            .writing
            .complete(Job::new(output).from_query(query).write(self.write))?;
        let session = self.writing.dry_run.session(session);
        console.outcome(&match &snapshot {
            Some(snapshot) => job.run_pinned(&session, snapshot).await?,
            None => job.run(&session).await?,
        })
    }
}
