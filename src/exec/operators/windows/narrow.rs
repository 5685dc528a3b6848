//! Window calls that share their keys, computed on only the columns that they need.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{ExprSchemable, LogicalPlan, SortExpr, WindowFrameUnits, WindowFunctionDefinition};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_planner::create_window_expr;
use datafusion::prelude::{DataFrame, Expr, ident, lit};

use super::evaluate::WindowEvaluator;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::batches::{batch_column, batch_columns};
use crate::exec::columns::{Columns, all_names};
use crate::exec::expr::idents;
use crate::exec::floats::has_floats;
use crate::exec::functions::InternalFunction;
use crate::exec::operators::lookup::lookup;
use crate::exec::operators::patches::attach_columns;
use crate::exec::operators::row_numbers::{ROW, row_field};
use crate::exec::operators::row_order::equal_runs;
use crate::exec::operators::sorted_groups::{GroupSort, OrderColumn, SortOutcome, TieBreak};
use crate::exec::run::collect_rows;
use crate::types;
use crate::types::names::working;

/// Where only the positions of rows matter, the keys after so many are read only for the rows that tie in those.
const FIRST_KEYS: usize = 3;

/// The aggregates that take little memory, and do not depend on the order of their rows.
const SUMMARIES: &[&str] = &[
    "count",
    "sum",
    "avg",
    "min",
    "max",
    "var",
    "var_pop",
    "stddev",
    "stddev_pop",
];

fn analyzed(session: &Session, plan: &LogicalPlan) -> Result<LogicalPlan> {
    let state = session.state();
    Ok(state
        .analyzer()
        .execute_and_check(plan.clone(), state.config_options(), |_, _| {})?)
}

/// Whether the columns of a plan have the types that they will have when it runs.
pub(super) fn has_settled_types(session: &Session, plan: &LogicalPlan) -> Result<bool> {
    let settled = analyzed(session, plan)?;
    let mut pairs = settled.schema().fields().iter().zip(plan.schema().fields());
    Ok(pairs.all(|(settled, given)| settled.data_type() == given.data_type()))
}

/// Whether a call goes by the positions of rows, and never asks which rows are peers.
fn counts_positions(call: &WindowFunction) -> bool {
    let name = call.fun.name();
    let is_rank = name.contains("rank") || name == "cume_dist";
    let counts_rows = call.params.window_frame.units == WindowFrameUnits::Rows;
    ["row_number", "lag", "lead", "ntile"].contains(&name) || (counts_rows && !is_rank)
}

/// The expressions that become the columns of the narrow rows, and their names.
struct NarrowColumns {
    prefix: String,
    columns: Vec<(String, Expr)>,
}

impl NarrowColumns {
    fn name_of(&mut self, value: Expr) -> String {
        let known = self.columns.iter().find(|(_, known)| *known == value);
        if let Some((name, _)) = known.filter(|_| !value.is_volatile()) {
            return name.clone();
        }
        let name = working(format_args!("{}_{}", self.prefix, self.columns.len()));
        self.columns.push((name.clone(), value));
        name
    }

    fn key_name(&mut self, mut key: Expr, frame: &DataFrame) -> Result<String> {
        if has_floats(&frame.type_of(&key)?) && !InternalFunction::Key.is_called_by(&key) {
            key = InternalFunction::Key.call(vec![key]);
        }
        Ok(self.name_of(key))
    }

    /// A constant stays as it is, since some functions take nothing else.
    fn replace(&mut self, argument: &mut Expr) {
        if argument.any_column_refs() || argument.is_volatile() {
            *argument = ident(self.name_of(std::mem::take(argument)));
        }
    }
}

pub(super) struct NarrowWindow {
    /// The row numbers, the arguments and the keys.
    rows: DataFrame,
    /// The columns of `rows` but those that only break ties.
    first_columns: Vec<String>,
    groups: Vec<(String, Expr)>,
    order: Vec<OrderColumn>,
    first_keys: usize,
    /// The name of each result, and its call, which reads `rows`.
    calls: Vec<(String, WindowFunction)>,
}

