//! Runs the jobs of a pipeline in order.

use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};

use super::columns::validate_pipeline;
use super::{Pipeline, freshness};
use crate::error::{At, Result};
use crate::exec::Session;
use crate::table::Outcome;

impl Pipeline {
    /// Runs the jobs, and stops at the first that fails. Those before it stay committed.
    pub async fn run(&self, session: &Session) -> Result<Vec<Outcome>> {
        futures::TryStreamExt::try_collect(self.outcomes(session)).await
    }

    /// Runs each job as its outcome is asked for.
    pub(crate) fn outcomes<'a>(&'a self, session: &Session) -> BoxStream<'a, Result<Outcome>> {
        let session = session.with_sql_functions(self.functions.clone());
        let definitions: Vec<String> = self
            .jobs
            .iter()
            .map(|job| freshness::definition(job, &session))
            .collect();
        let next = move |index: usize| {
            let (session, definitions) = (session.clone(), definitions.clone());
            async move {
                let Some(job) = self.jobs.get(index) else {
                    return Ok(None);
                };
                if index == 0 {
                    validate_pipeline(self, &session).boxed().await?;
                }
                Ok(Some((
                    job.run_with(&session, self.snapshot.as_ref(), Some(&definitions))
                        .await
                        .at(self.place(job))?,
                    index + 1,
                )))
            }
        };
        futures::stream::try_unfold(0, next).boxed()
    }
}
