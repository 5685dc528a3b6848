//! Running a frame: as streams, or to its end.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::concat_batches;
use arrow::datatypes::Int64Type;
use datafusion::common::runtime::SpawnedTask;
use datafusion::functions_aggregate::count::count_all;
use datafusion::physical_plan::{ExecutionPlan, execute_stream, execute_stream_partitioned};
use datafusion::prelude::DataFrame;
use futures::{StreamExt, TryStreamExt};

use super::Session;
use super::batches::Batches;
use super::plan::keeps_order;
use crate::error::{ErrorKind, Result};

/// Does some work, and again in another way as long as it fails for lack of memory.
pub(crate) async fn with_enough_memory<T, F>(session: &Session, work: impl Fn(Session) -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let mut session = session.clone();
    loop {
        match work(session.clone()).await {
            Err(error) if error.kind() == ErrorKind::Memory => session = session.after_lack_of_memory().ok_or(error)?,
            done => return done,
        }
    }
}

pub(crate) async fn physical_plan(session: &Session, frame: &DataFrame) -> Result<Arc<dyn ExecutionPlan>> {
    let mut state = session.state().clone();
    state.mark_start_execution();
    Ok(state.create_physical_plan(frame.logical_plan()).await?)
}

/// Runs a frame on this machine as several streams, to be read side by side.
pub(crate) async fn execute_partitions(session: &Session, frame: &DataFrame) -> Result<Vec<Batches>> {
    let partitions = execute_stream_partitioned(physical_plan(session, frame).await?, session.state().task_ctx())?;
    Ok(partitions
        .into_iter()
        .map(|partition| partition.err_into().boxed())
        .collect())
}

/// Runs `work` on each partition of a frame at once.
pub(crate) async fn for_each_partition<T, F>(
    session: &Session,
    frame: &DataFrame,
    work: impl Fn(usize, Batches) -> F,
) -> Result<Vec<T>>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    let tasks: Vec<_> = execute_partitions(session, frame)
        .await?
        .into_iter()
        .enumerate()
        .map(|(index, partition)| SpawnedTask::spawn(work(index, partition)))
        .collect();
    futures::future::try_join_all(tasks.into_iter().map(|task| async { task.join().await? })).await
}

/// Runs a frame as one stream, in the order of its rows if they have one.
pub(crate) async fn stream_rows(session: &Session, frame: &DataFrame) -> Result<Batches> {
    if let Some(remote) = session.remote()
        && let Some(rows) = remote.run(session, physical_plan(session, frame).await?, None).await?
    {
        return Ok(rows);
    }
    if keeps_order(frame) {
        return Ok(futures::stream::iter(execute_partitions(session, frame).await?)
            .flatten()
            .boxed());
    }
    let plan = physical_plan(session, frame).await?;
    Ok(execute_stream(plan, session.state().task_ctx())?.err_into().boxed())
}

/// All the rows of a small frame.
pub(crate) async fn collect_rows(session: &Session, frame: &DataFrame) -> Result<RecordBatch> {
    let batches: Vec<RecordBatch> = stream_rows(session, frame).await?.try_collect().await?;
    let schema = batches
        .first()
        .map_or_else(|| frame.schema().inner().clone(), RecordBatch::schema);
    Ok(concat_batches(&schema, &batches)?)
}

/// The first `most` rows.
pub(crate) async fn first_rows(session: &Session, frame: &DataFrame, most: usize) -> Result<RecordBatch> {
    let mut stream = stream_rows(session, frame).await?;
    let mut batches = Vec::new();
    let mut wanted = most;
    while wanted > 0
        && let Some(batch) = stream.try_next().await?
    {
        let taken = wanted.min(batch.num_rows());
        batches.push(batch.slice(0, taken));
        wanted -= taken;
    }
    Ok(concat_batches(frame.schema().inner(), &batches)?)
}

pub(crate) async fn count_rows(session: &Session, frame: &DataFrame) -> Result<u64> {
    let counted = collect_rows(session, &frame.clone().aggregate(vec![], vec![count_all()])?).await?;
    Ok(counted
        .column(0)
        .as_primitive::<Int64Type>()
        .values()
        .iter()
        .map(|count| count.unsigned_abs())
        .sum())
}
