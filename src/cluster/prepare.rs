//! Makes a plan ready to be sent to a cluster, or finds out why it cannot be.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::error::DataFusionError;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::union::InterleaveExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, replace_children_if_necessary};
use datafusion_proto::physical_plan::AsExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;
use serde_json::Value;

use super::codec::Codec;
use super::counts::{CountSource, ExpectedCounts};
use super::remote_exec::{MachineContext, RemoteExec, assignment_table};
use super::spec::{NodeSpec, NodeWork, OperatorSpec, PartitionAssignment, PartitionSpec};
use crate::error::{Error, ErrorKind};
use crate::exec::Session;
use crate::exec::extension::OperatorExec;
use crate::exec::remote::{RemoteTask, result_schema};
use crate::exec::source::SourceExec;
use crate::source::TextPartition;
use crate::sql::planning_state;
use crate::table::write::WriteFiles;

/// The most rows, in bytes, that a plan carries with it.
const INLINE_BYTES: usize = 4 << 20;

pub(super) struct PreparedPlan {
    pub plan: Arc<dyn ExecutionPlan>,
    pub counts: ExpectedCounts,
    texts: Vec<Arc<TextPartition>>,
}

impl PreparedPlan {
    /// Bad data may come from a wrong guess of a text file's types, which a retry should not make again.
    pub fn note_failure(&self, error: &Error) {
        if error.kind() == ErrorKind::Data {
            for partition in &self.texts {
                partition.doubt_guess();
            }
        }
    }
}

/// Why a plan runs on this machine.
pub(super) enum LocalReason {
    /// It reads no file: it only tries out a step, or sums up a summary.
    Trivial,
    Unsupported(String),
}

fn unsupported(why: &str) -> LocalReason {
    LocalReason::Unsupported(why.into())
}

impl From<serde_json::Error> for LocalReason {
    fn from(error: serde_json::Error) -> Self {
        Self::Unsupported(error.to_string())
    }
}

impl From<DataFusionError> for LocalReason {
    fn from(error: DataFusionError) -> Self {
        let message = error.find_root().message();
        let excerpt: String = message.lines().next().unwrap_or_default().chars().take(120).collect();
        Self::Unsupported(format!("a part of the query cannot be sent ({excerpt})"))
    }
}

/// `task` is the name and details of a [`RemoteTask`] to run on the plan's rows.
pub(super) fn prepare(
    session: &Session,
    plan: Arc<dyn ExecutionPlan>,
    task: Option<(&str, Value)>,
) -> Result<PreparedPlan, LocalReason> {
    let writes = task.as_ref().is_some_and(|(name, _)| *name == WriteFiles::NAME);
    if !writes && local_bytes(&plan).is_some_and(|bytes| bytes <= INLINE_BYTES) {
        return Err(LocalReason::Trivial);
    }
    let mut rewriter = RemoteRewriter {
        machine: MachineContext::new(session, ""),
        counts: ExpectedCounts::new(session),
        texts: Vec::new(),
    };
    let mut plan = rewriter.rewrite(plan, false)?;
    if let Some((name, details)) = task {
        let job = uuid::Uuid::now_v7().simple().to_string();
        let spec = NodeSpec {
            work: NodeWork::Task {
                name: name.into(),
                details,
                job,
            },
            schema: result_schema(),
            counts_folder: None,
        };
        plan = rewriter.node_over(&spec, plan)?;
    }
    // What the scheduler could not decode is better found out here.
    let codec = Codec::new(session, "");
    PhysicalPlanNode::try_from_physical_plan(plan.clone(), &codec)?
        .try_into_physical_plan(&planning_state(session).task_ctx(), &codec)?;
    Ok(PreparedPlan {
        plan,
        counts: rewriter.counts,
        texts: rewriter.texts,
    })
}

/// The size of the plan's input, if all of that is in this machine's memory.
fn local_bytes(plan: &Arc<dyn ExecutionPlan>) -> Option<usize> {
    let mut total = 0_usize;
    if let Some(source) = plan.downcast_ref::<SourceExec>() {
        for partition in &source.partitions {
            match PartitionSpec::of(partition)? {
                PartitionSpec::Materialized(rows) if rows.local_bytes() > 0 => {
                    total = total.saturating_add(rows.local_bytes())
                }
                _ => return None,
            }
        }
    }
    for child in plan.children() {
        total = total.saturating_add(local_bytes(child)?);
    }
    Some(total)
}

/// Whether the operator is right only if one process sees all the partitions of its input.
fn needs_all_partitions(plan: &Arc<dyn ExecutionPlan>) -> bool {
    use JoinType::{Full, Left, LeftAnti, LeftMark, LeftSemi};
    let keeps_left = |join: &NestedLoopJoinExec| {
        matches!(join.join_type(), Left | Full | LeftSemi | LeftAnti | LeftMark)
            && join.right().output_partitioning().partition_count() > 1
    };
    plan.downcast_ref().is_some_and(keeps_left)
        || plan.downcast_ref::<HashJoinExec>().is_some_and(|join| join.null_aware)
}

