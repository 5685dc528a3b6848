//! Carries counts and rejects from the executors to the client, through the scratch folder. Each partition has one file,
//! so a task that is tried again replaces its report and nothing is counted twice.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use serde_json::Value;

use crate::error::Result;
use crate::exec::Session;
use crate::exec::counts::{CountRegistry, RowCounts};
use crate::exec::extension::Operator;
use crate::exec::rejects::Rejects;
use crate::exec::remote::RemoteTask;
use crate::exec::scratch::{ScratchFile, WriteScratch};
use crate::exec::source::SourcePartition;
use crate::exec::spill::SpillWriter;
use crate::storage::Location;

pub(super) enum Reporter {
    Feed(Arc<dyn SourcePartition>),
    /// With the number of its execution.
    Operator(Arc<dyn Operator>, u64),
}

impl Reporter {
    fn registry(&self) -> Option<(&CountRegistry, u64)> {
        match self {
            Self::Feed(partition) => partition.registry().zip(Some(0)),
            Self::Operator(operator, execution) => operator.registry().zip(Some(*execution)),
        }
    }
}

/// On an executor, after a partition's last row.
pub(super) async fn leave(session: &Session, reporter: &Reporter, folder: &Value, partition: usize) -> Result<()> {
    let Some(totals) = reporter
        .registry()
        .and_then(|(registry, execution)| registry.take(execution, partition))
    else {
        return Ok(());
    };
    let folder: Location = session.receive(folder.to_string().as_bytes())?;
    let rejects = futures::stream::iter(totals.rejects.parts.clone())
        .flat_map(|part| part.read(None))
        .boxed();
    let rejects = WriteScratch(folder.clone())
        .run(session, &uuid::Uuid::new_v4().to_string(), rejects)
        .await?;
    folder
        .write(&format!("{partition}.json"), serde_json::to_vec(&(totals, rejects))?)
        .await
}

/// The reports that the client expects of one job.
pub(super) struct Reports {
    scratch: Option<Location>,
    expected: Vec<(Reporter, Location, usize)>,
}

impl Reports {
    pub fn new(session: &Session) -> Self {
        Self {
            scratch: session.scratch().cloned(),
            expected: Vec::new(),
        }
    }

    /// The folder to leave them in, if there is one.
    pub fn expect(&mut self, reporter: Reporter, partitions: usize) -> Option<Value> {
        let folder = self
            .scratch
            .as_ref()?
            .folder(&uuid::Uuid::new_v4().simple().to_string())
            .ok()?;
        let address = serde_json::to_value(&folder).ok();
        self.expected.push((reporter, folder, partitions));
        address
    }

    /// A partition that a limit cut short leaves no report, as on one machine.
    pub async fn collect(&self, session: &Session) -> Result<()> {
        for (reporter, folder, partitions) in &self.expected {
            let read = |partition| async move {
                folder
                    .read(&format!("{partition}.json"))
                    .await
                    .map(|json| (partition, json))
            };
            let found: Vec<_> = futures::stream::iter(0..*partitions)
                .map(read)
                .buffered(16)
                .try_collect()
                .await?;
            for (partition, json) in found {
                let Some((json, (registry, execution))) = json.zip(reporter.registry()) else {
                    continue;
                };
                let ((totals, files), mut spool): ((RowCounts, Vec<ScratchFile>), _) =
                    (session.receive(&json)?, SpillWriter::default());
                for file in &files {
                    file.read(None)
                        .try_for_each(|batch| std::future::ready(spool.push(&batch)))
                        .await?;
                }
                let rejects = Rejects {
                    count: files.iter().map(|file| file.rows as u64).sum(),
                    parts: vec![spool.finish()?],
                };
                registry.report(execution, (partition, *partitions), RowCounts { rejects, ..totals });
            }
        }
        Ok(())
    }
}
