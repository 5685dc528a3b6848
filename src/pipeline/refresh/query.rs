//! Follows the groups of `refresh-by` through a query's plan, down to the table that has changed.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinType};
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::{Distinct, LogicalPlan};
use datafusion::prelude::{DataFrame, Expr};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use super::changes::ChangedTable;
use super::groups::{ChangedGroups, plan_groups};
use super::steps::StepSplit;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::pipeline::inputs::Inputs;
use crate::pipeline::job::Job;
use crate::table::Table;
use crate::table::catalog::Catalog;

/// The alias by which the changed rows are found in a plan.
const MARKER: &str = "__limno_changed";

/// Refuses a query in which no table's changes can be kept to their groups.
pub(super) async fn check(job: &Job, split: &StepSplit<'_>, inputs: &Inputs, session: &Session) -> Result<()> {
    let hint = "select the groups' columns in the query, and group and partition by them wherever it does";
    if split.first_grouped_step > 0 {
        let step = job.step_name(split.first_grouped_step - 1);
        return Err(Error::usage(format!("{step} changes the groups that the query gives")).with_hint(hint));
    }
    job.plan_query(inputs, session).await?;
    let mut obstacle = None;
    for (reference, table) in inputs.tables() {
        let changed = ChangedTable {
            reference,
            rows: table.frame()?,
        };
        match trace(job, &changed, inputs, session).await? {
            Ok(_) => return Ok(()),
            Err(part) => _ = obstacle.get_or_insert(part),
        }
    }
    Err(match obstacle {
        Some(Obstacle(part)) => {
            let groups = job.write.refresh_by.join(", ");
            Error::usage(format!("the query's {part} mixes rows of different groups of {groups}")).with_hint(hint)
        }
        None => Error::usage("it reads the log of a table, and the query names none")
            .with_hint("load the files into a table of their own first"),
    })
}

/// Nothing if a change to this table may concern any group.
pub(super) async fn changed_groups(
    job: &Job,
    changed: &ChangedTable,
    inputs: &Inputs,
    session: &Session,
) -> Result<Option<ChangedGroups>> {
    match trace(job, changed, inputs, session).await? {
        Ok(GroupedRows { plan, groups }) => ChangedGroups::of(job, groups, session.frame(plan), session).await,
        Err(_) => Ok(None),
    }
}

