//! Keeps a part of a filter that can fail from being computed in the rows that the other parts drop.
//!
//! DataFusion merges a filter with those beneath it into one `AND`, which computes both sides in every row. So a cast in
//! an outer query would fail on the rows that the inner query had left out.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Case, Expr, ExprSchemable, Filter, LogicalPlan, Operator, lit};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

/// It runs after DataFusion's rules, so the sources have been given the parts to skip files by.
#[derive(Debug)]
pub(in crate::exec) struct GuardedFilters;

impl OptimizerRule for GuardedFilters {
    fn name(&self) -> &str {
        "guarded_filters"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Filter(filter) = &plan else {
            return Ok(Transformed::no(plan));
        };
        Ok(match guarded(&filter.predicate, filter.input.schema())? {
            Some(predicate) => Transformed::yes(LogicalPlan::Filter(Filter::try_new(predicate, filter.input.clone())?)),
            None => Transformed::no(plan),
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum FailureRisk {
    None,
    /// It calls a function. Most of those never fail, and many are themselves guards.
    Call,
    /// It casts or divides.
    Operator,
}

fn guarded(predicate: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let is_subquery = |part: &Expr| matches!(part, Expr::Exists(_) | Expr::InSubquery(_) | Expr::ScalarSubquery(_));
    if predicate.exists(|part| Ok(is_subquery(part)))? {
        return Ok(None);
    }
    let parts = split_conjunction(predicate).into_iter();
    let mut parts: Vec<(FailureRisk, Expr)> = parts.map(|part| (risk_of(part, schema), part.clone())).collect();
    if parts.len() < 2 || parts.iter().all(|(risk, _)| *risk == FailureRisk::None) {
        return Ok(None);
    }
    parts.sort_by_key(|(risk, _)| *risk);
    let risky = parts.split_off(parts.partition_point(|(risk, _)| *risk == FailureRisk::None));
    let safe = conjunction(parts.into_iter().map(|(_, part)| part));
    let mut tests: Vec<Expr> = safe
        .into_iter()
        .chain(risky.into_iter().map(|(_, part)| part))
        .collect();
    let last = tests.pop();
    // DataFusion would turn a `CASE` without an operand back into `AND`.
    let drops = tests
        .into_iter()
        .map(|test| (test.is_not_true().into(), lit(false).into()));
    let case = Case::new(Some(lit(true).into()), drops.collect(), last.map(Box::new));
    Ok(Some(Expr::Case(case)))
}

fn risk_of(expression: &Expr, schema: &DFSchema) -> FailureRisk {
    let type_of = |part: &Expr| part.get_type(schema).unwrap_or(DataType::Null);
    let has = |test: &dyn Fn(&Expr) -> bool| expression.exists(|part| Ok(test(part))).unwrap_or(true);
    let casts_or_divides = |part: &Expr| match part {
        Expr::Cast(cast) => !is_widening(&type_of(&cast.expr), &type_of(part)),
        Expr::BinaryExpr(binary) => {
            matches!(binary.op, Operator::Divide | Operator::Modulo) && !type_of(part).is_floating()
        }
        _ => false,
    };
    if has(&casts_or_divides) {
        FailureRisk::Operator
    } else if has(&|part| matches!(part, Expr::ScalarFunction(call) if !NEVER_FAIL.contains(&call.name()))) {
        FailureRisk::Call
    } else {
        FailureRisk::None
    }
}

const NEVER_FAIL: [&str; 4] = ["limno", "get_field", "isnan", "coalesce"];

fn is_widening(from: &DataType, to: &DataType) -> bool {
    match to {
        DataType::Float64 => from.is_numeric(),
        DataType::Int64 => from.is_signed_integer(),
        DataType::Timestamp(..) => from.is_temporal(),
        _ => to.is_string(),
    }
}
