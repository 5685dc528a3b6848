//! `IN` and `EXISTS` with a subquery, wherever they stand.
//!
//! DataFusion answers `x IN (...)` with true or false where it should be unknown, which shows under a `NOT`. And it
//! plans both only in a condition. So they are spelt out here, by `EXISTS` in a condition, and by counts elsewhere.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ExprSchema, Result, ScalarValue};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::InSubquery;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator, exists, lit, not_in_subquery, out_ref_col, when,
};
use datafusion::prelude::ident;

use super::single_rows::aggregated;
use crate::types::names::working;

pub(crate) fn spell_out_subqueries(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    match plan {
        LogicalPlan::Filter(_) => plan.map_expressions(|condition| in_condition(condition, Operator::And)),
        LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) => {
            let schema = merge_schema(&plan.inputs());
            let names = NamePreserver::new(&plan);
            plan.map_expressions(|value| {
                let name = names.save(&value);
                Ok(value
                    .transform_up(|part| by_counts(part, &schema))?
                    .update_data(|value| name.restore(value)))
            })
        }
        other => Ok(Transformed::no(other)),
    }
}

/// For a part of a condition in which unknown is as good as false. `under` is `AND` until an `OR` has been passed.
fn in_condition(condition: Expr, under: Operator) -> Result<Transformed<Expr>> {
    match &condition {
        Expr::BinaryExpr(BinaryExpr { op: Operator::And, .. }) => {
            condition.map_children(|side| in_condition(side, under))
        }
        Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) => {
            condition.map_children(|side| in_condition(side, Operator::Or))
        }
        Expr::InSubquery(test) if !test.negated => Ok(Transformed::no(condition)),
        // Alone, and without columns of the outer query, it becomes an anti join that knows about nulls. A constant
        // gives that join no key.
        Expr::InSubquery(test)
            if under == Operator::And && test.subquery.outer_ref_columns.is_empty() && test.expr.any_column_refs() =>
        {
            Ok(Transformed::no(condition))
        }
        Expr::Not(inner) => match inner.as_ref() {
            Expr::InSubquery(test) if !test.negated => {
                let negated = not_in_subquery((*test.expr).clone(), test.subquery.subquery.clone());
                Ok(Transformed::yes(in_condition(negated, under)?.data))
            }
            _ => condition.transform_up(by_exists),
        },
        _ => condition.transform_up(by_exists),
    }
}

fn by_exists(part: Expr) -> Result<Transformed<Expr>> {
    let Expr::InSubquery(test) = &part else {
        return Ok(Transformed::no(part));
    };
    let found = Expr::InSubquery(InSubquery {
        negated: false,
        ..test.clone()
    });
    three_valued(test, found, |rows| Ok(exists(Arc::new(rows.build()?))))
}

fn by_counts(part: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    match &part {
        Expr::Exists(test) => {
            let found = has_rows(test.subquery.subquery.clone().into())?;
            Ok(Transformed::yes(if test.negated { !found } else { found }))
        }
        Expr::InSubquery(test) => {
            let from_outside = (*test.expr).clone().transform_up(|inner| match inner {
                Expr::Column(column) => {
                    let data_type = schema.field_from_column(&column)?.data_type().clone();
                    Ok(Transformed::yes(out_ref_col(data_type, column)))
                }
                other => Ok(Transformed::no(other)),
            })?;
            let found = has_rows(members(test)?.filter(member().eq(from_outside.data))?)?;
            three_valued(test, found, has_rows)
        }
        _ => Ok(Transformed::no(part)),
    }
}

fn has_rows(rows: LogicalPlanBuilder) -> Result<Expr> {
    Ok(aggregated(rows.plan(), count_udaf().call(vec![lit(1_i64)]))?.gt(lit(0_i64)))
}

fn member() -> Expr {
    ident(working("member"))
}

/// The subquery, with its column named as [`member`] reads it.
fn members(test: &InSubquery) -> Result<LogicalPlanBuilder> {
    let plan = test.subquery.subquery.clone();
    let columns = plan
        .schema()
        .columns()
        .into_iter()
        .map(|column| Expr::Column(column).alias(working("member")));
    LogicalPlanBuilder::from(plan).project(columns)
}

/// A value that is not found may be behind a null. A null may be any member, if there is one.
fn three_valued(
    test: &InSubquery,
    found: Expr,
    has_rows: fn(LogicalPlanBuilder) -> Result<Expr>,
) -> Result<Transformed<Expr>> {
    let has_null = has_rows(members(test)?.filter(member().is_null())?)?;
    let is_unknown = has_null.or((*test.expr).clone().is_null().and(has_rows(members(test)?)?));
    let answer = when(found, lit(!test.negated))
        .when(is_unknown, lit(ScalarValue::Boolean(None)))
        .otherwise(lit(test.negated))?;
    Ok(Transformed::yes(answer))
}
