//! Groups a frame, and computes expressions over each group's aggregates.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::utils::find_aggregate_exprs;
use datafusion::prelude::{DataFrame, Expr, ident};

use crate::error::{Error, Result};
use crate::types::names::{refuse_repeats, working};

/// One row for each group, with named expressions over its aggregates, such as `max(x) - min(x)`.
pub(crate) fn summarise(
    frame: DataFrame,
    groups: Vec<(String, Expr)>,
    results: Vec<(String, Expr)>,
) -> Result<DataFrame> {
    refuse_repeats(groups.iter().chain(&results).map(|(name, _)| name.as_str()))?;
    let mut computed: Vec<Expr> = groups.iter().map(|(_, group)| group.clone()).collect();
    computed.extend(find_aggregate_exprs(results.iter().map(|(_, result)| result)));
    let mut qualified = Vec::new();
    for part in &computed {
        qualified.push(normalize_col(part.clone(), frame.logical_plan())?);
    }
    let position = |part: &Expr| {
        let among = |known: &[Expr]| known.iter().position(|known| known == part);
        among(&computed).or_else(|| among(&qualified))
    };

    let mut selected = Vec::new();
    for (index, (name, _)) in groups.iter().enumerate() {
        selected.push(ident(working(index)).alias(name));
    }
    for (name, result) in results {
        selected.push(over_computed(result, &name, position)?.alias(name));
    }
    if computed.is_empty() {
        let error = Error::usage("there is no aggregate to compute");
        return Err(error.with_hint("use one such as count(*), sum(x) or avg(x)"));
    }

    let named = computed.into_iter().enumerate();
    let mut keys: Vec<Expr> = named.map(|(index, part)| part.alias(working(index))).collect();
    let aggregates = keys.split_off(groups.len());
    let (state, plan) = frame.into_parts();
    let plan = LogicalPlanBuilder::from(plan)
        .aggregate(keys, aggregates)?
        .project(selected)?;
    Ok(DataFrame::new(state, plan.build()?))
}

/// `result` with each group key and aggregate replaced by the working column at its `position`.
fn over_computed(result: Expr, name: &str, position: impl Fn(&Expr) -> Option<usize>) -> Result<Expr> {
    let replaced = result.transform_down(|part| match (position(&part), &part) {
        (Some(index), _) => Ok(Transformed::new(ident(working(index)), true, TreeNodeRecursion::Jump)),
        (None, Expr::Column(column)) => {
            let message = format!("`{name}` uses the column `{}` outside an aggregate", column.name);
            let hint = "wrap it, as in sum(x) or max(x), or group by it";
            Err(Error::usage(message).with_hint(hint).into())
        }
        (None, _) => Ok(Transformed::no(part)),
    })?;
    Ok(replaced.data)
}
