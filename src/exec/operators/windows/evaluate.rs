//! Computes a window function for many sorted groups at once. The common ones go by column; DataFusion does the
//! others, a group at a time.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, RecordBatch, UInt32Array, UInt64Array, make_comparator};
use arrow::compute::{SortOptions, concat, take};
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_window::lead_lag::{lag_udwf, lead_udwf};
use datafusion::functions_window::nth_value::{first_value_udwf, last_value_udwf};
use datafusion::functions_window::rank::{dense_rank_udwf, rank_udwf};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::{NullTreatment, WindowFunction};
use datafusion::logical_expr::window_state::WindowFrameContext;
use datafusion::logical_expr::{
    AggregateUDF, Expr, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition, WindowUDF,
};
use datafusion::physical_plan::WindowExpr;

use crate::error::Result;
use crate::exec::functions::ExactAggregate;
use crate::exec::functions::decimal_sums::DecimalAggregate;
use crate::exec::functions::frames::WindowFrames;
use crate::exec::operators::row_order::equal_runs;

enum WindowMethod {
    Sums(ExactAggregate),
    DecimalSums(DecimalAggregate),
    Count,
    /// The value that compares so with all the others.
    Extreme(Ordering),
    End {
        last: bool,
        skips_nulls: bool,
    },
    RowNumber,
    Rank {
        dense: bool,
    },
    /// The value so many rows further on.
    Shift(i64),
}

impl WindowMethod {
    /// `call` has been analysed and simplified. `picks` says whether the result has the plain type of the argument.
    fn of(call: &WindowFunction, picks: bool) -> Option<Self> {
        let params = &call.params;
        if params.distinct || params.filter.is_some() {
            return None;
        }
        match &call.fun {
            WindowFunctionDefinition::AggregateUDF(_) if params.args.len() != 1 => None,
            WindowFunctionDefinition::AggregateUDF(function) => Self::of_aggregate(function, picks),
            WindowFunctionDefinition::WindowUDF(function) => {
                let skips_nulls = params.null_treatment == Some(NullTreatment::IgnoreNulls);
                Self::of_function(function, &params.args, skips_nulls, picks)
            }
        }
    }

    fn of_aggregate(function: &Arc<AggregateUDF>, picks: bool) -> Option<Self> {
        if let Some(sums) = function.inner().downcast_ref::<ExactAggregate>() {
            Some(Self::Sums(sums.clone()))
        } else if let Some(sums) = function.inner().downcast_ref::<DecimalAggregate>() {
            Some(Self::DecimalSums(*sums))
        } else if *function == count_udaf() {
            Some(Self::Count)
        } else if picks && *function == min_udaf() {
            Some(Self::Extreme(Ordering::Less))
        } else {
            (picks && *function == max_udaf()).then_some(Self::Extreme(Ordering::Greater))
        }
    }

    fn of_function(function: &Arc<WindowUDF>, arguments: &[Expr], skips_nulls: bool, picks: bool) -> Option<Self> {
        if *function == row_number_udwf() {
            return Some(Self::RowNumber);
        }
        let dense = *function == dense_rank_udwf();
        if dense || *function == rank_udwf() {
            return Some(Self::Rank { dense });
        }
        let last = *function == last_value_udwf();
        if last || *function == first_value_udwf() {
            return picks.then_some(Self::End { last, skips_nulls });
        }
        let distance = match arguments {
            _ if skips_nulls || !picks => return None,
            [_] => 1,
            [_, Expr::Literal(ScalarValue::Int64(Some(distance)), _)] => *distance,
            _ => return None,
        };
        if *function == lag_udwf() {
            distance.checked_neg().map(Self::Shift)
        } else {
            (*function == lead_udwf()).then_some(Self::Shift(distance))
        }
    }
}

pub(super) struct WindowEvaluator {
    pub physical: Arc<dyn WindowExpr>,
    method: Option<WindowMethod>,
}

