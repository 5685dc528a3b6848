//! Bounds how far DataFusion inlines a chain of projections.
//!
//! It moves a filter below a projection, and merges two projections, by putting each column's expression in the place
//! of its name. Along a chain such as `SELECT coalesce(x, y) AS x FROM (...)`, the result doubles with each link.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};
use datafusion::optimizer::AnalyzerRule;

use super::extension::operator_plan;
use super::functions::nesting::weighted_parts;
use super::operators::counter::RowCounter;

const MOST_COPIES: u64 = 256;

/// For each column's name, about how often its inlined expression would repeat one part. Once, if it is absent.
type CopyCounts = HashMap<String, u64>;

#[derive(Debug)]
pub(super) struct BoundedInlining;

impl AnalyzerRule for BoundedInlining {
    fn name(&self) -> &str {
        "bounded_inlining"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let mut copies = CopyCounts::new();
        let bounded = plan.transform_up_with_subqueries(|node| match node {
            LogicalPlan::Projection(projection) => bound(projection, &mut copies),
            LogicalPlan::TableScan(_) | LogicalPlan::Extension(_) => {
                forget(&node, &mut copies);
                Ok(Transformed::no(node))
            }
            other => Ok(Transformed::no(other)),
        })?;
        Ok(bounded.data)
    }
}

fn forget(plan: &LogicalPlan, copies: &mut CopyCounts) {
    for field in plan.schema().fields() {
        copies.remove(field.name());
    }
}

/// Puts an operator that nothing passes below a projection that would multiply many copies again.
fn bound(mut projection: Projection, copies: &mut CopyCounts) -> Result<Transformed<LogicalPlan>> {
    let uses: Vec<CopyCounts> = projection.expr.iter().map(column_uses).collect();
    let multiplies = |(name, times): (&String, &u64)| {
        let earlier = copies.get(name);
        *times > 1 && earlier.is_some_and(|earlier| earlier.saturating_mul(*times) > MOST_COPIES)
    };
    // A subquery that is tied to the outer query could no longer become a join.
    let is_cut = uses.iter().flatten().any(multiplies) && projection.input.all_out_ref_exprs().is_empty();
    if is_cut {
        forget(&projection.input, copies);
        let input = Arc::unwrap_or_clone(projection.input);
        projection.input = Arc::new(operator_plan(input, Arc::new(RowCounter::default()))?);
    }
    let inlined = |(name, times): (&String, &u64)| times.saturating_mul(copies.get(name).copied().unwrap_or(1));
    let counts: Vec<Option<u64>> = uses.iter().map(|uses| uses.iter().map(inlined).max()).collect();
    for (field, count) in projection.schema.fields().iter().zip(counts) {
        match count {
            Some(count) if count > 1 => copies.insert(field.name().clone(), count),
            _ => copies.remove(field.name()),
        };
    }
    Ok(Transformed::new_transformed(
        LogicalPlan::Projection(projection),
        is_cut,
    ))
}

/// About how many times DataFusion works on each column of an expression.
fn column_uses(expression: &Expr) -> CopyCounts {
    let mut uses = CopyCounts::new();
    let mut pending = vec![(1_u64, expression)];
    while let Some((times, part)) = pending.pop() {
        if let Expr::Column(column) = part {
            let total = uses.entry(column.name.clone()).or_default();
            *total = total.saturating_add(times);
        }
        let inner = weighted_parts(part).into_iter();
        pending.extend(inner.map(|(weight, inner)| (times.saturating_mul(weight), inner)));
    }
    uses
}
