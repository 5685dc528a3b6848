//! Creates a commit file, and finds out whether that worked where the store does not say.

use std::time::Duration;

use crate::error::{Error, ErrorKind, Result};
use crate::table::Version;
use crate::table::log::{Log, commit_name};

pub(super) enum PutOutcome {
    Committed,
    /// Another writer has that version.
    Taken,
    /// Storage failed and would not say which.
    InDoubt(Error),
}

pub(super) const IN_DOUBT: &str =
    "`limno history` shows whether it was committed; a load of files or a pipeline is safe to run again either way";

/// Creates the commit file. After anything but a plain success it looks for our id there: a reply may have been lost,
/// and the store's own retry may have run into our first try.
pub(super) async fn put(log: &Log, version: Version, text: &str, id: &str) -> Result<PutOutcome> {
    let name = commit_name(version);
    let mut failure = None;
    for attempt in 0..4 {
        let created = log.table.create(&name, text.to_string()).await;
        if matches!(created, Ok(true)) {
            return Ok(PutOutcome::Committed);
        }
        match (log.entry(version).await, created) {
            (Ok(Some(entry)), _) => {
                return Ok(if entry.text("txnId") == Some(id) {
                    PutOutcome::Committed
                } else {
                    PutOutcome::Taken
                });
            }
            // A disk has no request still on its way, so there the file will not appear later.
            (Ok(None), Err(error)) if log.table.local_path().is_some() => return Err(error),
            (Err(error), _) | (_, Err(error)) => failure = Some(error),
            (Ok(None), Ok(_)) => {}
        }
        pause(attempt, Duration::from_millis(100), Duration::from_secs(1)).await;
    }
    let error = failure.unwrap_or_else(|| Error::storage("the store says that the file exists, and cannot find it"));
    Ok(PutOutcome::InDoubt(
        error
            .at(format_args!("it is not known whether version {version} was committed"))
            .with_kind(ErrorKind::Storage)
            .with_hint(IN_DOUBT),
    ))
}

/// Waits a random time, longer with each attempt.
pub(super) async fn pause(attempt: u32, first: Duration, most: Duration) {
    let longest = first.saturating_mul(1 << attempt.min(16)).min(most);
    tokio::time::sleep(longest.mul_f64(rand::random())).await;
}
