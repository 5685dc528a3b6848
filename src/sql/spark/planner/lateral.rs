//! Subqueries that read the row beside them: `LATERAL`, and the others that DataFusion cannot plan.
//!
//! The subquery is run once, for all the distinct values that it reads from outside. Those go through its plan as
//! further columns, by which it is grouped and limited, and on which its rows are then joined.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinType};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::utils::{find_out_reference_exprs, split_conjunction};
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, ExprSchemable, FetchType, Limit, LogicalPlan, LogicalPlanBuilder, Operator, SkipType,
    lit,
};
use datafusion::prelude::ident;

use super::aggregates::{AggregateClauses, call_aggregate};
use super::planning::{SparkPlanner, extend, filtered};
use super::typed::TypedExpr;
use crate::error::{Error, Result};
use crate::exec::expr::{all, choose, idents, same};
use crate::sql::spark::refusal::unsupported;

/// The distinct values that a subquery reads from outside.
struct OuterValues {
    plan: LogicalPlan,
    /// The columns outside.
    read: Vec<Column>,
    /// Their names in `plan`.
    names: Vec<String>,
}

impl OuterValues {
    /// The node, with these columns in place of those outside.
    fn substitute(&self, node: LogicalPlan) -> Result<LogicalPlan> {
        let replace = |part: Expr| {
            let place = self
                .read
                .iter()
                .position(|read| matches!(&part, Expr::OuterReferenceColumn(_, column) if column == read));
            Ok(place.map_or(Transformed::no(part), |place| {
                Transformed::yes(ident(&self.names[place]))
            }))
        };
        Ok(node.map_expressions(|value| value.transform_up(replace))?.data)
    }

    fn partition(&self, call: Expr) -> Result<Expr> {
        let divide = |mut part: Expr| {
            if let Expr::WindowFunction(window) = &mut part {
                window.params.partition_by.extend(idents(&self.names));
            }
            Ok(Transformed::yes(part))
        };
        Ok(call.transform_up(divide)?.data)
    }
}

fn is_correlated(plan: &LogicalPlan) -> bool {
    !plan.all_out_ref_exprs().is_empty()
}

/// Whether DataFusion can plan it as a scalar subquery: it reads from outside only in equalities of a filter.
fn is_plainly_correlated(plan: &LogicalPlan) -> bool {
    let reads_outside = |value: &Expr| !find_out_reference_exprs(value).is_empty();
    let is_equality = |condition: &Expr| match condition {
        Expr::BinaryExpr(test) if test.op == Operator::Eq => [&test.left, &test.right]
            .into_iter()
            .all(|side| !reads_outside(side) || !side.any_column_refs()),
        other => !reads_outside(other),
    };
    let is_plain = match plan {
        _ if !is_correlated(plan) => return true,
        LogicalPlan::Filter(filter) => split_conjunction(&filter.predicate).into_iter().all(is_equality),
        LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) | LogicalPlan::Join(_) => {
            !plan.expressions().iter().any(reads_outside)
        }
        _ => false,
    };
    is_plain && plan.inputs().into_iter().all(is_plainly_correlated)
}

fn has_one_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(projection) => has_one_row(&projection.input),
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        _ => false,
    }
}

fn needs_join(scalar: &LogicalPlan) -> bool {
    is_correlated(scalar) && !(has_one_row(scalar) && is_plainly_correlated(scalar))
}

