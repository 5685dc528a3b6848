//! Puts an operator of our own into a DataFusion plan.

use std::any::Any;
use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::compute::SortOptions;
use arrow::datatypes::{FieldRef, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::Session as PlanSession;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, DFSchemaRef, Result as PlanResult};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNode, UserDefinedLogicalNodeCore};
use datafusion::physical_expr::expressions::col;
use datafusion::physical_expr::{
    EquivalenceProperties, LexOrdering, OrderingRequirements, PhysicalExpr, PhysicalSortExpr,
};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
};
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};

use super::columns::SortKey;
use super::counts::CountRegistry;
use super::floats::{one_nan, one_nan_in_batch};
use crate::error::Result;

/// Work on a stream of batches. It finds its columns by name, since a plan drops those that nobody reads.
pub(crate) trait Operator: Any + fmt::Debug + Send + Sync {
    /// The columns that it reads, besides those of its input order.
    fn reads(&self) -> Vec<String>;

    /// The columns that it adds.
    fn adds(&self) -> Vec<FieldRef> {
        Vec::new()
    }

    /// How its input must be grouped and sorted. An operator with an input order yields only the columns that it adds.
    fn input_order(&self) -> Option<&InputOrder> {
        None
    }

    /// Whether it keeps a whole group of its sorted input in memory.
    fn holds_groups(&self) -> bool {
        false
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>>;

    /// Where it reports its counts, if it has any.
    #[cfg_attr(
        not(feature = "cluster"),
        allow(dead_code, reason = "a cluster sends them between machines")
    )]
    fn registry(&self) -> Option<&CountRegistry> {
        None
    }
}

/// Each group whole in one partition, and sorted.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct InputOrder {
    pub groups: Vec<String>,
    pub order: Vec<SortKey>,
}

/// One partition of one execution. A frame may be executed many times.
#[derive(Debug, Clone)]
pub(crate) struct PartitionContext {
    pub execution: u64,
    pub partition: usize,
    pub partitions: usize,
    pub output: SchemaRef,
}

impl PartitionContext {
    /// A batch of the operator's output.
    pub fn batch(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        one_nan_in_batch(self.assemble(columns, rows)?)
    }

    fn assemble(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        Ok(RecordBatch::try_new_with_options(
            self.output.clone(),
            columns,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )?)
    }

    /// `batch` with the operator's columns after its own.
    pub fn extend(&self, batch: &RecordBatch, added: impl IntoIterator<Item = ArrayRef>) -> Result<RecordBatch> {
        let mut columns = batch.columns().to_vec();
        for column in added {
            columns.push(one_nan(&column)?);
        }
        self.assemble(columns, batch.num_rows())
    }
}

/// An operator at work on one partition.
pub(crate) trait BatchProcessor: Send {
    /// Called before each batch is pushed, to fetch what that needs.
    fn prepare<'a>(&'a mut self, _batch: &'a RecordBatch) -> BoxFuture<'a, Result<()>> {
        Box::pin(std::future::ready(Ok(())))
    }

    fn push(&mut self, batch: RecordBatch) -> Result<RecordBatch>;

    /// Called after the last batch, unless the reader stopped early.
    fn finish(&mut self) -> Result<Option<RecordBatch>> {
        Ok(None)
    }
}

impl<F: FnMut(RecordBatch) -> Result<RecordBatch> + Send> BatchProcessor for F {
    fn push(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        self(batch)
    }
}

/// The frame after `operator`. No filter or limit from above passes through it.
pub(crate) fn apply_operator(frame: DataFrame, operator: Arc<dyn Operator>) -> Result<DataFrame> {
    let (state, input) = frame.into_parts();
    Ok(DataFrame::new(state, operator_plan(input, operator)?))
}

pub(super) fn operator_plan(input: LogicalPlan, operator: Arc<dyn Operator>) -> PlanResult<LogicalPlan> {
    let node = Arc::new(OperatorNode::new(input, operator)?);
    Ok(LogicalPlan::Extension(Extension { node }))
}

#[derive(Debug)]
pub(super) struct OperatorNode {
    input: LogicalPlan,
    pub operator: Arc<dyn Operator>,
    schema: DFSchemaRef,
}

impl OperatorNode {
    fn new(input: LogicalPlan, operator: Arc<dyn Operator>) -> PlanResult<Self> {
        let added = DFSchema::try_from(Schema::new(operator.adds()))?;
        let schema = Arc::new(if operator.input_order().is_some() {
            added
        } else {
            input.schema().join(&added)?
        });
        Ok(Self {
            input,
            operator,
            schema,
        })
    }
}

impl PartialEq for OperatorNode {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.operator, &other.operator) && self.input == other.input
    }
}

impl Eq for OperatorNode {}

impl PartialOrd for OperatorNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl Hash for OperatorNode {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.input.hash(state);
    }
}

