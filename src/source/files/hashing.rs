//! Has a cluster's executors hash files, so that the client need not read them.

use datafusion::common::runtime::SpawnedTask;
use futures::FutureExt;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};

use super::{Blob, Document};
use crate::error::{At, Result};
use crate::exec::Session;
use crate::exec::remote::{FileTask, run_file_tasks};
use crate::source::context::ReadContext;

/// Fewer bytes are hashed sooner than a task is sent.
const LEAST_BYTES: u64 = 1 << 20;

/// Gives the hash of each of some named files.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct HashFiles(Vec<(String, Blob)>);

impl FileTask for HashFiles {
    type Output = Vec<String>;

    fn run(&self) -> Result<Vec<String>> {
        self.0.iter().map(|(name, blob)| blob.hash().at(name)).collect()
    }
}

/// Starts to hash the documents on the cluster, if there is one. Await the result once their rows have been read.
pub(in crate::source) fn hash_remotely(
    documents: &[Document],
    context: &ReadContext,
) -> BoxFuture<'static, Result<()>> {
    let session = context.session.clone();
    let Some(partitions) = session.remote().map(|remote| remote.partitions()) else {
        return std::future::ready(Ok(())).boxed();
    };
    let unhashed = documents
        .iter()
        .filter(|document| document.blob.can_be_hashed_elsewhere());
    let files: Vec<(String, Blob)> = unhashed
        .map(|document| (document.name.clone(), document.blob.clone()))
        .collect();
    let hashing = hash_all(session, files.clone(), partitions);
    // The other files that a job names may be opened only to try its steps, and then need no hash.
    let hashed = if context.target.is_some() {
        let task = SpawnedTask::spawn(hashing);
        async { task.join().await? }.boxed()
    } else {
        hashing.boxed()
    };
    Box::pin(async move {
        hashed.await?;
        // The executors open a file by its path, so it must have been the same one all along.
        let check = move || files.iter().try_for_each(|(name, blob)| blob.open().map(drop).at(name));
        tokio::task::spawn_blocking(check).await?
    })
}

async fn hash_all(session: Session, files: Vec<(String, Blob)>, partitions: usize) -> Result<()> {
    let bytes: u64 = files.iter().map(|(_, blob)| blob.size).sum();
    if bytes < LEAST_BYTES {
        return Ok(());
    }
    let share = (bytes / partitions as u64).max(LEAST_BYTES);
    let mut tasks = vec![HashFiles::default(); partitions];
    let mut before = 0;
    for file in &files {
        tasks[((before / share) as usize).min(partitions - 1)]
            .0
            .push(file.clone());
        before += file.1.size;
    }
    tasks.retain(|task| !task.0.is_empty());
    let hashes = run_file_tasks(&session, tasks).await?.unwrap_or_default();
    for ((_, blob), hash) in files.iter().zip(hashes.concat()) {
        blob.set_hash(hash);
    }
    Ok(())
}