/// Names the part of a query that mixes groups.
struct Obstacle(&'static str);

/// A part of a plan, and the groups of the result in terms of its columns.
struct GroupedRows {
    plan: LogicalPlan,
    groups: Vec<Expr>,
}

/// The greatest part of the query that treats each changed row alone, planned over those rows.
async fn trace(
    job: &Job,
    changed: &ChangedTable,
    inputs: &Inputs,
    session: &Session,
) -> Result<Result<GroupedRows, Obstacle>> {
    let frame = job.plan_query(&ChangedRowsCatalog { changed, inputs }, session).await?;
    let groups = plan_groups(job, &frame, session)?;
    let plan = frame.into_unoptimized_plan();
    let groups = groups
        .into_iter()
        .map(|group| normalize_col(group, &plan))
        .collect::<Result<_, _>>()?;
    if marker_count(&plan) != 1 {
        return Ok(Err(Obstacle("repeated use of a table")));
    }
    let mut rows = GroupedRows { plan, groups };
    while !treats_rows_alone(&rows.plan) {
        rows = match rows.in_input() {
            Some(below) => below,
            None => return Ok(Err(Obstacle(clause_name(&rows.plan)))),
        };
    }
    Ok(Ok(rows))
}

impl GroupedRows {
    /// The same groups in the input that has the changed rows, unless this node mixes them.
    fn in_input(&self) -> Option<Self> {
        let (side, input) = marked_input(&self.plan)?;
        let column_at = |index: usize| Some(Expr::Column(input.schema().columns().get(index)?.clone()));
        let below = |column: &Column| -> Option<Expr> {
            let index = self.plan.schema().index_of_column(column).ok()?;
            match &self.plan {
                LogicalPlan::Projection(projection) => Some(projection.expr[index].clone().unalias()),
                LogicalPlan::Aggregate(aggregate) => {
                    let is_plain = !aggregate
                        .group_expr
                        .iter()
                        .any(|group| matches!(group, Expr::GroupingSet(_)));
                    aggregate
                        .group_expr
                        .get(index)
                        .filter(|_| is_plain)
                        .map(|group| group.clone().unalias())
                }
                LogicalPlan::Window(window) => {
                    let column = column_at(index)?;
                    window
                        .window_expr
                        .iter()
                        .all(|function| is_partitioned_by(function, &column))
                        .then_some(column)
                }
                LogicalPlan::Join(join) if keeps_side(join.join_type, side) => {
                    input.schema().has_column(column).then(|| Expr::Column(column.clone()))
                }
                LogicalPlan::Sort(sort) if sort.fetch.is_none() => column_at(index),
                LogicalPlan::Filter(_)
                | LogicalPlan::SubqueryAlias(_)
                | LogicalPlan::Union(_)
                | LogicalPlan::Distinct(Distinct::All(_)) => column_at(index),
                _ => None,
            }
        };
        let rewrite = |group: &Expr| {
            let swap = |part: Expr| match part.try_as_col().map(below) {
                Some(Some(value)) => Ok(Transformed::new(value, true, TreeNodeRecursion::Jump)),
                Some(None) => Err(Error::internal("a group's column is not in the input").into()),
                None => Ok(Transformed::no(part)),
            };
            group.clone().transform_down(swap).ok().map(|rewritten| rewritten.data)
        };
        Some(Self {
            plan: input.clone(),
            groups: self.groups.iter().map(rewrite).collect::<Option<_>>()?,
        })
    }
}

fn is_partitioned_by(function: &Expr, column: &Expr) -> bool {
    matches!(function.clone().unalias(), Expr::WindowFunction(window) if window.params.partition_by.contains(column))
}

/// Whether what a row of this side gives does not depend on the other rows of that side.
fn keeps_side(join: JoinType, side: usize) -> bool {
    match join {
        JoinType::Inner => true,
        JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti => side == 0,
        JoinType::Right | JoinType::RightSemi | JoinType::RightAnti => side == 1,
        _ => false,
    }
}

fn treats_rows_alone(plan: &LogicalPlan) -> bool {
    let Some((side, input)) = marked_input(plan) else {
        return is_marker(plan);
    };
    let alone = match plan {
        LogicalPlan::Projection(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Unnest(_) => true,
        LogicalPlan::Join(join) => keeps_side(join.join_type, side),
        _ => false,
    };
    alone && treats_rows_alone(input)
}

fn is_marker(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::SubqueryAlias(alias) if alias.alias.table() == MARKER)
}

fn marker_count(plan: &LogicalPlan) -> usize {
    let mut count = 0;
    _ = plan.apply_with_subqueries(|node| {
        count += usize::from(is_marker(node));
        Ok(TreeNodeRecursion::Continue)
    });
    count
}

/// The input that has the changed rows, and its position.
fn marked_input(plan: &LogicalPlan) -> Option<(usize, &LogicalPlan)> {
    plan.inputs()
        .into_iter()
        .enumerate()
        .find(|(_, input)| marker_count(input) > 0)
}

fn clause_name(plan: &LogicalPlan) -> &'static str {
    match plan {
        LogicalPlan::Aggregate(_) => "GROUP BY or aggregate",
        LogicalPlan::Window(_) => "window",
        LogicalPlan::Join(_) => "join",
        LogicalPlan::Limit(_) | LogicalPlan::Sort(_) => "LIMIT",
        LogicalPlan::Distinct(_) => "DISTINCT ON",
        LogicalPlan::Filter(_) | LogicalPlan::Projection(_) => "subquery",
        _ => "plan",
    }
}

/// Gives the changed rows for their table, and every other input as it is.
struct ChangedRowsCatalog<'a> {
    changed: &'a ChangedTable,
    inputs: &'a Inputs,
}

impl Catalog for ChangedRowsCatalog<'_> {
    fn table<'a>(&'a self, reference: &'a str) -> BoxFuture<'a, Result<Table>> {
        self.inputs.table(reference)
    }

    fn frame<'a>(&'a self, reference: &'a str) -> BoxFuture<'a, Result<DataFrame>> {
        if reference == self.changed.reference {
            ready(self.changed.rows.clone().alias(MARKER).map_err(Error::from)).boxed()
        } else {
            self.inputs.frame(reference)
        }
    }
}
