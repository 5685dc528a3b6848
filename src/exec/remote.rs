//! What the engine needs of a cluster: someone to run a plan, and a folder that all the machines reach.
#![cfg_attr(
    not(feature = "cluster"),
    allow(dead_code, reason = "only a cluster's executors run errands")
)]

use std::sync::{Arc, OnceLock};

use arrow::array::AsArray;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Batches, Session};
use crate::error::Result;
use crate::storage::Location;

/// Where in a table's folder the machines of a cluster leave things for each other.
pub(crate) const SCRATCH: &str = "_limno/scratch";

pub(crate) trait Remote: Send + Sync {
    /// How many lanes keep it busy.
    fn lanes(&self) -> usize;

    /// The rows of a plan, or with an errand its name and details, a row of JSON for each lane: the lane's number and
    /// the errand's result. Gives nothing, and says why, if the plan cannot leave this machine.
    fn run<'a>(
        &'a self,
        session: &'a Session,
        plan: Arc<dyn ExecutionPlan>,
        errand: Option<(&'static str, Value)>,
    ) -> BoxFuture<'a, Result<Option<Batches>>>;

    /// Tells the user why some work is done on this machine.
    fn stays(&self, why: &str);
}

/// What an executor does with a lane's rows, so that only a small result comes back. It may be done more than once.
pub(crate) trait Errand: Serialize + DeserializeOwned + Send + Sync {
    const NAME: &'static str;
    type Output: Serialize + DeserializeOwned + Send;

    /// `attempt` is a part of a file's name that no other lane, executor or retry has.
    fn run(self, session: &Session, attempt: &str, rows: Batches) -> impl Future<Output = Result<Self::Output>> + Send;
}

/// A folder of one piece of work's own, inside the first table that it touches.
#[derive(Default)]
pub(super) struct Scratch(OnceLock<Location>);

impl Session {
    /// Offers a table's folder for scratch files, unless one was offered before.
    pub(crate) fn offer_scratch(&self, table: &Location) -> Result<()> {
        if self.remote().is_some() && self.scratch().is_none() {
            _ = self
                .scratch
                .0
                .set(table.folder(&format!("{SCRATCH}/{}", uuid::Uuid::now_v7().simple()))?);
        }
        Ok(())
    }

    /// A session with scratch files of its own, in this table's folder.
    pub(crate) fn with_scratch(&self, table: &Location) -> Result<Self> {
        let mut session = self.clone();
        session.scratch = Arc::default();
        session.offer_scratch(table).map(|()| session)
    }

    pub(crate) fn scratch(&self) -> Option<&Location> {
        self.scratch.0.get()
    }

    /// Removes the scratch files. What cannot be removed now is left for `vacuum`.
    pub(crate) async fn clear_scratch(&self) {
        let Some(folder) = self.scratch() else { return };
        if let Some(path) = folder.local_path() {
            _ = std::fs::remove_dir_all(&path);
            // With it go `scratch`, `_limno` and the table's folder, if nothing else is in them.
            _ = path.ancestors().skip(1).take(3).try_for_each(std::fs::remove_dir);
            return;
        }
        let found = folder.list("").await.unwrap_or_default();
        _ = folder
            .delete(
                &found
                    .iter()
                    .map(|meta| folder.name_of(&meta.location).into())
                    .collect::<Vec<_>>(),
            )
            .await;
    }

    /// The errand's result for each lane in order, unless there is no cluster or the plan cannot go there.
    pub(crate) async fn send<E: Errand>(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        errand: &E,
    ) -> Result<Option<Vec<E::Output>>> {
        let Some(remote) = self.remote() else { return Ok(None) };
        let Some(mut rows) = remote
            .run(self, plan, Some((E::NAME, serde_json::to_value(errand)?)))
            .await?
        else {
            return Ok(None);
        };
        let mut results: Vec<(usize, E::Output)> = Vec::new();
        while let Some(batch) = rows.try_next().await? {
            for json in batch.column(0).as_binary::<i32>().iter().flatten() {
                results.push(self.receive(json)?);
            }
        }
        results.sort_by_key(|(lane, _)| *lane);
        Ok(Some(results.into_iter().map(|(_, result)| result).collect()))
    }

    pub(crate) async fn send_frame<E: Errand>(&self, frame: &DataFrame, errand: &E) -> Result<Option<Vec<E::Output>>> {
        if self.remote().is_none() {
            Ok(None)
        } else {
            self.send(self.plan(frame).await?, errand).await
        }
    }
}
