//! The one operator of ours that Ballista sees. It stands for a source, a stage or an errand.
//!
//! Ballista gives each task a slice of a plan's partitions, numbered from zero, and can slice only the leaves that it
//! knows. So a parcel's last child is an in-memory table with one slip in each partition, which Ballista slices with the
//! rest: it has the partition's true number and, for a source, what that partition is to read.

use std::fmt;
use std::sync::Arc;

use arrow::array::{AsArray, BinaryArray, RecordBatch};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::Result as PlanResult;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{Distribution, OrderingRequirements, PhysicalExpr};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties};
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::codec::Codec;
use super::counts::{self, Reporter};
use super::prepare::Stays;
use crate::error::{Error, Result};
use crate::exec::extension::{Operator, OperatorExec, plain_properties};
use crate::exec::materialize::MaterializedPartition;
use crate::exec::operators::counter::RowCounter;
use crate::exec::operators::fingerprint::SumHashes;
use crate::exec::operators::lookup::Lookup;
use crate::exec::operators::neighbours::Neighbours;
use crate::exec::operators::ranks::Ranking;
use crate::exec::operators::row_numbers::Numbering;
use crate::exec::remote::RemoteTask;
use crate::exec::scratch::WriteScratch;
use crate::exec::source::SourcePartition;
use crate::exec::{Batches, Session};
use crate::parquet::read::ParquetPartition;
use crate::source::TextPartition;
use crate::table::write::WriteFiles;
use crate::types;

/// The scheduler decodes this too, so it holds no open store.
#[derive(Serialize, Deserialize)]
pub(super) struct Contents {
    pub task: Task,
    pub schema: SchemaRef,
    /// The folder in which each partition leaves its counts, as a serialised location.
    pub report: Option<Value>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Task {
    Feed,
    Stage { work: Work, partitions: usize },
    RemoteTask { name: String, details: Value, job: String },
}

#[derive(Serialize, Deserialize)]
pub(super) enum Share {
    Parquet(Arc<ParquetPartition>),
    Text(Arc<TextPartition>),
    Materialized(Arc<MaterializedPartition>),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Work {
    RowCounter(Arc<RowCounter>),
    Numbering(Arc<Numbering>),
    Ranking(Arc<Ranking>),
    Neighbours(Arc<Neighbours>),
    Lookup(Arc<Lookup>),
}

impl Work {
    fn operator(&self) -> Arc<dyn Operator> {
        match self {
            Self::RowCounter(operator) => operator.clone(),
            Self::Numbering(operator) => operator.clone(),
            Self::Ranking(operator) => operator.clone(),
            Self::Neighbours(operator) => operator.clone(),
            Self::Lookup(operator) => operator.clone(),
        }
    }
}

fn one_row(schema: &SchemaRef, json: &[u8]) -> PlanResult<RecordBatch> {
    Ok(RecordBatch::try_new(
        schema.clone(),
        vec![Arc::new(BinaryArray::from_iter_values([json]))],
    )?)
}

pub(super) fn slips(shares: &[Option<Share>]) -> Result<Arc<dyn ExecutionPlan>, Stays> {
    let schema = types::schema([("slip", DataType::Binary)]);
    let partition = |slip| Ok(vec![one_row(&schema, &serde_json::to_vec(&slip)?)?]);
    let partitions = shares
        .iter()
        .enumerate()
        .map(partition)
        .collect::<Result<Vec<_>, Stays>>()?;
    Ok(MemorySourceConfig::try_new_exec(&partitions, schema, None)?)
}

#[derive(Clone)]
pub(super) struct Parcel {
    pub json: Arc<[u8]>,
    codec: Codec,
    contents: Arc<Contents>,
    stage: Option<Arc<OperatorExec>>,
    children: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
}

impl Parcel {
    pub fn new(codec: &Codec, json: Arc<[u8]>, children: Vec<Arc<dyn ExecutionPlan>>) -> PlanResult<Self> {
        let contents: Contents = serde_json::from_slice(&json).map_err(Error::from)?;
        let input = children
            .first()
            .ok_or_else(|| Error::internal("a parcel has no input"))?;
        let stage = match &contents.task {
            Task::Stage { work, .. } => Some(Arc::new(OperatorExec::new(input.clone(), work.operator(), 0))),
            _ => None,
        };
        let properties = plain_properties(contents.schema.clone(), input.output_partitioning().partition_count());
        Ok(Self {
            json,
            codec: codec.clone(),
            contents: Arc::new(contents),
            stage,
            children,
            properties,
        })
    }

