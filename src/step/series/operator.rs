//! The operator that runs a calculation on each group of sorted rows. It holds one group's numbers at a time.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanBuilder, Float64Array, Float64Builder, RecordBatch, UInt64Builder,
};
use arrow::datatypes::{DataType, FieldRef, Float64Type};
use serde::{Deserialize, Serialize};

use super::calculation::Calculation;
use crate::error::Result;
use crate::exec::batches::batch_column;
use crate::exec::extension::{BatchProcessor, InputOrder, Operator, PartitionContext};
use crate::exec::operators::ranks::GroupStarts;
use crate::exec::operators::row_numbers::{ROW, row_field, row_numbers};
use crate::types;
use crate::types::names::working;

/// Input: the row's distance along the order, or null if the order has none.
pub(super) const POSITION: &str = "__limno_position";
/// Output: true in the first row of a group whose rows are not evenly spaced, if the calculation needs them to be.
pub(super) const UNEVEN: &str = "__limno_uneven";

/// The longest step may be this many times the shortest and still be even, as are months of 28 and 31 days.
const EVEN_RATIO: f64 = 1.11;

/// Input: the values of a column, as doubles.
pub(super) fn value_name(column: usize) -> String {
    working(format_args!("series_{column}"))
}

/// Output: one of the calculation's results for a column.
pub(super) fn result_name(column: usize, result: usize) -> String {
    working(format_args!("series_{column}_{result}"))
}

/// Output: true in the first row of a group that has too few values of a column.
pub(super) fn too_short_name(column: usize) -> String {
    working(format_args!("too_short_{column}"))
}

/// Yields each row's number and the outputs named above.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SeriesOperator {
    pub(super) input_order: InputOrder,
    pub(super) calculation: Calculation,
    pub(super) columns: usize,
}

impl Operator for SeriesOperator {
    fn reads(&self) -> Vec<String> {
        let mut names = vec![ROW.into(), POSITION.into()];
        names.extend((0..self.columns).map(value_name));
        names
    }

    fn adds(&self) -> Vec<FieldRef> {
        let mut fields = vec![row_field(), types::field(UNEVEN, DataType::Boolean)];
        for column in 0..self.columns {
            fields.push(types::field(too_short_name(column), DataType::Boolean));
            for result in 0..self.calculation.result_count() {
                fields.push(types::field(result_name(column, result), DataType::Float64));
            }
        }
        fields
    }

    fn input_order(&self) -> Option<&InputOrder> {
        Some(&self.input_order)
    }

    fn holds_groups(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        let column = |_| SeriesColumn {
            values: Vec::new(),
            too_short: BooleanBuilder::new(),
            results: (0..self.calculation.result_count())
                .map(|_| Float64Builder::new())
                .collect(),
        };
        let columns = (0..self.columns).map(column).collect();
        Ok(Box::new(SeriesProcessor {
            operator: self,
            context,
            groups: GroupStarts::default(),
            rows: Vec::new(),
            positions: Vec::new(),
            columns,
            finished_rows: UInt64Builder::new(),
            uneven: BooleanBuilder::new(),
        }))
    }
}

/// The vectors hold the current group, and the builders the output of those that are finished.
struct SeriesProcessor {
    operator: Arc<SeriesOperator>,
    context: PartitionContext,
    groups: GroupStarts,
    rows: Vec<u64>,
    positions: Vec<f64>,
    columns: Vec<SeriesColumn>,
    finished_rows: UInt64Builder,
    uneven: BooleanBuilder,
}

struct SeriesColumn {
    values: Vec<f64>,
    too_short: BooleanBuilder,
    results: Vec<Float64Builder>,
}

impl SeriesProcessor {
    fn finish_group(&mut self) {
        let length = self.rows.len();
        if length == 0 {
            return;
        }
        let flag_group = |flags: &mut BooleanBuilder, flag: bool| {
            flags.append_value(flag);
            flags.append_n(length - 1, false);
        };
        self.finished_rows.append_slice(&self.rows);
        let minds_spacing = self.operator.calculation.assumes_even_spacing();
        flag_group(&mut self.uneven, minds_spacing && is_uneven(&self.positions));
        for column in &mut self.columns {
            let results = self.operator.calculation.run(&self.positions, &column.values);
            flag_group(&mut column.too_short, results.is_none());
            for (index, builder) in column.results.iter_mut().enumerate() {
                match &results {
                    Some(results) => builder.extend(
                        results[index]
                            .iter()
                            .map(|value| Some(*value).filter(|value| !value.is_nan())),
                    ),
                    None => builder.append_nulls(length),
                }
            }
            column.values.clear();
        }
        self.rows.clear();
        self.positions.clear();
    }

    fn emit(&mut self) -> Result<RecordBatch> {
        let rows = self.finished_rows.finish();
        let count = rows.len();
        let mut arrays: Vec<ArrayRef> = vec![Arc::new(rows), Arc::new(self.uneven.finish())];
        for column in &mut self.columns {
            arrays.push(Arc::new(column.too_short.finish()));
            for result in &mut column.results {
                arrays.push(Arc::new(result.finish()));
            }
        }
        self.context.batch(arrays, count)
    }
}

impl BatchProcessor for SeriesProcessor {
    fn push(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let rows = row_numbers(&batch)?;
        let positions = doubles(&batch, POSITION)?;
        let values = (0..self.columns.len()).map(|column| doubles(&batch, &value_name(column)));
        let values = values.collect::<Result<Vec<_>>>()?;
        let starts = self.groups.find(&batch, &self.operator.input_order.groups)?;
        let mut first = 0;
        for run in starts.chunk_by(|_, starts_group| !starts_group) {
            if run[0] {
                self.finish_group();
            }
            let own = first..first + run.len();
            first = own.end;
            self.rows.extend_from_slice(&rows[own.clone()]);
            append_doubles(&mut self.positions, positions, own.clone());
            for (column, values) in self.columns.iter_mut().zip(&values) {
                append_doubles(&mut column.values, values, own.clone());
            }
        }
        self.emit()
    }

    fn finish(&mut self) -> Result<Option<RecordBatch>> {
        self.finish_group();
        self.emit().map(Some)
    }
}

fn doubles<'a>(batch: &'a RecordBatch, name: &str) -> Result<&'a Float64Array> {
    Ok(batch_column(batch, name)?.as_primitive::<Float64Type>())
}

/// A null becomes NaN.
fn append_doubles(doubles: &mut Vec<f64>, values: &Float64Array, rows: Range<usize>) {
    match values.nulls() {
        Some(nulls) => doubles.extend(rows.map(|row| {
            if nulls.is_null(row) {
                f64::NAN
            } else {
                values.value(row)
            }
        })),
        None => doubles.extend_from_slice(&values.values()[rows]),
    }
}

fn is_uneven(positions: &[f64]) -> bool {
    let steps = positions.windows(2).map(|pair| pair[1] - pair[0]);
    let shortest = steps.clone().fold(f64::INFINITY, f64::min);
    let longest = steps.fold(0.0, f64::max);
    shortest == 0.0 || longest > shortest * EVEN_RATIO
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn months_are_even_and_a_skipped_or_repeated_step_is_not() {
        assert!(!is_uneven(&[0.0, 31.0, 59.0, 90.0]));
        assert!(!is_uneven(&[f64::NAN; 3]));
        assert!(!is_uneven(&[1.0]));
        assert!(is_uneven(&[0.0, 1.0, 3.0]));
        assert!(is_uneven(&[1.0, 1.0]));
    }
}
