//! How a column's values are spread, exactly, from one sorted pass over their counts.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType, FieldRef, Float64Type, Int64Type};
use datafusion::functions_aggregate::count::count_all;
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::prelude::{DataFrame, Expr, abs, cast, ident, lit};
use futures::TryStreamExt;
use serde_json::Value;

use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::only_if;
use crate::exec::materialize::materialize;
use crate::exec::run::{collect_rows, stream_rows};
use crate::text::date::MICROS_PER_DAY;
use crate::types::names::working;
use crate::types::render;

/// A column on a number line: a finite number, or a time in microseconds. Null for anything else.
pub(crate) fn position(field: &FieldRef) -> Expr {
    let double = |through| cast(cast(ident(field.name()), through), DataType::Float64);
    match field.data_type() {
        DataType::Date32 => double(DataType::Int32) * lit(MICROS_PER_DAY as f64),
        DataType::Timestamp(..) => double(DataType::Int64),
        number if number.is_numeric() => only_if(
            abs(double(DataType::Float64)).lt(lit(f64::INFINITY)),
            double(DataType::Float64),
        ),
        _ => cast(lit(datafusion::common::ScalarValue::Null), DataType::Float64),
    }
}

#[derive(Debug, Default)]
pub(super) struct Distribution {
    pub distinct: u64,
    /// Commonest first; of those that tie, the least.
    pub commonest: Vec<(Value, u64)>,
    /// By linear interpolation. There are none if no value has a position.
    pub quantiles: Vec<f64>,
    pub histogram: Option<Histogram>,
}

pub(super) struct DistributionRequest<'a> {
    pub commonest: usize,
    /// Ascending, from 0 to 1.
    pub quantiles: &'a [f64],
    pub bins: usize,
}

/// Counts in equal bins from the least position to the greatest.
#[derive(Debug)]
pub(super) struct Histogram {
    least: f64,
    greatest: f64,
    pub counts: Vec<u64>,
}

impl Histogram {
    /// With at most `bins` bins, and no more than there can be values.
    fn new(least: f64, greatest: f64, bins: usize, data_type: &DataType) -> Self {
        let most = if least == greatest {
            1
        } else if data_type.is_integer() {
            ((greatest - least) as usize).saturating_add(1)
        } else {
            usize::MAX
        };
        Self {
            least,
            greatest,
            counts: vec![0; bins.clamp(1, most)],
        }
    }

    fn add(&mut self, position: f64, count: u64) {
        let bins = self.counts.len();
        let share = (position - self.least) / (self.greatest - self.least);
        self.counts[((share * bins as f64) as usize).min(bins - 1)] += count;
    }

    /// The position at which a bin starts, and the one before it ends.
    pub fn edge(&self, bin: usize) -> f64 {
        self.least + (self.greatest - self.least) * bin as f64 / self.counts.len() as f64
    }
}

/// Finds one quantile among positions that come in ascending order.
struct QuantileFinder {
    /// Counted from zero. It may lie between two whole ranks.
    rank: f64,
    below: f64,
    above: f64,
}

impl QuantileFinder {
    fn new(share: f64, total: f64) -> Self {
        Self {
            rank: share * (total - 1.0),
            below: 0.0,
            above: 0.0,
        }
    }

    /// Notes that the values of these ranks are all at `position`.
    fn add(&mut self, ranks: &Range<f64>, position: f64) {
        if ranks.contains(&self.rank.floor()) {
            self.below = position;
        }
        if ranks.contains(&self.rank.ceil()) {
            self.above = position;
        }
    }

    fn value(&self) -> f64 {
        self.below + (self.above - self.below) * self.rank.fract()
    }
}

/// Ordered so that the greatest is the one to let go: the rarest, and of those the last in order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CommonValue {
    count: Reverse<u64>,
    place_in_order: u64,
    json: String,
}

