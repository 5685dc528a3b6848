//! `window` and `session_window`, which put rows in windows of time.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, WindowFrame, WindowFrameBound, WindowFrameUnits};

use super::aggregates::{AggregateClauses, PlannedWindow, call_aggregate};
use super::operators::{arithmetic, case, compare};
use super::planning::{SparkPlanner, extend, filtered};
use super::scope::{NameScope, NamedValue};
use super::typed::{
    LibraryCall, TypedExpr, exactly, exprs, fields_of, library, make_struct, struct_type, wrong_arguments,
};
use crate::error::{Error, Result};
use crate::sql::spark::syntax::intervals::parse_interval;
use crate::sql::spark::syntax::tree::{GroupClause, OnError, SparkCall, SparkExpr, SparkSelect};
use crate::sql::spark::values::scalar::MIXED_INTERVAL;
use crate::types;

pub(super) fn is_time_window(call: &SparkCall) -> bool {
    matches!(call.name.as_str(), "window" | "session_window")
}

/// The call that this value is, or is a field of.
fn time_window_of(mut value: &SparkExpr) -> Option<&SparkCall> {
    while let SparkExpr::Field(owner, _) = value {
        value = owner;
    }
    match value {
        SparkExpr::Call(call) if is_time_window(call) => Some(call),
        _ => None,
    }
}

/// The last instant of a window.
pub(super) fn window_time(window: TypedExpr) -> Result<TypedExpr> {
    let end = fields_of(&window)?.into_iter().find(|(name, _)| name == "end");
    let (_, end) = end.ok_or_else(|| wrong_arguments("window_time", &[window]))?;
    arithmetic(
        '-',
        vec![end, TypedExpr::literal(ScalarValue::DurationMicrosecond(Some(1)))],
        OnError::Fail,
    )
}

/// A date or text as a timestamp, and a window as its last instant.
fn event_time(value: TypedExpr) -> Result<TypedExpr> {
    match value.data_type {
        DataType::Struct(_) => window_time(value),
        DataType::Timestamp(..) => Ok(value),
        _ => value.to(&types::timestamp()),
    }
}

impl SparkPlanner<'_> {
    /// Gives each row its window, if the keys or the items have one, and adds that to the scope.
    pub(super) fn time_windows(
        &mut self,
        plan: LogicalPlan,
        select: &SparkSelect,
        scope: &mut NameScope,
    ) -> Result<LogicalPlan> {
        let keys = match &select.group_by {
            Some(GroupClause::Sets(sets)) => sets.concat(),
            _ => Vec::new(),
        };
        let items = select.items.iter().map(|item| &item.value);
        let Some(call) = keys.iter().chain(items).find_map(time_window_of) else {
            return Ok(plan);
        };
        let mut arguments = self.values(&call.arguments, scope)?;
        if let Some(time) = arguments.first_mut() {
            *time = event_time(time.clone())?;
        }
        let (plan, window) = if call.name == "window" {
            self.fixed_windows(plan, arguments)?
        } else if keys.is_empty() {
            return Err(Error::usage("session_window() must be written in GROUP BY"));
        } else {
            let others = keys
                .iter()
                .filter(|key| time_window_of(key).is_none())
                .cloned()
                .collect();
            let others = self.written_keys(&[others], &select.items, scope)?.keys;
            self.sessions(plan, arguments, exprs(others))?
        };
        scope.time_window = Some((call.clone(), window.clone()));
        scope.columns.retain(|column| column.name != call.name);
        scope.aliases.push(NamedValue::new(&call.name, window));
        Ok(plan)
    }

    /// `window(time, length, slide, offset)`: a row for each window that the time is in.
    fn fixed_windows(&mut self, plan: LogicalPlan, mut arguments: Vec<TypedExpr>) -> Result<(LogicalPlan, TypedExpr)> {
        for length in arguments.iter_mut().skip(1) {
            if length.data_type == DataType::Utf8 {
                let text = length.constant(&DataType::Utf8, "the length of a window")?;
                *length = TypedExpr::literal(parse_interval(text.text())?.0);
            }
        }
        if let [_, length] = arguments.as_slice() {
            arguments.push(length.clone());
        }
        if arguments.len() == 3 {
            arguments.push(TypedExpr::literal(ScalarValue::DurationMicrosecond(Some(0))));
        }
        let windows = LibraryCall::new("#windows", arguments)?;
        let edge = |name: &str| (name.to_string(), windows.arguments[0].data_type.clone());
        let result = types::list_of(struct_type([edge("start"), edge("end")]));
        let generator = self.each_of(windows.returning(result).scalar(), "window");
        Ok((generator.apply(plan)?, generator.columns[0].value.clone()))
    }

    /// `session_window(time, gap)`: a row starts a session if it comes after the gaps of all the rows before it.
    fn sessions(
        &mut self,
        plan: LogicalPlan,
        arguments: Vec<TypedExpr>,
        keys: Vec<Expr>,
    ) -> Result<(LogicalPlan, TypedExpr)> {
        let [mut time, mut gap] = exactly("session_window", arguments)?;
        if gap.data_type == DataType::Utf8 {
            gap = library("#to_mixed", vec![gap])?;
        }
        if gap.data_type == MIXED_INTERVAL {
            gap = library("#fixed_length", vec![gap])?;
        }
        let mut end = arithmetic('+', vec![time.clone(), gap], OnError::Fail)?;
        let plan = extend(
            plan,
            vec![self.make_column("time", &mut time), self.make_column("end", &mut end)],
        )?;
        let plan = filtered(plan, Some(compare(end.clone(), Operator::Gt, time.clone())?))?;
        let over = |name: &str, value: &TypedExpr, partition_by: Vec<Expr>, frame: WindowFrame| {
            let is_ordered = frame != WindowFrame::new(None);
            let order_by = is_ordered
                .then(|| time.expr.clone().sort(true, true))
                .into_iter()
                .collect();
            let window = Some(PlannedWindow {
                partition_by,
                order_by,
                frame,
            });
            call_aggregate(
                name,
                vec![value.clone()],
                &AggregateClauses {
                    window,
                    ..AggregateClauses::default()
                },
            )
        };
        let preceding = |rows| WindowFrameBound::Preceding(ScalarValue::UInt64(rows));
        let before = WindowFrame::new_bounds(WindowFrameUnits::Rows, preceding(None), preceding(Some(1)));
        let is_start = compare(time.clone(), Operator::Gt, over("max", &end, keys.clone(), before)?)?;
        let starts = case(vec![
            TypedExpr::boolean(is_start),
            TypedExpr::literal(1),
            TypedExpr::literal(0),
        ])?;
        let number = over("sum", &starts, keys.clone(), WindowFrame::new(Some(false)))?;
        let session = [keys, vec![number.expr]].concat();
        let mut window = make_struct(vec![
            (
                "start".into(),
                over("min", &time, session.clone(), WindowFrame::new(None))?,
            ),
            ("end".into(), over("max", &end, session, WindowFrame::new(None))?),
        ])?;
        let plan = self.compute_windows(plan, vec![&mut window.expr])?;
        Ok((
            extend(plan, vec![self.make_column("session_window", &mut window)])?,
            window,
        ))
    }
}
