//! `EXCEPT ALL` and `INTERSECT ALL` count repeats. DataFusion plans them as joins that only ask whether a row occurs,
//! so here each side's repeats are numbered, and the number becomes one more key.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, JoinType, NullEquality, Result};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Expr, ExprFunctionExt, Join, LogicalPlan, LogicalPlanBuilder};

use crate::types::names::{WORKING, working};

pub(crate) fn count_repeats(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Join(join) = &plan else {
        return Ok(Transformed::no(plan));
    };
    if !is_set_operation_of_all(join) {
        return Ok(Transformed::no(plan));
    }
    let (left, left_keys) = numbered(&join.left, "left_repeat")?;
    let (right, right_keys) = numbered(&join.right, "right_repeat")?;
    let joined = left.join_detailed(
        right.build()?,
        join.join_type,
        (left_keys, right_keys),
        None,
        NullEquality::NullEqualsNull,
    )?;
    Ok(Transformed::yes(joined.project(columns(&join.left))?.build()?))
}

/// Only a set operation joins on all columns, with nulls that match. Without `ALL`, its left side has no repeats.
fn is_set_operation_of_all(join: &Join) -> bool {
    let fields = join.left.schema().fields();
    matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && join.null_equality == NullEquality::NullEqualsNull
        && join.on.len() == fields.len()
        && !fields.iter().any(|field| field.name().starts_with(WORKING))
        && !matches!(*join.left, LogicalPlan::Distinct(_))
}

fn columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

fn numbered(side: &Arc<LogicalPlan>, name: &str) -> Result<(LogicalPlanBuilder, Vec<Column>)> {
    let number = row_number().partition_by(columns(side)).build()?.alias(working(name));
    let numbered = LogicalPlanBuilder::from(side.clone()).window([number])?;
    let keys = numbered.schema().columns();
    Ok((numbered, keys))
}