impl Distribution {
    /// Nulls are left out.
    pub async fn of(
        frame: &DataFrame,
        column: &FieldRef,
        request: &DistributionRequest<'_>,
        session: &Session,
    ) -> Result<Self> {
        let value_counts = count_values(frame, column, session).await?;
        let mut found = Self::default();
        let mut quantiles = Vec::new();
        if let Some([least, greatest, total]) = extent(&value_counts, session).await? {
            found.histogram = Some(Histogram::new(least, greatest, request.bins, column.data_type()));
            quantiles.extend(request.quantiles.iter().map(|share| QuantileFinder::new(*share, total)));
        }
        let mut commonest: BinaryHeap<CommonValue> = BinaryHeap::new();
        let mut ranks = 0.0..0.0;
        let mut sorted = stream_rows(session, &value_counts.sort_by(vec![ident(working("value"))])?).await?;
        while let Some(batch) = sorted.try_next().await? {
            let counts = batch.column(1).as_primitive::<Int64Type>();
            let positions = batch.column(2).as_primitive::<Float64Type>();
            for (row, position) in positions.iter().enumerate() {
                let count = counts.value(row).unsigned_abs();
                found.distinct += 1;
                if commonest.len() < request.commonest || commonest.peek().is_some_and(|rarest| count > rarest.count.0)
                {
                    let json = render::value(batch.column(0), row)?.to_string();
                    commonest.push(CommonValue {
                        count: Reverse(count),
                        place_in_order: found.distinct,
                        json,
                    });
                    if commonest.len() > request.commonest {
                        commonest.pop();
                    }
                }
                if let (Some(histogram), Some(position)) = (&mut found.histogram, position) {
                    histogram.add(position, count);
                    ranks = ranks.end..ranks.end + count as f64;
                    for quantile in &mut quantiles {
                        quantile.add(&ranks, position);
                    }
                }
            }
        }
        found.quantiles = quantiles.iter().map(QuantileFinder::value).collect();
        for common in commonest.into_sorted_vec() {
            found
                .commonest
                .push((serde_json::from_str(&common.json)?, common.count.0));
        }
        Ok(found)
    }
}

/// Each value of a column, its count and its position.
async fn count_values(frame: &DataFrame, column: &FieldRef, session: &Session) -> Result<DataFrame> {
    let [value, count] = ["value", "count"].map(working);
    let counts = frame.clone().filter(ident(column.name()).is_not_null())?.aggregate(
        vec![frame.comparable(column.name())?.alias(&value)],
        vec![count_all().alias(&count)],
    )?;
    let placed = position(&counts.field(&value)?).alias(working("position"));
    materialize(session, &counts.select([ident(&value), ident(&count), placed])?).await
}

/// The least and greatest position, and the number of values that have one, unless that is none.
async fn extent(value_counts: &DataFrame, session: &Session) -> Result<Option<[f64; 3]>> {
    let position = ident(working("position"));
    let total = sum(cast(ident(working("count")), DataType::Float64));
    let placed = value_counts.clone().filter(position.clone().is_not_null())?;
    let summary = placed.aggregate(vec![], vec![min(position.clone()), max(position), total])?;
    let summary = collect_rows(session, &summary).await?;
    if summary.num_rows() == 0 || summary.column(0).is_null(0) {
        return Ok(None);
    }
    Ok(Some([0, 1, 2].map(|index| {
        summary.column(index).as_primitive::<Float64Type>().value(0)
    })))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_is_interpolated_between_ranks() {
        // The values are 1, 1, 2 and 10.
        let quantile = |share| {
            let mut finder = QuantileFinder::new(share, 4.0);
            for (ranks, position) in [(0.0..2.0, 1.0), (2.0..3.0, 2.0), (3.0..4.0, 10.0)] {
                finder.add(&ranks, position);
            }
            finder.value()
        };
        assert_eq!([0.0, 0.25, 0.5, 0.75, 1.0].map(quantile), [1.0, 1.0, 1.5, 4.0, 10.0]);
    }

    #[test]
    fn the_greatest_value_is_in_the_last_bin() {
        let mut histogram = Histogram::new(0.0, 10.0, 2, &DataType::Float64);
        for position in [0.0, 4.9, 5.0, 10.0] {
            histogram.add(position, 3);
        }
        assert_eq!(histogram.counts, [6, 6]);
        assert_eq!(histogram.edge(1), 5.0);
    }

    #[test]
    fn a_few_integers_get_a_bin_each() {
        assert_eq!(Histogram::new(1.0, 3.0, 20, &DataType::Int64).counts.len(), 3);
        assert_eq!(Histogram::new(1.0, 1.0, 20, &DataType::Float64).counts.len(), 1);
    }
}
