//! Runs a task on each partition of a plan, on a cluster's executors.
#![cfg_attr(
    not(feature = "cluster"),
    allow(dead_code, reason = "only a cluster's executors run tasks")
)]

use std::sync::Arc;

use arrow::array::{AsArray, BinaryArray, RecordBatch};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning, execute_stream_partitioned};
use datafusion::prelude::{DataFrame, Expr};
use futures::{StreamExt, TryStreamExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::plan::most_rows;
use super::run::physical_plan;
use super::source::{SourceExec, SourcePartition};
use super::{Batches, Session};
use crate::error::Result;
use crate::types;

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
    match remote
        .run(session, plan, Some((E::NAME, serde_json::to_value(task)?)))
        .await?
    {
        Some(rows) => results_in_order(session, rows).await.map(Some),
        None => Ok(None),
    }
}

/// Reads rows that each have a partition's number and its result, as JSON.
async fn results_in_order<T: DeserializeOwned>(session: &Session, mut rows: Batches) -> Result<Vec<T>> {
    let mut results: Vec<(usize, T)> = Vec::new();
    while let Some(batch) = rows.try_next().await? {
        for json in batch.column(0).as_binary::<i32>().iter().flatten() {
            results.push(session.receive(json)?);
        }
    }
    results.sort_by_key(|(partition, _)| *partition);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}

pub(crate) fn json_row(schema: &SchemaRef, json: &[u8]) -> Result<RecordBatch> {
    let column = BinaryArray::from_iter_values([json]);
    Ok(RecordBatch::try_new(schema.clone(), vec![Arc::new(column)])?)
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

/// Like [`run_remotely`], but a plan that cannot go to the cluster runs here.
pub(crate) async fn run_anywhere<E: RemoteTask + Clone>(
    session: &Session,
    plan: Arc<dyn ExecutionPlan>,
    task: &E,
) -> Result<Vec<E::Output>> {
    if let Some(results) = run_remotely(session, plan.clone(), task).await? {
        return Ok(results);
    }
    let mut runs = Vec::new();
    for rows in execute_stream_partitioned(plan, session.state().task_ctx())? {
        let attempt = uuid::Uuid::new_v4().simple().to_string();
        let rows: Batches = rows.err_into().boxed();
        runs.push(async move { task.clone().run(session, &attempt, rows).await });
    }
    futures::future::try_join_all(runs).await
}

/// The plan of a frame, with all the rows that have the same `key` in one partition.
pub(crate) async fn shuffled(session: &Session, frame: &DataFrame, key: Expr) -> Result<Arc<dyn ExecutionPlan>> {
    let state = session.state();
    let key = state.create_physical_expr(key, frame.schema())?;
    let partitioning = Partitioning::Hash(vec![key], state.config().target_partitions());
    let plan = physical_plan(session, frame).await?;
    Ok(Arc::new(RepartitionExec::try_new(plan, partitioning)?))
}

/// Whether sorting the rows of a repeatable frame may take longer than a job that filters them first.
pub(crate) fn is_worth_a_job(frame: &DataFrame) -> bool {
    most_rows(frame).is_none_or(|rows| rows >= 50_000)
}

/// What an executor finds out about some files, so that the client need not read them. It may block.
pub(crate) trait FileTask: Clone + Send + Sync + 'static {
    type Output: Serialize + DeserializeOwned + Send;

    fn run(&self) -> Result<Self::Output>;
}

/// A partition whose one row is the result of a task.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct FileTaskPartition<T> {
    index: usize,
    task: T,
}

pub(crate) fn result_schema() -> SchemaRef {
    types::schema([("result", DataType::Binary)])
}

impl<T: FileTask> SourcePartition for FileTaskPartition<T> {
    fn open(&self) -> Batches {
        let Self { index, task } = self.clone();
        let run = move || json_row(&result_schema(), &serde_json::to_vec(&(index, task.run()?))?);
        futures::stream::once(async { tokio::task::spawn_blocking(run).await? }).boxed()
    }
}

/// The results of the tasks in order, unless there is no cluster or its executors cannot reach the files.
pub(crate) async fn run_file_tasks<T: FileTask>(session: &Session, tasks: Vec<T>) -> Result<Option<Vec<T::Output>>> {
    let Some(remote) = session.remote() else {
        return Ok(None);
    };
    let mut partitions: Vec<Arc<dyn SourcePartition>> = Vec::new();
    for (index, task) in tasks.into_iter().enumerate() {
        partitions.push(Arc::new(FileTaskPartition { index, task }));
    }
    let plan = Arc::new(SourceExec::new(result_schema(), partitions));
    match remote.run(session, plan, None).await? {
        Some(rows) => results_in_order(session, rows).await.map(Some),
        None => Ok(None),
    }
}
