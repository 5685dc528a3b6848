//! Corrects each expression as DataFusion plans it, when the types of its operands are known.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr, TypePlanner};
use datafusion::logical_expr::{Case, Expr, ExprSchemable, cast, lit};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, TimezoneInfo};

use super::arithmetic::arithmetic;
use super::borrowed::borrowed_call;
use super::calls::{correct_aggregate, correct_scalar, correct_window};
use super::marks::{AT_TIME_ZONE, CORRECT, SPELT};
use super::operands::{OperandUse, decimal_literal, harmonize, spelt_number, type_of, written_number};
use super::times::wide_time_call;
use crate::exec::functions::InternalFunction;
use crate::exec::functions::decimals::DecimalSize;
use crate::exec::functions::nesting::with_stated_types;
use crate::sql::spark::planner::functions::call_scalar;
use crate::sql::spark::planner::typed::TypedExpr;
use crate::types;

#[derive(Debug)]
pub(crate) struct CorrectingPlanner;

impl ExprPlanner for CorrectingPlanner {
    fn plan_binary_op(&self, mut raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::{Custom, Eq, Gt, GtEq, Lt, LtEq, NotEq, Spaceship};
        let planned = match &raw.op {
            Custom(name) if name == CORRECT => correct(raw.left, schema)?,
            Custom(name) if name == AT_TIME_ZONE => at_time_zone(raw.left, raw.right, schema)?,
            Custom(name) if name == SPELT => {
                let text = raw.right.as_literal().and_then(|text| text.try_as_str().flatten());
                spelt_number(raw.left, text.unwrap_or_default())
            }
            Eq | NotEq | Lt | LtEq | Gt | GtEq | Spaceship => {
                harmonize(vec![&mut raw.left, &mut raw.right], OperandUse::Compared, schema);
                return Ok(PlannerResult::Original(raw));
            }
            operator => match arithmetic(&mut raw.left, operator, &mut raw.right, schema) {
                Some(planned) => planned,
                None => return Ok(PlannerResult::Original(raw)),
            },
        };
        Ok(PlannerResult::Planned(planned))
    }
}

/// A timestamp counts microseconds, as a table's does. DataFusion's nanoseconds end in the year 2262.
impl TypePlanner for CorrectingPlanner {
    fn plan_type_field(&self, sql_type: &ast::DataType) -> Result<Option<FieldRef>> {
        let data_type = match sql_type {
            ast::DataType::Timestamp(Some(9), _) => return Ok(None),
            ast::DataType::Timestamp(_, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) => types::timestamp(),
            ast::DataType::Timestamp(None, _) | ast::DataType::TimestampNtz(None) => types::TIMESTAMP_NTZ,
            _ => return Ok(None),
        };
        Ok(Some(types::field("", data_type)))
    }
}

fn correct(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    if let Some(borrowed) = borrowed_call(&expr, schema)? {
        return Ok(borrowed);
    }
    let compare = |operands: Vec<&mut Expr>| harmonize(operands, OperandUse::Compared, schema);
    match &mut expr {
        // A function that is called by another of its names.
        Expr::Alias(alias) => *alias.expr = correct(with_few_aliases(std::mem::take(alias.expr.as_mut())), schema)?,
        Expr::ScalarFunction(call) => {
            correct_scalar(call, schema);
            if let Some(wide) = wide_time_call(call, schema)? {
                return Ok(wide);
            }
        }
        Expr::AggregateFunction(call) => correct_aggregate(call)?,
        Expr::WindowFunction(call) => correct_window(call, schema)?,
        Expr::BinaryExpr(test) => compare(vec![test.left.as_mut(), test.right.as_mut()]),
        Expr::Between(test) => compare(vec![test.expr.as_mut(), test.low.as_mut(), test.high.as_mut()]),
        Expr::InList(test) => compare(test.list.iter_mut().chain([test.expr.as_mut()]).collect()),
        Expr::Case(case) => {
            let corrected = correct_case(case.clone(), schema);
            return Ok(with_stated_types(corrected, |result| type_of(result, schema)));
        }
        Expr::Cast(cast) => correct_cast(&mut cast.expr, cast.field.data_type(), schema),
        Expr::TryCast(cast) => correct_cast(&mut cast.expr, cast.field.data_type(), schema),
        Expr::Negative(value) if type_of(value, schema).is_signed_integer() => {
            let negated = InternalFunction::Checked('-').call(vec![lit(0_i64), (**value).clone()]);
            return Ok(cast(negated, type_of(value, schema)));
        }
        _ => {}
    }
    Ok(expr)
}

