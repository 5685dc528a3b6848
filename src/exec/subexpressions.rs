//! Splits deeply nested conditionals and long chains of arithmetic into parts that are planned one by one, which bounds
//! the work on each. To the plan around it, such a part is one call of a function.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Mutex};

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    ColumnarValue, EmptyRelation, Expr, LogicalPlan, Projection, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::optimizer::{Analyzer, AnalyzerRule};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use datafusion::prelude::ident;

use super::functions::analyzer_rules;
use super::functions::native::{any_arguments, argument_arrays};
use super::functions::nesting::{is_link, is_long_chain, planning_factor, with_operand, without_stated_type};
use super::functions::rewrite::rewrite_expressions;
use crate::sync::lock;
use crate::types;
use crate::types::names::working;

/// A value past this planning factor is never copied.
const MOST_COPIED_FACTOR: u64 = 64;
/// An expression past this one is planned apart.
const MOST_FACTOR: u64 = 256;

/// It runs before every other rule, since those take the time that it saves.
#[derive(Debug)]
pub(super) struct SplitExpressions;

impl AnalyzerRule for SplitExpressions {
    fn name(&self) -> &str {
        "split_expressions"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        rewrite_expressions(plan, |expression, _| split(expression))
    }
}

fn split(expression: Expr) -> Result<Transformed<Expr>> {
    if planning_factor(&expression) <= 1 && !is_long_chain(&expression) {
        return Ok(Transformed::no(expression));
    }
    let split = expression.clone().transform_up(|part| {
        let is_conditional = matches!(part, Expr::Case(_) | Expr::Between(_) | Expr::ScalarFunction(_));
        let mut part = without_copies(without_stated_type(part))?;
        let is_too_nested = is_conditional && planning_factor(&part) > MOST_FACTOR;
        if is_too_nested || (is_link(&part) && is_long_chain(&part)) {
            part = planned_apart(part, None)?;
        }
        Ok(Transformed::yes(part))
    })?;
    let is_changed = split.data != expression;
    Ok(Transformed::new_transformed(split.data, is_changed))
}

/// A conditional in a form in which DataFusion copies none of its costly parts.
fn without_copies(expression: Expr) -> Result<Expr> {
    match expression {
        Expr::Case(case) if case.when_then_expr.iter().any(|(when, _)| is_costly(when)) => {
            Ok(Expr::Case(with_operand(case)))
        }
        Expr::Between(mut test) if is_costly(&test.expr) => {
            let value = std::mem::replace(test.expr.as_mut(), shared_value());
            planned_apart(Expr::Between(test), Some(value))
        }
        Expr::ScalarFunction(call) if matches!(call.name(), "coalesce" | "nvl") => {
            let function = call.func;
            combine_sharing(call.args, |values| function.call(values))
        }
        Expr::ScalarFunction(mut call)
            if matches!(call.name(), "if" | "nvl2") && call.args.first().is_some_and(is_costly) =>
        {
            let value = std::mem::replace(&mut call.args[0], shared_value());
            planned_apart(Expr::ScalarFunction(call), Some(value))
        }
        other => Ok(other),
    }
}

/// Whether a copy of it would cost too much to plan or to compute.
pub(crate) fn is_costly(value: &Expr) -> bool {
    has_subexpression(value) || planning_factor(value) > MOST_COPIED_FACTOR
}

pub(crate) fn has_subexpression(value: &Expr) -> bool {
    let is_call = |part: &Expr| match part {
        Expr::ScalarFunction(call) => call.func.inner().downcast_ref::<Subexpression>().is_some(),
        _ => false,
    };
    value.exists(|part| Ok(is_call(part))).unwrap_or(false)
}

/// What stands for the value in the body that is given to [`sharing`].
pub(crate) fn shared_value() -> Expr {
    ident(working("shared"))
}

/// `body`, with `value` computed once for all the places where it has [`shared_value`].
pub(crate) fn sharing(value: Expr, body: Expr) -> Result<Expr> {
    planned_apart(split(body)?.data, Some(value))
}

/// Applies an associative operation that copies all its operands but the last, without copying a costly one.
pub(crate) fn combine_sharing(mut values: Vec<Expr>, combine: impl Fn(Vec<Expr>) -> Expr) -> Result<Expr> {
    for index in (0..values.len().saturating_sub(1)).rev() {
        if !is_costly(&values[index]) {
            continue;
        }
        let mut rest = values.split_off(index);
        let value = std::mem::replace(&mut rest[0], shared_value());
        let combined = sharing(value, combine(rest))?;
        if index == 0 {
            return Ok(combined);
        }
        values.push(combined);
    }
    Ok(combine(values))
}

