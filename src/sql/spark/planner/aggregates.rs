//! Calls of aggregates, over a group or a window.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment, WindowFunction};
use datafusion::logical_expr::{AggregateUDF, Expr, SortExpr, WindowFrame, WindowFunctionDefinition, cast};

use super::operators::{case, in_widest_units, is_present};
use super::typed::{LibraryCall, TypedExpr, exactly, exprs, library, make_struct, wrong_arguments};
use crate::error::{Error, Result};
use crate::exec::expr::all;
use crate::sql::spark::library::collect::{CollectingAggregate, SortDirection};
use crate::sql::spark::library::function::FunctionKind;
use crate::sql::spark::library::registry::all_functions;
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::syntax::tree::OnError;
use crate::sql::spark::values::cast::is_interval;

/// DataFusion's aggregates of doubles that give Spark's values, under the same names.
const OF_DOUBLES: [&str; 16] = [
    "stddev",
    "stddev_samp",
    "stddev_pop",
    "var_samp",
    "var_pop",
    "corr",
    "covar_samp",
    "covar_pop",
    "regr_slope",
    "regr_intercept",
    "regr_r2",
    "regr_avgx",
    "regr_avgy",
    "regr_sxx",
    "regr_syy",
    "regr_sxy",
];
const PLANNED_HERE: [&str; 28] = [
    "count",
    "count_if",
    "approx_count_distinct",
    "regr_count",
    "sum",
    "try_sum",
    "avg",
    "mean",
    "try_avg",
    "min",
    "max",
    "std",
    "variance",
    "first",
    "first_value",
    "any_value",
    "last",
    "last_value",
    "bool_and",
    "every",
    "bool_or",
    "any",
    "some",
    "bit_and",
    "bit_or",
    "bit_xor",
    "percentile_cont",
    "percentile_disc",
];
/// Those whose result depends on the order of their rows.
const IN_ORDER: [&str; 4] = ["collect_list", "array_agg", "listagg", "string_agg"];

pub(crate) fn aggregate_names() -> impl Iterator<Item = &'static str> {
    let aggregates = all_functions().filter(|function| function.kind == FunctionKind::Aggregate);
    let names = aggregates.flat_map(|function| function.signature.names());
    names
        .filter(|name| !name.starts_with('#'))
        .chain(OF_DOUBLES)
        .chain(PLANNED_HERE)
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct TypedSortKey {
    pub value: TypedExpr,
    pub direction: SortDirection,
}

pub(super) fn sort_exprs(keys: &[TypedSortKey]) -> Vec<SortExpr> {
    let sort = |key: &TypedSortKey| {
        key.value
            .expr
            .clone()
            .sort(key.direction.ascending, key.direction.nulls_first)
    };
    keys.iter().map(sort).collect()
}

#[derive(Debug, Clone)]
pub(crate) struct PlannedWindow {
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<SortExpr>,
    pub frame: WindowFrame,
}

/// All of an aggregate's call but its name and arguments.
#[derive(Debug, Clone, Default)]
pub(crate) struct AggregateClauses {
    pub distinct: bool,
    pub filter: Option<Expr>,
    pub ignore_nulls: bool,
    pub within_group: Vec<TypedSortKey>,
    /// The order that a subquery has given to the rows.
    pub input_order: Vec<TypedSortKey>,
    pub window: Option<PlannedWindow>,
}

impl AggregateClauses {
    pub(super) fn over(
        &self,
        window: &PlannedWindow,
        function: WindowFunctionDefinition,
        arguments: Vec<Expr>,
    ) -> Expr {
        let mut call = WindowFunction::new(function, arguments);
        call.params.partition_by.clone_from(&window.partition_by);
        call.params.order_by.clone_from(&window.order_by);
        call.params.window_frame = window.frame.clone();
        call.params.filter = self.filter.clone().map(Box::new);
        call.params.distinct = self.distinct;
        call.params.null_treatment = self.ignore_nulls.then_some(NullTreatment::IgnoreNulls);
        Expr::from(call)
    }

    fn apply(&self, function: Arc<AggregateUDF>, arguments: Vec<Expr>, order: Vec<SortExpr>) -> Expr {
        if let Some(window) = &self.window {
            return self.over(window, WindowFunctionDefinition::AggregateUDF(function), arguments);
        }
        let filter = self.filter.clone().map(Box::new);
        Expr::AggregateFunction(AggregateFunction::new_udf(
            function,
            arguments,
            self.distinct,
            filter,
            order,
            None,
        ))
    }

