//! The settings and resources that a piece of work runs with.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, MutexGuard, OnceLock};

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{LogicalPlan, ScalarUDF};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{DataFrame, SessionConfig};
use futures::future::BoxFuture;
use serde_json::Value;

use super::batches::Batches;
use super::dialect::SqlDialect;
use super::extension;
use super::functions::native::native;
use super::functions::{self, SqlFunction};
use super::host_frame::HostFrame;
use super::inlining::BoundedInlining;
use super::memory::{SplitPool, default_memory_limit};
use super::subexpressions::SplitExpressions;
use super::yielding::YieldAfterJoins;
use crate::error::{Error, Result};
use crate::storage::{self, AwsClient, AwsService, GlueName, Location, StoreLayer, Stores};

/// Threads, memory, storage credentials and functions. It is cheap to clone, and clones share their memory limit.
#[derive(Clone)]
pub struct Session {
    threads: usize,
    memory_limit: usize,
    stores: Arc<Stores>,
    runtime: Arc<RuntimeEnv>,
    pool: Arc<SplitPool>,
    native_functions: Arc<Vec<ScalarUDF>>,
    sql_functions: Arc<BTreeMap<String, SqlFunction>>,
    host_frames: Arc<BTreeMap<String, HostFrame>>,
    dialect: SqlDialect,
    sorting_joins: bool,
    states: Arc<CachedStates>,
    rows_read: Arc<AtomicU64>,
    remote: Option<Arc<dyn Remote>>,
    /// A folder of one piece of work's own, inside the first table that it touches.
    scratch: Arc<OnceLock<Location>>,
}

