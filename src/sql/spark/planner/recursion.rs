//! `WITH RECURSIVE`. Each row carries its level, so that a query that never ends fails, as it does in Spark.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::prelude::ident;

use super::from::apply_alias;
use super::planning::{SparkPlanner, extend, filtered};
use super::scope::{NameScope, SparkRelation};
use super::typed::{TypedExpr, library};
use crate::error::{Error, Result};
use crate::sql::spark::library::coercion::common_type;
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::syntax::tree::{QueryBody, QueryDefinition, SetOperatorKind};
use crate::sql::spark::values::text::type_name;
use crate::types;

impl SparkPlanner<'_> {
    pub(super) fn recursive(
        &mut self,
        definition: &QueryDefinition,
        most_levels: i32,
        outer: &NameScope,
    ) -> Result<SparkRelation> {
        let query = &definition.query;
        let is_bare =
            query.with.is_empty() && query.order_by.is_empty() && query.limit.is_none() && query.offset.is_none();
        let (
            QueryBody::SetOperation {
                operator: SetOperatorKind::Union,
                all: true,
                sides,
            },
            true,
        ) = (&query.body, is_bare)
        else {
            return Err(unsupported("a recursive query that is not just a UNION ALL"));
        };
        let mut first = self.body(&sides[0], &[], outer)?;
        apply_alias(&mut first.columns, &definition.alias)?;
        let mut relation = self.project(first.plan, first.columns, Vec::new())?;
        let (table, level) = (self.fresh_name("recursion"), self.fresh_name("level"));
        let start = extend(relation.plan, vec![lit(1_i32).alias(&level)])?;
        let fields = start.schema().fields().iter();
        let schema = types::schema(fields.map(|field| (field.name().clone(), field.data_type().clone())));
        let source = provider_as_source(Arc::new(CteWorkTable::new(&table, schema)));
        let scan = LogicalPlanBuilder::scan(table.as_str(), source, None)?.build()?;
        relation.plan = scan.clone();

        self.defined
            .push((definition.alias.name.clone().unwrap_or_default(), relation.clone()));
        let step = self.body(&sides[1], &[], outer)?;
        self.defined.pop();
        let mut selected = in_types_of(&relation, &step)?;
        selected.push((ident(&level) + lit(1_i32)).alias(&level));
        let levels = vec![
            TypedExpr::new(ident(&level), DataType::Int32),
            TypedExpr::literal(most_levels),
        ];
        let within_levels = library("#within_levels", levels)?.expr;
        // The check is inside as well, since a filter outside may drop the rows before they reach the one there.
        let next = filtered(carrying(step.plan, &scan, &level)?, Some(within_levels.clone()))?;
        let next = LogicalPlanBuilder::from(next).project(selected)?.build()?;
        let plan = LogicalPlanBuilder::from(start)
            .to_recursive_query(table, next, false)?
            .build()?;
        relation.plan = filtered(plan, Some(within_levels))?;
        Ok(relation)
    }
}

/// The columns of the recursive part, with the names and types of those of the first part.
fn in_types_of(first: &SparkRelation, step: &SparkRelation) -> Result<Vec<Expr>> {
    if first.columns.len() != step.columns.len() {
        return Err(Error::usage(
            "the two parts of a recursive query must have as many columns",
        ));
    }
    let mut selected = Vec::new();
    for (ours, theirs) in first.columns.iter().zip(&step.columns) {
        let (wanted, given) = (&ours.value.data_type, &theirs.value.data_type);
        if common_type(wanted, given).as_ref() != Some(wanted) {
            let message = format!(
                "`{}` starts as {} and goes on as {}",
                ours.name,
                type_name(wanted),
                type_name(given)
            );
            return Err(Error::usage(message).with_hint("cast it to one type in both parts of the recursive query"));
        }
        selected.push(
            theirs
                .value
                .clone()
                .to(wanted)?
                .expr
                .alias(ours.value.expr.schema_name().to_string()),
        );
    }
    Ok(selected)
}

/// The plan, with the level that it reads from the scan among its columns.
fn carrying(plan: LogicalPlan, scan: &LogicalPlan, level: &str) -> Result<LogicalPlan> {
    let mut scans = 0;
    plan.apply_with_subqueries(|node| {
        scans += usize::from(node == scan);
        Ok(TreeNodeRecursion::Continue)
    })?;
    if scans != 1 {
        return Err(unsupported("a recursive query that reads itself more than once"));
    }
    let has_level = |plan: &LogicalPlan| plan.schema().has_column_with_unqualified_name(level);
    let carried = plan.transform_up(|node| match node {
        _ if !node.inputs().into_iter().any(has_level) => Ok(Transformed::no(node)),
        LogicalPlan::Projection(node) => {
            let selected = node.expr.into_iter().chain([ident(level)]);
            LogicalPlanBuilder::from(node.input)
                .project(selected)?
                .build()
                .map(Transformed::yes)
        }
        other => other.recompute_schema().map(Transformed::yes),
    })?;
    Some(carried.data)
        .filter(has_level)
        .ok_or_else(|| unsupported("a recursive query that reads itself in an aggregate or a subquery"))
}