    /// One of DataFusion's own.
    fn built_in(&self, name: &str, arguments: Vec<TypedExpr>, result: DataType) -> Result<TypedExpr> {
        Ok(TypedExpr::new(
            self.apply(built_in(name)?, exprs(arguments), Vec::new()),
            result,
        ))
    }

    /// One of the library's, which sees the rows in this order.
    fn collect(&self, call: LibraryCall, order: &[TypedSortKey]) -> TypedExpr {
        let result = call.kernel.result.clone();
        let function = AggregateUDF::new_from_impl(CollectingAggregate {
            kernel: call.kernel,
            parameters: call
                .arguments
                .iter()
                .map(|argument| argument.data_type.clone())
                .collect(),
            distinct: self.distinct,
            order: order.iter().map(|key| key.direction).collect(),
        });
        let mut arguments = exprs(call.arguments);
        arguments.extend(order.iter().map(|key| key.value.expr.clone()));
        let clauses = Self {
            distinct: false,
            ..self.clone()
        };
        TypedExpr::new(clauses.apply(Arc::new(function), arguments, Vec::new()), result)
    }
}

fn built_in(name: &str) -> Result<Arc<AggregateUDF>> {
    let has_name =
        |function: &Arc<AggregateUDF>| function.name() == name || function.aliases().iter().any(|alias| alias == name);
    let found = all_default_aggregate_functions().into_iter().find(has_name);
    found.ok_or_else(|| Error::internal(format!("DataFusion has no aggregate {name}")))
}

pub(crate) fn call_aggregate(name: &str, arguments: Vec<TypedExpr>, clauses: &AggregateClauses) -> Result<TypedExpr> {
    if !clauses.within_group.is_empty() {
        return call_within_group(name, arguments, clauses);
    }
    if let "first" | "first_value" | "any_value" | "last" | "last_value" = name {
        let units = arguments.first().and_then(TypedExpr::units);
        return Ok(first_or_last(name, arguments, clauses.clone())?.with_units(units));
    }
    if clauses.ignore_nulls && !IN_ORDER.contains(&name) {
        return Err(unsupported(format_args!("IGNORE NULLS in {name}()")));
    }
    let clauses = &AggregateClauses {
        ignore_nulls: false,
        ..clauses.clone()
    };
    match name {
        "count" | "regr_count" => count(arguments, clauses),
        "approx_count_distinct" => count(
            arguments.into_iter().take(1).collect(),
            &AggregateClauses {
                distinct: true,
                ..clauses.clone()
            },
        ),
        "std" => call_aggregate("stddev", arguments, clauses),
        "variance" => call_aggregate("var_samp", arguments, clauses),
        _ if OF_DOUBLES.contains(&name) => {
            if clauses.distinct && arguments.len() > 1 {
                return Err(unsupported(format_args!("DISTINCT in {name}()")));
            }
            let doubles = arguments.into_iter().map(|argument| argument.to(&DataType::Float64));
            clauses.built_in(name, doubles.collect::<Result<_>>()?, DataType::Float64)
        }
        _ if PLANNED_HERE.contains(&name) => {
            let [value] = exactly(name, arguments)?;
            call_unary(name, value, clauses)
        }
        _ => {
            let order = if IN_ORDER.contains(&name) {
                clauses.input_order.as_slice()
            } else {
                &[]
            };
            Ok(clauses.collect(LibraryCall::new(name, arguments)?, order))
        }
    }
}

fn call_unary(name: &str, value: TypedExpr, clauses: &AggregateClauses) -> Result<TypedExpr> {
    let data_type = value.data_type.clone();
    let truth = || value.clone().truth().map(|truth| vec![TypedExpr::boolean(truth)]);
    match name {
        "count_if" => count(vec![case([truth()?, vec![TypedExpr::literal(1)]].concat())?], clauses),
        "bool_and" | "every" => clauses.built_in("bool_and", truth()?, DataType::Boolean),
        "bool_or" | "any" | "some" => clauses.built_in("bool_or", truth()?, DataType::Boolean),
        "min" | "max" if data_type.is_nested() || data_type.is_null() => {
            Ok(clauses.collect(LibraryCall::new(&format!("#{name}"), vec![value])?, &[]))
        }
        "min" | "max" => Ok(clauses
            .built_in(name, vec![value.clone()], data_type)?
            .with_units(value.units())),
        "bit_and" | "bit_or" | "bit_xor" if data_type.is_integer() => clauses.built_in(name, vec![value], data_type),
        "try_sum" if data_type.is_integer() => {
            Ok(clauses.collect(LibraryCall::new("#sum", vec![value])?.on_error(OnError::Null), &[]))
        }
        "sum" | "try_sum" => sum_or_mean("sum", value, clauses),
        "avg" | "mean" | "try_avg" => sum_or_mean("avg", value, clauses),
        _ => Err(wrong_arguments(name, &[value])),
    }
}

