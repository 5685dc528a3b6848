//! `limno snapshot`

use std::path::{Path, PathBuf};

use super::Console;
use super::arguments::{DryRun, assignments};
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::table::Table;
use crate::text::counted;
use crate::versions::Snapshot;

/// Pin several tables for an analysis, in a lock file
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno snapshot create paper.lock trips=lake/trips zones=lake/zones@v2
  limno sql --snapshot paper.lock \"SELECT count(*) FROM trips\"")]
pub(super) struct SnapshotCommand {
    #[command(subcommand)]
    action: SnapshotAction,
}

impl SnapshotCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        match self.action {
            SnapshotAction::Create { file, tables, dry_run } => {
                create(&file, &tables, &dry_run.session(session), console).await
            }
            SnapshotAction::Export { file, folder } => {
                let copy = Snapshot::open(session, file)?.export(&folder).await?;
                print_tables(&copy, &format!("copied to {}", folder.display()), session, console)
            }
            SnapshotAction::Release { file, dry_run } => {
                let session = dry_run.session(session);
                let snapshot = Snapshot::open(&session, file)?;
                snapshot.release().await?;
                print_tables(
                    &snapshot,
                    "released: a vacuum may now delete those versions",
                    &session,
                    console,
                )
            }
            SnapshotAction::Verify { file } => verify(&file, session, console).await,
        }
    }
}

async fn create(file: &Path, tables: &[String], session: &Session, console: &Console) -> Result<()> {
    let mut opened = Vec::new();
    for (name, reference) in assignments(tables, "snapshot create")? {
        opened.push((name, Table::open(session, &reference).await?));
    }
    let named: Vec<(&str, &Table)> = opened.iter().map(|(name, table)| (name.as_str(), table)).collect();
    let snapshot = Snapshot::create(session, file, &named).await?;
    let done = format!("wrote {}, and tagged those versions", file.display());
    print_tables(&snapshot, &done, session, console)
}

async fn verify(file: &Path, session: &Session, console: &Console) -> Result<()> {
    let verdicts = Snapshot::open(session, file)?.verify().await;
    let mut problems = String::new();
    for verdict in &verdicts {
        if verdict.verified {
            console.say(format!(
                "{}: version {} is as it was pinned",
                verdict.name, verdict.version
            ));
        }
        if let Some(problem) = &verdict.problem {
            problems += &format!("\n  table `{}`: {problem}", verdict.name);
        }
    }
    console.many(&verdicts, String::new)?;
    if problems.is_empty() {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::Check,
        format!("{} does not verify{problems}", file.display()),
    ))
}

/// Lists the pinned tables, and then says what was done.
fn print_tables(snapshot: &Snapshot, done: &str, session: &Session, console: &Console) -> Result<()> {
    for pinned in snapshot.tables() {
        let rows = counted(pinned.rows, "row");
        console.say(format!(
            "{}: {}@v{}, {rows}",
            pinned.name, pinned.location, pinned.version
        ));
    }
    console.say(if session.is_dry_run() {
        "dry run: nothing was changed"
    } else {
        done
    });
    console.many(snapshot.tables(), String::new)
}

#[derive(clap::Subcommand)]
enum SnapshotAction {
    /// Write a lock file, and tag the versions in it
    #[command(before_help = "Example:\n  limno snapshot create paper.lock trips=lake/trips")]
    Create {
        /// The lock file
        file: PathBuf,
        /// Each table, and the name that queries will know it by
        #[arg(required = true, value_name = "NAME=TABLE")]
        tables: Vec<String>,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// Read the pinned data again; exit 3 if it is not the same
    #[command(before_help = "Example:\n  limno snapshot verify paper.lock")]
    Verify {
        /// The lock file
        file: PathBuf,
    },
    /// Make a copy that needs nothing else
    #[command(before_help = "Example:\n  limno snapshot export paper.lock archive")]
    Export {
        /// The lock file
        file: PathBuf,
        /// A new or empty folder
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Remove the lock file's tags
    #[command(before_help = "Example:\n  limno snapshot release paper.lock")]
    Release {
        /// The lock file
        file: PathBuf,
        #[command(flatten)]
        dry_run: DryRun,
    },
}
