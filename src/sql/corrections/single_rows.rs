//! A subquery that reads columns of the outer query and stands for one value. DataFusion plans it only if it is an
//! aggregate, so it is made one.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions_aggregate::expr_fn::{array_agg, first_value};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, FetchType, LogicalPlan, LogicalPlanBuilder, SkipType, scalar_subquery};
use datafusion::prelude::ident;

use crate::exec::functions::InternalFunction;
use crate::types::names::working;

pub(crate) fn aggregate_single_rows(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let names = NamePreserver::new(&plan);
    plan.map_expressions(|value| {
        let name = names.save(&value);
        Ok(value
            .transform_up(as_aggregate)?
            .update_data(|value| name.restore(value)))
    })
}

fn as_aggregate(part: Expr) -> Result<Transformed<Expr>> {
    let rows = match &part {
        Expr::ScalarSubquery(query) if !query.outer_ref_columns.is_empty() => query.subquery.as_ref(),
        _ => return Ok(Transformed::no(part)),
    };
    if is_aggregate(rows) || rows.schema().fields().len() != 1 {
        return Ok(Transformed::no(part));
    }
    let (value, beneath) = projected(rows);
    let LogicalPlan::Limit(limit) = beneath else {
        let all = aggregated(rows, array_agg(first_column(rows)))?;
        return Ok(Transformed::yes(InternalFunction::OnlyElement.call(vec![all])));
    };
    let (skip, fetch) = (limit.get_skip_type()?, limit.get_fetch_type()?);
    if !matches!((skip, fetch), (SkipType::Literal(0), FetchType::Literal(Some(1)))) {
        return Ok(Transformed::no(part));
    }
    let (value, beneath) = if value == first_column(&limit.input) && limit.input.schema().fields().len() == 1 {
        projected(&limit.input)
    } else {
        (value, limit.input.as_ref())
    };
    Ok(Transformed::yes(match beneath {
        LogicalPlan::Sort(sort) => aggregated(&sort.input, first_value(value, sort.expr.clone()))?,
        unsorted if !has_sort(unsorted)? => aggregated(unsorted, first_value(value, Vec::new()))?,
        _ => return Ok(Transformed::no(part)),
    }))
}

fn has_sort(rows: &LogicalPlan) -> Result<bool> {
    rows.exists(|node| Ok(matches!(node, LogicalPlan::Sort(_))))
}

fn is_aggregate(rows: &LogicalPlan) -> bool {
    match rows {
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_) => {
            rows.inputs().into_iter().all(is_aggregate)
        }
        other => matches!(other, LogicalPlan::Aggregate(_)),
    }
}

fn first_column(rows: &LogicalPlan) -> Expr {
    Expr::Column(rows.schema().qualified_field(0).into())
}

/// The first column, as an expression over the plan beneath the projection, if there is one.
fn projected(rows: &LogicalPlan) -> (Expr, &LogicalPlan) {
    match rows {
        LogicalPlan::Projection(projection) => (projection.expr[0].clone().unalias(), &projection.input),
        _ => (first_column(rows), rows),
    }
}

/// The value of one aggregate over all the rows.
pub(super) fn aggregated(rows: &LogicalPlan, aggregate: Expr) -> Result<Expr> {
    let name = working("aggregate");
    let one_row = LogicalPlanBuilder::from(rows.clone())
        .aggregate(Vec::<Expr>::new(), [aggregate.alias(&name)])?
        .project([ident(name)])?;
    Ok(scalar_subquery(Arc::new(one_row.build()?)))
}
