//! What the shape of a logical plan says about its rows.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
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

/// How many rows a frame's sources have, if they know. A repeatable frame has no more.
pub(crate) fn most_rows(frame: &DataFrame) -> Option<usize> {
    let mut rows = Some(0_usize);
    let add = |plan: &LogicalPlan| {
        let own = match plan {
            LogicalPlan::TableScan(scan) => source_of(scan).and_then(|source| source.estimated_rows()),
            other => (!other.inputs().is_empty()).then_some(0),
        };
        rows = rows.zip(own).map(|(rows, own)| rows.saturating_add(own));
        Ok(TreeNodeRecursion::Continue)
    };
    frame.logical_plan().apply(add).ok()?;
    rows
}
