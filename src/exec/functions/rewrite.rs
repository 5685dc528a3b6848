//! Rewrites the expressions of a plan, and keeps the names of its columns.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan};

/// Where an expression stands.
pub(in crate::exec) struct ExprPlace {
    /// The columns that it can read.
    pub schema: DFSchema,
    pub is_sort_key: bool,
}

pub(in crate::exec) fn rewrite_expressions(
    plan: LogicalPlan,
    rewrite: impl Fn(Expr, &ExprPlace) -> Result<Transformed<Expr>>,
) -> Result<LogicalPlan> {
    let mut changed = false;
    let rewrite_node = |plan: LogicalPlan| {
        let place = ExprPlace {
            schema: merge_schema(&plan.inputs()),
            is_sort_key: matches!(plan, LogicalPlan::Sort(_)),
        };
        let names = NamePreserver::new(&plan);
        let mut plan = plan.map_expressions(|expression| {
            let name = names.save(&expression);
            Ok(rewrite(expression, &place)?.update_data(|expression| name.restore(expression)))
        })?;
        if plan.transformed && matches!(plan.data, LogicalPlan::Window(_)) {
            plan = plan.transform_data(|window| window.map_expressions(with_alias))?;
        }
        // The two forms may differ in whether they can be null, here and in every node above.
        changed |= plan.transformed;
        if changed {
            plan.map_data(LogicalPlan::recompute_schema)
        } else {
            Ok(plan)
        }
    };
    Ok(plan.transform_up_with_subqueries(rewrite_node)?.data)
}

/// The calls of one window node must have equal keys. DataFusion spells a shared key in two ways if only some of the
/// calls have an alias.
fn with_alias(call: Expr) -> Result<Transformed<Expr>> {
    if matches!(call, Expr::Alias(_)) {
        return Ok(Transformed::no(call));
    }
    let name = call.schema_name().to_string();
    Ok(Transformed::yes(call.alias(name)))
}
