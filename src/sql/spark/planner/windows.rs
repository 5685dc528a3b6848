//! The clauses of aggregates and window functions.

use arrow::datatypes::{DataType, IntervalMonthDayNano};
use datafusion::common::ScalarValue;
use datafusion::functions_window::all_default_window_functions;
use datafusion::logical_expr::{Expr, WindowFrame, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition, cast};

use super::aggregates::{AggregateClauses, PlannedWindow, TypedSortKey, aggregate_names, call_aggregate, sort_exprs};
use super::operators::{case, coalesce, is_present};
use super::planning::SparkPlanner;
use super::scope::NameScope;
use super::typed::{TypedExpr, exprs, wrong_arguments};
use crate::error::{Error, Result};
use crate::sql::spark::library::collect::SortDirection;
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::syntax::tree::{FrameClause, FrameEdge, OverClause, SortItem, SparkCall, SparkExpr};
use crate::sql::spark::values::cast::is_time;
use crate::sql::spark::values::scalar::{MONTH_INTERVAL, SECOND_INTERVAL};
use crate::text::date::MICROS_PER_DAY;
use crate::types;
use crate::types::names::same_name;

pub(super) fn direction_of(item: &SortItem) -> SortDirection {
    SortDirection {
        ascending: item.ascending,
        nulls_first: item.nulls_first,
    }
}

impl SparkPlanner<'_> {
    pub(super) fn aggregate_or_window(&mut self, call: &SparkCall, scope: &NameScope) -> Result<TypedExpr> {
        let mut scope = scope.clone();
        // Inside an aggregate, a name is a column of its rows before it is an alias.
        scope.aliases_first &= call.clauses.over.is_some();
        let counts_rows = call.name == "count"
            && !call.clauses.distinct
            && matches!(call.arguments[..], [SparkExpr::Star { owner: None, .. }]);
        let arguments = if counts_rows {
            vec![TypedExpr::literal(1_i64)]
        } else {
            self.values(&call.arguments, &scope)?
        };
        let clauses = AggregateClauses {
            distinct: call.clauses.distinct,
            filter: self.condition(call.clauses.filter.as_ref(), &scope)?,
            ignore_nulls: call.clauses.ignore_nulls,
            within_group: self.sort_keys(&call.clauses.within_group, &scope)?,
            input_order: if call.clauses.over.is_none() {
                scope.input_order.clone()
            } else {
                Vec::new()
            },
            window: call
                .clauses
                .over
                .as_ref()
                .map(|over| self.window(over, &scope))
                .transpose()?,
        };
        match &clauses.window {
            Some(window) if aggregate_names().all(|known| known != call.name) => {
                let units = arguments.first().and_then(TypedExpr::units);
                Ok(call_window(&call.name, arguments, &clauses, window)?.with_units(units))
            }
            _ => call_aggregate(&call.name, arguments, &clauses),
        }
    }

    pub(super) fn condition(&mut self, condition: Option<&SparkExpr>, scope: &NameScope) -> Result<Option<Expr>> {
        condition
            .map(|condition| self.expression(condition, scope)?.truth())
            .transpose()
    }

    fn sort_keys(&mut self, items: &[SortItem], scope: &NameScope) -> Result<Vec<TypedSortKey>> {
        let key = |item: &SortItem| {
            Ok(TypedSortKey {
                value: self.expression(&item.key, scope)?,
                direction: direction_of(item),
            })
        };
        items.iter().map(key).collect()
    }

    fn window(&mut self, over: &OverClause, scope: &NameScope) -> Result<PlannedWindow> {
        let over = defined_window(over, &scope.windows)?;
        let mut partition_by = exprs(self.values(&over.partition_by, scope)?);
        partition_by.retain(|key| key.as_literal().is_none());
        let mut order = self.sort_keys(&over.order_by, scope)?;
        let frame = match &over.frame {
            Some(frame) if frame.counts_rows || !order.is_empty() => self.frame(frame, &mut order, scope)?,
            _ => WindowFrame::new(if order.is_empty() { None } else { Some(false) }),
        };
        Ok(PlannedWindow {
            partition_by,
            order_by: sort_exprs(&order),
            frame,
        })
    }

    fn frame(&mut self, frame: &FrameClause, order: &mut [TypedSortKey], scope: &NameScope) -> Result<WindowFrame> {
        let key_type = order
            .first()
            .map(|key| key.value.data_type.clone())
            .unwrap_or(DataType::Null);
        let mut bound = |edge: &FrameEdge| -> Result<WindowFrameBound> {
            let (FrameEdge::Preceding(distance) | FrameEdge::Following(distance)) = edge else {
                return Ok(WindowFrameBound::CurrentRow);
            };
            let mut size = ScalarValue::UInt64(None);
            if let Some(distance) = distance {
                let distance = self.expression(distance, scope)?;
                size = match &mut *order {
                    _ if frame.counts_rows => row_distance(&distance)?,
                    [key] => range_distance(&distance, &key_type, &mut key.value)?,
                    _ => return Err(Error::usage("RANGE with a distance needs one key in its ORDER BY")),
                };
            }
            Ok(if let FrameEdge::Preceding(_) = edge {
                WindowFrameBound::Preceding(size)
            } else {
                WindowFrameBound::Following(size)
            })
        };
        let units = if frame.counts_rows {
            WindowFrameUnits::Rows
        } else {
            WindowFrameUnits::Range
        };
        if frame.start == FrameEdge::Following(None) || frame.end == FrameEdge::Preceding(None) {
            return Err(Error::usage("a window cannot start after all rows, or end before them"));
        }
        Ok(WindowFrame::new_bounds(units, bound(&frame.start)?, bound(&frame.end)?))
    }
}