impl SparkPlanner<'_> {
    /// The right side of a join with `left`, and the condition under which its rows belong to a row of `left`.
    pub(super) fn decorrelate(&mut self, left: &LogicalPlan, subquery: LogicalPlan) -> Result<(LogicalPlan, Expr)> {
        let mut read = Vec::new();
        for reference in subquery.all_out_ref_exprs() {
            if let Expr::OuterReferenceColumn(_, column) = reference {
                read.push(column);
            }
        }
        if read.is_empty() {
            return Ok((subquery, lit(true)));
        }
        let names: Vec<String> = read.iter().map(|_| self.fresh_name("outer")).collect();
        let pairs = || read.iter().cloned().map(Expr::Column).zip(&names);
        let plan = LogicalPlanBuilder::from(left.clone()).project(pairs().map(|(column, name)| column.alias(name)))?;
        let condition = all(pairs().map(|(column, name)| same(column, ident(name))));
        let values = OuterValues {
            plan: plan.distinct()?.build()?,
            read,
            names,
        };
        Ok((self.for_each_value(subquery, &values)?, condition))
    }

    /// Joins the plan with each subquery that DataFusion cannot plan, and has the expressions read the result.
    pub(super) fn join_subqueries(&mut self, mut plan: LogicalPlan, results: Vec<&mut Expr>) -> Result<LogicalPlan> {
        for result in results {
            let replaced = std::mem::take(result).transform_up(|part| {
                let name;
                let one_row = match &part {
                    Expr::ScalarSubquery(scalar) if needs_join(&scalar.subquery) => {
                        name = self.fresh_name("subquery");
                        only_value(&scalar.subquery, &name)?
                    }
                    Expr::Exists(test) if !is_plainly_correlated(&test.subquery.subquery) && !is_correlated(&plan) => {
                        name = self.fresh_name("exists");
                        has_rows(&test.subquery.subquery, test.negated, &name)?
                    }
                    _ => return Ok(Transformed::no(part)),
                };
                let (right, condition) = self.decorrelate(&plan, one_row)?;
                plan = LogicalPlanBuilder::from(plan.clone())
                    .join_on(right, JoinType::Left, [condition])?
                    .build()?;
                Ok(Transformed::yes(ident(name)))
            })?;
            *result = replaced.data;
        }
        Ok(plan)
    }

    /// The plan's rows for each of the values, with those as further columns.
    fn for_each_value(&mut self, plan: LogicalPlan, values: &OuterValues) -> Result<LogicalPlan> {
        if !is_correlated(&plan) {
            return Ok(LogicalPlanBuilder::from(plan)
                .cross_join(values.plan.clone())?
                .build()?);
        }
        let correlated: Vec<bool> = plan.inputs().into_iter().map(is_correlated).collect();
        let mut input = |input: &Arc<LogicalPlan>| {
            self.for_each_value(input.as_ref().clone(), values)
                .map(LogicalPlanBuilder::from)
        };
        let builder = match values.substitute(plan)? {
            LogicalPlan::Projection(node) => {
                input(&node.input)?.project([node.expr, idents(&values.names)].concat())?
            }
            LogicalPlan::Filter(node) => input(&node.input)?.filter(node.predicate)?,
            LogicalPlan::Sort(node) => input(&node.input)?,
            LogicalPlan::Distinct(Distinct::All(node)) => input(&node)?.distinct()?,
            LogicalPlan::Unnest(node) => {
                input(&node.input)?.unnest_columns_with_options(node.exec_columns, node.options)?
            }
            LogicalPlan::Window(node) => {
                let calls = node.window_expr.into_iter().map(|call| values.partition(call));
                input(&node.input)?.window(calls.collect::<Result<Vec<_>>>()?)?
            }
            LogicalPlan::Union(node) if node.inputs.len() == 2 => {
                input(&node.inputs[0])?.union(input(&node.inputs[1])?.build()?)?
            }
            LogicalPlan::Join(node) if node.on.is_empty() => match (node.join_type, correlated[0], correlated[1]) {
                (JoinType::Inner | JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti, _, false) => {
                    input(&node.left)?.join_on(node.right.as_ref().clone(), node.join_type, [all(node.filter)])?
                }
                (JoinType::Inner, false, true) => {
                    input(&node.right)?.join_on(node.left.as_ref().clone(), node.join_type, [all(node.filter)])?
                }
                _ => return Err(unsupported("this join in a subquery that reads the outer query")),
            },
            LogicalPlan::Aggregate(node) => return self.aggregate_each(node, values),
            LogicalPlan::Limit(node) => return self.limit_each(&node, values),
            _ => return Err(unsupported("this subquery that reads the outer query")),
        };
        Ok(builder.build()?)
    }

    /// Without keys, an aggregate has a row even for values that no row matches.
    fn aggregate_each(&mut self, node: Aggregate, values: &OuterValues) -> Result<LogicalPlan> {
        let input = LogicalPlanBuilder::from(self.for_each_value(node.input.as_ref().clone(), values)?);
        if !node.group_expr.is_empty() {
            return Ok(input
                .aggregate([node.group_expr, idents(&values.names)].concat(), node.aggr_expr)?
                .build()?);
        }
        let keys: Vec<String> = values.names.iter().map(|_| self.fresh_name("key")).collect();
        let found = self.fresh_name("found");
        let renamed = values.names.iter().zip(&keys).map(|(name, key)| ident(name).alias(key));
        let groups = input.aggregate(renamed, node.aggr_expr.clone())?.build()?;
        let mut results = idents(&values.names);
        for (call, field) in node.aggr_expr.into_iter().zip(node.schema.fields()) {
            let Expr::AggregateFunction(call) = call.unalias() else {
                return Err(Error::internal("an aggregate is no call"));
            };
            let of_no_rows = lit(call.func.default_value(field.data_type())?);
            results.push(choose(ident(&found).is_null(), of_no_rows, ident(field.name())).alias(field.name()));
        }
        let matches = all(values
            .names
            .iter()
            .zip(&keys)
            .map(|(name, key)| same(ident(name), ident(key))));
        let groups = extend(groups, vec![lit(true).alias(found)])?;
        let joined = LogicalPlanBuilder::from(values.plan.clone()).join_on(groups, JoinType::Left, [matches])?;
        Ok(joined.project(results)?.build()?)
    }

    fn limit_each(&mut self, node: &Limit, values: &OuterValues) -> Result<LogicalPlan> {
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) = (node.get_skip_type()?, node.get_fetch_type()?)
        else {
            return Err(Error::internal("a limit is no constant"));
        };
        let mut number = values.partition(row_number())?;
        if let (Expr::WindowFunction(call), LogicalPlan::Sort(sort)) =
            (&mut number, values.substitute(node.input.as_ref().clone())?)
        {
            call.params.order_by = sort.expr;
        }
        let input = self.for_each_value(node.input.as_ref().clone(), values)?;
        let columns: Vec<Expr> = input.schema().columns().into_iter().map(Expr::Column).collect();
        let name = self.fresh_name("number");
        let numbered = LogicalPlanBuilder::from(input).window([number.alias(&name)])?.build()?;
        let last = fetch.map_or(u64::MAX, |fetch| (skip + fetch) as u64);
        let kept = filtered(numbered, Some(ident(name).between(lit(skip as u64 + 1), lit(last))))?;
        Ok(LogicalPlanBuilder::from(kept).project(columns)?.build()?)
    }
}

/// One row with the subquery's one value under this name. It fails if the subquery has several.
fn only_value(subquery: &LogicalPlan, name: &str) -> Result<LogicalPlan> {
    let column = Expr::Column(subquery.schema().columns().swap_remove(0));
    let value = TypedExpr::new(column.clone(), column.get_type(subquery.schema())?);
    let only = call_aggregate("#only", vec![value], &AggregateClauses::default())?.expr;
    Ok(LogicalPlanBuilder::from(subquery.clone())
        .aggregate(Vec::<Expr>::new(), [only.alias(name)])?
        .build()?)
}

/// One row that tells, under this name, whether the subquery has any, or with `negated` whether it has none.
fn has_rows(subquery: &LogicalPlan, negated: bool, name: &str) -> Result<LogicalPlan> {
    let count = call_aggregate("count", vec![TypedExpr::literal(1_i64)], &AggregateClauses::default())?.expr;
    let counted = format!("{name} count");
    let rows = LogicalPlanBuilder::from(subquery.clone()).aggregate(Vec::<Expr>::new(), [count.alias(&counted)])?;
    let found = ident(counted).gt(lit(0_i64));
    Ok(rows
        .project([if negated { !found } else { found }.alias(name)])?
        .build()?)
}
