//! Running a pipeline again and again, for as long as its sources grow.

use std::collections::HashSet;
use std::time::Duration;

use futures::TryStreamExt;
use tokio::sync::watch;

use super::Pipeline;
use super::job::Origin;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::source::CHANGED_MEANWHILE;
use crate::table::{Commit, Optimize, Outcome, Table};

/// A table is compacted after so many commits.
const COMMITS_BETWEEN_COMPACTIONS: u64 = 50;

/// Becomes true when work should end at the next good moment.
#[derive(Clone)]
pub(crate) struct Stop(pub watch::Receiver<bool>);

impl Stop {
    pub async fn asked(&mut self) {
        if self.0.wait_for(|stop| *stop).await.is_err() {
            std::future::pending().await
        }
    }

    /// Sleeps, and gives whether it was left to sleep to the end.
    pub async fn sleep(&mut self, time: Duration) -> bool {
        tokio::time::timeout(time, self.asked()).await.is_err()
    }
}

impl Pipeline {
    /// Makes every job with a source follow it.
    pub(crate) fn following(mut self, trigger: Option<&str>) -> Self {
        for job in &mut self.jobs {
            if matches!(job.origin, Origin::Sources(_)) {
                job.read.follow = true;
                job.read.trigger = trigger.map(Into::into).or(job.read.trigger.take());
            }
        }
        self
    }

    pub(crate) fn follows(&self) -> bool {
        self.jobs.iter().any(|job| job.read.follow)
    }

    /// Runs until `stop`. Once it has run well, a server that fails or a file that is gone is reported and tried again.
    /// Bad data ends it.
    pub(crate) async fn follow(
        &self,
        session: &Session,
        mut stop: Stop,
        report: impl Fn(Result<&Outcome, &Error>),
    ) -> Result<()> {
        if self.full_refresh {
            return Err(
                Error::usage("--full-refresh cannot go with a table that follows its sources")
                    .with_hint("take `follow` out for the refresh"),
            );
        }
        let intervals = self
            .jobs
            .iter()
            .filter(|job| job.read.follow)
            .map(|job| job.read.interval())
            .collect::<Result<Vec<_>>>()?;
        let interval = intervals.into_iter().min().unwrap_or_default();
        let mut has_run = false;
        let mut last_problems = HashSet::new();
        loop {
            // What stays the same from round to round is said once.
            let mut problems = HashSet::new();
            let started = std::time::Instant::now();
            let mut outcomes = self.outcomes(session);
            let round = async {
                while let Some(outcome) = outcomes.try_next().await? {
                    let warns_anew = outcome.warnings.iter().any(|warning| !last_problems.contains(warning));
                    problems.extend(outcome.warnings.iter().cloned());
                    if !outcome.commits.is_empty() || !has_run || warns_anew {
                        report(Ok(&outcome));
                    }
                    if let Some(compacted) = compact(&outcome, session).await? {
                        report(Ok(&compacted));
                    }
                }
                Ok::<_, Error>(())
            };
            match round.await {
                Err(error) if has_run && matches!(error.kind(), ErrorKind::Storage | ErrorKind::Conflict) => {
                    report(Err(&error))
                }
                Err(error) if has_run && error.kind() == ErrorKind::NotFound => {
                    if !last_problems.contains(&error.to_string()) {
                        report(Err(&error));
                    }
                    problems.insert(error.to_string());
                }
                Err(error) if error.hint() == Some(CHANGED_MEANWHILE) => report(Err(&error)),
                round => round?,
            }
            has_run = true;
            last_problems = problems;
            if session.is_dry_run() || !stop.sleep(interval.saturating_sub(started.elapsed())).await {
                return Ok(());
            }
        }
    }
}

/// Compacts the table, if the outcome has a commit at which that is due.
async fn compact(outcome: &Outcome, session: &Session) -> Result<Option<Outcome>> {
    let is_due = |commit: &Commit| (commit.version + 1).is_multiple_of(COMMITS_BETWEEN_COMPACTIONS);
    if !outcome.committed || !outcome.commits.iter().any(is_due) {
        return Ok(None);
    }
    let table = Table::open(session, &outcome.table).await?;
    Ok(Some(table.optimize(&Optimize::new()).await?).filter(|compacted| compacted.committed))
}
