//! `limno snapshot`

use std::path::PathBuf;

use super::Console;
use super::arguments::{DryRun, assignments};
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::table::Table;
use crate::text::counted;
use crate::versions::Snapshot as Lock;

/// Pin several tables for an analysis, in a lock file
#[derive(clap::Args)]
#[command(before_help = "\
Example:
  limno snapshot create paper.lock trips=lake/trips zones=lake/zones@v2
  limno sql --snapshot paper.lock \"SELECT count(*) FROM trips\"")]
pub(super) struct SnapshotCommand {
    #[command(subcommand)]
    action: Action,
}

impl SnapshotCommand {
    pub async fn run(self, session: &Session, console: &Console) -> Result<()> {
        let describe = |snapshot: &Lock, done: String| {
            snapshot.tables().iter().for_each(|pinned| {
                console.say(format!(
                    "{}: {}@v{}, {}",
                    pinned.name,
                    pinned.location,
                    pinned.version,
                    counted(pinned.rows, "row")
                ))
            });
            console.say(done);
            console.many(snapshot.tables(), String::new)
        };
        let done = |session: &Session, what: String| {
            if session.is_dry_run() {
                "dry run: nothing was changed".into()
            } else {
                what
            }
        };
        match self.action {
            Action::Create { file, tables, dry_run } => {
                let (session, mut opened) = (dry_run.session(session), Vec::new());
                for (name, reference) in assignments(&tables, "snapshot create")? {
                    opened.push((name, Table::open(&session, &reference).await?));
                }
                let snapshot = Lock::create(
                    &session,
                    &file,
                    &opened
                        .iter()
                        .map(|(name, table)| (name.as_str(), table))
                        .collect::<Vec<_>>(),
                )
                .await?;
                describe(
                    &snapshot,
                    done(&session, format!("wrote {}, and tagged those versions", file.display())),
                )
            }
            Action::Export { file, folder } => describe(
                &Lock::open(session, file)?.export(&folder).await?,
                format!("copied to {}", folder.display()),
            ),
            Action::Release { file, dry_run } => {
                let session = dry_run.session(session);
                let snapshot = Lock::open(&session, file)?;
                snapshot.release().await?;
                describe(
                    &snapshot,
                    done(&session, "released: a vacuum may now delete those versions".into()),
                )
            }
            Action::Verify { file } => {
                let verdicts = Lock::open(session, &file)?.verify().await;
                verdicts.iter().filter(|verdict| verdict.verified).for_each(|verdict| {
                    console.say(format!(
                        "{}: version {} is as it was pinned",
                        verdict.name, verdict.version
                    ))
                });
                console.many(&verdicts, String::new)?;
                let problems: String = verdicts
                    .iter()
                    .filter_map(|verdict| Some(format!("\n  table `{}`: {}", verdict.name, verdict.problem.as_ref()?)))
                    .collect();
                if problems.is_empty() {
                    Ok(())
                } else {
                    Err(Error::new(
                        ErrorKind::Check,
                        format!("{} does not verify{problems}", file.display()),
                    ))
                }
            }
        }
    }
}

#[derive(clap::Subcommand)]
enum Action {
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
