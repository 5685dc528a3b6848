//! Tests of a column against the values of a suite.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Operator, binary_expr};
use datafusion::prelude::{DataFrame, Expr, cast, ident, initcap, lit, replace};
use serde_json::Value;

use crate::error::{Error, Result};
use crate::exec::columns::{Columns, comparable};
use crate::exec::expr::{all, is_missing, only_if};
use crate::exec::functions::text_of;
use crate::quality::intervals::comparable_operands;
use crate::types::{self, convert};

/// The least and greatest value allowed. One that is null is no limit.
#[derive(Debug, Clone, Default)]
pub(super) struct ValueLimits {
    pub min: Value,
    pub max: Value,
    pub strict_min: bool,
    pub strict_max: bool,
}

impl ValueLimits {
    pub fn inclusive(min: Value, max: Value) -> Self {
        Self {
            min,
            max,
            ..Self::default()
        }
    }
}

/// A value that is null where it is missing.
#[derive(Clone)]
pub(super) struct TestedValue {
    pub value: Expr,
    pub data_type: DataType,
}

impl TestedValue {
    pub fn column(frame: &DataFrame, name: &str) -> Result<Self> {
        let field = frame.field(name)?;
        let mut value = ident(field.name());
        if field.data_type().is_floating() {
            value = only_if(!is_missing(&field), value);
        }
        Ok(Self {
            value,
            data_type: field.data_type().clone(),
        })
    }

    pub fn long(integer: Expr) -> Self {
        Self {
            value: cast(integer, DataType::Int64),
            data_type: DataType::Int64,
        }
    }

    pub fn is_present(&self) -> Expr {
        self.value.clone().is_not_null()
    }

    /// In a form in which equal values have equal bits.
    pub fn key(&self) -> Expr {
        comparable(self.value.clone(), &self.data_type)
    }

    /// Booleans and timestamps are spelt as in Python.
    pub fn text(&self) -> Expr {
        match self.data_type {
            DataType::Utf8 => self.value.clone(),
            DataType::Boolean => initcap(text_of(self.value.clone())),
            DataType::Timestamp(..) => {
                let spaced = replace(text_of(self.value.clone()), lit("T"), lit(" "));
                replace(spaced, lit("Z"), lit("+00:00"))
            }
            _ => text_of(self.value.clone()),
        }
    }

    /// As in Python, a boolean is the number 0 or 1.
    pub fn without_booleans(&self) -> Self {
        match self.data_type {
            DataType::Boolean => Self::long(self.value.clone()),
            _ => self.clone(),
        }
    }

    /// Refuses what is no number.
    pub fn number(&self) -> Result<Self> {
        let number = self.without_booleans();
        if number.data_type.is_numeric() {
            return Ok(number);
        }
        Err(Error::usage(format!(
            "a {} is not a number",
            types::name(&self.data_type)
        )))
    }

    /// The text of a value from a suite, if that is of the same family of types.
    fn spelling(&self, given: &Value) -> Option<String> {
        let is_number = self.data_type.is_numeric() || self.data_type == DataType::Boolean;
        match given {
            Value::Bool(flag) if is_number => Some(u8::from(*flag).to_string()),
            Value::Number(number) if is_number && number.as_f64() == Some(0.0) => Some("0".into()),
            Value::Number(number) if is_number => Some(number.to_string().trim_end_matches(".0").into()),
            Value::String(text) if self.data_type == DataType::Utf8 || self.data_type.is_temporal() => {
                Some(text.clone())
            }
            _ => None,
        }
    }

    pub fn compare(&self, operator: Operator, given: &Value) -> Result<Expr> {
        let Self { value, data_type } = self.without_booleans();
        let text = self.spelling(given);
        let text = text.ok_or_else(|| {
            Error::usage(format!(
                "a {} cannot be compared with {given}",
                types::name(&self.data_type)
            ))
        })?;
        let (value, end) = match data_type {
            DataType::Utf8 => (value, lit(text)),
            _ => comparable_operands(&value, &data_type, &text)?,
        };
        Ok(binary_expr(value, operator, end))
    }

    pub fn is_within(&self, limits: &ValueLimits) -> Result<Expr> {
        let above = if limits.strict_min {
            Operator::Gt
        } else {
            Operator::GtEq
        };
        let below = if limits.strict_max {
            Operator::Lt
        } else {
            Operator::LtEq
        };
        let mut tests = Vec::new();
        for (operator, limit) in [(above, &limits.min), (below, &limits.max)] {
            if !limit.is_null() {
                tests.push(self.compare(operator, limit)?);
            }
        }
        Ok(all(tests))
    }

    /// The value that equals one from a suite. There is none if no value of this type can.
    pub fn member(&self, given: &Value) -> Option<ScalarValue> {
        let text = self.spelling(given)?;
        match &self.data_type {
            DataType::Utf8 => Some(text.into()),
            DataType::Boolean => convert::scalar(&text, &DataType::Int64),
            other => convert::scalar(&text, other).filter(|member| !member.is_null()),
        }
    }

    /// False for a missing value.
    pub fn is_in(&self, set: &[Value]) -> Expr {
        let members: Vec<Expr> = set.iter().filter_map(|given| self.member(given)).map(lit).collect();
        if members.is_empty() {
            return lit(false);
        }
        self.without_booleans().key().in_list(members, false).is_true()
    }

    /// Both values in a type in which they can be compared, if there is one.
    fn alongside(&self, other: &Self) -> Option<[Expr; 2]> {
        let sides = [self, other].map(Self::without_booleans);
        let shared = types::common(&sides[0].data_type, &sides[1].data_type)?;
        Some(sides.map(|side| comparable(cast(side.value, shared.clone()), &shared)))
    }

    /// False if either value is missing. Values of different families of types are never equal, and have no order.
    pub fn compare_with(&self, operator: Operator, other: &Self) -> Result<Expr> {
        match self.alongside(other) {
            Some([left, right]) => Ok(binary_expr(left, operator, right).is_true()),
            None if operator == Operator::Eq => Ok(lit(false)),
            None => {
                let [left, right] = [self, other].map(|side| types::name(&side.data_type));
                Err(Error::usage(format!("a {left} cannot be compared with a {right}")))
            }
        }
    }
}