impl UserDefinedLogicalNodeCore for OperatorNode {
    fn name(&self) -> &str {
        "Operator"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Operator: reads={:?}", self.operator.reads())
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> PlanResult<Self> {
        Self::new(inputs.swap_remove(0), self.operator.clone())
    }

    fn necessary_children_exprs(&self, wanted: &[usize]) -> Option<Vec<Vec<usize>>> {
        let mut reads = self.operator.reads();
        let input_order = self.operator.input_order();
        if let Some(InputOrder { groups, order }) = input_order {
            reads.extend(groups.iter().chain(order.iter().map(|key| &key.column)).cloned());
        }
        let reads: HashSet<String> = reads.into_iter().collect();
        let wanted: HashSet<&usize> = wanted.iter().collect();
        let fields = self.input.schema().fields().iter().enumerate();
        let needed = fields
            .filter(|(index, field)| reads.contains(field.name()) || (input_order.is_none() && wanted.contains(index)));
        Some(vec![needed.map(|(index, _)| index).collect()])
    }
}

#[derive(Debug)]
pub(super) struct OperatorPlanner;

#[async_trait]
impl QueryPlanner for OperatorPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn PlanSession,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(Self)])
            .create_physical_plan(plan, session)
            .await
    }
}

#[async_trait]
impl ExtensionPlanner for OperatorPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        _: &dyn PlanSession,
        _: &PhysicalPlanningContext,
    ) -> PlanResult<Option<Arc<dyn ExecutionPlan>>> {
        let Some(node) = node.as_any().downcast_ref::<OperatorNode>() else {
            return Ok(None);
        };
        let exec = OperatorExec::new(inputs[0].clone(), node.operator.clone(), rand::random());
        Ok(Some(Arc::new(exec)))
    }
}

#[derive(Debug)]
pub(crate) struct OperatorExec {
    input: Arc<dyn ExecutionPlan>,
    pub operator: Arc<dyn Operator>,
    pub execution: u64,
    properties: Arc<PlanProperties>,
}

impl OperatorExec {
    pub fn new(input: Arc<dyn ExecutionPlan>, operator: Arc<dyn Operator>, execution: u64) -> Self {
        let passed = if operator.input_order().is_some() {
            Vec::new()
        } else {
            input.schema().fields().to_vec()
        };
        let schema = Arc::new(Schema::new([passed, operator.adds()].concat()));
        Self {
            properties: plain_properties(schema, input.output_partitioning().partition_count()),
            input,
            operator,
            execution,
        }
    }
}

impl DisplayAs for OperatorExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Operator: reads={:?}", self.operator.reads())
    }
}

impl ExecutionPlan for OperatorExec {
    fn name(&self) -> &str {
        "Operator"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn required_input_distribution(&self) -> Vec<Distribution> {
        let schema = self.input.schema();
        vec![match self.operator.input_order() {
            None => Distribution::UnspecifiedDistribution,
            Some(InputOrder { groups, .. }) if groups.is_empty() => Distribution::SinglePartition,
            Some(InputOrder { groups, .. }) => {
                Distribution::KeyPartitioned(groups.iter().flat_map(|name| col(name, &schema)).collect())
            }
        }]
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        let schema = self.input.schema();
        let ordering = self.operator.input_order().and_then(|InputOrder { groups, order }| {
            let keys = groups
                .iter()
                .map(|name| (name, false))
                .chain(order.iter().map(|key| (&key.column, key.descending)));
            let sorted = |(name, descending): (&String, bool)| {
                Some(PhysicalSortExpr::new(
                    col(name, &schema).ok()?,
                    SortOptions::new(descending, false),
                ))
            };
            LexOrdering::new(keys.filter_map(sorted))
        });
        vec![ordering.map(Into::into)]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> PlanResult<TreeNodeRecursion>,
    ) -> PlanResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(
            children.swap_remove(0),
            self.operator.clone(),
            self.execution,
        )))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        self.run(
            self.input.execute(partition, context)?,
            (partition, self.properties.partitioning.partition_count()),
        )
    }
}

impl OperatorExec {
    /// Works on the rows of one partition of so many.
    pub fn run(
        &self,
        input: SendableRecordBatchStream,
        (partition, partitions): (usize, usize),
    ) -> PlanResult<SendableRecordBatchStream> {
        let context = PartitionContext {
            execution: self.execution,
            partition,
            partitions,
            output: self.schema(),
        };
        let running = Some((input, self.operator.clone().start(context)?));
        let batches = futures::stream::try_unfold(running, |running| async move {
            let Some((mut input, mut processor)) = running else {
                return PlanResult::Ok(None);
            };
            Ok(match input.try_next().await? {
                Some(batch) => {
                    processor.prepare(&batch).await?;
                    Some((processor.push(batch)?, Some((input, processor))))
                }
                None => processor.finish()?.map(|batch| (batch, None)),
            })
        });
        let batches = batches.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

/// The properties of an operator that promises nothing about order or distribution.
pub(crate) fn plain_properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    let partitioning = Partitioning::UnknownPartitioning(partitions);
    Arc::new(PlanProperties::new(
        EquivalenceProperties::new(schema),
        partitioning,
        EmissionType::Incremental,
        Boundedness::Bounded,
    ))
}
