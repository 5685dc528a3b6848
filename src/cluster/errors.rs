//! Ballista hands a task's error to the client as one line of debugging text. Ours travel inside that line, whole.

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

use super::Address;
use crate::error::{Error, ErrorKind};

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

fn seal(error: DataFusionError) -> DataFusionError {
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

pub(super) fn unseal(error: &DataFusionError, scheduler: &Address) -> Error {
    let text = error.message();
    let ours = || {
        let json = BASE64_STANDARD.decode(text.split(MARK).nth(1)?).ok()?;
        let (kind, message, hint): (usize, String, Option<String>) = serde_json::from_slice(&json).ok()?;
        Some(
            hint.into_iter()
                .fold(Error::new(*KINDS.get(kind)?, message), Error::with_hint),
        )
    };
    ours().unwrap_or_else(|| {
        Error::storage(format!(
            "the cluster at df://{scheduler} failed: {}",
            text.chars().take(400).collect::<String>()
        ))
        .with_hint("nothing was committed; see that the scheduler and the executors are up, and run it again")
    })
}

/// Ballista's own engine, with sealed errors.
pub(super) struct Sealing(pub DefaultExecutionEngine);

impl ExecutionEngine for Sealing {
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
        Ok(Arc::new(Sealed(self.0.create_query_stage_exec(
            job, stage, task, partitions, plan, folder, settings,
        )?)))
    }
}

#[derive(Debug)]
struct Sealed(Arc<dyn QueryStageExecutor>);

impl fmt::Display for Sealed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

#[async_trait::async_trait]
impl QueryStageExecutor for Sealed {
    async fn execute_query_stage(
        &self,
        task: usize,
        context: Arc<TaskContext>,
    ) -> PlanResult<Vec<ShuffleWritePartition>> {
        self.0.execute_query_stage(task, context).await.map_err(seal)
    }

    fn collect_plan_metrics(&self) -> Vec<MetricsSet> {
        self.0.collect_plan_metrics()
    }
}
