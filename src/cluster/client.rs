//! Submits plans to a scheduler.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ballista_core::execution_plans::execute_physical_plan;
use ballista_core::extension::SessionConfigExt;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt};
use serde_json::Value;

use super::codec::Codec;
use super::prepare::{Packed, Stays, pack};
use super::{Address, errors, settings};
use crate::error::{Error, ErrorKind, Result};
use crate::exec::session::Remote;
use crate::exec::{Batches, Session};
use crate::sync::lock;

struct Client {
    scheduler: Address,
    partitions: usize,
    notify: Box<dyn Fn(&str) + Send + Sync>,
    said: Mutex<HashSet<String>>,
}

/// A session whose plans run on the cluster. `notify` is told of all work that cannot.
pub(crate) async fn connect(
    session: &Session,
    url: &str,
    notify: impl Fn(&str) + Send + Sync + 'static,
) -> Result<Session> {
    let scheduler = Address::of_scheduler(url)?;
    let partitions = (scheduler.ready_executors().await? * session.threads()).max(2);
    Ok(session.with_remote(Arc::new(Client {
        scheduler,
        partitions,
        notify: Box::new(notify),
        said: Mutex::default(),
    })))
}

impl Address {
    /// Asks a scheduler how many executors it has.
    pub(super) async fn executors(&self) -> Result<usize> {
        let ask = async {
            let client = reqwest::Client::builder()
                .no_proxy()
                .timeout(Duration::from_secs(5))
                .build()?;
            client.get(format!("http://{self}/readyz")).send().await?.text().await
        };
        let unreachable = |error: Error| {
            error
                .at(format_args!("cannot reach the cluster at df://{self}"))
                .with_hint("start one with `limno cluster scheduler`")
        };
        let answer = ask
            .await
            .map_err(|error| unreachable(Error::wrap(ErrorKind::Storage, error.without_url())))?;
        let count = answer
            .split_once("ready: ")
            .and_then(|(_, rest)| rest.split([' ', '/']).next()?.parse().ok());
        count.ok_or_else(|| unreachable(Error::storage("what answers there is no scheduler")))
    }

    /// A job would wait for ever where there is no executor.
    async fn ready_executors(&self) -> Result<usize> {
        match self.executors().await? {
            0 => Err(
                Error::storage(format!("the cluster at df://{self} has no executors")).with_hint(format!(
                    "start one with `limno cluster executor --scheduler df://{self}`"
                )),
            ),
            count => Ok(count),
        }
    }

    /// Ends once the cluster has been down, or without executors, for a while.
    async fn outage(&self) -> Error {
        let mut failures = 0;
        loop {
            tokio::time::sleep(Duration::from_secs(2)).await;
            match self.ready_executors().await {
                Ok(_) => failures = 0,
                Err(error) if failures == 2 => return error,
                Err(_) => failures += 1,
            }
        }
    }
}

impl Client {
    async fn submit(&self, session: &Session, packed: Packed) -> Result<Batches> {
        let (settings, codec) = (
            settings().with_target_partitions(self.partitions),
            Codec::new(session, ""),
        );
        let (url, id, own) = (
            format!("http://{}", self.scheduler),
            uuid::Uuid::new_v4().to_string(),
            settings.ballista_config(),
        );
        let running = execute_physical_plan::<PhysicalPlanNode>(url, &own, packed.plan.clone(), &codec, id, settings);
        let scheduler = self.scheduler.clone();
        let explain = move |error| errors::unseal(&error, &scheduler);
        let finished = tokio::select! {
            finished = running => finished.map_err(&explain),
            error = self.scheduler.outage() => Err(error),
        };
        let rows = finished.inspect_err(|error| packed.failed(error))?;
        packed.reports.collect(session).await?;
        Ok(rows.map_err(explain).boxed())
    }
}

impl Remote for Client {
    fn partitions(&self) -> usize {
        self.partitions
    }

    fn run<'a>(
        &'a self,
        session: &'a Session,
        plan: Arc<dyn ExecutionPlan>,
        errand: Option<(&'static str, Value)>,
    ) -> BoxFuture<'a, Result<Option<Batches>>> {
        match pack(session, plan, errand) {
            Ok(packed) => self.submit(session, packed).map(|rows| rows.map(Some)).boxed(),
            Err(stays) => {
                if let Stays::Because(why) = stays {
                    self.stays(&why);
                }
                std::future::ready(Ok(None)).boxed()
            }
        }
    }

    fn stays(&self, why: &str) {
        if lock(&self.said).insert(why.into()) {
            (self.notify)(&format!("running on this machine, not on the cluster: {why}"));
        }
    }
}
