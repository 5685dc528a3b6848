//! Expressions that look beyond their own row: limited to a group, and with every tie broken.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{WindowFrameUnits, WindowFunctionDefinition};
use datafusion::prelude::{DataFrame, Expr};

use crate::error::Result;
use crate::exec::columns::Columns;
use crate::exec::expr::idents;

/// Makes each aggregate one over the row's group, and each window part of that group. Where a window counts
/// positions, rows that tie in its order go by their other columns.
pub(super) fn within_groups(expression: Expr, frame: &DataFrame, group_by: &[String]) -> Result<Expr> {
    let groups = idents(&frame.resolve(group_by)?);
    let ties = frame
        .names()
        .iter()
        .map(|name| Ok(frame.comparable(name)?.sort(true, false)))
        .collect::<Result<Vec<_>>>()?;
    let rewritten = expression.transform_up(|part| {
        let mut window = match part {
            Expr::WindowFunction(window) => *window,
            Expr::AggregateFunction(call) => {
                let mut window =
                    WindowFunction::new(WindowFunctionDefinition::AggregateUDF(call.func), call.params.args);
                window.params.filter = call.params.filter;
                window.params.distinct = call.params.distinct;
                window
            }
            other => return Ok(Transformed::no(other)),
        };
        let counts_positions = ["row_number", "lag", "lead", "ntile"].contains(&window.fun.name());
        let counts_rows =
            window.params.window_frame.units == WindowFrameUnits::Rows && !window.params.order_by.is_empty();
        let ranks = window.fun.name().contains("rank") || window.fun.name() == "cume_dist";
        if counts_positions || (counts_rows && !ranks) {
            window.params.order_by.extend(ties.iter().cloned());
        }
        window.params.partition_by.splice(..0, groups.iter().cloned());
        Ok(Transformed::yes(Expr::from(window)))
    })?;
    Ok(rewritten.data)
}
