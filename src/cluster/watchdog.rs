//! Ends the jobs that Ballista's scheduler would leave waiting for ever.
//!
//! It only logs an error when it cannot prepare a stage. It also forgets to free the slots of the tasks that it cancels
//! after an executor is lost, so that the others may be given no more work.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use ballista_core::JobId;
use ballista_core::error::Result as BallistaResult;
use ballista_core::serde::protobuf::job_status::Status;
use ballista_scheduler::cluster::JobState;
use ballista_scheduler::scheduler_server::SchedulerServer;
use ballista_scheduler::state::execution_graph::ExecutionGraphBox;
use ballista_scheduler::state::execution_stage::ExecutionStage;
use ballista_scheduler::state::task_manager::JobInfoCache;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};

use super::errors::{RESULTS_LOST, UNPREPARED};
use super::job_state::repeats_a_stage;

const INTERVAL: Duration = Duration::from_secs(1);
/// The checks in a row after which a job with no task, running or waiting, fails.
const STUCK_CHECKS: u32 = 2;
/// The checks in a row with tasks waiting and none running, after which the executors' slots are counted anew.
const RECOUNT_CHECKS: u32 = 5;
/// Those after which the waiting jobs fail.
const UNSERVED_CHECKS: u32 = 30;

pub(super) type Scheduler = SchedulerServer<LogicalPlanNode, PhysicalPlanNode>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum JobActivity {
    Running,
    WaitingForSlots,
    /// It has no task, and nothing will give it one.
    Stuck,
    /// It will not be allowed to succeed.
    RepeatingStages,
    Ended,
}

impl JobActivity {
    fn of(graph: &ExecutionGraphBox) -> Self {
        let is_prepared = |stage: &ExecutionStage| matches!(stage, ExecutionStage::Resolved(_));
        if !matches!(graph.status().status, Some(Status::Running(_))) {
            Self::Ended
        } else if repeats_a_stage(graph) {
            Self::RepeatingStages
        } else if !graph.running_tasks().is_empty() {
            Self::Running
        } else if graph.available_tasks() > 0 || graph.stages().values().any(is_prepared) {
            Self::WaitingForSlots
        } else {
            Self::Stuck
        }
    }
}

pub(super) struct Watchdog<'a> {
    scheduler: &'a Scheduler,
    job_state: &'a dyn JobState,
    /// For each stuck job, the checks in a row that found it so.
    stuck: HashMap<JobId, u32>,
    /// The checks in a row that found tasks waiting and none running.
    unserved: u32,
}

impl<'a> Watchdog<'a> {
    pub fn new(scheduler: &'a Scheduler, job_state: &'a dyn JobState) -> Self {
        Self {
            scheduler,
            job_state,
            stuck: HashMap::new(),
            unserved: 0,
        }
    }

    /// Ends only if the scheduler has stopped handling events.
    pub async fn run(mut self) -> BallistaResult<()> {
        loop {
            tokio::time::sleep(INTERVAL).await;
            self.check().await?;
        }
    }

    async fn check(&mut self) -> BallistaResult<()> {
        let jobs = self.scheduler.state.task_manager.get_running_job_cache();
        let stuck_before = std::mem::take(&mut self.stuck);
        let mut waiting = Vec::new();
        let mut repeating = Vec::new();
        let mut any_runs = false;
        for (id, job) in jobs.iter() {
            let activity = JobActivity::of(&*job.execution_graph.read().await);
            let checks = stuck_before.get(id).map_or(1, |checks| checks + 1);
            match activity {
                JobActivity::Running => any_runs = true,
                JobActivity::WaitingForSlots => waiting.push((id, job)),
                JobActivity::Stuck if checks < STUCK_CHECKS => _ = self.stuck.insert(id.clone(), checks),
                JobActivity::Stuck => {
                    let reason = why_stuck(&*job.execution_graph.read().await);
                    self.fail(id, job, reason).await?;
                }
                JobActivity::RepeatingStages => repeating.push((id, job)),
                JobActivity::Ended => {}
            }
        }
        if !repeating.is_empty() && !any_runs {
            self.forget_executors().await?;
        }
        for (id, job) in repeating {
            self.fail(id, job, RESULTS_LOST.into()).await?;
        }
        let is_served = any_runs || waiting.is_empty();
        self.unserved = if is_served { 0 } else { self.unserved + 1 };
        if self.unserved == RECOUNT_CHECKS {
            self.forget_executors().await?;
        } else if self.unserved == UNSERVED_CHECKS {
            self.unserved = 0;
            for (id, job) in waiting {
                self.fail(id, job, "no executor takes its tasks".into()).await?;
            }
        }
        Ok(())
    }

    /// Each one that is alive registers again with its next heartbeat, with all its slots free. No task that matters
    /// may be running, since its outcome would be ignored meanwhile.
    async fn forget_executors(&self) -> BallistaResult<()> {
        let executors = &self.scheduler.state.executor_manager;
        for (executor, ..) in executors.get_executors_state().await? {
            executors.remove_executor(&executor.id, None).await?;
        }
        Ok(())
    }

