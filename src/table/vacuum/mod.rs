//! Reclaiming space, safely beside writers and taggers.
//!
//! A vacuum announces the files that it means to delete, commits `VACUUM START`, and then looks again at what is needed.
//! Whatever was committed or tagged before that is seen and spared. Whoever commits after it sees that commit,
//! reads the announcement, and writes its files anew if they are in it.

mod candidates;
mod expired_log;
mod plan;
mod tagged_rejects;
mod tombstones;

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use serde::Serialize;

use self::plan::VacuumPlan;
use super::announcement::{self, Announcement, VACUUM_START};
use super::commit::{BaseVersion, Change, Transaction, transact};
use super::format::StoredFormat;
use super::properties::{self, FILE_RETENTION};
use super::write::Staging;
use super::{AsOf, Table, Version, iceberg, interval};
use crate::error::{At, Error, Result};
use crate::options::options;
use crate::text::{self, counted};

options! {
    /// What to keep.
    pub struct Vacuum {
        required {}
        optional {
            /// Keep every version that was the newest at some time within this period [default: 7d, or the table's delta.deletedFileRetentionDuration if that is longer]
            #[arg(value_name = "DURATION")]
            retain: Option<String>,
            /// Allow a shorter period than that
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
    /// What deserves a look.
    pub warnings: Vec<String>,
}

impl Table {
    /// Deletes what no retained or tagged version needs: data files, files left by writers that crashed, old rejects,
    /// and log entries past the table's log retention.
    pub async fn vacuum(&self, options: &Vacuum) -> Result<Vacuumed> {
        let session = &self.session;
        let table = &self.location;
        super::branches::require_main_line(table, "vacuum")?;
        let newest = self.as_of(AsOf::Latest).await?;
        let retention = Retention::choose(options, &newest)?;
        tracing::info!("keeping the versions of the last {}", retention.text);
        let retain = TimeDelta::from_std(retention.period).unwrap_or(TimeDelta::MAX);
        let started = Utc::now();
        let cutoff = started.checked_sub_signed(retain).unwrap_or(DateTime::<Utc>::MIN_UTC);
        let mut warnings = Vec::from_iter(iceberg::sync_if_present(&newest).await?);
        let earlier = table.list(announcement::FOLDER).await?;
        let mut plan = VacuumPlan::make(session, table, cutoff, None).await?;
        let deletes = !plan.files.is_empty() && !session.is_dry_run();
        if deletes {
            let start = VacuumStart {
                plan: &plan,
                retention: &retention,
                options,
            };
            plan = self.announce_and_delete(&start, cutoff, &mut warnings).await?;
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
        let warning =
            |version: &Version| format!("the checkpoint of {table}@v{version} is damaged, so the log before it stays");
        warnings.extend(plan.damaged_checkpoints.iter().map(warning));
        Ok(Vacuumed {
            warnings,
            committed: deletes,
            version: plan.latest,
            dry_run: session.is_dry_run(),
            versions_lost: plan.lost.into_iter().collect(),
            bytes,
            files,
        })
    }

    /// Gives the plan that was carried out, which leaves out whatever became needed after the first one was made.
    async fn announce_and_delete(
        &self,
        start: &VacuumStart<'_>,
        cutoff: DateTime<Utc>,
        warnings: &mut Vec<String>,
    ) -> Result<VacuumPlan> {
        let session = &self.session;
        let table = &self.location;
        let name = format!("{}/{}.json", announcement::FOLDER, uuid::Uuid::now_v7());
        let announcement = Announcement {
            versions: start.plan.lost.clone(),
            files: start.plan.files.keys().cloned().collect(),
        };
        table
            .write(&name, StoredFormat::One.encode(&announcement)?.to_string())
            .await?;
        let delete = async {
            let committed = transact(session, table, start).await?;
            // A sync that failed before fails again in the same way.
            if warnings.is_empty() {
                *warnings = committed.warnings;
            }
            let mut plan = VacuumPlan::make(session, table, cutoff, Some(&announcement.files)).await?;
            plan.latest = committed.version.unwrap_or(plan.latest);
            iceberg::forget_versions(self, &plan.lost).await?;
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

/// How long old versions are kept.
struct Retention {
    period: Duration,
    /// As the user or the table spells it.
    text: String,
}

impl Retention {
    /// What was asked for. By default, and without `force` at least, it is the longer of a week and the table's own.
    fn choose(options: &Vacuum, table: &Table) -> Result<Self> {
        const WEEK: Duration = Duration::from_secs(7 * 86_400);
        let own = properties::period(&table.layout, FILE_RETENTION).at(&table.location)?;
        let (least, least_name) = match own.filter(|own| *own > WEEK) {
            Some(period) => {
                let text = interval::text(period).replace("interval ", "");
                let name = format!("the table's {text} ({FILE_RETENTION})");
                (Self { period, text }, name)
            }
            None => (
                Self {
                    period: WEEK,
                    text: "7d".into(),
                },
                "7 days".into(),
            ),
        };
        let Some(asked) = &options.retain else { return Ok(least) };
        let period = text::duration(asked)?;
        if period < least.period && !options.force {
            let hint = "add --force if no other engine is writing, and nobody needs the untagged versions before that";
            return Err(Error::usage(format!("a retention of {asked} is shorter than {least_name}")).with_hint(hint));
        }
        Ok(Self {
            period,
            text: asked.clone(),
        })
    }
}

/// The commit that tells writers to look for an announcement.
struct VacuumStart<'a> {
    plan: &'a VacuumPlan,
    retention: &'a Retention,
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
            self.retention.period.as_millis().to_string(),
        );
        change.metrics.extend([
            ("numFilesToDelete", files),
            ("sizeOfDataToDelete", self.plan.files.values().sum()),
        ]);
        change.record.summary = format!(
            "vacuum, keeping {}: {} to delete",
            self.retention.text,
            counted(files, "file")
        );
        Ok(vec![change])
    }
}
