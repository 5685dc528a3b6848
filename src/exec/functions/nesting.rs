//! What nested conditionals cost to plan.
//!
//! DataFusion copies the arguments of `coalesce` and `BETWEEN`, and goes over each part of a `CASE` several times to
//! find its type. So the work on a part is multiplied at each conditional around it.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Case, Cast, Expr, Operator, cast, lit};

use crate::types;
use crate::types::names::working;

/// Up to this factor, an expression is planned as it is written.
const CHEAP_FACTOR: u64 = 16;
const LONGEST_CHAIN: usize = 32;

/// Each direct part of an expression, with about how many times DataFusion works on it.
pub(crate) fn weighted_parts(expression: &Expr) -> Vec<(u64, &Expr)> {
    let mut parts = Vec::new();
    _ = expression.apply_children(|part| {
        parts.push((weight(expression, parts.len()), part));
        Ok(TreeNodeRecursion::Continue)
    });
    parts
}

fn weight(expression: &Expr, position: usize) -> u64 {
    match expression {
        Expr::Case(case) => {
            let is_condition = position.is_multiple_of(2) && position / 2 < case.when_then_expr.len();
            if is_condition && case.expr.is_none() { 3 } else { 2 }
        }
        Expr::Between(_) if position == 0 => 2,
        Expr::ScalarFunction(call) => match call.name() {
            "coalesce" | "nvl" if position + 1 < call.args.len() => 4,
            "if" | "nvl2" if position == 0 => 3,
            "coalesce" | "nvl" | "if" | "nvl2" => 2,
            _ => 1,
        },
        _ => 1,
    }
}

/// About how many times DataFusion works on the most deeply nested part.
pub(crate) fn planning_factor(expression: &Expr) -> u64 {
    let mut most = 1;
    let mut pending = vec![(1_u64, expression)];
    while let Some((factor, part)) = pending.pop() {
        most = most.max(factor);
        let inner = weighted_parts(part).into_iter();
        pending.extend(inner.map(|(weight, inner)| (factor.saturating_mul(weight), inner)));
    }
    most
}

/// Whether its calls and arithmetic are so deep that naming each of them, as DataFusion does to find a type, is slow.
pub(crate) fn is_long_chain(expression: &Expr) -> bool {
    let mut pending = vec![(0, expression)];
    while let Some((above, part)) = pending.pop() {
        let depth = above + usize::from(is_link(part));
        if depth > LONGEST_CHAIN {
            return true;
        }
        pending.extend(weighted_parts(part).into_iter().map(|(_, inner)| (depth, inner)));
    }
    false
}

/// Whether it counts towards the length of a chain.
pub(crate) fn is_link(part: &Expr) -> bool {
    match part {
        Expr::BinaryExpr(binary) => binary.op.is_numerical_operators() || binary.op == Operator::StringConcat,
        other => matches!(other, Expr::ScalarFunction(_)),
    }
}

/// Whether it must not be simplified before [`crate::exec::subexpressions`] has split it.
pub(crate) fn is_deeply_nested(expression: &Expr) -> bool {
    planning_factor(expression) > CHEAP_FACTOR || is_long_chain(expression)
}

/// A deeply nested `CASE` in a form whose type is found in one pass: each result states its type, in a cast that
/// [`without_stated_type`] takes away again. Any other expression stays as it is.
pub(crate) fn with_stated_types(expression: Expr, type_of: impl Fn(&Expr) -> DataType) -> Expr {
    let is_deep = is_deeply_nested(&expression);
    let mut case = match expression {
        Expr::Case(case) if is_deep => case,
        other => return other,
    };
    let thens = case.when_then_expr.iter_mut().map(|(_, then)| then);
    for result in thens.chain(&mut case.else_expr) {
        let data_type = type_of(result);
        if !data_type.is_null() && planning_factor(result) > 1 {
            let field = types::field(working("stated"), data_type);
            let value = std::mem::take(result);
            **result = Expr::Cast(Cast::new_from_field(value, field));
        }
    }
    if case.when_then_expr.iter().any(|(when, _)| is_deeply_nested(when)) {
        case = with_operand(case);
    }
    Expr::Case(case)
}

pub(crate) fn without_stated_type(expression: Expr) -> Expr {
    match expression {
        Expr::Cast(stated) if *stated.field.name() == working("stated") => *stated.expr,
        other => other,
    }
}

/// `CASE TRUE WHEN ...`, whose conditions DataFusion neither copies nor reasons about.
pub(crate) fn with_operand(mut case: Case) -> Case {
    if case.expr.is_none() {
        case.expr = Some(lit(true).into());
        for (when, _) in &mut case.when_then_expr {
            **when = cast(std::mem::take(when.as_mut()), DataType::Boolean);
        }
    }
    case
}
