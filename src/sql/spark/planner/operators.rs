//! Arithmetic, comparisons and logic.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Case, Expr, Operator, binary_expr, cast, lit};

use super::typed::{
    LibraryCall, TypedExpr, exactly, exprs, library, shared_type, shared_units, unify, wrong_arguments,
};
use crate::error::Result;
use crate::exec::expr::{all, any};
use crate::exec::functions::InternalFunction;
use crate::exec::functions::decimals::{DecimalSize, Unscaled};
use crate::exec::functions::nesting::with_stated_types;
use crate::exec::subexpressions::{combine_sharing, has_subexpression, is_costly};
use crate::sql::spark::library::kernel::SparkKernel;
use crate::sql::spark::library::signature::Leeway;
use crate::sql::spark::syntax::tree::OnError;
use crate::sql::spark::values::cast::{is_interval, is_time};
use crate::sql::spark::values::intervals::IntervalUnits;
use crate::types;

/// `+`, `-`, `*`, `/` or `%`.
pub(super) fn arithmetic(sign: char, arguments: Vec<TypedExpr>, on_error: OnError) -> Result<TypedExpr> {
    let name = sign.to_string();
    let [left, right] = exactly(&name, arguments)?;
    let either = |test: fn(&DataType) -> bool| test(&left.data_type) || test(&right.data_type);
    if either(is_time) || either(is_interval) {
        if left.data_type == DataType::Utf8 && is_interval(&right.data_type) && matches!(sign, '+' | '-') {
            return arithmetic(sign, vec![left.to(&types::timestamp())?, right], on_error)?.to(&DataType::Utf8);
        }
        let units = shared_units([&left, &right]).filter(|_| matches!(sign, '+' | '-'));
        let is_of_intervals = is_interval(&left.data_type) && is_interval(&right.data_type);
        let result = time_arithmetic(sign, left, right)?.on_error(on_error).scalar();
        return Ok(if is_of_intervals {
            result.with_units(units)
        } else {
            in_widest_units(result)
        });
    }
    if either(|side| matches!(side, DataType::Decimal128(..)))
        && let (Some(left_size), Some(right_size)) = (decimal_size(&left), decimal_size(&right))
    {
        let result = DecimalSize::of_result(sign, left_size, right_size).bounded(6);
        let sides = vec![left.to(&left_size.bounded(0))?, right.to(&right_size.bounded(0))?];
        return Ok(LibraryCall::new(&name, sides)?
            .returning(result)
            .on_error(on_error)
            .scalar());
    }
    let call = LibraryCall::new(&name, unify(vec![left, right])?)?.on_error(on_error);
    let result = call.kernel.result.clone();
    let operator = match sign {
        '+' => Operator::Plus,
        '-' => Operator::Minus,
        '*' => Operator::Multiply,
        _ => return Ok(call.scalar()),
    };
    let expr = if result.is_floating() {
        let [left, right] = exactly(&name, call.arguments)?;
        binary_expr(left.expr, operator, right.expr)
    } else if result.is_integer() && on_error == OnError::Fail {
        cast(
            InternalFunction::Checked(sign).call(exprs(call.arguments)),
            result.clone(),
        )
    } else {
        return Ok(call.scalar());
    };
    Ok(TypedExpr::new(expr, result))
}

/// An interval that was computed from other kinds of values has all the units of its type.
pub(super) fn in_widest_units(value: TypedExpr) -> TypedExpr {
    let all_units = [
        IntervalUnits::YEAR_TO_MONTH,
        IntervalUnits::DAY,
        IntervalUnits::DAY_TO_SECOND,
    ];
    let units = all_units.into_iter().find(|units| units.data_type() == value.data_type);
    value.with_units(units)
}

/// Beside a decimal, an integer literal has only the digits that it needs.
fn decimal_size(value: &TypedExpr) -> Option<DecimalSize> {
    match value.expr.as_literal().filter(|_| value.data_type.is_integer()) {
        Some(literal) if !literal.is_null() => Some(DecimalSize::holding(Unscaled::parse(&literal.to_string())?)),
        _ => DecimalSize::of(&value.data_type),
    }
}

