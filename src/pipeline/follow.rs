//! Running a pipeline again and again, for as long as its sources grow.

use std::time::Duration;

use futures::TryStreamExt;
use tokio::sync::watch;

use super::Pipeline;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::table::{AsOf, Optimize, Outcome, Table};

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
        for job in self
            .jobs
            .iter_mut()
            .filter(|job| matches!(job.origin, super::job::Origin::Sources(_)))
        {
            (job.read.follow, job.read.trigger) = (true, trigger.map(Into::into).or(job.read.trigger.take()));
        }
        self
    }

    pub(crate) fn follows(&self) -> bool {
        self.jobs.iter().any(|job| job.read.follow)
    }

    /// Runs until `stop`. Once it has run well, a server that fails is reported and tried again; bad data ends it.
    pub(crate) async fn follow(
        &self,
        session: &Session,
        mut stop: Stop,
        report: impl Fn(Result<&Outcome, &Error>),
    ) -> Result<()> {
        let intervals = self
            .jobs
            .iter()
            .filter(|job| job.read.follow)
            .map(|job| job.read.interval())
            .collect::<Result<Vec<_>>>()?;
        let (interval, mut has_run) = (intervals.into_iter().min().unwrap_or_default(), false);
        loop {
            let (started, mut outcomes) = (std::time::Instant::now(), self.outcomes(session));
            let round = async {
                while let Some(outcome) = outcomes.try_next().await? {
                    (!outcome.commits.is_empty() || !has_run).then(|| report(Ok(&outcome)));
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
                round => round?,
            }
            has_run = true;
            if session.is_dry_run() || !stop.sleep(interval.saturating_sub(started.elapsed())).await {
                return Ok(());
            }
        }
    }
}

async fn compact(outcome: &Outcome, session: &Session) -> Result<Option<Outcome>> {
    if !outcome.committed
        || !outcome
            .commits
            .iter()
            .any(|commit| (commit.version + 1).is_multiple_of(COMMITS_BETWEEN_COMPACTIONS))
    {
        return Ok(None);
    }
    let table = Table::open_at(session, &session.locate(&outcome.table)?, &AsOf::Latest).await?;
    Ok(Some(table.optimize(&Optimize::new()).await?).filter(|compacted| compacted.committed))
}
