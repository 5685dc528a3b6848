//! Which rows an expectation is about. As in pandas, a comparison with a missing value is false, and its negation true.

use datafusion::logical_expr::Operator;
use datafusion::prelude::{DataFrame, Expr};
use serde_json::Value;

use super::operand::TestedValue;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::dialect::SqlDialect;
use crate::exec::expr::{all, any};
use crate::sql::plan_condition;

#[derive(Debug)]
pub(super) enum RowCondition {
    All(Vec<Self>),
    Any(Vec<Self>),
    Not(Box<Self>),
    IsPresent(String),
    IsIn(String, Vec<Value>),
    /// A column and a value.
    Compare(String, Operator, Value),
    CompareColumns(String, Operator, String),
    SparkSql(String),
}

impl RowCondition {
    pub fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    /// The comparison of a column with a value, or with a list of them, by the operator's sign or word.
    pub fn comparison(column: String, sign: &str, given: Value) -> Result<Self> {
        Ok(match (sign, given) {
            ("!=", given) => Self::comparison(column, "==", given)?.negated(),
            ("NOT_IN", given) => Self::comparison(column, "IN", given)?.negated(),
            ("==" | "IN", Value::Array(set)) => Self::IsIn(column, set),
            ("==", given) => Self::IsIn(column, vec![given]),
            (sign, given) => Self::Compare(column, order_operator(sign)?, given),
        })
    }

    pub fn of_columns(left: String, sign: &str, right: String) -> Result<Self> {
        Ok(match sign {
            "==" => Self::CompareColumns(left, Operator::Eq, right),
            "!=" => Self::CompareColumns(left, Operator::Eq, right).negated(),
            sign => Self::CompareColumns(left, order_operator(sign)?, right),
        })
    }

    /// It is never null.
    pub fn plan(&self, frame: &DataFrame, session: &Session) -> Result<Expr> {
        let column = |name: &String| TestedValue::column(frame, name);
        let each =
            |parts: &[Self]| -> Result<Vec<Expr>> { parts.iter().map(|part| part.plan(frame, session)).collect() };
        Ok(match self {
            Self::All(parts) => all(each(parts)?),
            Self::Any(parts) => any(each(parts)?),
            Self::Not(inner) => !inner.plan(frame, session)?,
            Self::IsPresent(name) => column(name)?.is_present(),
            Self::IsIn(name, set) => column(name)?.is_in(set),
            Self::Compare(name, operator, given) => column(name)?.compare(*operator, given)?.is_true(),
            Self::CompareColumns(left, operator, right) => column(left)?.compare_with(*operator, &column(right)?)?,
            Self::SparkSql(sql) => plan_condition(&session.with_dialect(SqlDialect::Spark), sql, frame)?.is_true(),
        })
    }
}

fn order_operator(sign: &str) -> Result<Operator> {
    match sign {
        "<" => Ok(Operator::Lt),
        "<=" => Ok(Operator::LtEq),
        ">" => Ok(Operator::Gt),
        ">=" => Ok(Operator::GtEq),
        other => Err(Error::usage(format!("`{other}` cannot be used there"))),
    }
}
