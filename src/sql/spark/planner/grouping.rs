//! Computes the aggregates and window functions in some expressions, and leaves the expressions to read the results.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::utils::{find_aggregate_exprs, find_window_exprs};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::prelude::ident;

use super::generators::RowGenerator;
use super::planning::{SparkPlanner, extend};
use super::scope::{GroupKeys, NameScope};
use super::typed::{TypedExpr, library};
use crate::error::{Error, Result};
use crate::exec::expr::only_if;

/// Expressions, each with the column that has its value.
type Computed = Vec<(Expr, Expr)>;

impl SparkPlanner<'_> {
    pub(super) fn group_keys(&mut self, sets: Vec<Vec<TypedExpr>>) -> GroupKeys {
        let mut keys: Vec<TypedExpr> = Vec::new();
        for key in sets.iter().flatten() {
            if !keys.contains(key) {
                keys.push(key.clone());
            }
        }
        let sets = sets
            .iter()
            .map(|set| keys.iter().map(|key| set.contains(key)).collect())
            .collect();
        GroupKeys {
            keys,
            sets,
            set_column: self.fresh_name("grouping_set"),
        }
    }

    /// `grouping` or `grouping_id`: a bit for each key, which is set where the grouping set lacks the key.
    pub(super) fn grouping_bits(&self, name: &str, arguments: Vec<TypedExpr>, scope: &NameScope) -> Result<TypedExpr> {
        let wrong = || Error::usage(format!("{name}() takes keys of ROLLUP, CUBE or GROUPING SETS"));
        let groups = scope
            .group_keys
            .as_ref()
            .filter(|groups| groups.sets.len() > 1)
            .ok_or_else(wrong)?;
        let asked = if arguments.is_empty() {
            groups.keys.clone()
        } else {
            arguments
        };
        let places = asked
            .iter()
            .map(|key| groups.keys.iter().position(|known| known == key).ok_or_else(wrong));
        let places = places.collect::<Result<Vec<_>>>()?;
        let bits = |set: &Vec<bool>| {
            TypedExpr::literal(
                places
                    .iter()
                    .fold(0_i64, |bits, place| bits << 1 | i64::from(!set[*place])),
            )
        };
        let by_set = library("array", groups.sets.iter().map(bits).collect())?;
        let bits = library(
            "[]",
            vec![by_set, TypedExpr::new(ident(&groups.set_column), DataType::Int32)],
        )?;
        bits.to(if name == "grouping" {
            &DataType::Int8
        } else {
            &DataType::Int64
        })
    }

    /// `generated` are columns that the expressions may read although they come later.
    pub(super) fn aggregate(
        &mut self,
        mut plan: LogicalPlan,
        groups: &GroupKeys,
        mut results: Vec<&mut Expr>,
        generated: &[String],
    ) -> Result<LogicalPlan> {
        let mut computed = Computed::new();
        let mut keys = Vec::new();
        let set_number = ident(&groups.set_column);
        if groups.sets.len() > 1 {
            // Each row goes to every set, with nulls for the keys that the set lacks.
            let array = library("array", (0..groups.sets.len() as i32).map(TypedExpr::literal).collect())?.expr;
            plan = RowGenerator {
                array,
                element: groups.set_column.clone(),
                outer: false,
                columns: Vec::new(),
            }
            .apply(plan)?;
            keys.push(set_number.clone());
        }
        for (place, key) in groups.keys.iter().enumerate() {
            let sets = (0_i32..).zip(&groups.sets).filter(|(_, set)| set[place]);
            let sets: Vec<Expr> = sets.map(|(number, _)| lit(number)).collect();
            let is_in_all = sets.len() == groups.sets.len();
            if is_in_all && key.expr.try_as_col().is_some() {
                keys.push(key.expr.clone());
                continue;
            }
            let name = self.fresh_name("key");
            let value = if is_in_all {
                key.expr.clone()
            } else {
                only_if(set_number.clone().in_list(sets, false), key.expr.clone())
            };
            keys.push(value.alias(&name));
            if key.expr.as_literal().is_none() || !is_in_all {
                computed.push((key.expr.clone(), ident(name)));
            }
        }
        let mut aggregates = self.name_each(
            find_aggregate_exprs(results.iter().map(|result| &**result)),
            &mut computed,
        );
        plan = self.compute_subqueries(plan, keys.iter_mut().chain(&mut aggregates).collect())?;
        let plan = LogicalPlanBuilder::from(plan).aggregate(keys, aggregates)?.build()?;
        for result in &mut results {
            read_computed(result, &computed)?;
            let mut read = result.column_refs().into_iter();
            if let Some(column) =
                read.find(|column| !plan.schema().has_column(column) && !generated.contains(&column.name))
            {
                let name = column
                    .name
                    .rsplit_once('#')
                    .map_or(column.name.as_str(), |(name, _)| name);
                return Err(
                    Error::usage(format!("the column `{name}` is used outside an aggregate"))
                        .with_hint("wrap it, as in sum(x) or max(x), or group by it"),
                );
            }
        }
        Ok(plan)
    }

    pub(super) fn compute_windows(
        &mut self,
        mut plan: LogicalPlan,
        mut results: Vec<&mut Expr>,
    ) -> Result<LogicalPlan> {
        let mut computed = Computed::new();
        loop {
            // A lateral alias can put one window function inside another.
            let mut innermost = Vec::new();
            for result in &results {
                innermost_windows(result, &mut innermost)?;
            }
            if innermost.is_empty() {
                return Ok(plan);
            }
            while let Some(first) = innermost.first().cloned() {
                let alike = innermost
                    .extract_if(.., |other| has_same_order(&first, other))
                    .collect();
                plan = LogicalPlanBuilder::from(plan)
                    .window(self.name_each(alike, &mut computed))?
                    .build()?;
            }
            for result in &mut results {
                read_computed(result, &computed)?;
            }
        }
    }

    /// Makes a column of each subquery, since DataFusion plans none inside an aggregate.
    fn compute_subqueries(&mut self, plan: LogicalPlan, mut results: Vec<&mut Expr>) -> Result<LogicalPlan> {
        let mut subqueries = Vec::new();
        for result in &results {
            result.apply(|part| {
                if !matches!(part, Expr::ScalarSubquery(_) | Expr::InSubquery(_) | Expr::Exists(_)) {
                    return Ok(TreeNodeRecursion::Continue);
                }
                subqueries.push(part.clone());
                Ok(TreeNodeRecursion::Jump)
            })?;
        }
        if subqueries.is_empty() {
            return Ok(plan);
        }
        let mut computed = Computed::new();
        let mut columns = self.name_each(subqueries, &mut computed);
        for result in &mut results {
            read_computed(result, &computed)?;
        }
        let plan = self.join_subqueries(plan, columns.iter_mut().collect())?;
        extend(plan, columns)
    }

    fn name_each(&mut self, calls: Vec<Expr>, computed: &mut Computed) -> Vec<Expr> {
        let mut named = Vec::new();
        for call in calls {
            let name = self.fresh_name("result");
            computed.push((call.clone(), ident(&name)));
            named.push(call.alias(name));
        }
        named
    }
}

fn read_computed(result: &mut Expr, computed: &Computed) -> Result<()> {
    let replaced = std::mem::take(result).transform_down(|part| {
        Ok(match computed.iter().find(|(known, _)| *known == part) {
            Some((_, column)) => Transformed::new(column.clone(), true, TreeNodeRecursion::Jump),
            None => Transformed::no(part),
        })
    })?;
    *result = replaced.data;
    Ok(())
}

fn innermost_windows(result: &Expr, found: &mut Vec<Expr>) -> Result<()> {
    result.apply(|part| {
        let mut holds_another = false;
        if matches!(part, Expr::WindowFunction(_)) && !found.contains(part) {
            part.apply_children(|child| {
                holds_another |= !find_window_exprs([child]).is_empty();
                Ok(TreeNodeRecursion::Continue)
            })?;
            if !holds_another {
                found.push(part.clone());
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(())
}

fn has_same_order(a: &Expr, b: &Expr) -> bool {
    matches!((a, b), (Expr::WindowFunction(a), Expr::WindowFunction(b))
        if a.params.partition_by == b.params.partition_by && a.params.order_by == b.params.order_by)
}
