//! Runs a task on each partition of a plan, on a cluster's executors.
#![cfg_attr(
    not(feature = "cluster"),
    allow(dead_code, reason = "only a cluster's executors run tasks")
)]

use std::sync::Arc;

use arrow::array::AsArray;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::run::physical_plan;
use super::{Batches, Session};
use crate::error::Result;

/// What an executor does with a partition's rows, so that only a small result comes back. It may be done more than once.
pub(crate) trait RemoteTask: Serialize + DeserializeOwned + Send + Sync {
    const NAME: &'static str;
    type Output: Serialize + DeserializeOwned + Send;

    /// `attempt` is a part of a file's name that no other partition, executor or retry has.
    fn run(self, session: &Session, attempt: &str, rows: Batches) -> impl Future<Output = Result<Self::Output>> + Send;
}

/// The task's result for each partition in order, unless there is no cluster or the plan cannot go there.
pub(crate) async fn run_remotely<E: RemoteTask>(
    session: &Session,
    plan: Arc<dyn ExecutionPlan>,
    task: &E,
) -> Result<Option<Vec<E::Output>>> {
    let Some(remote) = session.remote() else {
        return Ok(None);
    };
    let Some(mut rows) = remote
        .run(session, plan, Some((E::NAME, serde_json::to_value(task)?)))
        .await?
    else {
        return Ok(None);
    };
    let mut results: Vec<(usize, E::Output)> = Vec::new();
    while let Some(batch) = rows.try_next().await? {
        for json in batch.column(0).as_binary::<i32>().iter().flatten() {
            results.push(session.receive(json)?);
        }
    }
    results.sort_by_key(|(partition, _)| *partition);
    Ok(Some(results.into_iter().map(|(_, result)| result).collect()))
}

pub(crate) async fn run_frame_remotely<E: RemoteTask>(
    session: &Session,
    frame: &DataFrame,
    task: &E,
) -> Result<Option<Vec<E::Output>>> {
    if session.remote().is_none() {
        Ok(None)
    } else {
        run_remotely(session, physical_plan(session, frame).await?, task).await
    }
}
