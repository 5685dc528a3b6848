//! Building blocks of expressions.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::TreeNode;
use datafusion::functions::math::expr_fn::isnan;
use datafusion::logical_expr::{Case, Operator, Volatility, binary_expr};
use datafusion::prelude::{Expr, ident, lit};

use crate::error::Result;

pub(crate) fn idents(names: &[String]) -> Vec<Expr> {
    names.iter().map(ident).collect()
}

/// `CASE WHEN condition THEN a ELSE b END`.
pub(crate) fn choose(condition: Expr, then: Expr, otherwise: Expr) -> Expr {
    Expr::Case(Case::new(
        None,
        vec![(Box::new(condition), Box::new(then))],
        Some(Box::new(otherwise)),
    ))
}

/// `value` where the condition is true, and null elsewhere.
pub(crate) fn only_if(condition: Expr, value: Expr) -> Expr {
    Expr::Case(Case::new(None, vec![(Box::new(condition), Box::new(value))], None))
}

pub(crate) fn null_of(data_type: &DataType) -> Result<Expr> {
    Ok(lit(ScalarValue::try_from(data_type)?))
}

pub(crate) fn differs(a: Expr, b: Expr) -> Expr {
    binary_expr(a, Operator::IsDistinctFrom, b)
}

/// Equality under which a null equals a null.
pub(crate) fn same(a: Expr, b: Expr) -> Expr {
    binary_expr(a, Operator::IsNotDistinctFrom, b)
}

/// Joins conditions in a balanced tree, since a chain of a thousand would overflow the stack.
pub(crate) fn balanced(mut conditions: Vec<Expr>, join: fn(Expr, Expr) -> Expr) -> Option<Expr> {
    if conditions.len() <= 1 {
        return conditions.pop();
    }
    let right = conditions.split_off(conditions.len() / 2);
    Some(join(balanced(conditions, join)?, balanced(right, join)?))
}

pub(crate) fn any(conditions: impl IntoIterator<Item = Expr>) -> Expr {
    balanced(conditions.into_iter().collect(), Expr::or).unwrap_or(lit(false))
}

pub(crate) fn all(conditions: impl IntoIterator<Item = Expr>) -> Expr {
    balanced(conditions.into_iter().collect(), Expr::and).unwrap_or(lit(true))
}

/// True for a null or a NaN.
pub(crate) fn is_missing(field: &FieldRef) -> Expr {
    let column = ident(field.name());
    if field.data_type().is_floating() {
        isnan(column).is_not_false()
    } else {
        column.is_null()
    }
}

/// Whether an expression can give another value next time.
pub(crate) fn varies(expression: &Expr) -> bool {
    let varying = |part: &Expr| match part {
        Expr::ScalarFunction(call) => Ok(call.func.signature().volatility != Volatility::Immutable),
        other => Ok(matches!(
            other,
            Expr::ScalarSubquery(_) | Expr::InSubquery(_) | Expr::Exists(_)
        )),
    };
    expression.exists(varying).unwrap_or(true)
}
