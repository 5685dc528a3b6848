//! `limno snapshot`

use std::path::{Path, PathBuf};

use super::Console;
use super::arguments::{DryRun, assignments};
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::pipeline::{ReplayVerdict, StoredVersion};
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
            SnapshotAction::Export {
                file,
                folder,
                with_inputs,
            } => {
                let snapshot = Snapshot::open(session, file)?;
                if !with_inputs {
                    let copy = snapshot.export(&folder).await?;
                    return print_tables(&copy, &format!("copied to {}", folder.display()), session, console);
                }
                let (copy, stored) = snapshot.export_with_inputs(&folder).await?;
                warn_of_stored(&stored, console);
                let done = format!("copied to {}, with their inputs and steps", folder.display());
                print_tables(&copy, &done, session, console)
            }
            SnapshotAction::Replay { file } => replay(&file, session, console).await,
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
    let hint = "give each table a name for queries, as in trips=lake/trips";
    for (name, reference) in assignments(tables, "snapshot create").map_err(|error| error.with_hint(hint))? {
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

async fn replay(file: &Path, session: &Session, console: &Console) -> Result<()> {
    let verdicts = Snapshot::open(session, file)?.replay().await?;
    let mut stored = Vec::new();
    let mut problems = String::new();
    for verdict in &verdicts {
        for version in &verdict.archived_as_tables {
            if !stored.contains(version) {
                stored.push(version.clone());
            }
        }
        match &verdict.problem {
            Some(problem) => problems += &format!("\n  table `{}`: {problem}", verdict.name),
            None => console.say(success(verdict)),
        }
    }
    warn_of_stored(&stored, console);
    console.many(&verdicts, String::new)?;
    if problems.is_empty() {
        return Ok(());
    }
    let problem = format!("{} does not replay{problems}", file.display());
    Err(Error::new(ErrorKind::Check, problem))
}

fn success(verdict: &ReplayVerdict) -> String {
    let how = match verdict.archived_as_tables.len() as u64 {
        _ if !verdict.recomputed => "is archived as a table, was not recomputed, and has".into(),
        0 => "was recomputed from the raw inputs, to".into(),
        count => format!(
            "was recomputed with {} taken as archived, to",
            counted(count, "version")
        ),
    };
    format!(
        "{}: version {} {how} the pinned fingerprint",
        verdict.name, verdict.version
    )
}

fn warn_of_stored(stored: &[StoredVersion], console: &Console) {
    const MOST: usize = 20;
    for StoredVersion { table, version, reason } in stored.iter().take(MOST) {
        console.warn(&format!(
            "{table}@v{version} cannot be recomputed, and is archived as a table: {reason}"
        ));
    }
    if stored.len() > MOST {
        let more = counted((stored.len() - MOST) as u64, "more version");
        console.warn(&format!("so are {more}, which inputs.d/manifest.json lists"));
    }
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
        /// Also copy the raw files, lookups and steps behind the tables, for `snapshot replay`
        #[arg(long)]
        with_inputs: bool,
    },
    /// Compute an archive's tables again from its inputs; exit 3 if one differs
    #[command(before_help = "Example:\n  limno snapshot replay archive/paper.lock")]
    Replay {
        /// The lock file in a folder that `snapshot export --with-inputs` made
        file: PathBuf,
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
