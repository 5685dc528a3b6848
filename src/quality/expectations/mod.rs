//! The expectations of Great Expectations as rules. Verdicts and counts are those of its pandas engine, in which a NaN
//! is a missing value.

mod columns;
mod demand;
mod kwargs;
mod operand;
mod pandas_query;
mod plan;
mod python_regex;
mod row_condition;
mod rows;
mod statistics;
mod suite;
mod type_names;

pub(super) use self::demand::Expectation;
pub(super) use self::plan::plan_expectation;
pub(super) use self::suite::read_suite;
