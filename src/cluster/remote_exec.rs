//! The one operator of ours that Ballista sees. It stands for a scan, an operator or a remote task.
//!
//! Ballista gives each task a slice of a plan's partitions, numbered from zero, and can slice only the leaves that it
//! knows. So this operator's last child is an in-memory table with one [`PartitionAssignment`] in each partition, which
//! Ballista slices with the rest.

use std::fmt;
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::DataType;
use datafusion::common::Result as PlanResult;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{Distribution, OrderingRequirements, PhysicalExpr};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties};
use futures::{StreamExt, TryFutureExt, TryStreamExt};

use super::counts::{self, CountSource};
use super::spec::{NodeSpec, NodeWork, OperatorSpec, PartitionAssignment};
use crate::error::{Error, Result};
use crate::exec::extension::{OperatorExec, plain_properties};
use crate::exec::floats::one_nan_in_batch;
use crate::exec::operators::fingerprint::SumHashes;
use crate::exec::operators::repeated_keys::FindRepeats;
use crate::exec::operators::stored_rows::WriteNumbered;
use crate::exec::remote::{RemoteTask, json_row};
use crate::exec::scratch::WriteScratch;
use crate::exec::{Batches, Session};
use crate::table::write::WriteFiles;
use crate::types;

/// The machine on which a plan was decoded.
#[derive(Debug, Clone)]
pub(super) struct MachineContext {
    session: Session,
    /// On an executor, its name.
    executor: Arc<str>,
}

impl MachineContext {
    pub fn new(session: &Session, executor: &str) -> Self {
        Self {
            session: session.clone(),
            executor: executor.into(),
        }
    }
}

/// The last child of a [`RemoteExec`], with a partition for each serialised [`PartitionAssignment`].
pub(super) fn assignment_table(assignments: &[Vec<u8>]) -> PlanResult<Arc<dyn ExecutionPlan>> {
    let schema = types::schema([("assignment", DataType::Binary)]);
    let mut partitions = Vec::new();
    for json in assignments {
        partitions.push(vec![json_row(&schema, json)?]);
    }
    Ok(MemorySourceConfig::try_new_exec(&partitions, schema, None)?)
}

#[derive(Clone)]
pub(super) struct RemoteExec {
    /// `spec`, serialised.
    pub json: Arc<[u8]>,
    machine: MachineContext,
    spec: Arc<NodeSpec>,
    /// The operator, if it needs its input in an order.
    operator: Option<Arc<OperatorExec>>,
    children: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
}

impl RemoteExec {
    pub fn new(machine: &MachineContext, json: Arc<[u8]>, children: Vec<Arc<dyn ExecutionPlan>>) -> PlanResult<Self> {
        let spec: NodeSpec = serde_json::from_slice(&json).map_err(Error::from)?;
        Self::of_spec(machine, json, Arc::new(spec), children)
    }

