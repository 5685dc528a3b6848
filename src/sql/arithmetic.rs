//! Integer arithmetic as Spark's users expect it: `7 / 2` is 3.5, and an overflow is an error.

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator;

use crate::exec::functions::InternalFunction;

#[derive(Debug)]
pub(super) struct ExactIntegers;

impl ExprPlanner for ExactIntegers {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let integer = |side: &Expr| side.get_type(schema).is_ok_and(|data_type| data_type.is_integer());
        let sign = match raw.op {
            BinaryOperator::Plus => Some('+'),
            BinaryOperator::Minus => Some('-'),
            BinaryOperator::Multiply => Some('*'),
            BinaryOperator::DuckIntegerDivide | BinaryOperator::MyIntegerDivide => Some('/'),
            BinaryOperator::Divide => None,
            _ => return Ok(PlannerResult::Original(raw)),
        };
        Ok(match sign {
            _ if !integer(&raw.left) || !integer(&raw.right) => PlannerResult::Original(raw),
            Some(sign) => PlannerResult::Planned(InternalFunction::Checked(sign).call(vec![raw.left, raw.right])),
            None => PlannerResult::Planned(cast(raw.left, DataType::Float64) / cast(raw.right, DataType::Float64)),
        })
    }
}
