//! The operator of an as-of join: one pass over the rows of both sides, sorted together, finds each left row's match.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt64Builder};
use arrow::datatypes::{DataType, Decimal128Type, FieldRef, Float64Type, Int64Type, UInt64Type};
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::exec::batches::batch_column;
use crate::exec::extension::{BatchProcessor, InputOrder, Operator, PartitionContext};
use crate::exec::operators::ranks::GroupStarts;
use crate::exec::operators::row_numbers::{ROW, row_field, row_numbers};
use crate::options::choice;
use crate::types;

/// Input: a long, a decimal or a double, which is never missing.
pub(crate) const TIME: &str = "__limno_time";
/// Input: 0 in a right row, since those must come first at one time. A left row has its number plus 1, so it ties
/// with no other.
pub(crate) const SIDE: &str = "__limno_side";
/// Output: the number of the right row that a left row matches.
pub(crate) const MATCH: &str = "__limno_match";

choice! {
    /// Where an as-of join looks for a match.
    pub enum AsOfDirection {
        /// The last row at or before ours
        Backward,
        /// The first row at or after ours
        Forward,
        /// The nearer of those two; the earlier if they tie
        Nearest,
    }
}

/// A time, or a distance between two. All those of one join are of one variant.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(crate) enum AsOfTime {
    Exact(i128),
    Float(f64),
}

impl AsOfTime {
    fn distance(self, other: Self) -> Self {
        match (self, other) {
            (Self::Exact(a), Self::Exact(b)) => Self::Exact(i128::try_from(a.abs_diff(b)).unwrap_or(i128::MAX)),
            (Self::Float(a), Self::Float(b)) if a == b => Self::Float(0.0),
            (Self::Float(a), Self::Float(b)) => Self::Float((a - b).abs()),
            _ => Self::Float(f64::NAN),
        }
    }

    fn of(times: &ArrayRef, row: usize) -> Self {
        match times.data_type() {
            DataType::Float64 => Self::Float(times.as_primitive::<Float64Type>().value(row)),
            DataType::Decimal128(..) => Self::Exact(times.as_primitive::<Decimal128Type>().value(row)),
            _ => Self::Exact(times.as_primitive::<Int64Type>().value(row).into()),
        }
    }
}

/// Yields the number of each left row that has a match, and [`MATCH`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct AsOfOperator {
    pub input_order: InputOrder,
    pub direction: AsOfDirection,
    /// The greatest distance of a match.
    pub tolerance: Option<AsOfTime>,
}

#[derive(Clone, Copy)]
struct TimedRow {
    number: u64,
    time: AsOfTime,
}

impl AsOfOperator {
    /// Chooses between the last right row at or before `time` and the first at or after it.
    fn choose(&self, time: AsOfTime, before: Option<TimedRow>, after: Option<TimedRow>) -> Option<TimedRow> {
        let chosen = match (self.direction, before, after) {
            (AsOfDirection::Backward, ..) => before,
            (AsOfDirection::Forward, ..) => after,
            (_, Some(earlier), Some(later)) if later.time.distance(time) < earlier.time.distance(time) => after,
            _ => before.or(after),
        };
        chosen.filter(|row| self.tolerance.is_none_or(|most| row.time.distance(time) <= most))
    }
}

impl Operator for AsOfOperator {
    fn reads(&self) -> Vec<String> {
        [ROW, TIME, SIDE].map(Into::into).into()
    }

    fn adds(&self) -> Vec<FieldRef> {
        vec![row_field(), types::field(MATCH, DataType::UInt64)]
    }

    fn input_order(&self) -> Option<&InputOrder> {
        Some(&self.input_order)
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(AsOfProcessor {
            operator: self,
            context,
            groups: GroupStarts::default(),
            last_right: None,
            first_of_its_time: None,
            waiting: Vec::new(),
            left_rows: UInt64Builder::new(),
            right_rows: UInt64Builder::new(),
        }))
    }
}

struct AsOfProcessor {
    operator: Arc<AsOfOperator>,
    context: PartitionContext,
    groups: GroupStarts,
    /// The last right row of this group so far, and the first that has the same time.
    last_right: Option<TimedRow>,
    first_of_its_time: Option<TimedRow>,
    /// The left rows whose match may be the next right row.
    waiting: Vec<TimedRow>,
    left_rows: UInt64Builder,
    right_rows: UInt64Builder,
}

impl AsOfProcessor {
    fn match_row(&mut self, left: TimedRow, after: Option<TimedRow>) {
        if let Some(right) = self.operator.choose(left.time, self.last_right, after) {
            self.left_rows.append_value(left.number);
            self.right_rows.append_value(right.number);
        }
    }

    fn match_waiting(&mut self, after: Option<TimedRow>) {
        while let Some(left) = self.waiting.pop() {
            self.match_row(left, after);
        }
    }

    fn add_left(&mut self, row: TimedRow) {
        let same_time = self.first_of_its_time.filter(|right| right.time == row.time);
        if same_time.is_some() || self.operator.direction == AsOfDirection::Backward {
            self.match_row(row, same_time);
        } else {
            self.waiting.push(row);
        }
    }

    fn add_right(&mut self, row: TimedRow) {
        self.match_waiting(Some(row));
        if self.last_right.is_none_or(|last| last.time != row.time) {
            self.first_of_its_time = Some(row);
        }
        self.last_right = Some(row);
    }

    fn finish_group(&mut self) {
        self.match_waiting(None);
        self.last_right = None;
        self.first_of_its_time = None;
    }

    fn emit(&mut self) -> Result<RecordBatch> {
        let left = self.left_rows.finish();
        let count = left.len();
        self.context
            .batch(vec![Arc::new(left), Arc::new(self.right_rows.finish())], count)
    }
}

impl BatchProcessor for AsOfProcessor {
    fn push(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let numbers = row_numbers(&batch)?;
        let times = batch_column(&batch, TIME)?;
        let sides = batch_column(&batch, SIDE)?.as_primitive::<UInt64Type>();
        let starts = self.groups.find(&batch, &self.operator.input_order.groups)?;
        for (index, starts_group) in starts.into_iter().enumerate() {
            if starts_group {
                self.finish_group();
            }
            let row = TimedRow {
                number: numbers[index],
                time: AsOfTime::of(times, index),
            };
            if sides.value(index) > 0 {
                self.add_left(row);
            } else {
                self.add_right(row);
            }
        }
        self.emit()
    }

    fn finish(&mut self) -> Result<Option<RecordBatch>> {
        self.finish_group();
        self.emit().map(Some)
    }
}