/// Each alias within another doubles the length of its name, and the time that finding its type takes.
fn with_few_aliases(call: Expr) -> Expr {
    const MOST_ALIASES: usize = 3;
    let mut aliases = 0;
    _ = call.apply(|part| {
        aliases += usize::from(matches!(part, Expr::Alias(_)));
        Ok(TreeNodeRecursion::Continue)
    });
    if aliases > MOST_ALIASES {
        call.unalias_nested().data
    } else {
        call
    }
}

fn correct_case(mut case: Case, schema: &DFSchema) -> Expr {
    let (whens, mut thens): (Vec<&mut Expr>, Vec<&mut Expr>) = case
        .when_then_expr
        .iter_mut()
        .map(|(when, then)| (when.as_mut(), then.as_mut()))
        .unzip();
    if let Some(operand) = &mut case.expr {
        harmonize(
            whens.into_iter().chain([operand.as_mut()]).collect(),
            OperandUse::Compared,
            schema,
        );
    }
    thens.extend(case.else_expr.as_deref_mut());
    let types: Vec<DataType> = thens
        .iter()
        .map(|then| type_of(then, schema))
        .filter(|of| !of.is_null())
        .collect();
    harmonize(thens, OperandUse::Combined, schema);
    let case = Expr::Case(case);
    if types.windows(2).all(|pair| pair[0] == pair[1]) {
        return case;
    }
    // Until its branches are coerced, a CASE claims the type of the first.
    let coerced = case.clone().rewrite(&mut TypeCoercionRewriter::new(schema));
    coerced.map_or(case, |coerced| coerced.data)
}

/// A literal keeps its digits on its way to a decimal, and a number counts seconds on its way to a timestamp.
fn correct_cast(value: &mut Expr, to: &DataType, schema: &DFSchema) {
    let from = type_of(value, schema);
    let corrected = match to {
        DataType::Decimal128(..) => written_number(value)
            .zip(DecimalSize::of(to))
            .and_then(|(number, size)| decimal_literal(number, size)),
        _ if *to != types::TIMESTAMP_NTZ && *to != types::timestamp() => None,
        _ if from.is_integer() => Some(InternalFunction::Checked('*').call(vec![value.clone(), lit(1_000_000_i64)])),
        _ if from.is_numeric() => {
            let micros = cast(value.clone(), DataType::Float64) * lit(1e6);
            Some(cast(datafusion::prelude::round(vec![micros]), DataType::Int64))
        }
        _ => None,
    };
    if let Some(corrected) = corrected {
        *value = corrected;
    }
}

/// An instant becomes what the zone's clocks show. A time without a zone becomes the instant at which they show it.
fn at_time_zone(time: Expr, zone: Expr, schema: &DFSchema) -> Result<Expr> {
    let typed = |value: Expr| Result::<TypedExpr>::Ok(TypedExpr::foreign(value.clone(), &value.get_type(schema)?)?);
    let (time, zone) = (typed(time)?, typed(zone)?);
    let planned = match time.data_type {
        DataType::Timestamp(_, Some(_)) => call_scalar("convert_timezone", vec![zone, time])?,
        _ => call_scalar("to_utc_timestamp", vec![time, zone])?,
    };
    Ok(planned.expr)
}
