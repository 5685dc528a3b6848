//! Casts of intervals. The second argument names the units of the interval's type, as in `day to second`.

use super::function::{RowArguments, SparkFunction, ok, strict};
use crate::error::{Error, Result};
use crate::sql::spark::syntax::intervals::{parse_in_units, parse_mixed};
use crate::sql::spark::values::cast::cast_value;
use crate::sql::spark::values::intervals::IntervalUnits;
use crate::sql::spark::values::scalar::Scalar;
use crate::sql::spark::values::time::TimeStep;
use crate::text::excerpt;
use crate::types;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("#interval_text(interval, string) string", |row| {
        ok(units(row)?.literal(row.int(0)))
    }),
    strict("#interval_steps(interval, string) long", |row| {
        ok(row.int(0) / units(row)?.step())
    }),
    strict("#to_interval(string, string) any", |row| {
        ok(parse_in_units(row.text(0), units(row)?).ok_or_else(|| not_an_interval(row))?)
    }),
    strict("#to_interval(interval, string) any", |row| {
        ok(units(row)?.cut(row.int(0)))
    }),
    strict("#to_interval(I, string) any", |row| {
        ok(TimeStep::Micros(units(row)?.step()).add(0, row.int(0))?)
    }),
    // A decimal counts seconds, as in a cast to a timestamp.
    strict("#to_interval(decimal, string) any", |row| {
        cast_value(row.get(0), &row.types[0], &types::timestamp())
    }),
    strict("#to_mixed(string) mixed", |row| {
        parse_mixed(row.text(0))
            .map(Scalar::from_iter)
            .ok_or_else(|| not_an_interval(row))
    }),
];

fn units(row: &RowArguments) -> Result<IntervalUnits> {
    IntervalUnits::of_name(row.text(1)).ok_or_else(|| Error::internal(format!("{} are no units", row.text(1))))
}

fn not_an_interval(row: &RowArguments) -> Error {
    Error::data(format!("`{}` cannot be cast to an interval", excerpt(row.text(0))))
        .with_hint("use try_cast to get a null")
}
