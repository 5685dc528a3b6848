//! Swaps those of DataFusion's aggregates that can be wrong for ours, under the same names.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{AggregateUDF, Expr, ExprSchemable, LogicalPlan, WindowFunctionDefinition};
use datafusion::optimizer::AnalyzerRule;

use super::buffered::BufferedAggregate;
use super::decimal_sums::DecimalAggregate;
use super::exact_sums::ExactAggregate;
use super::extremes::FloatExtreme;
use super::rewrite::rewrite_expressions;

/// The aggregates that follow a moving window exactly by themselves.
const SLIDING: &[&str] = &["count", "min", "max", "spark_aggregate"];

#[derive(Debug)]
pub(super) struct ExactAggregates;

impl AnalyzerRule for ExactAggregates {
    fn name(&self) -> &str {
        "exact_aggregates"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        rewrite_expressions(plan, |expression, place| {
            expression.transform_up(|part| swap(part, &place.schema))
        })
    }
}

fn swap(mut part: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let swapped = match &mut part {
        Expr::AggregateFunction(call) => {
            let argument = only_type(&call.params.args, schema)?;
            let ours = exact_sum(call.func.name(), &argument, call.params.distinct);
            let ours = ours.or_else(|| float_extreme(call.func.name(), &argument));
            ours.map(|ours| call.func = Arc::new(ours))
        }
        Expr::WindowFunction(window) => {
            let ours = for_window(window, schema)?;
            ours.map(|ours| window.fun = WindowFunctionDefinition::AggregateUDF(Arc::new(ours)))
        }
        _ => None,
    };
    Ok(Transformed::new_transformed(part, swapped.is_some()))
}

/// The type of the argument, or `Null` if there are several.
fn only_type(arguments: &[Expr], schema: &DFSchema) -> Result<DataType> {
    match arguments {
        [argument] => argument.get_type(schema),
        _ => Ok(DataType::Null),
    }
}

fn exact_sum(name: &str, argument: &DataType, distinct: bool) -> Option<AggregateUDF> {
    let function = match (name, argument) {
        ("sum", DataType::Decimal128(..)) => AggregateUDF::new_from_impl(DecimalAggregate::Sum),
        ("avg", DataType::Decimal128(..)) => AggregateUDF::new_from_impl(DecimalAggregate::Mean),
        _ => ExactAggregate::of(name, argument)?.function(),
    };
    Some(if distinct {
        buffered(Arc::new(function))
    } else {
        function
    })
}

fn float_extreme(name: &str, argument: &DataType) -> Option<AggregateUDF> {
    match (name, argument) {
        ("min", DataType::Float32 | DataType::Float64) => Some(AggregateUDF::new_from_impl(FloatExtreme::Min)),
        ("max", DataType::Float32 | DataType::Float64) => Some(AggregateUDF::new_from_impl(FloatExtreme::Max)),
        _ => None,
    }
}

fn buffered(function: Arc<AggregateUDF>) -> AggregateUDF {
    AggregateUDF::new_from_impl(BufferedAggregate(function))
}

fn for_window(window: &WindowFunction, schema: &DFSchema) -> Result<Option<AggregateUDF>> {
    let WindowFunctionDefinition::AggregateUDF(function) = &window.fun else {
        return Ok(None);
    };
    let params = &window.params;
    if let Some(ours) = exact_sum(function.name(), &only_type(&params.args, schema)?, params.distinct) {
        return Ok(Some(ours));
    }
    let moves = !params.window_frame.start_bound.is_unbounded();
    let needs_buffer = moves && (params.distinct || !SLIDING.contains(&function.name()));
    Ok(needs_buffer.then(|| buffered(function.clone())))
}