fn time_arithmetic(mut sign: char, mut left: TypedExpr, mut right: TypedExpr) -> Result<LibraryCall> {
    let rank = |side: &TypedExpr| (is_time(&side.data_type), is_interval(&side.data_type));
    if matches!(sign, '+' | '*') && rank(&right) > rank(&left) {
        std::mem::swap(&mut left, &mut right);
    }
    if sign == '-' && (is_interval(&right.data_type) || right.data_type.is_integer()) {
        right = negative(right)?;
        sign = '+';
    }
    let has_text = left.data_type == DataType::Utf8 || right.data_type == DataType::Utf8;
    let mut sides = vec![left, right];
    if sign == '-' && has_text {
        sides = unify(sides)?;
    }
    let sum_type = shared_type(&sides).ok().filter(is_interval);
    let call = LibraryCall::within(&[Leeway::Widening], &sign.to_string(), sides)?;
    Ok(match sum_type.filter(|_| call.kernel.result == DataType::Null) {
        Some(sum_type) => call.returning(sum_type),
        None => call,
    })
}

pub(super) fn negative(value: TypedExpr) -> Result<TypedExpr> {
    with_interval_type("negative", value)
}

/// A function of a number or an interval, which keeps an interval's type.
pub(super) fn with_interval_type(name: &str, value: TypedExpr) -> Result<TypedExpr> {
    let (data_type, units) = (value.data_type.clone(), value.units());
    let call = LibraryCall::new(name, vec![value])?;
    Ok(if is_interval(&data_type) {
        call.returning(data_type)
    } else {
        call
    }
    .scalar()
    .with_units(units))
}

pub(super) fn comparison(name: &str) -> Option<Operator> {
    Some(match name {
        "=" => Operator::Eq,
        "<>" => Operator::NotEq,
        "<" => Operator::Lt,
        "<=" => Operator::LtEq,
        ">" => Operator::Gt,
        ">=" => Operator::GtEq,
        "<=>" | "equal_null" => Operator::IsNotDistinctFrom,
        _ => return None,
    })
}

pub(super) fn compare(left: TypedExpr, operator: Operator, right: TypedExpr) -> Result<Expr> {
    let mut shared = shared_type([&left, &right])?;
    if shared == DataType::Null {
        shared = DataType::Boolean;
    }
    let (left, right) = (left.to(&shared)?, right.to(&shared)?);
    Ok(match operator {
        _ if !shared.is_nested() => binary_expr(left.expr, operator, right.expr),
        Operator::IsNotDistinctFrom => library("#same", vec![left, right])?.expr,
        _ => binary_expr(
            library("#compare", vec![left, right])?.expr,
            operator,
            TypedExpr::literal(0).expr,
        ),
    })
}

/// Whether the first value is one of the others.
pub(super) fn is_in(values: Vec<TypedExpr>) -> Result<Expr> {
    if values.len() < 2 {
        return Err(wrong_arguments("in", &values));
    }
    let mut values = unify(values)?;
    let value = values.remove(0);
    if value.data_type.is_nested() || value.data_type == DataType::Null {
        let tests = values
            .into_iter()
            .map(|other| compare(value.clone(), Operator::Eq, other));
        return Ok(any(tests.collect::<Result<Vec<_>>>()?));
    }
    Ok(value.expr.in_list(exprs(values), false))
}

/// `AND` or `OR`. As in Spark, an operand that can fail is not computed once those before it have decided.
pub(super) fn connect(operator: Operator, operands: Vec<TypedExpr>) -> Result<Expr> {
    let parts = operands.into_iter().map(TypedExpr::truth).collect::<Result<Vec<_>>>()?;
    if !parts.iter().skip(1).any(can_fail) || !parts.iter().any(is_costly) || parts.iter().any(has_subquery) {
        return Ok(guarded(operator, parts));
    }
    // These may be the keys of a join, or let a scan skip files, so the plan must still see them.
    let is_plain = |part: &&Expr| operator == Operator::And && !can_fail(part) && !is_costly(part);
    let mut visible: Vec<Expr> = parts.iter().filter(is_plain).cloned().collect();
    visible.push(combine_sharing(parts, |parts| guarded(operator, parts))?);
    Ok(all(visible))
}