/// DataFusion's states, built when they are first needed.
#[derive(Default)]
struct CachedStates {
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
        for (key, _) in &self.storage_options {
            storage::check_option(key)?;
        }
        let memory_limit = self.memory_limit.unwrap_or_else(default_memory_limit);
        tracing::debug!(threads, memory_limit, "starting a session");
        let pool = Arc::new(SplitPool::within(memory_limit, threads));
        let disk = DiskManagerBuilder::default().with_max_temp_directory_size(u64::MAX);
        Ok(Session {
            threads,
            memory_limit,
            stores: Arc::new(Stores::new(self.storage_options, self.store_layer)),
            runtime: RuntimeEnvBuilder::new()
                .with_memory_pool(pool.clone())
                .with_disk_manager_builder(disk)
                .build_arc()?,
            pool,
            native_functions: Arc::new(self.functions),
            sql_functions: Arc::default(),
            host_frames: Arc::default(),
            dialect: SqlDialect::Default,
            sorting_joins: false,
            states: Arc::default(),
            rows_read: Arc::default(),
            remote: None,
            scratch: Arc::default(),
        })
    }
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
        if let Some(remote) = &self.remote {
            remote.stays("a dry run keeps all that it writes on this machine");
        }
        Self {
            stores: Arc::new(self.stores.dry_run()),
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
        self.stores.is_dry_run()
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

    pub(crate) fn aws_client(&self, service: AwsService) -> Result<AwsClient> {
        self.stores.aws_client(service)
    }

    /// Where the tables go that are to be written under names which Glue does not have yet.
    pub(crate) fn new_glue_tables(&self) -> MutexGuard<'_, HashMap<GlueName, String>> {
        crate::sync::lock(&self.stores.new_glue_tables)
    }

    pub(crate) fn google_credentials(&self) -> Result<object_store::gcp::GcpCredentialProvider> {
        self.stores.google_credentials()
    }

    pub(crate) fn with_sql_functions(&self, functions: BTreeMap<String, SqlFunction>) -> Self {
        Self {
            sql_functions: Arc::new(functions),
            ..self.clone()
        }
    }

    /// A session in which each key names a source.
    pub(crate) fn with_host_frames(self, frames: BTreeMap<String, HostFrame>) -> Self {
        Self {
            host_frames: Arc::new(frames),
            ..self
        }
    }

    pub(crate) fn host_frame(&self, reference: &str) -> Option<&HostFrame> {
        self.host_frames.get(reference)
    }

    /// A session that reads every query and expression in this dialect.
    #[must_use]
    pub fn with_dialect(&self, dialect: SqlDialect) -> Self {
        Self {
            dialect,
            ..self.clone()
        }
    }

    pub(crate) fn dialect(&self) -> SqlDialect {
        self.dialect
    }

    pub(crate) fn sql_functions(&self) -> &BTreeMap<String, SqlFunction> {
        &self.sql_functions
    }

    /// A session in which to try again what has failed in this one for lack of memory, if any may do better. First its
    /// joins sort and merge, which can spill. Then what cannot spill may pass the limit.
    pub(crate) fn after_lack_of_memory(&self) -> Option<Self> {
        let mut next = Self {
            states: Arc::default(),
            ..self.clone()
        };
        if !self.sorting_joins && (self.pool.has_refused_join() || self.remote.is_some()) {
            tracing::info!("a join ran out of memory: computing again with joins that sort");
            next.sorting_joins = true;
            return Some(next);
        }
        next.pool = Arc::new(self.pool.last_resort()?);
        Arc::make_mut(&mut next.runtime).memory_pool = next.pool.clone();
        next.sorting_joins = true;
        tracing::info!("the work ran out of memory: computing again with more for what cannot spill");
        Some(next)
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

    /// Notes that `what` is kept in memory although it does not fit in the limit.
    pub(super) fn warn_past_limit(&self, what: &'static str) {
        self.pool.note_excess(what);
    }

    /// A warning for each kind of work that has gone past the memory limit since the last call.
    pub(crate) fn take_memory_warnings(&self) -> Vec<String> {
        self.pool.take_warnings()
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
        let first_rules: Vec<Arc<dyn AnalyzerRule + Send + Sync>> =
            vec![Arc::new(SplitExpressions), Arc::new(BoundedInlining)];
        let builder = SessionStateBuilder::new()
            .with_config(self.config())
            .with_runtime_env(self.runtime.clone())
            .with_query_planner(Arc::new(extension::OperatorPlanner))
            .with_analyzer_rules([first_rules, functions::analyzer_rules()].concat())
            .with_optimizer_rule(Arc::new(functions::GuardedFilters));
        if self.remote.is_some() {
            return builder;
        }
        builder
            .with_optimizer_rule(Arc::new(functions::TextKeysAsViews))
            .with_physical_optimizer_rule(Arc::new(YieldAfterJoins))
    }

    fn config(&self) -> SessionConfig {
        let mut config = SessionConfig::new().with_target_partitions(self.threads);
        let options = config.options_mut();
        // Rows keep their order unless a step must move them, and row numbers depend on that.
        options.optimizer.enable_round_robin_repartition = false;
        options.optimizer.enable_leaf_expression_pushdown = false;
        // No source of ours takes such filters, and a cluster's scheduler stalls on a join that has one.
        options.optimizer.enable_join_dynamic_filter_pushdown = false;
        options.optimizer.enable_topk_dynamic_filter_pushdown = false;
        options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        options.optimizer.prefer_hash_join = !self.sorting_joins;
        // Building one hash table on one core costs less than sending every row of the larger side to another partition.
        let shared_table_rows = (self.memory_limit / 1024).clamp(1 << 17, 1 << 22);
        options.optimizer.hash_join_single_partition_threshold_rows = shared_table_rows;
        options.optimizer.hash_join_single_partition_threshold = shared_table_rows * 32;
        options.sql_parser.enable_ident_normalization = false;
        options.sql_parser.enable_subquery_sort_elimination = false;
        options.sql_parser.map_string_types_to_utf8view = false;
        options.execution.sort_spill_reservation_bytes = (self.memory_limit / 16 / self.threads).min(10 << 20);
        if let Some(remote) = &self.remote {
            // No two tasks share memory, so nothing may be computed once for all the partitions.
            options.execution.target_partitions = remote.partitions();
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

    /// Offers a table's folder for scratch files, unless one was offered before.
    pub(crate) fn offer_scratch(&self, table: &Location) -> Result<()> {
        if self.remote().is_some() && self.scratch().is_none() {
            _ = self
                .scratch
                .set(table.folder(&format!("{SCRATCH}/{}", uuid::Uuid::now_v7().simple()))?);
        }
        Ok(())
    }

    /// A session with scratch files of its own, in this table's folder.
    pub(crate) fn with_scratch(&self, table: &Location) -> Result<Self> {
        let mut session = self.clone();
        session.scratch = Arc::default();
        session.offer_scratch(table)?;
        Ok(session)
    }

    pub(crate) fn scratch(&self) -> Option<&Location> {
        self.scratch.get()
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
        let names: Vec<_> = found.iter().map(|meta| folder.name_of(&meta.location).into()).collect();
        _ = folder.delete(&names).await;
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

/// Where in a table's folder the machines of a cluster leave things for each other.
pub(crate) const SCRATCH: &str = "_limno/scratch";

/// A cluster that runs plans.
pub(crate) trait Remote: Send + Sync {
    /// How many partitions keep it busy.
    fn partitions(&self) -> usize;

    /// The rows of a plan, or, given a task's name and details, a row of JSON for each partition with its number and
    /// the task's result. Gives nothing, and says why, if the plan cannot leave this machine.
    fn run<'a>(
        &'a self,
        session: &'a Session,
        plan: Arc<dyn ExecutionPlan>,
        task: Option<(&'static str, Value)>,
    ) -> BoxFuture<'a, Result<Option<Batches>>>;

    /// Tells the user why some work is done on this machine.
    fn stays(&self, why: &str);
}
