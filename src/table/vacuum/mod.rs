//! Reclaiming space, safely beside writers and taggers.
//!
//! A vacuum announces the files that it means to delete, commits `VACUUM START`, and then looks again at what is needed.
//! Whatever was committed or tagged before that is seen and spared. Whoever commits after it sees that commit,
//! reads the announcement, and writes its files anew if they are in it.

mod plan;

use chrono::{DateTime, TimeDelta, Utc};
use serde::Serialize;

use self::plan::VacuumPlan;
use super::announcement::{self, Announcement, VACUUM_START};
use super::commit::{BaseVersion, Change, Transaction, transact};
use super::record::encode;
use super::write::Staging;
use super::{Table, Version};
use crate::error::{Error, Result};
use crate::options::options;
use crate::text::{self, counted};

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

impl Table {
    /// Deletes what no retained or tagged version needs: data files, files left by writers that crashed, old rejects,
    /// and log entries past the table's log retention.
    pub async fn vacuum(&self, options: &Vacuum) -> Result<Vacuumed> {
        let session = &self.session;
        let table = &self.location;
        let period = options.retain.as_deref().unwrap_or("7d");
        let retain = TimeDelta::from_std(text::duration(period)?).unwrap_or(TimeDelta::MAX);
        if retain < TimeDelta::days(7) && !options.force {
            let hint = "add --force if no other engine is writing, and nobody needs the untagged versions before that";
            return Err(Error::usage(format!("a retention of {period} is shorter than 7 days")).with_hint(hint));
        }
        let started = Utc::now();
        let cutoff = started.checked_sub_signed(retain).unwrap_or(DateTime::<Utc>::MIN_UTC);
        let earlier = table.list(announcement::FOLDER).await?;
        let mut plan = VacuumPlan::make(session, table, cutoff, None).await?;
        let deletes = !plan.files.is_empty() && !session.is_dry_run();
        if deletes {
            let start = VacuumStart {
                plan: &plan,
                period,
                options,
            };
            plan = self.announce_and_delete(&start, cutoff).await?;
        }
        if !session.is_dry_run() {
            // No vacuum runs for a day, so an older announcement is of one that was killed.
            let stale = earlier
                .iter()
                .filter(|meta| meta.last_modified < started - TimeDelta::days(1));
            let stale: Vec<String> = stale.map(|meta| table.name_of(&meta.location).into()).collect();
            table.delete(&stale).await?;
        }
        let bytes = plan.files.values().sum();
        let files: Vec<String> = plan.files.into_keys().collect();
        if deletes {
            table.remove_empty_folders(&files);
        }
        Ok(Vacuumed {
            committed: deletes,
            version: plan.latest,
            dry_run: session.is_dry_run(),
            versions_lost: plan.lost.into_iter().collect(),
            bytes,
            files,
        })
    }

    /// Gives the plan that was carried out, which leaves out whatever became needed after the first one was made.
    async fn announce_and_delete(&self, start: &VacuumStart<'_>, cutoff: DateTime<Utc>) -> Result<VacuumPlan> {
        let session = &self.session;
        let table = &self.location;
        let name = format!("{}/{}.json", announcement::FOLDER, uuid::Uuid::now_v7());
        let announcement = Announcement {
            versions: start.plan.lost.clone(),
            files: start.plan.files.keys().cloned().collect(),
        };
        table.write(&name, encode(&announcement)?.to_string()).await?;
        let delete = async {
            let (_, version) = transact(session, table, start).await?;
            let mut plan = VacuumPlan::make(session, table, cutoff, Some(&announcement.files)).await?;
            plan.latest = version.unwrap_or(plan.latest);
            table.delete(&plan.files.keys().cloned().collect::<Vec<_>>()).await?;
            Ok::<_, Error>(plan)
        };
        let deleted = delete.await;
        let withdrawn = table.delete(&[name]).await;
        deleted
            .and_then(|plan| withdrawn.map(|()| plan))
            .map_err(|error| error.or_hint("every retained or tagged version is whole; run it again to finish"))
    }
}

/// The commit that tells writers to look for an announcement.
struct VacuumStart<'a> {
    plan: &'a VacuumPlan,
    period: &'a str,
    options: &'a Vacuum,
}

impl Transaction for VacuumStart<'_> {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        let mut change = Change {
            blind: true,
            message: self.options.message.clone(),
            ..Change::new(VACUUM_START, &base.existing(&staging.table)?.layout)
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
