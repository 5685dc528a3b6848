//! The settings and resources that a piece of work runs with.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::compute::concat_batches;
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::{LogicalPlan, ScalarUDF};
use datafusion::physical_plan::{ExecutionPlan, execute_stream, execute_stream_partitioned};
use datafusion::prelude::{DataFrame, SessionConfig};
use futures::{StreamExt, TryStreamExt};

use super::batches::Batches;
use super::functions::native::native;
use super::functions::{self, SqlFunction};
use super::plan::keeps_order;
use super::remote::{Remote, Scratch};
use super::stage;
use crate::error::{Error, Result};
use crate::storage::{self, Location, StoreLayer, Stores};

/// Threads, memory, storage credentials and functions. It is cheap to clone, and clones share their memory limit.
#[derive(Clone)]
pub struct Session {
    threads: usize,
    memory_limit: usize,
    stores: Arc<Stores>,
    runtime: Arc<RuntimeEnv>,
    native_functions: Arc<Vec<ScalarUDF>>,
    sql_functions: Arc<BTreeMap<String, SqlFunction>>,
    sorting_joins: bool,
    states: Arc<States>,
    rows_read: Arc<AtomicU64>,
    remote: Option<Arc<dyn Remote>>,
    pub(super) scratch: Arc<Scratch>,
}

/// DataFusion's states, built when they are first needed.
#[derive(Default)]
struct States {
    running: OnceLock<SessionState>,
    planning: OnceLock<SessionState>,
}

/// Sets up a [`Session`].
#[derive(Default)]
#[must_use]
pub struct SessionBuilder {
    threads: Option<usize>,
    memory_limit: Option<usize>,
    storage_options: Vec<(String, String)>,
    functions: Vec<ScalarUDF>,
    pub(crate) store_layer: Option<StoreLayer>,
}

impl SessionBuilder {
    /// How many threads to keep busy. The default is one for each core.
    pub fn threads(mut self, threads: usize) -> Self {
        self.threads = Some(threads);
        self
    }

    /// The bytes of memory past which work spills to disk. The default is 60% of the machine's or container's.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.memory_limit = Some(bytes);
        self
    }

    /// A setting for S3, GCS or Azure, such as `aws_region`. It overrules the environment.
    pub fn storage_option(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.storage_options.push((key.into(), value.into()));
        self
    }

    /// Makes a Rust function callable from every expression and query. It gets one array for each of `arguments`,
    /// cast to that type, and returns one array of the same length. The same input must give the same output.
    pub fn function(
        mut self,
        name: &str,
        arguments: Vec<DataType>,
        result: DataType,
        function: impl Fn(&[ArrayRef]) -> Result<ArrayRef, arrow::error::ArrowError> + Send + Sync + 'static,
    ) -> Self {
        self.functions
            .push(native(&name.to_lowercase(), Some(arguments), result, move |arrays| {
                Ok(function(arrays)?)
            }));
        self
    }

    /// Checks the settings and starts the session.
    pub fn build(self) -> Result<Session> {
        let threads = self
            .threads
            .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        if !(1..=4096).contains(&threads) {
            return Err(Error::usage("the number of threads must be from 1 to 4096"));
        }
        self.storage_options
            .iter()
            .try_for_each(|(key, _)| storage::check_option(key))?;
        let memory_limit = self.memory_limit.unwrap_or_else(default_memory_limit);
        let pool = Arc::new(super::memory::Pool::within(memory_limit, threads));
        let disk = DiskManagerBuilder::default().with_max_temp_directory_size(u64::MAX);
        Ok(Session {
            threads,
            memory_limit,
            stores: Arc::new(Stores::new(self.storage_options, self.store_layer)),
            runtime: RuntimeEnvBuilder::new()
                .with_memory_pool(pool)
                .with_disk_manager_builder(disk)
                .build_arc()?,
            native_functions: Arc::new(self.functions),
            sql_functions: Arc::default(),
            sorting_joins: false,
            states: Arc::default(),
            rows_read: Arc::default(),
            remote: None,
            scratch: Arc::default(),
        })
    }
}

fn default_memory_limit() -> usize {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let total = system
        .cgroup_limits()
        .map_or(u64::MAX, |limits| limits.total_memory)
        .min(system.total_memory());
    usize::try_from(total / 5 * 3)
        .ok()
        .filter(|limit| *limit > 0)
        .unwrap_or(2 << 30)
}

