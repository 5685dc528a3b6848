//! The functions of the SQL dialect: DataFusion's, Spark's where DataFusion has none of that name, and our own.

use std::sync::Arc;

use arrow::array::{AsArray, ListBuilder, StringBuilder};
use arrow::datatypes::DataType;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::ScalarUDF;
use datafusion::logical_expr::planner::ExprPlanner;

use super::corrections::borrowed::register_borrowed;
use super::corrections::typing::CorrectingPlanner;
use super::dates;
use crate::error::Error;
use crate::exec::Session;
use crate::exec::functions::native::native;
use crate::types;

/// Spark's functions that are spelt in SQL: a name, its parameters and its body. `$1` is the first argument.
pub(super) const SHORTHANDS: &[(&str, usize, &str)] = &[
    ("year", 1, "CAST(date_part('year', $1) AS INT)"),
    ("quarter", 1, "CAST(date_part('quarter', $1) AS INT)"),
    ("month", 1, "CAST(date_part('month', $1) AS INT)"),
    ("day", 1, "CAST(date_part('day', $1) AS INT)"),
    ("dayofmonth", 1, "day($1)"),
    ("dayofyear", 1, "CAST(date_part('doy', $1) AS INT)"),
    ("dayofweek", 1, "CAST(date_part('dow', $1) + 1 AS INT)"),
    ("weekofyear", 1, "CAST(date_part('week', $1) AS INT)"),
    ("unix_timestamp", 1, "to_unixtime($1)"),
    ("unix_timestamp", 2, "to_unixtime(to_timestamp($1, $2))"),
    ("now", 0, "current_instant()"),
    ("current_timestamp", 0, "current_instant()"),
    ("percentile", 2, "percentile_cont(CAST($1 AS DOUBLE), $2)"),
    ("percentile_approx", 2, "approx_percentile_cont($1, $2)"),
    ("approx_percentile", 2, "approx_percentile_cont($1, $2)"),
    ("approx_count_distinct", 1, "approx_distinct($1)"),
    ("count_if", 1, "count(CASE WHEN $1 THEN 1 END)"),
    ("std", 1, "stddev($1)"),
    ("variance", 1, "var_samp($1)"),
    ("collect_set", 1, "array_sort(array_distinct(collect_list($1)))"),
    ("sort_array", 1, "array_sort($1)"),
    ("isnull", 1, "$1 IS NULL"),
    ("isnotnull", 1, "$1 IS NOT NULL"),
    ("split", 2, "regexp_split($1, $2)"),
];

/// The state that plans SQL: the session's own, with the dialect's functions.
pub(crate) fn planning_state(session: &Session) -> &SessionState {
    session.planning_state_cache().get_or_init(|| {
        let planners: Vec<Arc<dyn ExprPlanner>> = vec![Arc::new(CorrectingPlanner)];
        let mut state = session
            .state_builder()
            .with_expr_planners(planners)
            .with_type_planner(Arc::new(CorrectingPlanner))
            .with_default_features()
            .build();
        register_spark_functions(&mut state);
        let own = dates::functions().into_iter().chain([regexp_split()]);
        for function in own.chain(session.native_functions().iter().cloned()) {
            _ = state.register_udf(Arc::new(function));
        }
        register_borrowed(&mut state);
        state
    })
}

/// Adds those of Spark's functions whose names are free.
fn register_spark_functions(state: &mut SessionState) {
    for function in datafusion_spark::all_default_scalar_functions() {
        if names(&function).all(|name| !state.scalar_functions().contains_key(name)) {
            _ = state.register_udf(function);
        }
    }
    for function in datafusion_spark::all_default_aggregate_functions() {
        if !state.aggregate_functions().contains_key(function.name()) {
            _ = state.register_udaf(function);
        }
    }
}

fn names(function: &ScalarUDF) -> impl Iterator<Item = &str> {
    function.aliases().iter().map(String::as_str).chain([function.name()])
}

/// Spark's `split`: the pieces of a text between the matches of a pattern.
fn regexp_split() -> ScalarUDF {
    native(
        "regexp_split",
        Some(vec![DataType::Utf8; 2]),
        types::list_of(DataType::Utf8),
        |arrays| {
            let mut lists = ListBuilder::new(StringBuilder::new()).with_field(types::field("element", DataType::Utf8));
            let mut compiled: Option<regex::Regex> = None;
            for (text, pattern) in arrays[0].as_string::<i32>().iter().zip(arrays[1].as_string::<i32>()) {
                if let Some(pattern) =
                    pattern.filter(|pattern| compiled.as_ref().is_none_or(|regex| regex.as_str() != *pattern))
                {
                    compiled = Some(regex::Regex::new(pattern).map_err(|error| Error::usage(error.to_string()))?);
                }
                lists.append_option(
                    text.zip(pattern)
                        .zip(compiled.as_ref())
                        .map(|((text, _), regex)| regex.split(text).map(Some)),
                );
            }
            Ok(Arc::new(lists.finish()))
        },
    )
}

#[cfg(test)]
mod tests {
    /// A cluster's scheduler registers the functions again, in any order.
    #[test]
    fn no_two_functions_claim_one_name() {
        let session = crate::Session::new().unwrap();
        let known = super::planning_state(&session).scalar_functions();
        for function in known.values() {
            super::names(function).for_each(|name| assert_eq!(known[name].name(), function.name(), "{name}"));
        }
    }
}