    fn of_spec(
        machine: &MachineContext,
        json: Arc<[u8]>,
        spec: Arc<NodeSpec>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> PlanResult<Self> {
        let input = children
            .first()
            .ok_or_else(|| Error::internal("a remote operator has no input"))?;
        let operator = match &spec.work {
            NodeWork::Operator {
                operator,
                is_ordered: true,
                ..
            } => {
                let operator: OperatorSpec = serde_json::from_str(operator.get()).map_err(Error::from)?;
                Some(Arc::new(OperatorExec::new(input.clone(), operator.to_object(), 0)))
            }
            _ => None,
        };
        let properties = match spec.work {
            NodeWork::HideSize => input.properties().clone(),
            _ => plain_properties(spec.schema.clone(), input.output_partitioning().partition_count()),
        };
        Ok(Self {
            json,
            machine: machine.clone(),
            spec,
            operator,
            children,
            properties,
        })
    }

    async fn assignment(&self, index: usize, context: Arc<TaskContext>) -> Result<PartitionAssignment> {
        let assignments = &self.children[self.children.len() - 1];
        if assignments.output_partitioning().partition_count() != self.properties.partitioning.partition_count() {
            return Err(Error::internal(
                "the scheduler changed the number of a plan's partitions",
            ));
        }
        let row = assignments.execute(index, context)?.try_next().await?;
        let row = row.ok_or_else(|| Error::internal("a partition has no assignment"))?;
        self.machine.session.receive(row.column(0).as_binary::<i32>().value(0))
    }

    async fn open(self, index: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let PartitionAssignment { partition, source } = self.assignment(index, context.clone()).await?;
        let input = || self.children[0].execute(index, context.clone());
        let (rows, counted_by) = match (&self.spec.work, source) {
            (
                NodeWork::Operator {
                    operator, partitions, ..
                },
                _,
            ) => {
                let operator: OperatorSpec = self.machine.session.receive(operator.get().as_bytes())?;
                let operator = operator.to_object();
                let exec = OperatorExec::new(self.children[0].clone(), operator.clone(), 0);
                let rows = exec.run(input()?, (partition, *partitions))?;
                (rows.boxed(), Some(CountSource::Operator { operator, execution: 0 }))
            }
            (NodeWork::Task { name, details, job }, ..) => {
                let attempt = format!(
                    "{job}-{partition:04}-{}-{:08x}",
                    self.machine.executor,
                    rand::random::<u32>()
                );
                let task = TaskAttempt {
                    session: &self.machine.session,
                    details: details.to_string(),
                    partition,
                    attempt,
                };
                let rows = input()?.err_into().boxed();
                let result = task.run_named(name, rows).await?;
                (
                    futures::stream::iter([Ok(json_row(&self.schema(), &result)?)]).boxed(),
                    None,
                )
            }
            (NodeWork::HideSize, _) => (input()?.boxed(), None),
            (.., Some(source)) => {
                let source = source.to_object();
                let rows = source.open().map(|batch| one_nan_in_batch(batch?));
                (rows.err_into().boxed(), Some(CountSource::Scan(source)))
            }
            (.., None) => (futures::stream::empty().boxed(), None),
        };
        let session = self.machine.session.clone();
        let spec = self.spec.clone();
        let write_counts = async move {
            let (counted_by, folder) = counted_by.zip(spec.counts_folder.as_ref())?;
            let error = counts::write(&session, &counted_by, folder, partition).await.err()?;
            Some(Err(error.into()))
        };
        let rows = rows.chain(futures::stream::once(write_counts).filter_map(std::future::ready));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}

/// One try at a remote task on one partition.
struct TaskAttempt<'a> {
    session: &'a Session,
    /// The task, serialised.
    details: String,
    partition: usize,
    attempt: String,
}

impl TaskAttempt<'_> {
    /// Gives the partition's number and the task's result, as JSON.
    async fn run_named(&self, name: &str, rows: Batches) -> Result<Vec<u8>> {
        match name {
            WriteFiles::NAME => self.run::<WriteFiles>(rows).await,
            WriteScratch::NAME => self.run::<WriteScratch>(rows).await,
            WriteNumbered::NAME => self.run::<WriteNumbered>(rows).await,
            FindRepeats::NAME => self.run::<FindRepeats>(rows).await,
            SumHashes::NAME => self.run::<SumHashes>(rows).await,
            other => Err(Error::unsupported(format!("this executor cannot {other}"))),
        }
    }

    async fn run<T: RemoteTask>(&self, rows: Batches) -> Result<Vec<u8>> {
        let task: T = self.session.receive(self.details.as_bytes())?;
        let result = task.run(self.session, &self.attempt, rows).await?;
        Ok(serde_json::to_vec(&(self.partition, result))?)
    }
}

impl fmt::Debug for RemoteExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for RemoteExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for RemoteExec {
    fn name(&self) -> &str {
        "RemoteExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.children.iter().collect()
    }

    #[allow(deprecated, reason = "it is how an operator states its needs")]
    fn required_input_distribution(&self) -> Vec<Distribution> {
        let mut needs: Vec<_> = self
            .operator
            .iter()
            .flat_map(|exec| exec.required_input_distribution())
            .collect();
        needs.resize(self.children.len(), Distribution::UnspecifiedDistribution);
        needs
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        let mut needs: Vec<_> = self
            .operator
            .iter()
            .flat_map(|exec| exec.required_input_ordering())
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
        Ok(Arc::new(Self::of_spec(
            &self.machine,
            self.json.clone(),
            self.spec.clone(),
            children,
        )?))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        let rows = self.clone().open(partition, context).err_into().try_flatten_stream();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}