fn defined_window<'a>(over: &'a OverClause, windows: &'a [(String, OverClause)]) -> Result<&'a OverClause> {
    let mut over = over;
    for _ in 0..=windows.len() {
        let Some(name) = &over.name else { return Ok(over) };
        let found = windows.iter().find(|(known, _)| same_name(known, name));
        over = &found
            .ok_or_else(|| Error::unknown("window", name, windows.iter().map(|(known, _)| known.as_str())))?
            .1;
    }
    Err(Error::usage("a window is defined by itself"))
}

fn distance_in(distance: &TypedExpr, data_type: &DataType) -> Result<i64> {
    let size = distance.constant(data_type, "the distance of a window's edge")?.int();
    if size < 0 {
        Err(unsupported("a negative distance of a window's edge"))
    } else {
        Ok(size)
    }
}

fn row_distance(distance: &TypedExpr) -> Result<ScalarValue> {
    Ok(ScalarValue::UInt64(Some(
        distance_in(distance, &DataType::Int32)?.unsigned_abs(),
    )))
}

/// The distance, with the key cast to a type that it can be added to. A number beside a date counts days.
fn range_distance(distance: &TypedExpr, key_type: &DataType, key: &mut TypedExpr) -> Result<ScalarValue> {
    if !is_time(key_type) {
        let wide = if key_type.is_integer() {
            DataType::Int64
        } else {
            key_type.clone()
        };
        distance_in(distance, &DataType::Int64)?;
        *key = key.clone().to(&wide)?;
        return distance
            .clone()
            .to(&wide)?
            .value()
            .ok_or_else(|| unsupported("this distance of a window's edge"));
    }
    let (months, micros) = match &distance.data_type {
        months if *months == MONTH_INTERVAL => (distance_in(distance, months)?, 0),
        days if days.is_integer() && *key_type == DataType::Date32 => (
            0,
            distance_in(distance, &DataType::Int32)?.saturating_mul(MICROS_PER_DAY),
        ),
        _ => (0, distance_in(distance, &SECOND_INTERVAL)?),
    };
    *key = key.clone().to(&types::TIMESTAMP_NTZ)?;
    let span = IntervalMonthDayNano::new(
        months as i32,
        (micros / MICROS_PER_DAY) as i32,
        micros % MICROS_PER_DAY * 1000,
    );
    Ok(ScalarValue::IntervalMonthDayNano(Some(span)))
}

/// A function that is no aggregate.
fn call_window(
    name: &str,
    arguments: Vec<TypedExpr>,
    clauses: &AggregateClauses,
    window: &PlannedWindow,
) -> Result<TypedExpr> {
    let function = all_default_window_functions()
        .into_iter()
        .find(|function| function.name() == name);
    let function = function.ok_or_else(|| unsupported(format_args!("the window function {name}()")))?;
    if clauses.distinct || clauses.filter.is_some() || !clauses.within_group.is_empty() {
        return Err(Error::usage(format!(
            "{name}() takes no DISTINCT, FILTER or WITHIN GROUP"
        )));
    }
    let call = |arguments: Vec<TypedExpr>, result: &DataType| {
        let expr = clauses.over(
            window,
            WindowFunctionDefinition::WindowUDF(function.clone()),
            exprs(arguments),
        );
        TypedExpr::new(
            if *result == DataType::Int32 {
                cast(expr, DataType::Int32)
            } else {
                expr
            },
            result.clone(),
        )
    };
    let count = |count: &TypedExpr| {
        count
            .constant(&DataType::Int32, "a count of rows")
            .map(|count| TypedExpr::literal(count.int()))
    };
    match (name, arguments.as_slice()) {
        ("row_number", []) | ("rank" | "dense_rank", _) => Ok(call(Vec::new(), &DataType::Int32)),
        ("percent_rank", _) | ("cume_dist", []) => Ok(call(Vec::new(), &DataType::Float64)),
        ("ntile", [buckets]) => Ok(call(vec![count(buckets)?], &DataType::Int32)),
        ("lag" | "lead", [value]) => Ok(call(vec![value.clone()], &value.data_type)),
        ("lag" | "lead" | "nth_value", [value, rows]) => Ok(call(vec![value.clone(), count(rows)?], &value.data_type)),
        ("lag" | "lead", [value, rows, default]) => {
            let found = call(vec![value.clone(), count(rows)?], &value.data_type);
            let default = default.clone().to(&value.data_type)?;
            if clauses.ignore_nulls {
                return coalesce(vec![found, default]);
            }
            let has_row = call(vec![is_present(value), count(rows)?], &DataType::Boolean);
            case(vec![is_present(&has_row), found, default])
        }
        _ => Err(wrong_arguments(name, &arguments)),
    }
}