impl WindowEvaluator {
    /// `argument` is the type of the first argument, if there is one.
    pub fn new(call: &WindowFunction, argument: Option<DataType>, physical: Arc<dyn WindowExpr>) -> Result<Self> {
        let result = physical.field()?;
        let picks = argument.is_some_and(|of| of == *result.data_type() && !of.is_nested() && !of.is_null());
        Ok(Self {
            method: WindowMethod::of(call, picks),
            physical,
        })
    }

    /// The value for each row. `groups` are all the rows of the batch, in order.
    pub fn evaluate(&self, batch: &RecordBatch, groups: &[Range<usize>]) -> Result<ArrayRef> {
        let Some(method) = &self.method else {
            let evaluate = |group: &Range<usize>| self.physical.evaluate(&batch.slice(group.start, group.len()));
            let results: Vec<ArrayRef> = groups.iter().map(evaluate).collect::<Result<_, _>>()?;
            return Ok(concat(&results.iter().map(AsRef::as_ref).collect::<Vec<_>>())?);
        };
        let arguments = self.physical.evaluate_args(batch)?;
        let frames = || self.frames(batch, groups);
        let pick = |rows: UInt32Array| take(&arguments[0], &rows, None);
        Ok(match *method {
            WindowMethod::Sums(ref sums) => sums.over_frames(&arguments[0], &frames()?)?,
            WindowMethod::DecimalSums(sums) => {
                sums.over_frames(&arguments[0], self.physical.field()?.data_type(), &frames()?)?
            }
            WindowMethod::Count => Arc::new(counts(&arguments[0], &frames()?)),
            WindowMethod::Extreme(wanted) => pick(extremes(&arguments[0], wanted, &frames()?)?)?,
            WindowMethod::End { last, skips_nulls } => pick(ends(&arguments[0], last, skips_nulls, &frames()?))?,
            WindowMethod::RowNumber => {
                let numbers = groups.iter().flat_map(|group| 1..=group.len() as u64);
                Arc::new(UInt64Array::from(numbers.collect::<Vec<_>>()))
            }
            WindowMethod::Rank { dense } => Arc::new(ranks(groups, &self.peers(batch, groups)?, dense)),
            WindowMethod::Shift(distance) => pick(shifted(groups, distance))?,
        })
    }

    fn order_columns(&self, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let columns = self.physical.order_by_columns(batch)?;
        Ok(columns.into_iter().map(|column| column.values).collect())
    }

    /// The runs of rows of one group that are equal in the window's order.
    fn peers(&self, batch: &RecordBatch, groups: &[Range<usize>]) -> Result<Vec<Range<usize>>> {
        let mut numbers = Vec::with_capacity(batch.num_rows());
        for (number, group) in (0..).zip(groups) {
            numbers.resize(group.end, number);
        }
        let mut columns = self.order_columns(batch)?;
        columns.push(Arc::new(UInt32Array::from(numbers)));
        equal_runs(&columns, batch.num_rows())
    }

    fn frames<'a>(&self, batch: &RecordBatch, groups: &'a [Range<usize>]) -> Result<WindowFrames<'a>> {
        let frame = self.physical.get_window_frame();
        let only_grow = frame.start_bound.is_unbounded();
        let to_the_end = frame.end_bound.is_unbounded();
        let has_no_distance = |bound: &WindowFrameBound| bound.is_unbounded() || *bound == WindowFrameBound::CurrentRow;
        let counts_rows = frame.units == WindowFrameUnits::Rows;
        let mut frames = Vec::with_capacity(batch.num_rows());
        if !counts_rows && has_no_distance(&frame.start_bound) && has_no_distance(&frame.end_bound) {
            let peers = self.peers(batch, groups)?;
            for (group, peers) in with_groups(groups, &peers) {
                let start = if only_grow { group.start } else { peers.start };
                let end = if to_the_end { group.end } else { peers.end };
                frames.resize(peers.end, start as u32..end as u32);
            }
        } else {
            let columns = if counts_rows {
                Vec::new()
            } else {
                self.order_columns(batch)?
            };
            for group in groups {
                let own = columns.iter().map(|column| column.slice(group.start, group.len()));
                let own: Vec<ArrayRef> = own.collect();
                let options = self.physical.order_by().iter().map(|key| key.options);
                let mut context = WindowFrameContext::new(frame.clone(), options.collect());
                let mut rows = 0..0;
                for row in 0..group.len() {
                    rows = context.calculate_range(&own, &rows, group.len(), row)?;
                    frames.push((group.start + rows.start) as u32..(group.start + rows.end) as u32);
                }
            }
        }
        Ok(WindowFrames {
            groups,
            frames,
            only_grow,
        })
    }
}