/// Swaps each of our scans and operators for a [`RemoteExec`].
struct RemoteRewriter {
    machine: MachineContext,
    counts: ExpectedCounts,
    texts: Vec<Arc<TextPartition>>,
}

impl RemoteRewriter {
    /// `is_interleaved` says whether a union above relies on how the plan is partitioned.
    fn rewrite(
        &mut self,
        plan: Arc<dyn ExecutionPlan>,
        is_interleaved: bool,
    ) -> Result<Arc<dyn ExecutionPlan>, LocalReason> {
        if needs_all_partitions(&plan) {
            return Err(unsupported(
                "NOT IN, or an outer join without equal keys, must see all its rows in one place",
            ));
        }
        if let Some(source) = plan.downcast_ref::<SourceExec>() {
            return self.scan(source);
        }
        let mut children = Vec::new();
        for child in plan.children() {
            children.push(self.rewrite(child.clone(), is_interleaved || plan.is::<InterleaveExec>())?);
        }
        // The scheduler swaps the sides of a join by their sizes, which changes the order and the partitioning of its
        // rows, and it does not plan again what relied on those.
        let can_be_swapped = plan.is::<HashJoinExec>() || plan.is::<NestedLoopJoinExec>();
        if can_be_swapped && (is_interleaved || plan.output_ordering().is_some()) {
            let spec = NodeSpec {
                work: NodeWork::HideSize,
                schema: children[0].schema(),
                counts_folder: None,
            };
            children[0] = self.node_over(&spec, children[0].clone())?;
        }
        match plan.downcast_ref::<OperatorExec>() {
            Some(exec) => self.operator(exec, children.swap_remove(0)),
            None => Ok(replace_children_if_necessary(plan, children)?),
        }
    }

    fn operator(
        &mut self,
        exec: &OperatorExec,
        input: Arc<dyn ExecutionPlan>,
    ) -> Result<Arc<dyn ExecutionPlan>, LocalReason> {
        let operator =
            OperatorSpec::of(&exec.operator).ok_or_else(|| unsupported("a step keeps its state on this machine"))?;
        let partitions = exec.properties().partitioning.partition_count();
        let mut counts_folder = None;
        if exec.operator.registry().is_some() {
            let source = CountSource::Operator {
                operator: exec.operator.clone(),
                execution: exec.execution,
            };
            let folder = self.counts.add(source, partitions);
            counts_folder =
                Some(folder.ok_or_else(|| unsupported("there is no table in whose folder to leave counts"))?);
        }
        let spec = NodeSpec {
            work: NodeWork::Operator {
                operator: serde_json::value::to_raw_value(&operator)?,
                is_ordered: exec.operator.input_order().is_some(),
                partitions,
            },
            schema: exec.schema(),
            counts_folder,
        };
        self.node_over(&spec, input)
    }

    fn scan(&mut self, source: &SourceExec) -> Result<Arc<dyn ExecutionPlan>, LocalReason> {
        let partitions = source.partitions.len();
        let mut specs = Vec::new();
        for partition in &source.partitions {
            let spec =
                PartitionSpec::of(partition).ok_or_else(|| unsupported("Arrow files are read from start to end"))?;
            match &spec {
                PartitionSpec::Materialized(rows) if rows.local_bytes() > INLINE_BYTES / partitions => {
                    return Err(unsupported(
                        "the rows have come from a server, or been computed, on this machine",
                    ));
                }
                PartitionSpec::Text(text) => self.texts.push(text.clone()),
                _ => {}
            }
            specs.push(Some(spec));
        }
        if specs.is_empty() {
            specs.push(None);
        }
        let counts_folder = match source.partitions.first() {
            Some(first) if first.registry().is_some() => self.counts.add(CountSource::Scan(first.clone()), partitions),
            _ => None,
        };
        let spec = NodeSpec {
            work: NodeWork::Scan,
            schema: source.schema(),
            counts_folder,
        };
        self.node(&spec, vec![assignments(specs)?])
    }

    /// A node that works on the partitions of `input`.
    fn node_over(&self, spec: &NodeSpec, input: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>, LocalReason> {
        let no_sources = (0..input.output_partitioning().partition_count())
            .map(|_| None)
            .collect();
        self.node(spec, vec![input, assignments(no_sources)?])
    }

    fn node(
        &self,
        spec: &NodeSpec,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>, LocalReason> {
        let json = serde_json::to_vec(spec)?;
        Ok(Arc::new(RemoteExec::new(&self.machine, json.into(), children)?))
    }
}

/// A source that cannot be sent says why when it is serialised.
fn assignments(sources: Vec<Option<PartitionSpec>>) -> Result<Arc<dyn ExecutionPlan>, LocalReason> {
    let mut serialised = Vec::new();
    for (partition, source) in sources.into_iter().enumerate() {
        serialised.push(serde_json::to_vec(&PartitionAssignment { partition, source })?);
    }
    Ok(assignment_table(&serialised)?)
}
