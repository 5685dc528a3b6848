//! Reclaiming space, safely beside writers and taggers.
//!
//! A vacuum announces the files that it means to delete, commits a fence, and then looks again at what is needed.
//! Whatever was committed or tagged before the fence is seen and spared. Whoever commits after it sees the fence,
//! reads the announcement, and writes its files anew if they are in it.

mod plan;

use std::collections::{BTreeSet, HashSet};

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use self::plan::Plan;
use super::commit::{BaseVersion, Change, Transaction, transact};
use super::record::{encode, read_stored};
use super::write::Staging;
use super::{Table, Version};
use crate::error::{Error, Result};
use crate::options::options;
use crate::storage::Location;
use crate::text::{self, counted};

/// Delta's name for the commit that a vacuum makes before it deletes.
pub(super) const OPERATION: &str = "VACUUM START";
const ANNOUNCEMENTS: &str = "_limno/vacuum";

options! {
    /// What to keep.
    pub struct Vacuum {
        required {}
        optional {
            /// Keep every version that was the newest at some time within this period [default: 7d]
            #[arg(value_name = "DURATION")]
            retain: Option<String>,
            /// Allow a period shorter than 7 days
            force: bool,
            /// A note for the history
            #[arg(short)]
            message: Option<String>,
        }
    }
}

/// What a vacuum removed, or in a dry run would remove.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Vacuumed {
    /// Whether it made a commit, which it does before deleting anything.
    pub committed: bool,
    /// The table's version now.
    pub version: Version,
    /// Whether this was a dry run.
    pub dry_run: bool,
    /// The versions that can no longer be read.
    pub versions_lost: Vec<Version>,
    /// The size of the files, not counting the log's.
    pub bytes: u64,
    /// The files, by their names inside the table.
    pub files: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Announcement {
    pub versions: BTreeSet<Version>,
    files: HashSet<String>,
}

/// The announcements of the vacuums that are running, or were interrupted.
pub(super) async fn announced(table: &Location) -> Result<Vec<Announcement>> {
    let mut announcements = Vec::new();
    for meta in table
        .list(ANNOUNCEMENTS)
        .await?
        .iter()
        .filter(|meta| meta.location.extension() == Some("json"))
    {
        announcements.extend(read_stored(table, table.name_of(&meta.location)).await?);
    }
    Ok(announcements)
}

/// Those of `names` that are gone or about to go. An announcement outlasts its deletions, so it is read first.
pub(super) async fn endangered(table: &Location, names: Vec<String>) -> Result<Vec<String>> {
    let announcements = announced(table).await?;
    let (mut doomed, others): (Vec<_>, Vec<_>) = names
        .into_iter()
        .partition(|name| announcements.iter().any(|announced| announced.files.contains(name)));
    doomed.extend(table.missing(others).await?);
    Ok(doomed)
}

impl Table {
    /// Deletes what no retained or tagged version needs: data files, files left by writers that crashed, old rejects,
    /// and log entries past the table's log retention.
    pub async fn vacuum(&self, options: &Vacuum) -> Result<Vacuumed> {
        let (session, table) = (&self.session, &self.location);
        let period = options.retain.as_deref().unwrap_or("7d");
        let retain = TimeDelta::from_std(text::duration(period)?).unwrap_or(TimeDelta::MAX);
        if retain < TimeDelta::days(7) && !options.force {
            let hint = "add --force if no other engine is writing, and nobody needs the untagged versions before that";
            return Err(Error::usage(format!("a retention of {period} is shorter than 7 days")).with_hint(hint));
        }
        let started = Utc::now();
        let cutoff = started.checked_sub_signed(retain).unwrap_or(DateTime::<Utc>::MIN_UTC);
        let earlier = table.list(ANNOUNCEMENTS).await?;
        let mut plan = Plan::make(session, table, cutoff, None).await?;
        let fences = !plan.files.is_empty() && !session.is_dry_run();
        if fences {
            let name = format!("{ANNOUNCEMENTS}/{}.json", uuid::Uuid::now_v7());
            let announcement = Announcement {
                versions: plan.lost.clone(),
                files: plan.files.keys().cloned().collect(),
            };
            table.write(&name, encode(&announcement)?.to_string()).await?;
            let fenced = async {
                let (_, version) = transact(
                    session,
                    table,
                    &Fence {
                        plan: &plan,
                        period,
                        options,
                    },
                )
                .await?;
                Plan::make(session, table, cutoff, Some(&announcement.files))
                    .await
                    .map(|plan| Plan {
                        latest: version.unwrap_or(plan.latest),
                        ..plan
                    })
            };
            let deleted = async {
                let plan = fenced.await?;
                table
                    .delete(&plan.files.keys().cloned().collect::<Vec<_>>())
                    .await
                    .map(|()| plan)
            };
            let deleted = deleted.await;
            let withdrawn = table.delete(&[name]).await;
            plan = deleted
                .and_then(|plan| withdrawn.map(|()| plan))
                .map_err(|error| error.or_hint("every retained or tagged version is whole; run it again to finish"))?;
        }
        if !session.is_dry_run() {
            // No vacuum runs for a day, so an older announcement is of one that was killed.
            let stale = earlier
                .iter()
                .filter(|meta| meta.last_modified < started - TimeDelta::days(1));
            table
                .delete(
                    &stale
                        .map(|meta| table.name_of(&meta.location).into())
                        .collect::<Vec<_>>(),
                )
                .await?;
        }
        let (bytes, files): (u64, Vec<String>) = (plan.files.values().sum(), plan.files.into_keys().collect());
        if fences {
            table.remove_empty_folders(&files);
        }
        Ok(Vacuumed {
            committed: fences,
            version: plan.latest,
            dry_run: session.is_dry_run(),
            versions_lost: plan.lost.into_iter().collect(),
            bytes,
            files,
        })
    }
}

struct Fence<'a> {
    plan: &'a Plan,
    period: &'a str,
    options: &'a Vacuum,
}

impl Transaction for Fence<'_> {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        let mut change = Change {
            blind: true,
            message: self.options.message.clone(),
            ..Change::new(OPERATION, &base.existing(&staging.table)?.layout)
        };
        let files = self.plan.files.len() as u64;
        change.parameters.insert(
            "specifiedRetentionMillis",
            text::duration(self.period)?.as_millis().to_string(),
        );
        change.metrics.extend([
            ("numFilesToDelete", files),
            ("sizeOfDataToDelete", self.plan.files.values().sum()),
        ]);
        change.record.summary = format!("vacuum, keeping {}: {} to delete", self.period, counted(files, "file"));
        Ok(vec![change])
    }
}