/// Each run of peers, after its group.
fn with_groups<'a>(
    groups: &'a [Range<usize>],
    peers: &'a [Range<usize>],
) -> impl Iterator<Item = (&'a Range<usize>, &'a Range<usize>)> {
    let mut group = 0;
    peers.iter().map(move |peers| {
        group += usize::from(peers.start >= groups[group].end);
        (&groups[group], peers)
    })
}

fn ranks(groups: &[Range<usize>], peers: &[Range<usize>], dense: bool) -> UInt64Array {
    let mut ranks = Vec::new();
    let mut rank = 0;
    for (group, peers) in with_groups(groups, peers) {
        let before = (peers.start - group.start) as u64;
        rank = if dense && before > 0 { rank + 1 } else { before + 1 };
        ranks.resize(peers.end, rank);
    }
    ranks.into()
}

fn shifted(groups: &[Range<usize>], distance: i64) -> UInt32Array {
    let mut rows = UInt32Array::builder(groups.last().map_or(0, |group| group.end));
    for group in groups {
        for row in group.clone() {
            let other = (row as u64).checked_add_signed(distance).map(|other| other as usize);
            rows.append_option(other.filter(|other| group.contains(other)).map(|other| other as u32));
        }
    }
    rows.finish()
}

/// For each row, and for the end, how many rows before it have a value.
fn values_before(values: &ArrayRef) -> Vec<u32> {
    let nulls = values.logical_nulls();
    let mut before = Vec::with_capacity(values.len() + 1);
    before.push(0);
    for row in 0..values.len() {
        before.push(before[row] + u32::from(nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))));
    }
    before
}

fn counts(values: &ArrayRef, frames: &WindowFrames<'_>) -> Int64Array {
    let before = values_before(values);
    let count = |frame: &Range<u32>| before[frame.end as usize].saturating_sub(before[frame.start as usize]);
    Int64Array::from_iter_values(frames.frames.iter().map(|frame| count(frame).into()))
}

/// The first or last row of each frame.
fn ends(values: &ArrayRef, last: bool, skips_nulls: bool, frames: &WindowFrames<'_>) -> UInt32Array {
    let end_of = |mut rows: Range<u32>| if last { rows.next_back() } else { rows.next() };
    let Some(nulls) = values.logical_nulls().filter(|_| skips_nulls) else {
        return frames.frames.iter().cloned().map(end_of).collect();
    };
    let before = values_before(values);
    let valid: Vec<u32> = nulls.valid_indices().map(|row| row as u32).collect();
    let valid_end = |frame: &Range<u32>| {
        let position = end_of(before[frame.start as usize]..before[frame.end as usize])?;
        Some(valid[position as usize])
    };
    frames.frames.iter().map(valid_end).collect()
}

/// The row with the least or greatest value of each frame.
fn extremes(values: &ArrayRef, wanted: Ordering, frames: &WindowFrames<'_>) -> Result<UInt32Array> {
    let compare = make_comparator(values, values, SortOptions::default())?;
    let nulls = values.logical_nulls();
    // The rows that beat all those after them, with the best in front.
    let mut candidates = VecDeque::new();
    let mut rows = UInt32Array::builder(values.len());
    for change in frames.changes() {
        if change.restarts {
            candidates.clear();
        }
        for row in change.entering {
            if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                while candidates.back().is_some_and(|other| compare(*other, row) != wanted) {
                    candidates.pop_back();
                }
                candidates.push_back(row);
            }
        }
        while candidates.front().is_some_and(|row| change.leaving.contains(row)) {
            candidates.pop_front();
        }
        rows.append_option(candidates.front().map(|row| *row as u32));
    }
    Ok(rows.finish())
}
