//! Puts the rules of [`crate::exec::floats`] into a plan, wherever DataFusion would go by a float's bits. Sort keys that
//! are intervals, which it would compare part by part, become lengths of time.

use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, SortExpr};
use datafusion::optimizer::AnalyzerRule;

use super::internal::{InternalFunction, length_of};
use super::rewrite::rewrite_expressions;
use crate::exec::floats::has_floats;

#[derive(Debug)]
pub(super) struct FloatKeys;

impl AnalyzerRule for FloatKeys {
    fn name(&self) -> &str {
        "float_keys"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        rewrite_expressions(plan, |expression, place| {
            let mut rewritten = expression.transform_up(|part| Ok(rewrite_part(part, &place.schema)))?;
            if place.is_sort_key {
                rewritten.transformed |= make_sort_key(&mut rewritten.data, &place.schema);
            }
            Ok(rewritten)
        })
    }
}

fn rewrite_part(mut part: Expr, schema: &DFSchema) -> Transformed<Expr> {
    if can_make_nan(&part, schema) {
        // Only the end of a chain of arithmetic needs looking at.
        if let Expr::BinaryExpr(binary) = &mut part {
            skip_one_nan(&mut binary.left);
            skip_one_nan(&mut binary.right);
        }
        return Transformed::yes(InternalFunction::OneNan.call(vec![part]));
    }
    let mut changed = false;
    for key in sort_keys_in(&mut part) {
        changed |= make_sort_key(&mut key.expr, schema);
    }
    for key in keys_in(&mut part, schema) {
        changed |= make_key(key, schema);
    }
    Transformed::new_transformed(part, changed)
}

fn can_make_nan(part: &Expr, schema: &DFSchema) -> bool {
    let computes = match part {
        Expr::BinaryExpr(binary) => binary.op.is_numerical_operators(),
        Expr::Negative(_) => true,
        Expr::ScalarFunction(call) => !["limno", "get_field", "coalesce", "nullif", "abs"].contains(&call.name()),
        _ => false,
    };
    computes && matches!(part.get_type(schema), Ok(DataType::Float32 | DataType::Float64))
}

fn skip_one_nan(operand: &mut Expr) {
    if InternalFunction::OneNan.is_called_by(operand)
        && let Expr::ScalarFunction(call) = &mut *operand
    {
        *operand = call.args.swap_remove(0);
    }
}

fn sort_keys_in(part: &mut Expr) -> &mut [SortExpr] {
    match part {
        Expr::AggregateFunction(call) => &mut call.params.order_by,
        Expr::WindowFunction(window) => &mut window.params.order_by,
        _ => &mut [],
    }
}

/// The operands that an expression matches by their bits.
fn keys_in<'a>(part: &'a mut Expr, schema: &DFSchema) -> Vec<&'a mut Expr> {
    match part {
        Expr::BinaryExpr(test) => {
            let is_nested = test.left.get_type(schema).is_ok_and(|of| of.is_nested());
            let compares = is_nested && test.op.negate().is_some();
            [test.left.as_mut(), test.right.as_mut()]
                .into_iter()
                .filter(|_| compares)
                .collect()
        }
        Expr::InList(test) => test.list.iter_mut().chain([test.expr.as_mut()]).collect(),
        Expr::Case(case) => match &mut case.expr {
            Some(operand) => {
                let candidates = case.when_then_expr.iter_mut().map(|(when, _)| when.as_mut());
                candidates.chain([operand.as_mut()]).collect()
            }
            None => Vec::new(),
        },
        Expr::ScalarFunction(call) => {
            let compares = ["nullif", "array_has", "array_position", "array_positions"].contains(&call.name());
            call.args.iter_mut().filter(|_| compares).collect()
        }
        Expr::AggregateFunction(call) => {
            let params = &mut call.params;
            let distinct = params.distinct;
            params.args.iter_mut().filter(|_| distinct).collect()
        }
        Expr::WindowFunction(window) => {
            let params = &mut window.params;
            let distinct = params.distinct;
            let arguments = params.args.iter_mut().filter(|_| distinct);
            arguments.chain(&mut params.partition_by).collect()
        }
        _ => Vec::new(),
    }
}

/// Gives whether it changed the expression.
fn make_sort_key(key: &mut Expr, schema: &DFSchema) -> bool {
    if !matches!(key.get_type(schema), Ok(DataType::Interval(_))) {
        return make_key(key, schema);
    }
    *key = length_of(std::mem::take(key));
    true
}

/// Gives whether it changed the expression.
fn make_key(key: &mut Expr, schema: &DFSchema) -> bool {
    let needed = !InternalFunction::Key.is_called_by(key) && key.get_type(schema).is_ok_and(|of| has_floats(&of));
    if needed {
        *key = InternalFunction::Key.call(vec![std::mem::take(key)]);
    }
    needed
}