/// A call that computes `body`. Its arguments are the parts that only the plan around it can compute.
fn planned_apart(body: Expr, shared: Option<Expr>) -> Result<Expr> {
    let mut arguments: Vec<Expr> = Vec::new();
    let body = body.transform_down(|part| {
        if !is_input(&part) {
            return Ok(Transformed::no(part));
        }
        let is_column = matches!(part, Expr::Column(_));
        let known = arguments.iter().position(|known| is_column && *known == part);
        let position = known.unwrap_or_else(|| {
            arguments.push(part);
            arguments.len() - 1
        });
        let parameter = ident(working(position));
        Ok(Transformed::new(parameter, true, TreeNodeRecursion::Jump))
    })?;
    let placeholder = shared_value();
    if let Some((argument, value)) = arguments.iter_mut().find(|known| **known == placeholder).zip(shared) {
        *argument = value;
    }
    Ok(ScalarUDF::new_from_impl(Subexpression::new(body.data)).call(arguments))
}

fn is_input(part: &Expr) -> bool {
    match part {
        Expr::ScalarFunction(call) => call.func.signature().volatility != Volatility::Immutable,
        Expr::Column(_) | Expr::OuterReferenceColumn(..) | Expr::Unnest(_) => true,
        Expr::AggregateFunction(_) | Expr::WindowFunction(_) => true,
        Expr::HigherOrderFunction(_) | Expr::LambdaVariable(_) => true,
        Expr::ScalarSubquery(_) | Expr::InSubquery(_) | Expr::Exists(_) | Expr::SetComparison(_) => true,
        _ => false,
    }
}

/// A function whose body is an expression over its arguments. A cluster's executors cannot run it.
#[derive(Debug)]
struct Subexpression {
    /// It has the hash of the body.
    name: String,
    body: Expr,
    /// The body as it was last planned, for arguments of these types.
    planned: Mutex<Option<(SchemaRef, Arc<dyn PhysicalExpr>)>>,
}

impl Subexpression {
    fn new(body: Expr) -> Self {
        let mut hasher = DefaultHasher::new();
        body.hash(&mut hasher);
        Self {
            name: format!("nested_expression_{:x}", hasher.finish()),
            body,
            planned: Mutex::default(),
        }
    }

    fn planned_for(&self, parameters: &SchemaRef) -> Result<Arc<dyn PhysicalExpr>> {
        let mut planned = lock(&self.planned);
        if let Some((_, physical)) = planned.as_ref().filter(|(known, _)| known == parameters) {
            return Ok(physical.clone());
        }
        let schema = Arc::new(DFSchema::try_from(parameters.clone())?);
        let input = LogicalPlan::EmptyRelation(EmptyRelation {
            produce_one_row: false,
            schema: schema.clone(),
        });
        let projection = Projection::try_new(vec![self.body.clone().alias("value")], Arc::new(input))?;
        let analyzer = Analyzer::with_rules(analyzer_rules());
        let plan = analyzer.execute_and_check(LogicalPlan::Projection(projection), &ConfigOptions::new(), |_, _| {})?;
        let simplifier = ExprSimplifier::new(SimplifyContext::builder().with_schema(schema.clone()).build());
        let body = simplifier.simplify(plan.expressions().swap_remove(0).unalias())?;
        let context = PhysicalPlanningContext::default();
        let physical = create_physical_expr(&body, &schema, &ExecutionProps::new(), &context)?;
        *planned = Some((parameters.clone(), physical.clone()));
        Ok(physical)
    }
}

fn parameters_of<'a>(arguments: impl Iterator<Item = &'a DataType>) -> SchemaRef {
    let field = |(position, data_type): (usize, &DataType)| types::field(working(position), data_type.clone());
    Arc::new(Schema::new(arguments.enumerate().map(field).collect::<Vec<_>>()))
}

impl PartialEq for Subexpression {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || (self.name == other.name && self.body == other.body)
    }
}

impl Eq for Subexpression {}

impl Hash for Subexpression {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Subexpression {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        any_arguments()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        let parameters = parameters_of(arguments.iter());
        self.planned_for(&parameters)?.data_type(&parameters)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays = argument_arrays(&call)?;
        let parameters = parameters_of(arrays.iter().map(|array| array.data_type()));
        let body = self.planned_for(&parameters)?;
        let options = RecordBatchOptions::new().with_row_count(Some(call.number_rows));
        body.evaluate(&RecordBatch::try_new_with_options(parameters, arrays, &options)?)
    }
}