impl Session {
    /// A session with the default settings.
    pub fn new() -> Result<Self> {
        Self::builder().build()
    }

    /// Starts from the default settings.
    pub fn builder() -> SessionBuilder {
        SessionBuilder::default()
    }

    /// A session that does all the work of this one and changes no table. What it writes goes to a temporary folder,
    /// where its own later reads find it.
    #[must_use]
    pub fn dry_run(&self) -> Self {
        self.remote
            .iter()
            .for_each(|remote| remote.stays("a dry run keeps all that it writes on this machine"));
        Self {
            stores: Arc::new(self.stores.rehearsal()),
            remote: None,
            states: Arc::default(),
            ..self.clone()
        }
    }

    #[cfg(feature = "cluster")]
    pub(crate) fn with_remote(&self, remote: Arc<dyn Remote>) -> Self {
        Self {
            remote: Some(remote),
            states: Arc::default(),
            ..self.clone()
        }
    }

    pub(crate) fn remote(&self) -> Option<&Arc<dyn Remote>> {
        self.remote.as_ref()
    }

    /// Reads what another machine serialised, reaching the files that it names with this session's credentials.
    pub(crate) fn receive<T: serde::de::DeserializeOwned>(&self, json: &[u8]) -> Result<T> {
        self.stores.receive(json)
    }

    pub(crate) fn is_dry_run(&self) -> bool {
        self.stores.is_rehearsal()
    }

    pub(crate) fn threads(&self) -> usize {
        self.threads
    }

    pub(crate) fn memory_limit(&self) -> usize {
        self.memory_limit
    }

    pub(crate) fn locate(&self, text: &str) -> Result<Location> {
        self.stores.locate(text)
    }

    pub(crate) fn with_sql_functions(&self, functions: BTreeMap<String, SqlFunction>) -> Self {
        Self {
            sql_functions: Arc::new(functions),
            ..self.clone()
        }
    }

    pub(crate) fn sql_functions(&self) -> &BTreeMap<String, SqlFunction> {
        &self.sql_functions
    }

    /// A session whose joins sort and merge, which can spill, unless this is one already.
    pub(crate) fn with_sorting_joins(&self) -> Option<Self> {
        (!self.sorting_joins).then(|| Self {
            sorting_joins: true,
            states: Arc::default(),
            ..self.clone()
        })
    }

    /// Rows read so far from files and tables, for a progress display.
    pub(crate) fn rows_read(&self) -> u64 {
        self.rows_read.load(Ordering::Relaxed)
    }

    pub(super) fn row_counter(&self) -> Arc<AtomicU64> {
        self.rows_read.clone()
    }

    /// A claim on the memory limit, to grow as needed.
    pub(crate) fn reservation(&self, purpose: &str) -> MemoryReservation {
        MemoryConsumer::new(purpose).register(&self.runtime.memory_pool)
    }

    pub(super) fn memory_reserved(&self) -> usize {
        self.runtime.memory_pool.reserved()
    }

    /// The state that runs plans. It knows none of the SQL dialect's functions by name.
    pub(crate) fn state(&self) -> &SessionState {
        self.states
            .running
            .get_or_init(|| self.state_builder().with_default_features().build())
    }

    /// Where the SQL dialect keeps the state that it builds from [`Self::state_builder`].
    pub(crate) fn planning_state_cache(&self) -> &OnceLock<SessionState> {
        &self.states.planning
    }

    pub(crate) fn native_functions(&self) -> &[ScalarUDF] {
        &self.native_functions
    }

    /// A state with this session's settings, resources, rewrites and operators, and no functions yet.
    pub(crate) fn state_builder(&self) -> SessionStateBuilder {
        SessionStateBuilder::new()
            .with_config(self.config())
            .with_runtime_env(self.runtime.clone())
            .with_query_planner(Arc::new(stage::Planner))
            .with_analyzer_rules(functions::analyzer_rules())
    }

