//! The expectations that judge each row.

use arrow::datatypes::DataType;
use datafusion::common::{JoinType, NullEquality};
use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::Operator;
use datafusion::prelude::{DataFrame, Expr, cast, character_length, ident, lit};
use serde_json::Value;

use super::operand::{TestedValue, ValueLimits};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::exec::expr::{all, any, idents};
use crate::exec::functions::InternalFunction;
use crate::exec::operators::join::{alike, join};
use crate::exec::operators::row_numbers::ROW;
use crate::types;
use crate::types::names::working;

/// The rows that are not judged, by their values in the expectation's columns.
#[derive(Clone, Copy)]
pub(super) enum IgnoredRows {
    AllMissing,
    AnyMissing,
    Never,
}

/// How many of some patterns must be found in a value.
#[derive(Clone, Copy)]
pub(super) enum MatchOn {
    Any,
    All,
    Neither,
}

pub(super) enum RowTest {
    Null,
    NotNull,
    Within(ValueLimits),
    InSet(Vec<Value>),
    NotInSet(Vec<Value>),
    Length(ValueLimits),
    Patterns(Vec<String>, MatchOn),
    /// Every row of a set of equals fails, the first too.
    Unique,
    Greater {
        or_equal: bool,
    },
    Equal,
    PairInSet(Vec<[Value; 2]>),
    SumIs(Value),
    /// A missing value is the same as another.
    AllSame,
    AllDiffer,
}

pub(super) struct RowDemand {
    /// At least one, and two for the tests of a pair.
    pub columns: Vec<String>,
    pub ignored: IgnoredRows,
    pub test: RowTest,
}

impl RowDemand {
    fn values(&self, frame: &DataFrame) -> Result<Vec<TestedValue>> {
        self.columns
            .iter()
            .map(|name| TestedValue::column(frame, name))
            .collect()
    }

    /// True in the rows that are not ignored, unless that is all.
    pub fn scope(&self, frame: &DataFrame) -> Result<Option<Expr>> {
        let values = self.values(frame)?;
        let present = values.iter().map(TestedValue::is_present);
        Ok(match self.ignored {
            IgnoredRows::AllMissing => Some(any(present)),
            IgnoredRows::AnyMissing => Some(all(present)),
            IgnoredRows::Never => None,
        })
    }

    /// True in the rows that fail, unless that depends on other rows.
    pub fn failure(&self, frame: &DataFrame) -> Result<Option<Expr>> {
        let values = self.values(frame)?;
        let (first, last) = (&values[0], &values[values.len() - 1]);
        let passes = match &self.test {
            RowTest::Unique => return Ok(None),
            RowTest::Null => !first.is_present(),
            RowTest::NotNull => first.is_present(),
            RowTest::Within(limits) => first.is_within(limits)?,
            RowTest::InSet(set) => first.is_in(set),
            RowTest::NotInSet(set) => !first.is_in(set),
            RowTest::Length(limits) => TestedValue::long(character_length(first.text())).is_within(limits)?,
            RowTest::Patterns(patterns, match_on) => {
                let is_found = |pattern: &String| InternalFunction::Finds(pattern.clone()).call(vec![first.text()]);
                let found = patterns.iter().map(is_found);
                match match_on {
                    MatchOn::Any => any(found),
                    MatchOn::All => all(found),
                    MatchOn::Neither => !any(found),
                }
            }
            RowTest::Greater { or_equal: true } => first.compare_with(Operator::GtEq, last)?,
            RowTest::Greater { or_equal: false } => first.compare_with(Operator::Gt, last)?,
            RowTest::Equal => first.compare_with(Operator::Eq, last)?,
            RowTest::PairInSet(pairs) => any(pairs.iter().map(|[a, b]| equals(first, a).and(equals(last, b)))),
            RowTest::SumIs(total) => sum_of(&values, frame)?.is_in(std::slice::from_ref(total)),
            RowTest::AllSame => all(same_as(first, &values[1..])?),
            RowTest::AllDiffer => {
                let mut repeats = Vec::new();
                for (index, value) in values.iter().enumerate() {
                    repeats.extend(same_as(value, &values[index + 1..])?);
                }
                !any(repeats)
            }
        };
        Ok(Some(!passes))
    }

    /// Its columns as keys, with their names.
    fn keys(&self, frame: &DataFrame) -> Result<(Vec<String>, Vec<Expr>)> {
        let keys = self.values(frame)?.into_iter().enumerate().map(|(index, value)| {
            let name = working(format_args!("unique_{index}"));
            (name.clone(), value.key().alias(name))
        });
        Ok(keys.unzip())
    }

    /// The numbers of the `rows` whose values another of them has too, or one of the `existing` rows.
    pub fn duplicates(&self, rows: DataFrame, existing: Option<DataFrame>) -> Result<DataFrame> {
        let (names, mut columns) = self.keys(&rows)?;
        columns.push(ident(ROW));
        let rows = rows.select(columns)?;
        let count = working("count");
        let counts = rows
            .clone()
            .aggregate(idents(&names), vec![count_all().alias(&count)])?;
        let repeated = counts.filter(ident(count).gt(lit(1_i64)))?.only(&names)?;
        let found_in = |other: DataFrame| -> Result<DataFrame> {
            let found = join(
                rows.clone(),
                other,
                &alike(&names),
                JoinType::LeftSemi,
                NullEquality::NullEqualsNull,
                None,
            )?;
            Ok(found.select([ident(ROW)])?)
        };
        let Some(existing) = existing else {
            return found_in(repeated);
        };
        let (_, keys) = self.keys(&existing)?;
        Ok(found_in(repeated)?.union(found_in(existing.select(keys)?)?)?)
    }
}

/// A null from a suite equals a missing value.
fn equals(value: &TestedValue, given: &Value) -> Expr {
    match given {
        Value::Null => !value.is_present(),
        given => value.is_in(std::slice::from_ref(given)),
    }
}

/// For each of the others, whether it equals `value`, or both are missing.
fn same_as(value: &TestedValue, others: &[TestedValue]) -> Result<Vec<Expr>> {
    let is_same = |other: &TestedValue| -> Result<Expr> {
        let both_missing = !value.is_present().or(other.is_present());
        Ok(value.compare_with(Operator::Eq, other)?.or(both_missing))
    };
    others.iter().map(is_same).collect()
}

/// It is missing if one of the values is.
fn sum_of(values: &[TestedValue], frame: &DataFrame) -> Result<TestedValue> {
    let numbers = values.iter().map(TestedValue::number).collect::<Result<Vec<_>>>()?;
    let mut shared = DataType::Int64;
    for number in &numbers {
        shared = types::common(&shared, &number.data_type).unwrap_or(DataType::Float64);
    }
    let terms = numbers.into_iter().map(|number| cast(number.value, shared.clone()));
    let value = terms.reduce(|sum, term| sum + term).unwrap_or(lit(0_i64));
    Ok(TestedValue {
        data_type: frame.type_of(&value)?,
        value,
    })
}