fn sum_or_mean(name: &str, value: TypedExpr, clauses: &AggregateClauses) -> Result<TypedExpr> {
    let input = match &value.data_type {
        interval if is_interval(interval) => {
            let call = LibraryCall::new(&format!("#{name}"), vec![value.clone()])?;
            return Ok(match name {
                "sum" => clauses
                    .collect(call.returning(interval.clone()), &[])
                    .with_units(value.units()),
                _ => in_widest_units(clauses.collect(call, &[])),
            });
        }
        decimal @ DataType::Decimal128(..) => decimal.clone(),
        integer if integer.is_integer() && name == "sum" => DataType::Int64,
        DataType::Boolean => return Err(wrong_arguments(name, &[value])),
        _ => DataType::Float64,
    };
    let result = built_in(name)?.return_type(std::slice::from_ref(&input))?;
    clauses.built_in(name, vec![value.to(&input)?], result)
}

/// The rows in which no argument is null.
fn count(mut arguments: Vec<TypedExpr>, clauses: &AggregateClauses) -> Result<TypedExpr> {
    if arguments.len() != 1 {
        let present = TypedExpr::boolean(all(arguments.iter().map(|argument| is_present(argument).expr)));
        let fields = arguments
            .into_iter()
            .enumerate()
            .map(|(index, value)| (index.to_string(), value));
        let counted = if clauses.distinct {
            make_struct(fields.collect())?
        } else {
            TypedExpr::literal(1)
        };
        arguments = vec![case(vec![present, counted])?];
    }
    if clauses.distinct && arguments[0].data_type.is_nested() {
        let values = clauses.collect(LibraryCall::new("collect_list", arguments)?, &[]);
        return Ok(TypedExpr::new(
            cast(library("size", vec![values])?.expr, DataType::Int64),
            DataType::Int64,
        ));
    }
    clauses.built_in("count", arguments, DataType::Int64)
}

fn first_or_last(name: &str, mut arguments: Vec<TypedExpr>, mut clauses: AggregateClauses) -> Result<TypedExpr> {
    if arguments.len() == 2 {
        clauses.ignore_nulls |= arguments
            .remove(1)
            .constant(&DataType::Boolean, "whether to ignore nulls")?
            .is_true();
    }
    let [value] = exactly(name, arguments)?;
    let is_last = name.starts_with("last");
    let result = value.data_type.clone();
    clauses.distinct = false;
    if let Some(window) = &clauses.window {
        use datafusion::functions_window::nth_value::{first_value_udwf, last_value_udwf};
        let function =
            WindowFunctionDefinition::WindowUDF(if is_last { last_value_udwf() } else { first_value_udwf() });
        return Ok(TypedExpr::new(clauses.over(window, function, vec![value.expr]), result));
    }
    if clauses.ignore_nulls {
        clauses.filter = Some(all(clauses.filter.take().into_iter().chain([is_present(&value).expr])));
    }
    let function = built_in(if is_last { "last_value" } else { "first_value" })?;
    Ok(TypedExpr::new(
        clauses.apply(function, vec![value.expr], sort_exprs(&clauses.input_order)),
        result,
    ))
}

fn call_within_group(name: &str, mut arguments: Vec<TypedExpr>, clauses: &AggregateClauses) -> Result<TypedExpr> {
    let function = match (name, clauses.within_group.as_slice()) {
        _ if IN_ORDER.contains(&name) => name.into(),
        ("percentile_cont" | "percentile_disc" | "mode", [key]) => {
            arguments.insert(0, key.value.clone());
            if name == "mode" {
                "#mode_in_order".into()
            } else {
                format!("#{name}")
            }
        }
        _ => return Err(unsupported(format_args!("this order in {name}()"))),
    };
    Ok(clauses.collect(LibraryCall::new(&function, arguments)?, &clauses.within_group))
}
