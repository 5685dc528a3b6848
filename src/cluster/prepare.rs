//! Makes a plan ready to travel, or finds out why it cannot.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::JoinType;
use datafusion::error::DataFusionError;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, replace_children_if_necessary};
use datafusion_proto::physical_plan::AsExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;
use serde_json::Value;

use super::codec::Codec;
use super::counts::{Reporter, Reports};
use super::remote_exec::{Contents, Parcel, Share, Task, Work, slips};
use crate::error::{Error, ErrorKind};
use crate::exec::Session;
use crate::exec::extension::{Operator, OperatorExec};
use crate::exec::remote::RemoteTask;
use crate::exec::source::{SourceExec, SourcePartition};
use crate::source::TextPartition;
use crate::sql::planning_state;
use crate::table::write::WriteFiles;
use crate::types;

/// The most rows, in bytes, that a plan carries with it.
const INLINE_BYTES: usize = 4 << 20;

pub(super) struct Packed {
    pub plan: Arc<dyn ExecutionPlan>,
    pub reports: Reports,
    texts: Vec<Arc<TextPartition>>,
}

impl Packed {
    pub fn failed(&self, error: &Error) {
        self.texts
            .iter()
            .filter(|_| error.kind() == ErrorKind::Data)
            .for_each(|partition| partition.doubt_guess());
    }
}

pub(super) enum Stays {
    /// It reads no file: it only tries out a step, or sums up a summary.
    Trivial,
    Because(String),
}

impl From<serde_json::Error> for Stays {
    fn from(error: serde_json::Error) -> Self {
        Self::Because(error.to_string())
    }
}

impl From<DataFusionError> for Stays {
    fn from(error: DataFusionError) -> Self {
        let text = error
            .find_root()
            .message()
            .chars()
            .take_while(|letter| *letter != '\n')
            .take(120)
            .collect::<String>();
        Self::Because(format!("a part of the query cannot be sent ({text})"))
    }
}

struct Packer<'a> {
    session: &'a Session,
    reports: Reports,
    texts: Vec<Arc<TextPartition>>,
    reads_files: bool,
    inline_bytes: usize,
}

pub(super) fn pack(
    session: &Session,
    plan: Arc<dyn ExecutionPlan>,
    errand: Option<(&str, Value)>,
) -> Result<Packed, Stays> {
    let writes = errand.as_ref().is_some_and(|(name, _)| *name == WriteFiles::NAME);
    let mut packer = Packer {
        session,
        reports: Reports::new(session),
        texts: Vec::new(),
        reads_files: false,
        inline_bytes: 0,
    };
    if !writes && packer.is_trivial(&plan) {
        return Err(Stays::Trivial);
    }
    let mut plan = packer.pack(plan)?;
    if let Some((name, details)) = errand {
        let task = Task::RemoteTask {
            name: name.into(),
            details,
            job: uuid::Uuid::now_v7().simple().to_string(),
        };
        let contents = Contents {
            task,
            schema: types::schema([("result", DataType::Binary)]),
            report: None,
        };
        plan = packer.over(&contents, plan)?;
    }
    // What the scheduler could not decode is better found out here.
    let codec = Codec::new(session, "");
    PhysicalPlanNode::try_from_physical_plan(plan.clone(), &codec)?
        .try_into_physical_plan(&planning_state(session).task_ctx(), &codec)?;
    Ok(Packed {
        plan,
        reports: packer.reports,
        texts: packer.texts,
    })
}

fn share(partition: &Arc<dyn SourcePartition>) -> Option<Share> {
    let any = || partition.clone() as Arc<dyn Any + Send + Sync>;
    None.or(any().downcast().ok().map(Share::Parquet))
        .or(any().downcast().ok().map(Share::Text))
        .or(any().downcast().ok().map(Share::Materialized))
}