    fn config(&self) -> SessionConfig {
        let mut config = SessionConfig::new().with_target_partitions(self.threads);
        let options = config.options_mut();
        // Rows keep their order unless a step must move them, and row numbers depend on that.
        options.optimizer.enable_round_robin_repartition = false;
        options.optimizer.enable_leaf_expression_pushdown = false;
        // No feed of ours takes such filters, and a cluster's scheduler stalls on a join that has one.
        options.optimizer.enable_join_dynamic_filter_pushdown = false;
        options.optimizer.enable_topk_dynamic_filter_pushdown = false;
        options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        options.optimizer.prefer_hash_join = !self.sorting_joins;
        options.sql_parser.enable_ident_normalization = false;
        options.sql_parser.map_string_types_to_utf8view = false;
        options.execution.sort_spill_reservation_bytes = (self.memory_limit / 16 / self.threads).min(10 << 20);
        if let Some(remote) = &self.remote {
            // No two tasks share memory, so nothing may be computed once for all the lanes.
            options.execution.target_partitions = remote.lanes();
            options.optimizer.hash_join_single_partition_threshold = 0;
            options.optimizer.hash_join_single_partition_threshold_rows = 0;
            options.optimizer.enable_physical_uncorrelated_scalar_subquery = false;
            options.optimizer.repartition_file_scans = false;
        }
        config
    }

    pub(crate) fn frame(&self, plan: LogicalPlan) -> DataFrame {
        DataFrame::new(self.state().clone(), plan)
    }

    pub(crate) async fn plan(&self, frame: &DataFrame) -> Result<Arc<dyn ExecutionPlan>> {
        let mut state = self.state().clone();
        state.mark_start_execution();
        Ok(state.create_physical_plan(frame.logical_plan()).await?)
    }

    /// Runs a frame on this machine as several streams, to be read side by side.
    pub(crate) async fn lanes(&self, frame: &DataFrame) -> Result<Vec<Batches>> {
        let lanes = execute_stream_partitioned(self.plan(frame).await?, self.state().task_ctx())?;
        Ok(lanes.into_iter().map(|lane| lane.err_into().boxed()).collect())
    }

    /// Runs `work` on each lane of a frame at once.
    pub(crate) async fn each_lane<T, F>(&self, frame: &DataFrame, work: impl Fn(usize, Batches) -> F) -> Result<Vec<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let tasks: Vec<_> = self
            .lanes(frame)
            .await?
            .into_iter()
            .enumerate()
            .map(|(index, lane)| SpawnedTask::spawn(work(index, lane)))
            .collect();
        futures::future::try_join_all(tasks.into_iter().map(|task| async { task.join().await? })).await
    }

    /// Runs a frame as one stream, in the order of its rows if they have one.
    pub(crate) async fn stream(&self, frame: &DataFrame) -> Result<Batches> {
        if let Some(remote) = &self.remote
            && let Some(rows) = remote.run(self, self.plan(frame).await?, None).await?
        {
            return Ok(rows);
        }
        if keeps_order(frame) {
            return Ok(futures::stream::iter(self.lanes(frame).await?).flatten().boxed());
        }
        Ok(execute_stream(self.plan(frame).await?, self.state().task_ctx())?
            .err_into()
            .boxed())
    }

    /// All the rows of a small frame.
    pub(crate) async fn collect(&self, frame: &DataFrame) -> Result<RecordBatch> {
        let batches: Vec<RecordBatch> = self.stream(frame).await?.try_collect().await?;
        let schema = batches
            .first()
            .map_or_else(|| frame.schema().inner().clone(), RecordBatch::schema);
        Ok(concat_batches(&schema, &batches)?)
    }

    /// The first `most` rows.
    pub(crate) async fn first_rows(&self, frame: &DataFrame, most: usize) -> Result<RecordBatch> {
        let (mut stream, mut batches, mut wanted) = (self.stream(frame).await?, Vec::new(), most);
        while wanted > 0
            && let Some(batch) = stream.try_next().await?
        {
            let taken = wanted.min(batch.num_rows());
            batches.push(batch.slice(0, taken));
            wanted -= taken;
        }
        Ok(concat_batches(frame.schema().inner(), &batches)?)
    }

    pub(crate) async fn count(&self, frame: &DataFrame) -> Result<u64> {
        let counted = self
            .collect(&frame.clone().aggregate(vec![], vec![count_all()])?)
            .await?;
        Ok(counted
            .column(0)
            .as_primitive::<Int64Type>()
            .values()
            .iter()
            .map(|count| count.unsigned_abs())
            .sum())
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session")
            .field("threads", &self.threads)
            .field("memory_limit", &self.memory_limit)
            .finish_non_exhaustive()
    }
}
