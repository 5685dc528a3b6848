//! Starts Ballista's scheduler and executor, with our codec and functions.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::error::BallistaError;
use ballista_executor::execution_engine::DefaultExecutionEngine;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::start_server;
use datafusion::execution::SessionStateBuilder;

use super::codec::Codec;
use super::errors::Sealing;
use super::logging::told;
use super::{MESSAGE_BYTES, settings};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::sql::planning_state;
use crate::storage::redact;

const HEARTBEAT_SECONDS: u64 = 2;
/// The silence after which an executor's tasks go to the others.
const PATIENCE_SECONDS: u64 = 15;

#[derive(Debug, Clone)]
pub(super) struct Address {
    host: String,
    port: u16,
}

impl Address {
    pub fn of_scheduler(url: &str) -> Result<Self> {
        let parsed = url::Url::parse(url).ok().filter(|url| url.scheme() == "df");
        let address = parsed.and_then(|url| {
            Some(Self {
                host: url.host_str()?.into(),
                port: url.port()?,
            })
        });
        address.ok_or_else(|| {
            Error::usage(format!("`{}` is no cluster", redact(url))).with_hint("write it as df://HOST:PORT")
        })
    }

    async fn resolve(bind: &str) -> Result<SocketAddr> {
        let found = tokio::net::lookup_host(bind)
            .await
            .ok()
            .and_then(|mut found| found.next());
        let address = found.filter(|address| address.port() > 0);
        let address =
            address.ok_or_else(|| Error::usage(format!("--bind takes HOST:PORT of this machine, not `{bind}`")))?;
        Self::check_free(address)
    }

    fn check_free(address: SocketAddr) -> Result<SocketAddr> {
        std::net::TcpListener::bind(address)
            .at(format_args!("cannot listen on {address}"))
            .map(|_| address)
    }

    /// How the other machines reach one that listens here.
    fn advertised(bound: SocketAddr, name: Option<&str>) -> Result<Self> {
        let host = match name {
            Some(name) => name.into(),
            None if bound.ip().is_unspecified() => {
                return Err(Error::usage(format!("the other machines cannot call {bound}"))
                    .with_hint("name this one with --advertise HOST"));
            }
            None => host_of(bound),
        };
        Ok(Self {
            host,
            port: bound.port(),
        })
    }
}

fn host_of(address: SocketAddr) -> String {
    if address.is_ipv6() {
        format!("[{}]", address.ip())
    } else {
        address.ip().to_string()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

fn failed(error: BallistaError) -> Error {
    Error::storage(error.to_string())
}

/// Runs until it is dropped.
pub(crate) async fn scheduler(
    session: &Session,
    bind: &str,
    advertise: Option<&str>,
    say: impl Fn(&str, &str),
) -> Result<()> {
    let (bound, state) = (Address::resolve(bind).await?, planning_state(session).clone());
    let address = Address::advertised(bound, advertise)?;
    say("info", &format!("the scheduler is at df://{address}"));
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
        executor_timeout_seconds: PATIENCE_SECONDS,
        no_executors_grace_period_seconds: PATIENCE_SECONDS,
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
    let state = BallistaCluster::new_from_config(&config).await.map_err(failed)?;
    told(start_server(state, bound, Arc::new(config)), say)
        .await
        .map_err(failed)
}

/// Runs until it gets SIGTERM or Ctrl-C. It serves rows on the port of `bind`, and takes tasks on the next one.
pub(crate) async fn executor(
    session: &Session,
    scheduler: &str,
    bind: &str,
    advertise: Option<&str>,
    say: impl Fn(&str, &str),
) -> Result<()> {
    let (scheduler, bound) = (Address::of_scheduler(scheduler)?, Address::resolve(bind).await?);
    let (address, control) = (Address::advertised(bound, advertise)?, bound.port().saturating_add(1));
    Address::check_free(SocketAddr::new(bound.ip(), control))?;
    // The scheduler may be starting at the same time.
    for _ in 0..20 {
        if scheduler.executors().await.is_ok() {
            break;
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    scheduler.executors().await?;
    let (name, folder) = (
        format!("{:08x}", rand::random::<u32>()),
        tempfile::tempdir().at("a temporary folder")?,
    );
    say(
        "info",
        &format!("the executor {name} is at {address}, and works for df://{scheduler}"),
    );

    let config = ExecutorProcessConfig {
        bind_host: host_of(bound),
        external_host: Some(address.host),
        port: bound.port(),
        grpc_port: control,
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
        override_execution_engine: Some(Arc::new(Sealing(DefaultExecutionEngine::new()))),
        override_function_registry: Some(Arc::new(planning_state(session).into())),
        override_physical_codec: Some(Arc::new(Codec::new(session, &name))),
        executor_id: name,
        ..ExecutorProcessConfig::default()
    };
    told(start_executor_process(Arc::new(config)), say)
        .await
        .map_err(failed)
}
