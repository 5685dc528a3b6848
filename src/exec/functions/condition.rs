//! Comparisons, and the logic between them, as one function of several arrays.

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::compute::{and_kleene, not, or_kleene};
use serde::{Deserialize, Serialize};

use super::compare::Comparison;
use crate::error::Result;

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Condition {
    Argument(usize),
    Compare(Comparison),
    Not(Box<Self>),
    And(Box<[Self; 2]>),
    Or(Box<[Self; 2]>),
}

impl Condition {
    pub(super) fn evaluate(&self, arguments: &[ArrayRef], rows: usize) -> Result<BooleanArray> {
        let of = |part: &Self| part.evaluate(arguments, rows);
        Ok(match self {
            Self::Argument(index) => arguments[*index].as_boolean().clone(),
            Self::Compare(comparison) => comparison.evaluate(arguments, rows),
            Self::Not(inner) => not(&of(inner)?)?,
            Self::And(sides) => and_kleene(&of(&sides[0])?, &of(&sides[1])?)?,
            Self::Or(sides) => or_kleene(&of(&sides[0])?, &of(&sides[1])?)?,
        })
    }
}