    async fn open(self, index: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (session, slips) = (&self.codec.session, &self.children[self.children.len() - 1]);
        if slips.output_partitioning().partition_count() != self.properties.partitioning.partition_count() {
            return Err(Error::internal(
                "the scheduler changed the number of a plan's partitions",
            ));
        }
        let slip = slips
            .execute(index, context.clone())?
            .try_next()
            .await?
            .ok_or_else(|| Error::internal("a partition has no slip"))?;
        let (partition, share): (usize, Option<Share>) = session.receive(slip.column(0).as_binary::<i32>().value(0))?;
        let input = || self.children[0].execute(index, context.clone());
        let (rows, reporter) = match (&self.contents.task, &self.stage) {
            (Task::Stage { partitions, .. }, Some(stage)) => (
                stage.run(input()?, (partition, *partitions))?.boxed(),
                Some(Reporter::Operator(stage.operator.clone(), 0)),
            ),
            (Task::RemoteTask { name, details, job }, _) => {
                let attempt = format!(
                    "{job}-{partition:04}-{}-{:08x}",
                    self.codec.executor,
                    rand::random::<u32>()
                );
                let (details, rows) = (details.to_string(), input()?.err_into().boxed());
                let result = match name.as_str() {
                    WriteFiles::NAME => run::<WriteFiles>(session, &details, (partition, &attempt), rows).await,
                    WriteScratch::NAME => run::<WriteScratch>(session, &details, (partition, &attempt), rows).await,
                    SumHashes::NAME => run::<SumHashes>(session, &details, (partition, &attempt), rows).await,
                    other => Err(Error::unsupported(format!("this executor cannot {other}"))),
                };
                (futures::stream::iter([one_row(&self.schema(), &result?)]).boxed(), None)
            }
            _ => {
                let partition = share.map(|share| match share {
                    Share::Parquet(partition) => partition as Arc<dyn SourcePartition>,
                    Share::Text(partition) => partition,
                    Share::Materialized(partition) => partition,
                });
                (
                    futures::stream::iter(partition.as_ref().map(|partition| partition.open()))
                        .flatten()
                        .err_into()
                        .boxed(),
                    partition.map(Reporter::Feed),
                )
            }
        };
        let (session, contents) = (session.clone(), self.contents.clone());
        let ending = async move {
            let (reporter, folder) = reporter.zip(contents.report.as_ref())?;
            counts::leave(&session, &reporter, folder, partition)
                .await
                .err()
                .map(|error| Err(error.into()))
        };
        let rows = rows.chain(futures::stream::once(ending).filter_map(std::future::ready));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}

async fn run<E: RemoteTask>(
    session: &Session,
    details: &str,
    (partition, attempt): (usize, &str),
    rows: Batches,
) -> Result<Vec<u8>> {
    let errand: E = session.receive(details.as_bytes())?;
    Ok(serde_json::to_vec(&(
        partition,
        errand.run(session, attempt, rows).await?,
    ))?)
}

impl fmt::Debug for Parcel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Parcel {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Parcel {
    fn name(&self) -> &str {
        "Parcel"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.children.iter().collect()
    }

    #[allow(deprecated, reason = "it is how a stage states its needs")]
    fn required_input_distribution(&self) -> Vec<Distribution> {
        let mut needs: Vec<_> = self
            .stage
            .iter()
            .flat_map(|stage| stage.required_input_distribution())
            .collect();
        needs.resize(self.children.len(), Distribution::UnspecifiedDistribution);
        needs
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        let mut needs: Vec<_> = self
            .stage
            .iter()
            .flat_map(|stage| stage.required_input_ordering())
            .collect();
        needs.resize(self.children.len(), None);
        needs
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> PlanResult<TreeNodeRecursion>,
    ) -> PlanResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> PlanResult<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(&self.codec, self.json.clone(), children)?))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        let rows = self.clone().open(partition, context).err_into().try_flatten_stream();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}
