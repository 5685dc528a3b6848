//! Where rows enter a plan: files, a table, or materialized rows.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session as PlanSession, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, Result as PlanResult, Statistics};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, TableProviderFilterPushDown, TableScan, TableType};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion::prelude::DataFrame;
use futures::{StreamExt, TryStreamExt};

use super::counts::CountRegistry;
use super::extension::plain_properties;
use super::floats::one_nan_in_batch;
use super::{Batches, Session};
use crate::error::Result;

/// What a plan wants from a source.
pub(crate) struct ScanRequest {
    /// Positions in the source's schema.
    pub columns: Vec<usize>,
    /// Rows for which this cannot hold may be left out.
    pub filter: Option<Arc<PruningPredicate>>,
    pub partitions: usize,
}

/// A source of rows. The same filter gives the same rows, in the same order and partitions, whichever columns are wanted.
pub(crate) trait BatchSource: fmt::Debug + Send + Sync {
    fn schema(&self) -> SchemaRef;

    /// The rows, split into consecutive partitions.
    fn partitions(self: Arc<Self>, request: ScanRequest) -> Result<Vec<Arc<dyn SourcePartition>>>;

    /// Whether reading it again costs less than keeping its rows.
    fn is_cheap(&self) -> bool {
        true
    }

    fn estimated_rows(&self) -> Option<usize> {
        None
    }
}

/// One partition of a source's rows.
pub(crate) trait SourcePartition: Any + Send + Sync {
    fn open(&self) -> Batches;

    /// Where it reports its counts, if it has any.
    #[cfg_attr(
        not(feature = "cluster"),
        allow(dead_code, reason = "a cluster sends them between machines")
    )]
    fn registry(&self) -> Option<&CountRegistry> {
        None
    }
}

impl<F: Fn() -> Batches + Send + Sync + 'static> SourcePartition for F {
    fn open(&self) -> Batches {
        self()
    }
}

/// A partition that yields the wanted columns of whole batches.
pub(crate) fn projecting(
    columns: &[usize],
    open: impl Fn() -> Batches + Send + Sync + 'static,
) -> Arc<dyn SourcePartition> {
    let columns = columns.to_vec();
    Arc::new(move || {
        let columns = columns.clone();
        open().map(move |batch| Ok(batch?.project(&columns)?)).boxed()
    })
}

/// A frame that reads a source.
pub(crate) fn scan_source(session: &Session, source: impl BatchSource + 'static) -> Result<DataFrame> {
    let provider = SourceProvider {
        source: Arc::new(source),
        rows_read: session.row_counter(),
    };
    Ok(session.frame(LogicalPlanBuilder::scan("rows", provider_as_source(Arc::new(provider)), None)?.build()?))
}

/// The source that a scan reads, unless it reads something of DataFusion's own.
pub(super) fn source_of(scan: &TableScan) -> Option<Arc<dyn BatchSource>> {
    let provider: Arc<dyn Any + Send + Sync> = source_as_provider(&scan.source).ok()?;
    provider
        .downcast_ref::<SourceProvider>()
        .map(|provider| provider.source.clone())
}

#[derive(Debug)]
struct SourceProvider {
    source: Arc<dyn BatchSource>,
    rows_read: Arc<AtomicU64>,
}

#[async_trait]
impl TableProvider for SourceProvider {
    fn schema(&self) -> SchemaRef {
        self.source.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> PlanResult<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        state: &dyn PlanSession,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        let whole = self.schema();
        let columns = projection
            .cloned()
            .unwrap_or_else(|| (0..whole.fields().len()).collect());
        let schema = Arc::new(whole.project(&columns)?);
        let filter = conjunction(filters.iter().cloned()).and_then(|filter| {
            let filter = state
                .create_physical_expr(filter, &DFSchema::try_from(whole.clone()).ok()?)
                .ok()?;
            PruningPredicateBuilder::new().with_file_schema(whole).build(filter)
        });
        let partitions = self.source.clone().partitions(ScanRequest {
            columns,
            filter,
            partitions: state.config().target_partitions(),
        })?;
        Ok(Arc::new(SourceExec {
            rows: self.source.estimated_rows(),
            rows_read: self.rows_read.clone(),
            ..SourceExec::new(schema, partitions)
        }))
    }
}

pub(crate) struct SourceExec {
    pub partitions: Vec<Arc<dyn SourcePartition>>,
    properties: Arc<PlanProperties>,
    rows: Option<usize>,
    rows_read: Arc<AtomicU64>,
}

impl SourceExec {
    pub fn new(schema: SchemaRef, partitions: Vec<Arc<dyn SourcePartition>>) -> Self {
        Self {
            properties: plain_properties(schema, partitions.len().max(1)),
            partitions,
            rows: None,
            rows_read: Arc::default(),
        }
    }
}

impl fmt::Debug for SourceExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let schema = self.schema();
        let columns: Vec<&String> = schema.fields().iter().map(|field| field.name()).collect();
        write!(
            f,
            "SourceExec: partitions={}, columns={columns:?}",
            self.partitions.len()
        )
    }
}

impl DisplayAs for SourceExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

impl ExecutionPlan for SourceExec {
    fn name(&self) -> &str {
        "SourceExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> PlanResult<TreeNodeRecursion>,
    ) -> PlanResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> PlanResult<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn partition_statistics(&self, partition: Option<usize>) -> PlanResult<Arc<Statistics>> {
        let rows = self
            .rows
            .filter(|_| partition.is_none())
            .map_or(Precision::Absent, Precision::Inexact);
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)))
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        let rows_read = self.rows_read.clone();
        let batches = self
            .partitions
            .get(partition)
            .map_or_else(|| futures::stream::empty().boxed(), |partition| partition.open());
        let batches = batches.map(|batch| one_nan_in_batch(batch?));
        let batches =
            batches.inspect_ok(move |batch| _ = rows_read.fetch_add(batch.num_rows() as u64, Ordering::Relaxed));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches.err_into(),
        )))
    }
}
