//! Works out which files of the log a vacuum may delete.

use std::collections::{BTreeSet, HashSet};

use chrono::{DateTime, TimeDelta, Utc};

use crate::error::{At, Result};
use crate::table::file::DataFile;
use crate::table::log::{Log, LogListing};
use crate::table::properties::{self, LOG_RETENTION};
use crate::table::timeline::Timeline;
use crate::table::{Table, Version};

pub(super) struct ExpiredLog {
    /// The versions whose log files can go.
    pub versions: BTreeSet<Version>,
    /// The checkpoints that were passed over.
    pub damaged_checkpoints: BTreeSet<Version>,
}

/// Finds the versions whose log files can go: those past both `cutoff` and the table's log retention, behind a checkpoint that
/// is known to be whole, and not needed by a tag.
pub(super) async fn find(
    newest: &Table,
    listing: &LogListing,
    timeline: &Timeline<'_>,
    tagged: &BTreeSet<Version>,
    cutoff: DateTime<Utc>,
) -> Result<ExpiredLog> {
    let retention = match properties::period(&newest.layout, LOG_RETENTION).at(&newest.location)? {
        Some(period) => TimeDelta::from_std(period).unwrap_or(TimeDelta::MAX),
        None => TimeDelta::days(30),
    };
    let log_cutoff = Utc::now()
        .checked_sub_signed(retention)
        .unwrap_or(DateTime::<Utc>::MIN_UTC);
    let millis = log_cutoff.min(cutoff).timestamp_millis();
    let oldest = Log::of(&newest.location)
        .last_before(millis, newest.version)
        .await?
        .unwrap_or(0);

    let mut checkpoints = BTreeSet::new();
    let mut damaged_checkpoints = BTreeSet::new();
    let must_stay: Vec<Version> = tagged.range(..oldest).copied().chain([oldest]).collect();
    for version in must_stay {
        for checkpoint in listing.checkpoints.range(..=version).rev() {
            if checkpoints.contains(checkpoint) || is_whole(newest, *checkpoint, timeline).await {
                checkpoints.insert(*checkpoint);
                break;
            }
            damaged_checkpoints.insert(*checkpoint);
        }
    }
    let versions = listing.files.iter().map(|(version, _)| *version);
    Ok(ExpiredLog {
        versions: expired(versions, &checkpoints, oldest, tagged),
        damaged_checkpoints,
    })
}

/// Whether a checkpoint loads, and has the very files that the commits up to it leave.
async fn is_whole(table: &Table, checkpoint: Version, timeline: &Timeline<'_>) -> bool {
    let Ok(loaded) = Table::load(&table.session, &table.location, checkpoint).await else {
        return false;
    };
    let used = loaded
        .snapshot
        .as_ref()
        .and_then(|snapshot| snapshot.log_segment().checkpoint_version);
    let own: HashSet<_> = loaded.files.iter().map(DataFile::key).collect();
    let agrees = |files: Vec<&DataFile>| files.len() == own.len() && files.iter().all(|file| own.contains(&file.key()));
    used == Some(checkpoint) && timeline.files_at(checkpoint).is_none_or(agrees)
}

/// Those of `versions` that can go, if `oldest` and all after it must stay readable. A tagged version keeps the log from
/// the checkpoint before it to the commit after it, which says until when it was the newest.
fn expired(
    versions: impl Iterator<Item = Version>,
    checkpoints: &BTreeSet<Version>,
    oldest: Version,
    tagged: &BTreeSet<Version>,
) -> BTreeSet<Version> {
    let start = |version: Version| checkpoints.range(..=version).next_back().copied().unwrap_or(0);
    let kept: Vec<_> = tagged.iter().map(|version| start(*version)..=version + 1).collect();
    let first_kept = start(oldest);
    versions
        .filter(|version| *version < first_kept && !kept.iter().any(|run| run.contains(version)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_expires_only_behind_a_checkpoint() {
        let none = BTreeSet::new();
        assert_eq!(expired(0..9, &none, 7, &none), none);
        assert_eq!(expired(0..9, &[3, 8].into(), 7, &none), [0, 1, 2].into());
    }

    #[test]
    fn a_tag_keeps_the_log_from_its_checkpoint_to_the_next_commit() {
        assert_eq!(expired(0..9, &[2, 7].into(), 8, &[3].into()), [0, 1, 5, 6].into());
    }
}
