//! Keeps a test of a null against two lists unknown. DataFusion merges `x NOT IN (1, 2) OR x NOT IN (3, 4)` into
//! `TRUE`, and `x IN (1, 2) AND x IN (3, 4)` into `FALSE`, although both are null for a null.

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator};
use datafusion::optimizer::AnalyzerRule;

use super::internal::InternalFunction;
use super::rewrite::rewrite_expressions;

#[derive(Debug)]
pub(super) struct SeparateLists;

impl AnalyzerRule for SeparateLists {
    fn name(&self) -> &str {
        "separate_lists"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        rewrite_expressions(plan, |expression, _| separate_lists(expression))
    }
}

pub(super) fn separate_lists(expression: Expr) -> Result<Transformed<Expr>> {
    expression.transform_up(|mut part| {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = &mut part else {
            return Ok(Transformed::no(part));
        };
        let would_merge = match op {
            Operator::And => true,
            Operator::Or => !(is_alternatives(left) && is_alternatives(right)),
            _ => false,
        };
        if !would_merge || tested_value(left).is_none_or(|value| Some(value) != tested_value(right)) {
            return Ok(Transformed::no(part));
        }
        // The key of a boolean is the boolean, but the optimizer cannot see into it.
        **right = InternalFunction::Key.call(vec![std::mem::take(right.as_mut())]);
        Ok(Transformed::yes(part))
    })
}

/// Whether it says only that a value is one of several. To merge two of those with `OR` is right.
fn is_alternatives(test: &Expr) -> bool {
    match test {
        Expr::InList(test) => !test.negated,
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Or,
            right,
        }) => is_alternatives(left) && is_alternatives(right),
        Expr::BinaryExpr(binary) => binary.op == Operator::Eq,
        _ => false,
    }
}

/// The `x` of a test that the optimizer may read as `x IN (...)` or `x NOT IN (...)`.
fn tested_value(test: &Expr) -> Option<&Expr> {
    match test {
        Expr::InList(test) => Some(&test.expr),
        Expr::Not(inner) => tested_value(inner),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Eq if left.any_column_refs() => Some(left),
            Operator::Eq => Some(right),
            Operator::Or => tested_value(right).filter(|value| tested_value(left) == Some(*value)),
            _ => None,
        },
        _ => None,
    }
}