impl NarrowWindow {
    /// There is at least one call. Gives nothing if the type of a key or an argument is not yet known.
    pub fn new(
        session: &Session,
        numbered: &DataFrame,
        mut calls: Vec<(String, WindowFunction)>,
    ) -> Result<Option<Self>> {
        let keys = calls[0].1.params.clone();
        let mut narrow = NarrowColumns {
            prefix: calls[0].0.clone(),
            columns: vec![(ROW.into(), ident(ROW))],
        };
        for (_, call) in &mut calls {
            for argument in call.params.args.iter_mut().chain(call.params.filter.as_deref_mut()) {
                narrow.replace(argument);
            }
        }
        let mut group_names = Vec::new();
        for key in keys.partition_by {
            group_names.push(narrow.key_name(key, numbered)?);
        }
        let by_position = calls.iter().all(|(_, call)| counts_positions(call));
        let mut order: Vec<OrderColumn> = Vec::new();
        let mut first_keys = 0;
        let mut column_count = narrow.columns.len();
        for key in keys.order_by {
            let name = narrow.key_name(key.expr, numbered)?;
            let repeats = group_names.contains(&name) || order.iter().any(|(known, _)| *known == name);
            if repeats && !order.is_empty() {
                continue;
            }
            order.push((name, SortOptions::new(!key.asc, key.nulls_first)));
            if !by_position || order.len() <= FIRST_KEYS {
                first_keys = order.len();
                column_count = narrow.columns.len();
            }
        }
        let columns = narrow.columns;
        let selected = columns.iter().map(|(name, value)| value.clone().alias(name));
        let rows = numbered.clone().select(selected.collect::<Vec<_>>())?;
        if !has_settled_types(session, rows.logical_plan())? {
            return Ok(None);
        }
        Ok(Some(Self {
            first_columns: all_names(&rows)[..column_count].to_vec(),
            rows,
            groups: columns
                .into_iter()
                .filter(|(name, _)| group_names.contains(name))
                .collect(),
            order,
            first_keys,
            calls,
        }))
    }

    /// Adds the results to a frame that has the columns of the numbered rows.
    pub async fn attach_to(&self, session: &Session, frame: DataFrame) -> Result<DataFrame> {
        if self.groups.is_empty()
            && let Some(summed_up) = self.look_up_summaries(session, &frame).await?
        {
            return Ok(summed_up);
        }
        let rows = self.rows.clone().only(&self.first_columns)?;
        let evaluators = self.evaluators(session, &rows)?;
        let is_bounded = evaluators.iter().all(|call| call.physical.uses_bounded_memory());
        if let SortOutcome::Done(results) = self.sort_and_evaluate(session, rows, evaluators).await? {
            return attach_columns(session, frame, results).await;
        }
        if let Some(summed_up) = self.look_up_summaries(session, &frame).await? {
            return Ok(summed_up);
        }
        if !is_bounded {
            session.warn_past_limit("the rows of a window that must see a large group whole");
        }
        let mut names = vec![ROW.to_string()];
        names.extend(self.calls.iter().map(|(name, _)| name.clone()));
        let results = self.rows.clone().window(self.expressions(&self.order))?.only(&names)?;
        attach_columns(session, frame, results).await
    }

    fn group_names(&self) -> Vec<String> {
        self.groups.iter().map(|(name, _)| name.clone()).collect()
    }

    /// The calls, in this order within the groups.
    fn expressions(&self, order: &[OrderColumn]) -> Vec<Expr> {
        let key = |(name, options): &OrderColumn| SortExpr::new(ident(name), !options.descending, options.nulls_first);
        let expression = |(name, call): &(String, WindowFunction)| {
            let mut call = call.clone();
            call.params.partition_by = idents(&self.group_names());
            call.params.order_by = order.iter().map(key).collect();
            Expr::from(call).alias(name)
        };
        self.calls.iter().map(expression).collect()
    }

