//! Submits plans to a scheduler.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use ballista_core::execution_plans::execute_physical_plan;
use ballista_core::extension::SessionConfigExt;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};
use serde_json::Value;

use super::address::Address;
use super::codec::Codec;
use super::errors::{self, RESULTS_LOST};
use super::prepare::{LocalReason, PreparedPlan, prepare};
use super::settings::settings;
use crate::error::Result;
use crate::exec::session::Remote;
use crate::exec::{Batches, Session};
use crate::sync::lock;

/// How often a plan is submitted, while executors are lost during its jobs.
const ATTEMPTS: u32 = 3;

struct ClusterClient {
    scheduler: Address,
    partitions: usize,
    notify: Box<dyn Fn(&str) + Send + Sync>,
    notified: Mutex<HashSet<String>>,
}

/// A session whose plans run on the cluster. `notify` is told of all work that cannot.
pub(crate) async fn connect(
    session: &Session,
    url: &str,
    notify: impl Fn(&str) + Send + Sync + 'static,
) -> Result<Session> {
    let scheduler = Address::of_scheduler(url)?;
    let partitions = (scheduler.ready_executors().await? * session.threads()).max(2);
    tracing::info!("running on the cluster at df://{scheduler}, in {partitions} partitions");
    Ok(session.with_remote(Arc::new(ClusterClient {
        scheduler,
        partitions,
        notify: Box::new(notify),
        notified: Mutex::default(),
    })))
}

impl ClusterClient {
    async fn submit(&self, session: &Session, prepared: PreparedPlan) -> Result<Batches> {
        let settings = settings().with_target_partitions(self.partitions);
        let config = settings.ballista_config();
        let codec = Codec::new(session, "");
        let url = format!("http://{}", self.scheduler);
        let session_id = uuid::Uuid::new_v4().to_string();
        tracing::debug!("submitting a plan to df://{}", self.scheduler);
        let plan = prepared.plan.clone();
        let running = execute_physical_plan::<PhysicalPlanNode>(url, &config, plan, &codec, session_id, settings);
        let scheduler = self.scheduler.clone();
        let explain = move |error| errors::decode(&error, &scheduler);
        let finished = tokio::select! {
            finished = running => finished.map_err(&explain),
            error = self.scheduler.wait_for_outage() => Err(error),
        };
        let rows = finished.inspect_err(|error| prepared.note_failure(error))?;
        prepared.counts.collect(session).await?;
        Ok(rows.map_err(explain).boxed())
    }
}

impl Remote for ClusterClient {
    fn partitions(&self) -> usize {
        self.partitions
    }

    fn run<'a>(
        &'a self,
        session: &'a Session,
        plan: Arc<dyn ExecutionPlan>,
        task: Option<(&'static str, Value)>,
    ) -> BoxFuture<'a, Result<Option<Batches>>> {
        Box::pin(async move {
            let mut attempt = 1;
            loop {
                // Each attempt has folders of its own for its counts.
                let prepared = match prepare(session, plan.clone(), task.clone()) {
                    Ok(prepared) => prepared,
                    Err(LocalReason::Trivial) => return Ok(None),
                    Err(LocalReason::Unsupported(why)) => {
                        self.stays(&why);
                        return Ok(None);
                    }
                };
                match self.submit(session, prepared).await {
                    Err(error) if attempt < ATTEMPTS && error.to_string().contains(RESULTS_LOST) => attempt += 1,
                    finished => return finished.map(Some),
                }
                tracing::info!("{RESULTS_LOST}: submitting the plan again");
            }
        })
    }

    fn stays(&self, why: &str) {
        if lock(&self.notified).insert(why.into()) {
            (self.notify)(&format!("running on this machine, not on the cluster: {why}"));
        }
    }
}
