//! Keeps a job from succeeding with rows counted twice.
//!
//! When an executor is lost, Ballista runs again the stages that read from it, and keeps the output of their finished
//! tasks beside the new. Such a job fails here instead, and the client submits its plan again.

use std::collections::HashSet;
use std::sync::Arc;

use ballista_core::error::Result;
use ballista_core::serde::protobuf::{JobStatus, job_status, task_status};
use ballista_core::{JobId, JobStatusSubscriber};
use ballista_scheduler::cluster::{JobState, JobStateEventStream};
use ballista_scheduler::state::execution_graph::ExecutionGraphBox;
use ballista_scheduler::state::execution_stage::ExecutionStage;
use datafusion::prelude::{SessionConfig, SessionContext};

use super::errors::RESULTS_LOST;

/// Whether the job has started a stage a second time.
pub(super) fn repeats_a_stage(graph: &ExecutionGraphBox) -> bool {
    let attempt = |stage: &ExecutionStage| match stage {
        ExecutionStage::UnResolved(stage) => stage.stage_attempt_num,
        ExecutionStage::Resolved(stage) => stage.stage_attempt_num,
        ExecutionStage::Running(stage) => stage.stage_attempt_num,
        ExecutionStage::Successful(stage) => stage.stage_attempt_num,
        ExecutionStage::Failed(stage) => stage.stage_attempt_num,
    };
    graph.stages().values().any(|stage| attempt(stage) > 0)
}

/// Whether the job's result still has the output of a task that was given to another executor.
fn has_stale_output(graph: &ExecutionGraphBox) -> bool {
    graph.output_locations().iter().any(|output| {
        let stage = graph.stages().get(&output.partition_id.stage_id);
        let task = stage.and_then(|stage| stage.task_infos()?.get(output.map_partition_id));
        !task.is_some_and(|task| matches!(task.task_status, task_status::Status::Successful(_)))
    })
}

/// Ballista's own store of jobs, but for what it saves as a success. Clients learn of a job's end from that.
pub(super) struct CheckedJobState(pub Arc<dyn JobState>);

#[async_trait::async_trait]
impl JobState for CheckedJobState {
    async fn save_job(&self, id: &JobId, graph: &ExecutionGraphBox) -> Result<()> {
        let succeeded = matches!(graph.status().status, Some(job_status::Status::Successful(_)));
        if succeeded && (repeats_a_stage(graph) || has_stale_output(graph)) {
            let mut failed = graph.cloned();
            failed.fail_job(RESULTS_LOST.into());
            return self.0.save_job(id, &failed).await;
        }
        self.0.save_job(id, graph).await
    }

    fn accept_job(&self, id: &JobId, name: &str, queued_at: u64) -> Result<()> {
        self.0.accept_job(id, name, queued_at)
    }

    fn pending_job_number(&self) -> usize {
        self.0.pending_job_number()
    }

    async fn submit_job(
        &self,
        id: JobId,
        graph: &ExecutionGraphBox,
        subscriber: Option<JobStatusSubscriber>,
    ) -> Result<()> {
        self.0.submit_job(id, graph, subscriber).await
    }

    async fn get_jobs(&self) -> Result<HashSet<JobId>> {
        self.0.get_jobs().await
    }

    async fn get_all_jobs(&self) -> Result<HashSet<JobId>> {
        self.0.get_all_jobs().await
    }

    async fn get_job_status(&self, id: &JobId) -> Result<Option<JobStatus>> {
        self.0.get_job_status(id).await
    }

    async fn get_execution_graph(&self, id: &JobId) -> Result<Option<ExecutionGraphBox>> {
        self.0.get_execution_graph(id).await
    }

    async fn fail_unscheduled_job(&self, id: &JobId, reason: String) -> Result<()> {
        self.0.fail_unscheduled_job(id, reason).await
    }

    async fn remove_job(&self, id: &JobId) -> Result<()> {
        self.0.remove_job(id).await
    }

    async fn try_acquire_job(&self, id: &JobId) -> Result<Option<ExecutionGraphBox>> {
        self.0.try_acquire_job(id).await
    }

    async fn job_state_events(&self) -> Result<JobStateEventStream> {
        self.0.job_state_events().await
    }

    async fn create_or_update_session(&self, id: &str, config: &SessionConfig) -> Result<Arc<SessionContext>> {
        self.0.create_or_update_session(id, config).await
    }

    async fn remove_session(&self, id: &str) -> Result<()> {
        self.0.remove_session(id).await
    }

    fn produce_config(&self) -> SessionConfig {
        self.0.produce_config()
    }
}
