//! Expressions that look beyond their own row: limited to a group, and with every tie broken.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::expr::{AggregateFunction, AggregateFunctionParams, WindowFunction};
use datafusion::logical_expr::{WindowFrame, WindowFrameUnits, WindowFunctionDefinition};
use datafusion::prelude::{DataFrame, Expr};

use crate::error::{Error, Result};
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
            Expr::AggregateFunction(call) => over_whole_group(call)?,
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

/// The aggregate as a window of all the group's rows, which come in the aggregate's own order if it has one.
fn over_whole_group(call: AggregateFunction) -> Result<WindowFunction> {
    let AggregateFunctionParams {
        args,
        distinct,
        filter,
        mut order_by,
        null_treatment,
    } = call.params;
    let name = call.func.name();
    // A percentile has its order among its arguments, and as a window it only counts upwards.
    if call.func.supports_within_group_clause() {
        if order_by.iter().any(|key| !key.asc) {
            let message = format!("`{name}` cannot have a descending order here");
            return Err(Error::usage(message).with_hint("sort ascending, and take the share from 1"));
        }
        order_by.clear();
    }
    if distinct && !order_by.is_empty() {
        let message = format!("`{name}` cannot have both DISTINCT and ORDER BY here");
        return Err(Error::usage(message).with_hint("compute it with `aggregate`, and `join` the result"));
    }
    let mut window = WindowFunction::new(WindowFunctionDefinition::AggregateUDF(call.func), args);
    window.params.window_frame = WindowFrame::new(None);
    window.params.order_by = order_by;
    window.params.filter = filter;
    window.params.distinct = distinct;
    window.params.null_treatment = null_treatment;
    Ok(window)
}
