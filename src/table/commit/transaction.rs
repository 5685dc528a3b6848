//! Runs work that leads to commits, and runs it again whenever another writer gets in first.

use std::time::Duration;

use futures::FutureExt;

use super::attempt::{commit, has_vacuum_between};
use super::change::{BaseVersion, Change};
use super::followers;
use super::put::{IN_DOUBT, pause};
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Session;
use crate::storage::Location;
use crate::table::announcement::{unfinished_erase, wait_for_erases};
use crate::table::log::Log;
use crate::table::outcome::Committed;
use crate::table::write::Staging;
use crate::table::{Commit, Table};

const MOST_COMPUTATIONS: u32 = 20;
const UNFINISHED_ERASE: &str =
    "an erase has not ended: wait for it, or run it again if it was cut short; then run this again";

/// Work that leads to commits. It is asked again, from a newer version, whenever it loses a race.
pub(crate) trait Transaction {
    /// Whether it reads an old version or a branch too. An erase changes those after its commit on the table.
    const READS_OTHER_VERSIONS: bool = false;

    /// Writes the files, and gives the changes to commit in order. None means that there is nothing to do.
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>>;
}

/// Runs a transaction, and then brings the table's Iceberg metadata and its entries in Glue up to date.
pub(crate) async fn transact<Work: Transaction>(
    session: &Session,
    location: &Location,
    work: &Work,
) -> Result<Committed> {
    let mut session = session.clone();
    let mut commits = Vec::new();
    let mut warnings = Vec::new();
    for attempt in 0..MOST_COMPUTATIONS {
        let loaded = async { BaseVersion::of(Table::newest(&session, location).await?).await };
        let mut base = loaded.await.map_err(|error| after_commits(&commits, error))?;
        if let Some(table) = &base.table {
            table.layout.check_writable().at(location)?;
        }
        let staging = Staging::new(&session, location);
        let before = base.table.as_ref().map(|table| table.layout.clone());
        let earlier_commits = commits.len();
        let mut began_during_erase = false;
        let attempted = async {
            began_during_erase = Work::READS_OTHER_VERSIONS && unfinished_erase(location).await?.is_some();
            for change in work.prepare(&base, &staging).await? {
                let Some(commit) = commit(&mut base, &change, &staging).await? else {
                    return Ok(false);
                };
                commits.push(commit);
            }
            Ok::<_, Error>(true)
        };
        let all_committed = attempted.await;
        staging.discard().await;
        let is_settled = matches!(all_committed, Ok(true)) || commits.len() > earlier_commits;
        if let Some(table) = base.table.as_ref().filter(|_| is_settled) {
            warnings.extend(followers::update(table, before.as_deref()).boxed().await);
        }
        match all_committed {
            Ok(true) => {
                return Ok(Committed {
                    commits,
                    version: base.version(),
                    warnings,
                });
            }
            Ok(false) => {
                tracing::info!("another writer changed {location} first: computing again");
                pause(attempt, Duration::from_millis(20), Duration::from_secs(2)).await;
            }
            Err(error) if error.kind() == ErrorKind::Memory => {
                session = session
                    .after_lack_of_memory()
                    .ok_or_else(|| after_commits(&commits, error))?;
            }
            Err(error) if is_due_to_vacuum::<Work>(&error, location, &base, began_during_erase).await => {
                tracing::info!("files of {location} were vacuumed or erased meanwhile: computing again");
                if Work::READS_OTHER_VERSIONS && !matches!(wait_for_erases(location).await, Ok(true)) {
                    return Err(after_commits(&commits, error.with_hint(UNFINISHED_ERASE)));
                }
            }
            Err(error) => return Err(after_commits(&commits, error)),
        }
    }
    let problem = format!("other writers kept changing {location} first");
    let error = Error::new(ErrorKind::Conflict, problem);
    Err(after_commits(&commits, error.with_hint("it is safe to run this again")))
}

/// Says what is committed already, where an error cuts a run of several commits short or comes from storage.
fn after_commits(commits: &[Commit], error: Error) -> Error {
    match commits.last() {
        Some(last) => error
            .at(format_args!("after committing up to version {}", last.version))
            .or_hint("run it again to do the remaining steps"),
        None => before_any_commit(error),
    }
}

/// An error from storage leaves the user wondering what became of the table, so this says it.
pub(crate) fn before_any_commit(error: Error) -> Error {
    let certain = error.kind() == ErrorKind::Storage && error.hint() != Some(IN_DOUBT);
    if certain {
        error.at("nothing was committed")
    } else {
        error
    }
}

/// Whether a vacuum or an erase has run beside the attempt, and may have taken files that it was reading or writing.
async fn is_due_to_vacuum<Work: Transaction>(
    error: &Error,
    location: &Location,
    base: &BaseVersion,
    began_during_erase: bool,
) -> bool {
    if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Storage) || error.hint() == Some(IN_DOUBT) {
        return false;
    }
    // An erase announces its files before it commits, and withdraws that last. So the log is looked at second.
    if began_during_erase || (Work::READS_OTHER_VERSIONS && matches!(unfinished_erase(location).await, Ok(Some(_)))) {
        return true;
    }
    let Ok(Some(latest)) = Log::of(location).latest().await else {
        return false;
    };
    let first = base.version().map_or(0, |version| version + 1);
    has_vacuum_between(location, first, latest).await.unwrap_or(false)
}
