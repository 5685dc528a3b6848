//! Carries counts and rejects from the executors to the client, through the scratch folder. Each partition has one file,
//! so a task that is tried again replaces its file and nothing is counted twice.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use serde_json::Value;

use crate::error::Result;
use crate::exec::Session;
use crate::exec::counts::{CountRegistry, RowCounts};
use crate::exec::extension::Operator;
use crate::exec::rejects::Rejects;
use crate::exec::remote::RemoteTask;
use crate::exec::scratch::{ScratchFile, WriteScratch, write_unsynced};
use crate::exec::source::SourcePartition;
use crate::exec::spill::SpillWriter;
use crate::storage::Location;

/// A part of a plan that counts rows.
pub(super) enum CountSource {
    Scan(Arc<dyn SourcePartition>),
    Operator {
        operator: Arc<dyn Operator>,
        execution: u64,
    },
}

impl CountSource {
    /// Where it keeps its counts, and under which execution's number.
    fn registry(&self) -> Option<(&CountRegistry, u64)> {
        match self {
            Self::Scan(partition) => Some((partition.registry()?, 0)),
            Self::Operator { operator, execution } => Some((operator.registry()?, *execution)),
        }
    }
}

fn file_name(partition: usize) -> String {
    format!("{partition}.json")
}

/// Called on an executor, after a partition's last row.
pub(super) async fn write(session: &Session, source: &CountSource, folder: &Value, partition: usize) -> Result<()> {
    let Some(totals) = source
        .registry()
        .and_then(|(registry, execution)| registry.take(execution, partition))
    else {
        return Ok(());
    };
    let folder: Location = session.receive(folder.to_string().as_bytes())?;
    let rejects = futures::stream::iter(totals.rejects.parts.clone())
        .flat_map(|part| part.read(None))
        .boxed();
    let attempt = uuid::Uuid::new_v4().to_string();
    let reject_files = WriteScratch(folder.clone()).run(session, &attempt, rejects).await?;
    write_unsynced(
        &folder,
        &file_name(partition),
        serde_json::to_vec(&(totals, reject_files))?,
    )
    .await
}

/// Reads what [`write`] wrote, and fetches the rejects to this machine.
async fn read(session: &Session, json: &[u8]) -> Result<RowCounts> {
    let (totals, reject_files): (RowCounts, Vec<ScratchFile>) = session.receive(json)?;
    let mut spill = SpillWriter::default();
    for file in &reject_files {
        let mut batches = file.read(None);
        while let Some(batch) = batches.try_next().await? {
            spill.push(&batch)?;
        }
    }
    let rejects = Rejects {
        count: reject_files.iter().map(|file| file.rows as u64).sum(),
        parts: vec![spill.finish()?],
    };
    Ok(RowCounts { rejects, ..totals })
}

/// The counts that the client expects of one job.
pub(super) struct ExpectedCounts {
    scratch: Option<Location>,
    folders: Vec<CountFolder>,
}

struct CountFolder {
    source: CountSource,
    location: Location,
    partitions: usize,
}

impl ExpectedCounts {
    pub fn new(session: &Session) -> Self {
        Self {
            scratch: session.scratch().cloned(),
            folders: Vec::new(),
        }
    }

    /// Gives the folder for the executors to write them in, if there is one.
    pub fn add(&mut self, source: CountSource, partitions: usize) -> Option<Value> {
        let name = uuid::Uuid::new_v4().simple().to_string();
        let location = self.scratch.as_ref()?.folder(&name).ok()?;
        let address = serde_json::to_value(&location).ok();
        self.folders.push(CountFolder {
            source,
            location,
            partitions,
        });
        address
    }

    /// A partition that a limit cut short leaves no counts, as on one machine.
    pub async fn collect(&self, session: &Session) -> Result<()> {
        for folder in &self.folders {
            let Some((registry, execution)) = folder.source.registry() else {
                continue;
            };
            let fetch = |partition| async move { folder.location.read(&file_name(partition)).await };
            let files: Vec<_> = futures::stream::iter(0..folder.partitions)
                .map(fetch)
                .buffered(16)
                .try_collect()
                .await?;
            for (partition, json) in files.into_iter().enumerate() {
                if let Some(json) = json {
                    let counts = read(session, &json).await?;
                    registry.report(execution, (partition, folder.partitions), counts);
                }
            }
        }
        Ok(())
    }
}
