//! Starts Ballista's scheduler and executor, with our codec and functions.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::error::BallistaError;
use ballista_executor::execution_engine::DefaultExecutionEngine;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service};
use datafusion::execution::SessionStateBuilder;
use tokio::sync::Notify;

use super::address::{Address, host_of};
use super::codec::Codec;
use super::errors::ErrorEncodingEngine;
use super::job_state::CheckedJobState;
use super::logging::with_logging;
use super::settings::{MESSAGE_BYTES, settings, with_timeouts};
use super::watchdog::{Scheduler, Watchdog};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::sql::planning_state;

const HEARTBEAT_SECONDS: u64 = 2;
/// The silence after which an executor's tasks go to the others.
const EXECUTOR_TIMEOUT_SECONDS: u64 = 15;
/// How Ballista's log starts to say that an executor has dropped the outcome of a task. It does not send it again, so
/// the job would wait for as long as the executor lives.
const LOST_OUTCOMES: [&str; 2] = ["Fail to update tasks", "Fail to connect to scheduler"];

fn storage_error(error: BallistaError) -> Error {
    Error::storage(error.to_string())
}

/// Runs until it is dropped.
pub(crate) async fn scheduler(
    session: &Session,
    bind: &str,
    advertise: Option<&str>,
    log: impl Fn(&str, &str),
) -> Result<()> {
    let bound = Address::resolve(bind).await?;
    let state = planning_state(session).clone();
    let address = Address::advertised(bound, advertise)?;
    log("info", &format!("the scheduler is at df://{address}"));
    let config = SchedulerConfig {
        external_host: address.host,
        bind_host: host_of(bound),
        bind_port: bound.port(),
        scheduling_policy: TaskSchedulingPolicy::PushStaged,
        task_distribution: TaskDistributionPolicy::RoundRobin,
        finished_job_state_clean_up_interval_seconds: 600,
        grpc_server_max_decoding_message_size: MESSAGE_BYTES,
        grpc_server_max_encoding_message_size: MESSAGE_BYTES,
        grpc_client_max_message_size: MESSAGE_BYTES,
        executor_timeout_seconds: EXECUTOR_TIMEOUT_SECONDS,
        no_executors_grace_period_seconds: EXECUTOR_TIMEOUT_SECONDS,
        expire_dead_executor_interval_seconds: HEARTBEAT_SECONDS,
        override_config_producer: Some(Arc::new(settings)),
        override_session_builder: Some(Arc::new(move |settings| {
            Ok(SessionStateBuilder::new_from_existing(state.clone())
                .with_config(settings)
                .build())
        })),
        override_physical_codec: Some(Arc::new(Codec::new(session, ""))),
        ..SchedulerConfig::default()
    };
    let state = BallistaCluster::new_from_config(&config).await.map_err(storage_error)?;
    let job_state = Arc::new(CheckedJobState(state.job_state()));
    let state = BallistaCluster::new(state.cluster_state(), job_state.clone());
    let serve = async {
        let scheduler: Scheduler = create_scheduler(state, Arc::new(config)).await?;
        tokio::select! {
            ended = start_grpc_service(bound, scheduler.clone()) => ended,
            ended = Watchdog::new(&scheduler, job_state.as_ref()).run() => ended,
        }
    };
    with_logging(serve, log).await.map_err(storage_error)
}

/// Runs until it gets SIGTERM or Ctrl-C. It serves rows on the port of `bind`, and takes tasks on the next one.
pub(crate) async fn executor(
    session: &Session,
    scheduler: &str,
    bind: &str,
    advertise: Option<&str>,
    log: impl Fn(&str, &str),
) -> Result<()> {
    let scheduler = Address::of_scheduler(scheduler)?;
    let bound = Address::resolve(bind).await?;
    let address = Address::advertised(bound, advertise)?;
    let task_port = bound.port().saturating_add(1);
    Address::check_free(SocketAddr::new(bound.ip(), task_port))?;
    // The scheduler may be starting at the same time.
    for _ in 0..20 {
        if scheduler.count_executors().await.is_ok() {
            break;
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    scheduler.count_executors().await?;
    let name = format!("{:08x}", rand::random::<u32>());
    let folder = tempfile::tempdir().at("a temporary folder")?;
    log(
        "info",
        &format!("the executor {name} is at {address}, and works for df://{scheduler}"),
    );

    let config = ExecutorProcessConfig {
        bind_host: host_of(bound),
        external_host: Some(address.host),
        port: bound.port(),
        grpc_port: task_port,
        scheduler_host: scheduler.host,
        scheduler_port: scheduler.port,
        vcores: session.threads(),
        memory_pool_size: Some(session.memory_limit() as u64 / 4 * 3),
        task_scheduling_policy: TaskSchedulingPolicy::PushStaged,
        work_dir: Some(folder.path().to_string_lossy().into()),
        grpc_max_decoding_message_size: MESSAGE_BYTES,
        grpc_max_encoding_message_size: MESSAGE_BYTES,
        executor_heartbeat_interval_seconds: HEARTBEAT_SECONDS,
        override_config_producer: Some(Arc::new(settings)),
        override_execution_engine: Some(Arc::new(ErrorEncodingEngine(DefaultExecutionEngine::new()))),
        override_function_registry: Some(Arc::new(planning_state(session).into())),
        override_physical_codec: Some(Arc::new(Codec::new(session, &name))),
        override_create_grpc_client_endpoint: Some(with_timeouts()),
        executor_id: name,
        ..ExecutorProcessConfig::default()
    };
    run_executor(config, log).await
}

async fn run_executor(config: ExecutorProcessConfig, log: impl Fn(&str, &str)) -> Result<()> {
    let outcome_lost = Notify::new();
    let watch = |level: &str, text: &str| {
        log(level, text);
        if LOST_OUTCOMES.iter().any(|start| text.starts_with(start)) {
            outcome_lost.notify_one();
        }
    };
    tokio::select! {
        ended = with_logging(start_executor_process(Arc::new(config)), watch) => ended.map_err(storage_error),
        () = outcome_lost.notified() => {
            let error = Error::storage("this executor cannot report to its scheduler, so it leaves its tasks to the others");
            Err(error.with_hint("see that the scheduler is up, and can be reached at the host of its --advertise or --bind"))
        }
    }
}