    /// The calls as DataFusion would run them on `rows`.
    fn evaluators(&self, session: &Session, rows: &DataFrame) -> Result<Vec<WindowEvaluator>> {
        let unexpected = || Error::internal("a window was planned as something else");
        let windowed = rows.clone().window(self.expressions(&self.order[..self.first_keys]))?;
        let LogicalPlan::Window(window) = analyzed(session, windowed.logical_plan())? else {
            return Err(unexpected());
        };
        let schema = window.input.schema();
        let context = SimplifyContext::builder()
            .with_schema(schema.clone())
            .with_current_time();
        let simplifier = ExprSimplifier::new(context.build());
        let mut evaluators = Vec::new();
        for expression in &window.window_expr {
            let expression = simplifier.simplify(expression.clone().unalias_nested().data)?;
            let Expr::WindowFunction(call) = &expression else {
                return Err(unexpected());
            };
            let properties = session.state().execution_props();
            let physical = create_window_expr(&expression, schema, properties, &PhysicalPlanningContext::default())?;
            let argument = call.params.args.first().map(|argument| argument.get_type(schema));
            evaluators.push(WindowEvaluator::new(call, argument.transpose()?, physical)?);
        }
        Ok(evaluators)
    }

    async fn sort_and_evaluate(
        &self,
        session: &Session,
        rows: DataFrame,
        evaluators: Vec<WindowEvaluator>,
    ) -> Result<SortOutcome> {
        let mut fields = vec![row_field()];
        for ((name, _), evaluator) in self.calls.iter().zip(&evaluators) {
            fields.push(types::field(name, evaluator.physical.field()?.data_type().clone()));
        }
        let output = Arc::new(Schema::new(fields));
        let schema = output.clone();
        let group_names = self.group_names();
        let work = move |sorted: RecordBatch| -> Result<Vec<RecordBatch>> {
            let groups = equal_runs(&batch_columns(&sorted, &group_names)?, sorted.num_rows())?;
            let mut columns = vec![batch_column(&sorted, ROW)?.clone()];
            for evaluator in &evaluators {
                columns.push(evaluator.evaluate(&sorted, &groups)?);
            }
            Ok(vec![RecordBatch::try_new(schema.clone(), columns)?])
        };
        let sort = GroupSort {
            rows,
            groups: self.group_names(),
            order: self.order.clone(),
            ties: TieBreak {
                source: self.rows.clone(),
                keys: self.order.len() - self.first_keys,
                cut: None,
            },
        };
        sort.run(session, output, Arc::new(work)).await
    }

    /// If every call sums up its whole group, and the groups are few, no row needs sorting or holding.
    async fn look_up_summaries(&self, session: &Session, frame: &DataFrame) -> Result<Option<DataFrame>> {
        let summaries = self
            .calls
            .iter()
            .map(|(name, call)| Some(as_summary(call)?.alias(name)));
        let Some(summaries) = summaries.collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        if self.groups.iter().any(|(_, key)| key.is_volatile()) {
            return Ok(None);
        }
        let most = (session.memory_limit() / 1024).max(2);
        let table = self.rows.clone().aggregate(idents(&self.group_names()), summaries)?;
        let table = collect_rows(session, &table.limit(0, Some(most))?).await?;
        if table.num_rows() == most {
            return Ok(None);
        }
        if !self.groups.is_empty() {
            return lookup(frame.clone().with(self.groups.clone())?, table, self.groups.len()).map(Some);
        }
        let mut constants = Vec::new();
        for ((name, _), values) in self.calls.iter().zip(table.columns()) {
            constants.push((name.clone(), lit(ScalarValue::try_from_array(values, 0)?)));
        }
        frame.clone().with(constants).map(Some)
    }
}

/// The call as an aggregate, if it is one of [`SUMMARIES`] over its whole group.
fn as_summary(call: &WindowFunction) -> Option<Expr> {
    let WindowFunctionDefinition::AggregateUDF(function) = &call.fun else {
        return None;
    };
    let params = call.params.clone();
    let frame = &params.window_frame;
    let is_whole = frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded();
    if !is_whole || params.distinct || !SUMMARIES.contains(&function.name()) {
        return None;
    }
    let aggregate = AggregateFunction::new_udf(function.clone(), params.args, false, params.filter, Vec::new(), None);
    Some(Expr::AggregateFunction(aggregate))
}
