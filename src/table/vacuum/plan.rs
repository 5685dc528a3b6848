//! Works out what a vacuum may delete.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use chrono::{DateTime, TimeDelta, Utc};
use futures::TryStreamExt;

use crate::error::{At, ErrorKind, Result};
use crate::exec::Session;
use crate::storage::Location;
use crate::table::log::{self, Log, LogEntry, LogListing};
use crate::table::progress::{self, Progress};
use crate::table::record::RECORDS;
use crate::table::timeline::Timeline;
use crate::table::{Table, Version, rejects, tags};
use crate::text;

pub(super) struct VacuumPlan {
    pub latest: Version,
    /// Names and sizes.
    pub files: BTreeMap<String, u64>,
    /// The versions that can be read now, and not afterwards.
    pub lost: BTreeSet<Version>,
}

impl VacuumPlan {
    /// Keeps what was current at or after `cutoff`, and what is tagged. With `only`, no other file is chosen.
    pub async fn make(
        session: &Session,
        table: &Location,
        cutoff: DateTime<Utc>,
        only: Option<&HashSet<String>>,
    ) -> Result<Self> {
        // Files are listed before the log is read, so that a file which is committed meanwhile is seen to be needed.
        let found = table.list("").await?;
        let newest = Table::open_at(session, table, &crate::table::AsOf::Latest).await?;
        newest.layout.check_writable().at(table)?;
        let log = Log::of(table);
        let listing = log.list(0).await?;
        let entries: Vec<LogEntry> = log.entries(listing.commits.clone().into_iter()).try_collect().await?;
        let tagged: BTreeSet<Version> = tags::list(table).await?.iter().map(|tag| tag.version).collect();

        let oldest = log
            .last_before(cutoff.timestamp_millis(), newest.version)
            .await?
            .unwrap_or(0);
        let log_cutoff = Utc::now()
            .checked_sub_signed(log_retention(&newest))
            .unwrap_or(DateTime::<Utc>::MIN_UTC)
            .min(cutoff);
        let old_log = expired_log(
            &listing,
            log.last_before(log_cutoff.timestamp_millis(), newest.version)
                .await?
                .unwrap_or(0),
            &tagged,
        );
        let allowed = |name: &String| only.is_none_or(|only| only.contains(name));
        let mut files: BTreeMap<String, u64> = listing
            .files
            .iter()
            .filter(|(version, name)| old_log.contains(version) && allowed(name))
            .map(|(_, name)| (name.clone(), 0))
            .collect();

        let retained = &entries[entries.partition_point(|entry| entry.version < oldest)..];
        let mut needed = Timeline::of(session, &log, retained).await?.needs();
        needed.extend(
            newest.needs().chain(
                retained
                    .iter()
                    .flat_map(|entry| &entry.change_feed)
                    .map(|file| file.name()),
            ),
        );
        let mut states = HashSet::from([newest.progress_id().await?]);
        // The first version after each gap in the log has its progress from a commit that is gone.
        let starts = listing.checkpoints.iter().filter(|version| {
            !old_log.contains(version)
                && **version > 0
                && (old_log.contains(&(*version - 1)) || !listing.commits.contains(&(*version - 1)))
        });
        for version in tagged.iter().chain(starts).copied().collect::<Vec<_>>() {
            match Table::load(session, table, version).await {
                Ok(kept) => {
                    needed.extend(kept.needs().filter(|_| tagged.contains(&version)));
                    states.insert(kept.progress_id().await?);
                }
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        for entry in entries.iter().filter(|entry| !old_log.contains(&entry.version)) {
            states.extend(
                entry
                    .transactions
                    .iter()
                    .filter(|(application, _)| application == progress::APPLICATION)
                    .map(|(_, id)| *id),
            );
            let Some(record) = &entry.record else { continue };
            needed.extend(record.whole.clone());
            needed.extend(
                record
                    .rejects
                    .clone()
                    .filter(|_| entry.version >= oldest || tagged.contains(&entry.version)),
            );
        }
        for id in states {
            needed.extend(Progress::read(table, id).await?.files());
        }

        let timeline = Timeline::of(session, &log, &entries).await?;
        let mut committed = timeline.needs();
        committed.extend(
            entries
                .iter()
                .filter_map(|entry| entry.record.as_ref()?.rejects.clone()),
        );
        let names: HashSet<&str> = found.iter().map(|meta| table.name_of(&meta.location)).collect();
        let inner_tables: HashSet<&str> = names
            .iter()
            .filter_map(|name| Some(&name[..name.find("/_delta_log/")? + 1]))
            .collect();
        for meta in &found {
            let name = table.name_of(&meta.location).to_string();
            // A young file that no commit knows may be a running writer's.
            let unwanted = committed.contains(&name)
                || (is_ours(&name)
                    && meta.last_modified < cutoff
                    && !inner_tables.iter().any(|inner| name.starts_with(inner)));
            if unwanted && !needed.contains(&name) && allowed(&name) {
                files.insert(name, meta.size);
            }
        }

        let mut gone: HashSet<String> = table.missing(timeline.needs()).await?.into_iter().collect();
        let before = timeline.readable(&gone);
        gone.extend(files.keys().cloned());
        let after = timeline.readable(&gone);
        let lost = before
            .into_iter()
            .filter(|version| !after.contains(version) || files.contains_key(&log::commit_name(*version)))
            .collect();
        Ok(Self {
            latest: newest.version,
            files,
            lost,
        })
    }
}

fn log_retention(table: &Table) -> TimeDelta {
    let stated = table
        .layout
        .property("delta.logRetentionDuration")
        .map(|interval| interval.to_lowercase().replace("interval", ""));
    stated
        .and_then(|interval| TimeDelta::from_std(text::duration(&interval).ok()?).ok())
        .unwrap_or(TimeDelta::days(30))
}

/// The versions whose log files can go, if `oldest` and all after it must stay readable. A tagged version keeps the
/// log from the checkpoint before it to the commit after it, which says until when it was the newest.
fn expired_log(listing: &LogListing, oldest: Version, tagged: &BTreeSet<Version>) -> BTreeSet<Version> {
    let start = |version: Version| listing.checkpoints.range(..=version).next_back().copied().unwrap_or(0);
    let kept: Vec<_> = tagged.iter().map(|version| start(*version)..=version + 1).collect();
    let first_kept = start(oldest);
    listing
        .files
        .iter()
        .map(|(version, _)| *version)
        .filter(|version| *version < first_kept && !kept.iter().any(|run| run.contains(version)))
        .collect()
}

/// Whether a file is of a kind that Delta's writers or limno leave behind. Anything else in the folder is the user's.
fn is_ours(name: &str) -> bool {
    let (folder, file) = name.rsplit_once('/').unwrap_or(("", name));
    let hidden = |part: &str| part.starts_with(['_', '.']) && !part.contains('=') && part != "_change_data";
    let unfinished = file.starts_with('.') && file.ends_with(".tmp");
    let data = file.ends_with(".parquet") || (file.starts_with("deletion_vector_") && file.ends_with(".bin"));
    unfinished
        || folder.starts_with(crate::exec::session::SCRATCH)
        || [progress::FOLDER, rejects::FOLDER, RECORDS].contains(&folder)
        || (data && !name.split('/').any(hidden))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(commits: std::ops::Range<Version>, checkpoints: &[Version]) -> LogListing {
        LogListing {
            commits: commits.clone().collect(),
            checkpoints: checkpoints.iter().copied().collect(),
            files: commits.map(|version| (version, log::commit_name(version))).collect(),
        }
    }

    #[test]
    fn the_log_expires_only_behind_a_checkpoint() {
        let none = BTreeSet::new();
        assert_eq!(expired_log(&listing(0..9, &[]), 7, &none), none);
        assert_eq!(expired_log(&listing(0..9, &[3, 8]), 7, &none), [0, 1, 2].into());
    }

    #[test]
    fn a_tag_keeps_the_log_from_its_checkpoint_to_the_next_commit() {
        assert_eq!(
            expired_log(&listing(0..9, &[2, 7]), 8, &[3].into()),
            [0, 1, 5, 6].into()
        );
    }

    #[test]
    fn files_of_the_user_are_never_candidates() {
        for name in [
            "a.parquet",
            "_day=1/a.parquet",
            "_change_data/c.parquet",
            "ab/deletion_vector_1.bin",
        ] {
            assert!(is_ours(name), "{name}");
        }
        for name in [
            "notes.txt",
            "_backup/a.parquet",
            ".hidden.parquet",
            "_limno/tags/v.json",
        ] {
            assert!(!is_ours(name), "{name}");
        }
    }
}
