//! Ballista hands a task's error to the client as one line of debugging text. Ours are encoded inside that line.

use std::error::Error as _;
use std::fmt;
use std::sync::Arc;

use ballista_core::JobId;
use ballista_core::error::BallistaError;
use ballista_core::serde::protobuf::ShuffleWritePartition;
use ballista_executor::execution_engine::{DefaultExecutionEngine, ExecutionEngine, QueryStageExecutor};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use datafusion::common::Result as PlanResult;
use datafusion::error::DataFusionError;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::prelude::SessionConfig;

use super::address::Address;
use crate::error::{Error, ErrorKind};

/// How the scheduler's watchdog starts to say that no other try at a job would do better.
pub(super) const UNPREPARED: &str = "the scheduler cannot prepare a stage";
/// How the scheduler says that a job should be submitted again.
pub(super) const RESULTS_LOST: &str = "an executor was lost, and with it the results of its tasks";
const MARK: &str = "<limno>";
const KINDS: [ErrorKind; 7] = [
    ErrorKind::Data,
    ErrorKind::Usage,
    ErrorKind::NotFound,
    ErrorKind::Storage,
    ErrorKind::Memory,
    ErrorKind::Unsupported,
    ErrorKind::Internal,
];

fn encode(error: DataFusionError) -> DataFusionError {
    // The scheduler must recognise a lost shuffle file, since it can have that made again.
    let mut link = error.source();
    while let Some(cause) = link {
        if let Some(BallistaError::FetchFailed(executor, stage, partition, why)) = cause.downcast_ref() {
            return DataFusionError::External(Box::new(BallistaError::FetchFailed(
                executor.clone(),
                *stage,
                *partition,
                why.clone(),
            )));
        }
        link = cause.source();
    }
    let error = Error::from(error);
    let parts = serde_json::json!([
        KINDS.iter().position(|kind| *kind == error.kind()).unwrap_or(0),
        error.to_string(),
        error.hint()
    ]);
    DataFusionError::Execution(format!("{MARK}{}{MARK}", BASE64_STANDARD.encode(parts.to_string())))
}

/// Our error if the text holds one, or else a failure of the cluster.
pub(super) fn decode(error: &DataFusionError, scheduler: &Address) -> Error {
    let text = error.message();
    decode_text(&text).unwrap_or_else(|| {
        let excerpt: String = text.chars().take(400).collect();
        let remedy = if text.contains(UNPREPARED) {
            "run it without --cluster"
        } else {
            "see that the scheduler and the executors are up, and run it again"
        };
        Error::storage(format!("the cluster at df://{scheduler} failed: {excerpt}"))
            .with_hint(format!("nothing was committed; {remedy}"))
    })
}

fn decode_text(text: &str) -> Option<Error> {
    let json = BASE64_STANDARD.decode(text.split(MARK).nth(1)?).ok()?;
    let (kind, message, hint): (usize, String, Option<String>) = serde_json::from_slice(&json).ok()?;
    let error = Error::new(*KINDS.get(kind)?, message);
    Some(match hint {
        Some(hint) => error.with_hint(hint),
        None => error,
    })
}

/// Ballista's own engine, with its errors encoded.
pub(super) struct ErrorEncodingEngine(pub DefaultExecutionEngine);

impl ExecutionEngine for ErrorEncodingEngine {
    fn create_query_stage_exec(
        &self,
        job: JobId,
        stage: usize,
        task: usize,
        partitions: Vec<usize>,
        plan: Arc<dyn ExecutionPlan>,
        folder: &str,
        settings: &SessionConfig,
    ) -> PlanResult<Arc<dyn QueryStageExecutor>> {
        Ok(Arc::new(ErrorEncodingStage(self.0.create_query_stage_exec(
            job, stage, task, partitions, plan, folder, settings,
        )?)))
    }
}

#[derive(Debug)]
struct ErrorEncodingStage(Arc<dyn QueryStageExecutor>);

impl fmt::Display for ErrorEncodingStage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

#[async_trait::async_trait]
impl QueryStageExecutor for ErrorEncodingStage {
    async fn execute_query_stage(
        &self,
        task: usize,
        context: Arc<TaskContext>,
    ) -> PlanResult<Vec<ShuffleWritePartition>> {
        self.0.execute_query_stage(task, context).await.map_err(encode)
    }

    fn collect_plan_metrics(&self) -> Vec<MetricsSet> {
        self.0.collect_plan_metrics()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_keeps_its_kind_and_hint_inside_other_text() {
        let sent = encode(Error::usage("no \"such\" column").with_hint("try another").into());
        let received = decode_text(&format!("task 3 failed: {sent:?}")).unwrap();
        assert_eq!(received.kind(), ErrorKind::Usage);
        assert_eq!(received.to_string(), "no \"such\" column");
        assert_eq!(received.hint(), Some("try another"));
    }
}
