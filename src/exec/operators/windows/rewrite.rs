//! Finds the windows of a plan, and puts their results in their place.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{ExprSchemable, LogicalPlan, Window, WindowFrameUnits};
use datafusion::prelude::{DataFrame, Expr, ident};
use futures::FutureExt;
use futures::future::BoxFuture;

use super::narrow::{NarrowWindow, has_settled_types};
use crate::error::Result;
use crate::exec::Session;
use crate::exec::materialize::make_repeatable;
use crate::exec::operators::row_numbers::number_rows;
use crate::exec::plan::most_rows;
use crate::types::names::working;

/// So few rows are not worth reading twice.
const FEW_ROWS: usize = 8192;

/// The names of the columns that are read further up, if they are known.
type WantedNames = Option<HashSet<String>>;

/// Computes the frame's windows now. Those in subqueries, on a cluster, or over few rows are left to DataFusion.
pub(crate) async fn compute_windows(session: &Session, frame: DataFrame) -> Result<DataFrame> {
    if session.remote().is_some() || has_few_rows(&frame) {
        return Ok(frame);
    }
    let (state, plan) = frame.into_parts();
    Ok(DataFrame::new(state, rewrite(session, plan, None).await?))
}

fn has_few_rows(frame: &DataFrame) -> bool {
    most_rows(frame).is_some_and(|rows| rows <= FEW_ROWS)
}

fn rewrite(session: &Session, plan: LogicalPlan, wanted: WantedNames) -> BoxFuture<'_, Result<LogicalPlan>> {
    async move {
        let runs_apart = matches!(
            plan,
            LogicalPlan::Explain(_)
                | LogicalPlan::Analyze(_)
                | LogicalPlan::RecursiveQuery(_)
                | LogicalPlan::Subquery(_)
        );
        if runs_apart || !plan.exists(|node| Ok(matches!(node, LogicalPlan::Window(_))))? {
            return Ok(plan);
        }
        let wanted = wanted_of_input(&plan, wanted)?;
        let mut inputs = Vec::new();
        for input in plan.inputs() {
            inputs.push(rewrite(session, input.clone(), wanted.clone()).await?);
        }
        let mut inputs = inputs.into_iter();
        let plan = plan.map_children(|old| Ok(Transformed::yes(inputs.next().unwrap_or(old))))?;
        let plan = plan.data.recompute_schema()?;
        match &plan {
            LogicalPlan::Window(window) if !has_subquery(&plan)? && has_settled_types(session, &plan)? => {
                Ok(replace(session, window, wanted).await?.unwrap_or(plan))
            }
            _ => Ok(plan),
        }
    }
    .boxed()
}

fn has_subquery(plan: &LogicalPlan) -> Result<bool> {
    Ok(plan.apply_subqueries(|_| Ok(TreeNodeRecursion::Stop))? == TreeNodeRecursion::Stop)
}

fn wanted_of_input(plan: &LogicalPlan, wanted: WantedNames) -> Result<WantedNames> {
    let passed_on = match plan {
        _ if has_subquery(plan)? => None,
        LogicalPlan::Projection(_) => Some(HashSet::new()),
        LogicalPlan::Filter(_) | LogicalPlan::Sort(_) | LogicalPlan::Window(_) => wanted,
        _ => None,
    };
    Ok(passed_on.map(|mut names| {
        for expression in plan.expressions() {
            names.extend(expression.column_refs().into_iter().map(|column| column.name.clone()));
        }
        names
    }))
}

/// The calls of a window node, unless DataFusion does better with them.
fn calls_of(window: &Window) -> Option<Vec<WindowFunction>> {
    let call = |expression: &Expr| match expression.clone().unalias_nested().data {
        Expr::WindowFunction(call) => Some(*call),
        _ => None,
    };
    let calls: Vec<WindowFunction> = window.window_expr.iter().map(call).collect::<Option<_>>()?;
    let is_interval = |key: &Expr| matches!(key.get_type(window.input.schema()), Ok(DataType::Interval(_)));
    let sorts_intervals = |call: &WindowFunction| call.params.order_by.iter().any(|key| is_interval(&key.expr));
    let streams = |call: &WindowFunction| {
        let params = &call.params;
        let frame = &params.window_frame;
        let is_bounded = frame.units == WindowFrameUnits::Rows && !frame.end_bound.is_unbounded();
        params.partition_by.is_empty() && params.order_by.is_empty() && (is_bounded || call.fun.name() == "row_number")
    };
    (!calls.iter().any(sorts_intervals) && !calls.iter().all(streams)).then_some(calls)
}

/// Operators find columns by name alone, so each column of a window node goes by its position.
fn plain_name(position: usize) -> String {
    working(format_args!("window_column_{position}"))
}

fn with_plain_names(call: WindowFunction, schema: &DFSchema) -> Result<Expr> {
    let renamed = Expr::from(call).transform_up(|part| match part {
        Expr::Column(column) => Ok(Transformed::yes(ident(plain_name(schema.index_of_column(&column)?)))),
        other => Ok(Transformed::no(other)),
    })?;
    Ok(renamed.data)
}

async fn replace(session: &Session, window: &Window, wanted: WantedNames) -> Result<Option<LogicalPlan>> {
    let Some(calls) = calls_of(window) else {
        return Ok(None);
    };
    let columns: Vec<Column> = window.schema.columns();
    let first_result = window.input.schema().fields().len();
    let is_wanted = |position: &usize| {
        wanted
            .as_ref()
            .is_none_or(|names| names.contains(&columns[*position].name))
    };
    let kept: Vec<usize> = (0..first_result).filter(is_wanted).collect();
    let rename = |position: &usize| Expr::Column(columns[*position].clone()).alias(plain_name(*position));
    let restore = |position: usize| {
        let Column { relation, name, .. } = columns[position].clone();
        ident(plain_name(position)).alias_qualified(relation, name)
    };
    let input = session.frame(window.input.as_ref().clone());
    let input = make_repeatable(session, input.select(kept.iter().map(rename).collect::<Vec<_>>())?).await?;
    let mut restored: Vec<Expr> = kept.into_iter().map(restore).collect();
    let left_to_datafusion = {
        let input = input.clone().select(restored.clone())?.into_unoptimized_plan();
        LogicalPlan::Window(Window::try_new(window.window_expr.clone(), Arc::new(input))?)
    };
    if has_few_rows(&input) {
        return Ok(Some(left_to_datafusion));
    }

    let mut named = Vec::new();
    for (position, call) in (first_result..).zip(calls) {
        if let Expr::WindowFunction(call) = with_plain_names(call, window.input.schema())? {
            named.push((plain_name(position), *call));
        }
    }
    let numbered = number_rows(session, input).await?;
    let mut frame = numbered.clone();
    while let Some((_, first)) = named.first() {
        // The calls of one node sort alike, but may differ in which of those keys make a group.
        let keys = first.params.clone();
        let has_keys = |(_, call): &mut (String, WindowFunction)| {
            call.params.partition_by == keys.partition_by && call.params.order_by == keys.order_by
        };
        let Some(narrow) = NarrowWindow::new(session, &numbered, named.extract_if(.., has_keys).collect())? else {
            return Ok(Some(left_to_datafusion));
        };
        frame = narrow.attach_to(session, frame).await?;
    }
    restored.extend((first_result..columns.len()).map(restore));
    Ok(Some(frame.select(restored)?.into_unoptimized_plan()))
}