fn guarded(operator: Operator, operands: Vec<Expr>) -> Expr {
    /// The guard of each operand repeats this many of those before it, at most.
    const MOST_GUARDS: usize = 8;
    let is_and = operator == Operator::And;
    let mut parts: Vec<Expr> = Vec::new();
    // For each operand so far: if it has decided, the later ones are null.
    let mut guards: Vec<(Box<Expr>, Box<Expr>)> = Vec::new();
    for operand in operands {
        if has_subquery(&operand) {
            parts.push(operand);
            continue;
        }
        parts.push(if guards.is_empty() || !can_fail(&operand) {
            operand.clone()
        } else {
            Expr::Case(Case::new(
                Some(lit(true).into()),
                guards.clone(),
                Some(operand.clone().into()),
            ))
        });
        if guards.len() < MOST_GUARDS {
            let decides = if is_and { operand.is_false() } else { operand.is_true() };
            guards.push((decides.into(), lit(ScalarValue::Boolean(None)).into()));
        }
    }
    if is_and { all(parts) } else { any(parts) }
}

fn has_subquery(expr: &Expr) -> bool {
    let is_subquery = |part: &Expr| matches!(part, Expr::ScalarSubquery(_) | Expr::InSubquery(_) | Expr::Exists(_));
    expr.exists(|part| Ok(is_subquery(part))).unwrap_or(true)
}

fn can_fail(expr: &Expr) -> bool {
    let is_kernel = |part: &Expr| match part {
        Expr::ScalarFunction(call) => call.func.inner().downcast_ref::<SparkKernel>().is_some(),
        _ => false,
    };
    has_subexpression(expr) || expr.exists(|part| Ok(is_kernel(part))).unwrap_or(true)
}

/// The arguments are each condition and its result, and then perhaps the value for all other rows.
pub(super) fn case(arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    let (branches, otherwise) = arguments.as_chunks::<2>();
    let result = shared_type(branches.iter().map(|[_, then]| then).chain(otherwise))?;
    let units = shared_units(branches.iter().map(|[_, then]| then).chain(otherwise));
    let in_result = |value: &TypedExpr| value.clone().to(&result).map(|value| Box::new(value.expr));
    let mut planned = Vec::new();
    for [when, then] in branches {
        planned.push((Box::new(when.clone().truth()?), in_result(then)?));
    }
    let otherwise = otherwise.first().map(in_result).transpose()?;
    let expr = match otherwise {
        Some(only) if planned.is_empty() => *only,
        None if planned.is_empty() => return Err(wrong_arguments("case", &arguments)),
        otherwise => with_stated_types(Expr::Case(Case::new(None, planned, otherwise)), |_| result.clone()),
    };
    Ok(TypedExpr::new(expr, result).with_units(units))
}

pub(super) fn is_present(value: &TypedExpr) -> TypedExpr {
    TypedExpr::boolean(value.expr.clone().is_not_null())
}

pub(super) fn coalesce(values: Vec<TypedExpr>) -> Result<TypedExpr> {
    if values.is_empty() {
        return Err(wrong_arguments("coalesce", &values));
    }
    let (result, units) = (shared_type(&values)?, shared_units(&values));
    let first_present = |mut values: Vec<Expr>| {
        let last = values.pop().unwrap_or_default();
        if values.is_empty() {
            return last;
        }
        let branch = |value: Expr| (Box::new(value.clone().is_not_null()), Box::new(value));
        let case = Case::new(None, values.into_iter().map(branch).collect(), Some(last.into()));
        with_stated_types(Expr::Case(case), |_| result.clone())
    };
    let expr = combine_sharing(exprs(unify(values)?), first_present)?;
    Ok(TypedExpr::new(expr, result).with_units(units))
}