fn work(operator: &Arc<dyn Operator>) -> Option<Work> {
    let any = || operator.clone() as Arc<dyn Any + Send + Sync>;
    None.or(any().downcast().ok().map(Work::RowCounter))
        .or(any().downcast().ok().map(Work::Numbering))
        .or(any().downcast().ok().map(Work::Ranking))
        .or(any().downcast().ok().map(Work::Neighbours))
        .or(any().downcast().ok().map(Work::Lookup))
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

impl Packer<'_> {
    fn is_trivial(&mut self, plan: &Arc<dyn ExecutionPlan>) -> bool {
        for partition in plan
            .downcast_ref::<SourceExec>()
            .iter()
            .flat_map(|source| &source.partitions)
        {
            let local = if let Some(Share::Materialized(held)) = share(partition) {
                held.local_bytes()
            } else {
                0
            };
            self.reads_files |= local == 0;
            self.inline_bytes = self.inline_bytes.saturating_add(local);
        }
        plan.children().into_iter().for_each(|child| _ = self.is_trivial(child));
        !self.reads_files && self.inline_bytes <= INLINE_BYTES
    }

    fn pack(&mut self, plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>, Stays> {
        let because = |why: &str| Stays::Because(why.into());
        if needs_all_partitions(&plan) {
            return Err(because(
                "NOT IN, or an outer join without equal keys, must see all its rows in one place",
            ));
        }
        if let Some(source) = plan.downcast_ref::<SourceExec>() {
            return self.source(source);
        }
        let mut children = plan
            .children()
            .into_iter()
            .map(|child| self.pack(child.clone()))
            .collect::<Result<Vec<_>, _>>()?;
        let Some(stage) = plan.downcast_ref::<OperatorExec>() else {
            return Ok(replace_children_if_necessary(plan, children)?);
        };
        let work = work(&stage.operator).ok_or_else(|| because("a step keeps its state on this machine"))?;
        let partitions = plan.output_partitioning().partition_count();
        let report = stage.operator.registry().map(|_| {
            let reporter = Reporter::Operator(stage.operator.clone(), stage.execution);
            self.reports
                .expect(reporter, partitions)
                .ok_or_else(|| because("there is no table in whose folder to leave counts"))
        });
        let contents = Contents {
            task: Task::Stage { work, partitions },
            schema: plan.schema(),
            report: report.transpose()?,
        };
        self.over(&contents, children.swap_remove(0))
    }

    fn source(&mut self, source: &SourceExec) -> Result<Arc<dyn ExecutionPlan>, Stays> {
        let mut shares = Vec::new();
        for partition in &source.partitions {
            let share =
                share(partition).ok_or_else(|| Stays::Because("Arrow files are read from start to end".into()))?;
            match &share {
                Share::Materialized(held) if held.local_bytes() > INLINE_BYTES / source.partitions.len() => {
                    return Err(Stays::Because(
                        "the rows have come from a server, or been computed, on this machine".into(),
                    ));
                }
                Share::Text(text) => self.texts.push(text.clone()),
                _ => {}
            }
            shares.push(Some(share));
        }
        shares.resize_with(shares.len().max(1), || None);
        let counts = source
            .partitions
            .first()
            .filter(|partition| partition.registry().is_some());
        let report = counts.and_then(|partition| {
            self.reports
                .expect(Reporter::Feed(partition.clone()), source.partitions.len())
        });
        self.parcel(
            &Contents {
                task: Task::Feed,
                schema: source.schema(),
                report,
            },
            vec![slips(&shares)?],
        )
    }

    /// A parcel that works on the partitions of `input`.
    fn over(&self, contents: &Contents, input: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>, Stays> {
        let blank: Vec<_> = (0..input.output_partitioning().partition_count())
            .map(|_| None)
            .collect();
        self.parcel(contents, vec![input, slips(&blank)?])
    }

    fn parcel(
        &self,
        contents: &Contents,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>, Stays> {
        Ok(Arc::new(Parcel::new(
            &Codec::new(self.session, ""),
            serde_json::to_vec(contents)?.into(),
            children,
        )?))
    }
}
