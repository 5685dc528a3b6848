//! Keeps a branch of a `CASE` or an `if` from being computed in the rows that do not take it.
//!
//! DataFusion turns a `CASE` of booleans into `AND` and `OR`, which compute both sides in every row, so that
//! `CASE WHEN n <> 0 THEN 10 % n = 0 END` divides by zero. It leaves `CASE TRUE WHEN ...` alone.

use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, ExprSchemable, LogicalPlan, Operator, lit};
use datafusion::optimizer::AnalyzerRule;

use super::rewrite::rewrite_expressions;

#[derive(Debug)]
pub(super) struct LazyBranches;

impl AnalyzerRule for LazyBranches {
    fn name(&self) -> &str {
        "lazy_branches"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        rewrite_expressions(plan, |expression, place| lazy(expression, &place.schema))
    }
}

/// The types in `expression` must have been coerced.
pub(super) fn lazy(expression: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let is_boolean = |part: &Expr| part.get_type(schema).is_ok_and(|of| of == DataType::Boolean);
    expression.transform_up(|part| {
        let (branches, otherwise) = match &part {
            Expr::Case(Case {
                expr: None,
                when_then_expr,
                else_expr,
            }) if is_boolean(&part) => (when_then_expr.clone(), else_expr.clone()),
            Expr::ScalarFunction(call) if call.name() == "if" && call.args.len() == 3 && is_boolean(&part) => {
                let [condition, then, otherwise] = [0, 1, 2].map(|index| Box::new(call.args[index].clone()));
                (vec![(condition, then)], Some(otherwise))
            }
            _ => return Ok(Transformed::no(part)),
        };
        let parts = branches.iter().flat_map(|(when, then)| [when, then]);
        // The first condition is computed in every row anyway.
        let can_fail = parts
            .skip(1)
            .chain(&otherwise)
            .any(|guarded| !cannot_fail(guarded, schema));
        Ok(if can_fail {
            Transformed::yes(Expr::Case(Case::new(Some(lit(true).into()), branches, otherwise)))
        } else {
            Transformed::no(part)
        })
    })
}

/// Whether it may be computed in rows where it is not needed.
pub(super) fn cannot_fail(expression: &Expr, schema: &DFSchema) -> bool {
    let type_of = |part: &Expr| part.get_type(schema).unwrap_or(DataType::Null);
    let safe = |part: &Expr| match part {
        Expr::Column(_) | Expr::Literal(..) | Expr::InList(_) | Expr::Not(_) | Expr::IsNull(_) | Expr::IsNotNull(_) => {
            true
        }
        Expr::BinaryExpr(BinaryExpr { op, .. }) => match op {
            Operator::Eq | Operator::NotEq | Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq => true,
            Operator::And | Operator::Or => true,
            Operator::Plus | Operator::Minus | Operator::Multiply => type_of(part).is_floating(),
            _ => false,
        },
        Expr::Cast(cast) => type_of(&cast.expr).is_numeric() && type_of(part) == DataType::Float64,
        Expr::ScalarFunction(call) => call.name() == "isnan",
        _ => false,
    };
    expression.exists(|part| Ok(!safe(part))).is_ok_and(|risky| !risky)
}
