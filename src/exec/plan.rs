//! What the shape of a logical plan says about its rows.

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::DataFrame;

use super::extension::OperatorNode;
use super::source::source_of;

/// Whether a node gives its rows one by one, in the partitions and the order in which they came.
pub(super) fn row_by_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => true,
        LogicalPlan::TableScan(scan) => source_of(scan).is_some(),
        LogicalPlan::Extension(extension) => extension
            .node
            .as_any()
            .downcast_ref::<OperatorNode>()
            .is_some_and(|node| node.operator.input_order().is_none()),
        _ => false,
    }
}

/// Whether reading a frame's partitions one after another gives its rows in the order of its source.
pub(super) fn keeps_order(frame: &DataFrame) -> bool {
    frame
        .logical_plan()
        .exists(|plan| Ok(!row_by_row(plan) && !matches!(plan, LogicalPlan::Union(_))))
        .is_ok_and(|moves| !moves)
}

/// How many rows a repeatable frame has at most, if its source knows.
pub(crate) fn most_rows(frame: &DataFrame) -> Option<usize> {
    let mut plan = frame.logical_plan();
    loop {
        match plan {
            LogicalPlan::TableScan(scan) => return source_of(scan)?.estimated_rows(),
            other => plan = other.inputs().first()?,
        }
    }
}
