//! The functions of the SQL dialect: DataFusion's, Spark's where DataFusion has none of that name, and our own.

mod arithmetic;
mod branches;
mod compare;
mod condition;
mod date_parts;
mod dates;
mod moments;
mod own;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::common::Result as PlanResult;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

pub(crate) use self::condition::quick_flag;
pub(crate) use self::date_parts::Part;
#[cfg(feature = "cluster")]
pub(crate) use self::moments::Moment;
pub(crate) use self::own::{Own, converted, text_of};
use crate::error::{Error, Result};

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

pub(crate) fn install(builder: SessionStateBuilder, native: &[ScalarUDF]) -> SessionState {
    let builder = builder
        .with_expr_planners(vec![Arc::new(arithmetic::ExactIntegers)])
        .with_default_features();
    let builder = builder.with_analyzer_rule(Arc::new(branches::LazyBranches));
    let mut state = builder.with_analyzer_rule(Arc::new(moments::SteadySums)).build();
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
    for function in dates::functions()
        .into_iter()
        .chain([own::regexp_split()])
        .chain(native.iter().cloned())
    {
        _ = state.register_udf(Arc::new(function));
    }
    state
}

fn names(function: &ScalarUDF) -> impl Iterator<Item = &str> {
    function.aliases().iter().map(String::as_str).chain([function.name()])
}

type Body = dyn Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync;

/// A function of whole arrays. Without `arguments`, it takes any number of any types.
pub(crate) fn native(
    name: &str,
    arguments: Option<Vec<DataType>>,
    result: DataType,
    body: impl Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync + 'static,
) -> ScalarUDF {
    let signature = arguments.map_or(Signature::variadic_any(Volatility::Immutable), |types| {
        Signature::exact(types, Volatility::Immutable)
    });
    ScalarUDF::new_from_impl(Native {
        name: name.into(),
        signature,
        result,
        body: Box::new(body),
    })
}

struct Native {
    name: String,
    signature: Signature,
    result: DataType,
    body: Box<Body>,
}

impl fmt::Debug for Native {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for Native {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Native {}

impl Hash for Native {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Native {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> PlanResult<DataType> {
        Ok(self.result.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        let arrays = call
            .args
            .iter()
            .map(|argument| argument.to_array(call.number_rows))
            .collect::<PlanResult<Vec<_>>>()?;
        let result = (self.body)(&arrays).map_err(|error| error.at(format_args!("{}()", self.name)))?;
        if result.len() != call.number_rows || *result.data_type() != self.result {
            let (name, promised, rows) = (&self.name, &self.result, call.number_rows);
            return Err(Error::data(format!(
                "{name}() must return {rows} values of {promised}, not {} of {}",
                result.len(),
                result.data_type()
            ))
            .into());
        }
        Ok(ColumnarValue::Array(result))
    }
}

#[cfg(test)]
mod tests {
    /// A cluster's scheduler registers the functions again, in any order.
    #[test]
    fn no_two_functions_claim_one_name() {
        let session = crate::Session::new().unwrap();
        let known = session.state().scalar_functions();
        for function in known.values() {
            super::names(function).for_each(|name| assert_eq!(known[name].name(), function.name(), "{name}"));
        }
    }
}