    async fn fail(&self, id: &JobId, job: &JobInfoCache, reason: String) -> BallistaResult<()> {
        // Saving tells the client the reason, which cancelling alone would not. It then clears the job away.
        let mut graph = job.execution_graph.write().await;
        if JobActivity::of(&graph) == JobActivity::Ended {
            return Ok(());
        }
        graph.fail_job(reason);
        self.job_state.save_job(id, &graph).await?;
        drop(graph);
        self.scheduler.cancel_job(id.clone()).await
    }
}

/// The scheduler keeps no record of its error, so the stage is prepared once more.
fn why_stuck(graph: &ExecutionGraphBox) -> String {
    let config = graph.session_config();
    let error_of = |stage: &ExecutionStage| match stage {
        ExecutionStage::UnResolved(stage) if stage.resolvable() => {
            let prepare = AssertUnwindSafe(|| stage.to_resolved(config.options()).err());
            catch_unwind(prepare).ok().flatten()
        }
        _ => None,
    };
    let cause = graph.stages().values().find_map(error_of);
    let cause = cause.map_or("its log says why".into(), |error| error.to_string());
    format!("{UNPREPARED} ({})", cause.lines().next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Int64Array, RecordBatch};
    use ballista_core::execution_plans::execute_physical_plan;
    use ballista_core::extension::SessionConfigExt;
    use datafusion::common::{JoinType, NullEquality};
    use datafusion::datasource::memory::MemorySourceConfig;
    use datafusion::physical_expr::PhysicalExpr;
    use datafusion::physical_expr::expressions::Column;
    use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
    use datafusion::physical_plan::repartition::RepartitionExec;
    use datafusion::physical_plan::union::InterleaveExec;
    use datafusion::physical_plan::{ExecutionPlan, Partitioning};

    use super::*;
    use crate::cluster::address::Address;
    use crate::cluster::codec::Codec;
    use crate::cluster::settings::settings;
    use crate::cluster::{errors, executor, scheduler};
    use crate::exec::Session;

    fn key(name: &str) -> Arc<dyn PhysicalExpr> {
        Arc::new(Column::new(name, 0))
    }

    fn shuffled(name: &str, rows: i64) -> Arc<dyn ExecutionPlan> {
        let values: ArrayRef = Arc::new(Int64Array::from_iter_values(0..rows));
        let batch = RecordBatch::try_from_iter([(name, values)]).unwrap();
        let schema = batch.schema();
        let source = MemorySourceConfig::try_new_exec(&[vec![batch]], schema, None).unwrap();
        Arc::new(RepartitionExec::try_new(source, Partitioning::Hash(vec![key(name)], 2)).unwrap())
    }

    fn joined(left_rows: i64, right_rows: i64) -> Arc<dyn ExecutionPlan> {
        let join = HashJoinExec::try_new(
            shuffled("a", left_rows),
            shuffled("b", right_rows),
            vec![(key("a"), key("b"))],
            None,
            &JoinType::Inner,
            None,
            PartitionMode::Partitioned,
            NullEquality::NullEqualsNothing,
            false,
        );
        Arc::new(join.unwrap())
    }

    /// An address on loopback that is free, as is the next port.
    fn free_address() -> String {
        loop {
            let first = TcpListener::bind("127.0.0.1:0").unwrap();
            let address = first.local_addr().unwrap();
            if TcpListener::bind((address.ip(), address.port().saturating_add(1))).is_ok() {
                return address.to_string();
            }
        }
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_stage_that_cannot_be_prepared_fails_its_job() {
        // The scheduler swaps the sides of one join only, and then the two are not partitioned alike.
        let plan = Arc::new(InterleaveExec::try_new(vec![joined(5000, 3), joined(3, 5000)]).unwrap());
        let session = Session::builder().threads(1).build().unwrap();
        let (scheduler_bind, executor_bind) = (free_address(), free_address());
        let url = format!("df://{scheduler_bind}");
        let address = Address::of_scheduler(&url).unwrap();
        let job = async {
            while address.ready_executors().await.is_err() {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            let (config, codec) = (settings().ballista_config(), Codec::new(&session, ""));
            let endpoint = format!("http://{address}");
            execute_physical_plan::<PhysicalPlanNode>(endpoint, &config, plan, &codec, "test".into(), settings()).await
        };
        let error = tokio::select! {
            ended = Box::pin(scheduler(&session, &scheduler_bind, None, |_, _| {})) => panic!("{ended:?}"),
            ended = Box::pin(executor(&session, &url, &executor_bind, None, |_, _| {})) => panic!("{ended:?}"),
            () = tokio::time::sleep(Duration::from_secs(120)) => panic!("the job still waits"),
            finished = Box::pin(job) => errors::decode(&finished.err().unwrap(), &address),
        };
        assert_eq!(error.exit_code(), 1);
        assert!(error.to_string().contains("cannot prepare a stage"), "{error}");
        assert!(error.to_string().contains("can not be interleaved"), "{error}");
    }
}
