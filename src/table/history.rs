//! The list of a table's commits.

use futures::TryStreamExt;

use super::log::{Log, LogEntry};
use super::timeline::Timeline;
use super::{Commit, Table, Version, tags};
use crate::error::Result;
use crate::exec::Session;
use crate::storage::Location;

impl Table {
    /// The commits up to this version, newest first; with a `limit`, only so many.
    pub async fn history(&self, limit: Option<usize>) -> Result<Vec<Commit>> {
        Self::history_of(&self.session, &self.location, self.version, limit).await
    }

    pub(crate) async fn history_of(
        session: &Session,
        location: &Location,
        newest: Version,
        limit: Option<usize>,
    ) -> Result<Vec<Commit>> {
        let log = Log::of(location);
        let limit = limit.unwrap_or(usize::MAX);
        let first = (newest + 1).saturating_sub(limit as u64);
        // A long log is listed only if some of the wanted entries prove to be gone.
        let mut entries: Vec<LogEntry> = if first > 0 {
            log.entries(first..=newest).try_collect().await?
        } else {
            Vec::new()
        };
        if entries.len() < limit {
            let mut versions: Vec<Version> = log.list(0).await?.commits.range(..=newest).copied().collect();
            versions.drain(..versions.len().saturating_sub(limit));
            entries = log.entries(versions.into_iter()).try_collect().await?;
        }
        let timeline = Timeline::of(session, &log, &entries).await?;
        let missing = location.missing(timeline.needs()).await?;
        let readable = timeline.readable(&missing.into_iter().collect());
        let tags = tags::list(location).await?;
        let mut commits = Vec::new();
        for entry in &entries {
            let tags = tags
                .iter()
                .filter(|tag| tag.version == entry.version)
                .map(|tag| tag.name.clone())
                .collect();
            commits.push(Commit {
                readable: readable.contains(&entry.version),
                tags,
                ..Commit::of(entry, log.time_of(entry).await?)
            });
        }
        commits.reverse();
        Ok(commits)
    }
}
