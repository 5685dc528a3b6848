//! How a column's values are spread, exactly, from one sorted pass over their counts.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::Range;

use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType, FieldRef, Float64Type, Int64Type};
use datafusion::functions_aggregate::count::count_all;
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::prelude::{DataFrame, Expr, abs, cast, ident, lit, make_array};
use futures::TryStreamExt;
use serde_json::Value;

use super::histogram::{Histogram, HistogramBuilder};
use crate::error::Result;
use crate::exec::Session;
use crate::exec::batches::batch_column;
use crate::exec::columns::Columns;
use crate::exec::expr::only_if;
use crate::exec::materialize::materialize;
use crate::exec::run::{collect_rows, stream_rows};
use crate::text::date::MICROS_PER_DAY;
use crate::types::render;

/// Columns share their queries until they have this many values together.
const MOST_SHARED_VALUES: u64 = 50_000;

// The working columns of the counts.
const PLACE: &str = "__limno_place";
const VALUE: &str = "__limno_value";
const COUNT: &str = "__limno_count";
const POSITION: &str = "__limno_position";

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

/// The least and greatest position of a column, and the number of its values that have one.
#[derive(Clone, Copy)]
struct PositionExtent {
    least: f64,
    greatest: f64,
    total: f64,
}

/// Takes the distinct values of one column in ascending order.
struct DistributionBuilder {
    distinct: u64,
    most_common: usize,
    commonest: BinaryHeap<CommonValue>,
    /// Those of the last value.
    ranks: Range<f64>,
    quantiles: Vec<QuantileFinder>,
    histogram: Option<HistogramBuilder>,
}

impl DistributionBuilder {
    fn new(extent: Option<PositionExtent>, data_type: &DataType, request: &DistributionRequest<'_>) -> Self {
        let mut builder = Self {
            distinct: 0,
            most_common: request.commonest,
            commonest: BinaryHeap::new(),
            ranks: 0.0..0.0,
            quantiles: Vec::new(),
            histogram: None,
        };
        if let Some(PositionExtent { least, greatest, total }) = extent {
            builder.histogram = Some(HistogramBuilder::new(least, greatest, request.bins, data_type));
            let finders = request.quantiles.iter().map(|share| QuantileFinder::new(*share, total));
            builder.quantiles.extend(finders);
        }
        builder
    }

    /// Notes that the value in this row of `values` occurs `count` times.
    fn add(&mut self, values: &dyn Array, row: usize, count: u64, position: Option<f64>) -> Result<()> {
        self.distinct += 1;
        let has_room = self.commonest.len() < self.most_common;
        if has_room || self.commonest.peek().is_some_and(|rarest| count > rarest.count.0) {
            self.commonest.push(CommonValue {
                count: Reverse(count),
                place_in_order: self.distinct,
                json: render::value(values, row)?.to_string(),
            });
            if !has_room {
                self.commonest.pop();
            }
        }
        if let (Some(histogram), Some(position)) = (&mut self.histogram, position) {
            histogram.add(position, count);
            self.ranks = self.ranks.end..self.ranks.end + count as f64;
            for quantile in &mut self.quantiles {
                quantile.add(&self.ranks, position);
            }
        }
        Ok(())
    }

    fn finish(self) -> Result<Distribution> {
        let mut commonest = Vec::new();
        for common in self.commonest.into_sorted_vec() {
            commonest.push((serde_json::from_str(&common.json)?, common.count.0));
        }
        Ok(Distribution {
            distinct: self.distinct,
            commonest,
            quantiles: self.quantiles.iter().map(QuantileFinder::value).collect(),
            histogram: self.histogram.map(HistogramBuilder::finish),
        })
    }
}

impl Distribution {
    /// Nulls are left out.
    pub async fn of(
        frame: &DataFrame,
        column: &FieldRef,
        request: &DistributionRequest<'_>,
        session: &Session,
    ) -> Result<Self> {
        let mut found = Self::of_alike(frame, std::slice::from_ref(column), request, session).await?;
        Ok(found.pop().unwrap_or_default())
    }

    /// One for each column of a frame that has so many `rows`. With few rows, planning costs more than reading, so
    /// columns of one type share their queries.
    pub async fn of_each(
        frame: &DataFrame,
        rows: u64,
        request: &DistributionRequest<'_>,
        session: &Session,
    ) -> Result<Vec<Self>> {
        let mut columns: Vec<(usize, FieldRef)> = frame.schema().fields().iter().cloned().enumerate().collect();
        columns.sort_by(|a, b| a.1.data_type().cmp(b.1.data_type()));
        let together = (MOST_SHARED_VALUES / rows.max(1)).max(1) as usize;
        let mut groups: Vec<(Vec<usize>, Vec<FieldRef>)> = Vec::new();
        for of_one_type in columns.chunk_by(|a, b| a.1.data_type() == b.1.data_type()) {
            groups.extend(of_one_type.chunks(together).map(|group| group.iter().cloned().unzip()));
        }
        let mut found = BTreeMap::new();
        for (places, fields) in groups {
            let distributions = Self::of_alike(frame, &fields, request, session).await?;
            found.extend(places.into_iter().zip(distributions));
        }
        Ok(found.into_values().collect())
    }

    /// One for each of these columns, which have one type.
    async fn of_alike(
        frame: &DataFrame,
        columns: &[FieldRef],
        request: &DistributionRequest<'_>,
        session: &Session,
    ) -> Result<Vec<Self>> {
        let value_counts = count_values(frame, columns, session).await?;
        let mut builders = Vec::new();
        for (column, extent) in columns
            .iter()
            .zip(extents(&value_counts, columns.len(), session).await?)
        {
            builders.push(DistributionBuilder::new(extent, column.data_type(), request));
        }
        let mut sorted = stream_rows(session, &value_counts.sort_by(vec![ident(VALUE)])?).await?;
        while let Some(batch) = sorted.try_next().await? {
            let values = batch_column(&batch, VALUE)?;
            let places = batch_column(&batch, PLACE)?.as_primitive::<Int64Type>();
            let counts = batch_column(&batch, COUNT)?.as_primitive::<Int64Type>();
            let positions = batch_column(&batch, POSITION)?.as_primitive::<Float64Type>();
            for (row, position) in positions.iter().enumerate() {
                let count = counts.value(row).unsigned_abs();
                builders[places.value(row) as usize].add(values.as_ref(), row, count, position)?;
            }
        }
        builders.into_iter().map(DistributionBuilder::finish).collect()
    }
}

/// Each value of each column, with the column's place among them, the value's count and its position.
async fn count_values(frame: &DataFrame, columns: &[FieldRef], session: &Session) -> Result<DataFrame> {
    let values = columns.iter().map(|column| frame.comparable(column.name()));
    let values = values.collect::<Result<Vec<_>>>()?;
    let (stacked, keys, place) = if let [only] = values.as_slice() {
        let stacked = frame.clone().select([only.clone().alias(VALUE)])?;
        (stacked, vec![ident(VALUE)], lit(0_i64).alias(PLACE))
    } else {
        let places = make_array((0..values.len() as i64).map(lit).collect());
        let lists = frame
            .clone()
            .select([places.alias(PLACE), make_array(values).alias(VALUE)])?;
        let stacked = lists.unnest_columns(&[PLACE, VALUE])?;
        (stacked, vec![ident(PLACE), ident(VALUE)], ident(PLACE))
    };
    let present = stacked.filter(ident(VALUE).is_not_null())?;
    let counts = present.aggregate(keys, vec![count_all().alias(COUNT)])?;
    let position = position(&counts.field(VALUE)?).alias(POSITION);
    materialize(session, &counts.select([place, ident(VALUE), ident(COUNT), position])?).await
}

/// For each of so many columns, its extent, if any of its values has a position.
async fn extents(value_counts: &DataFrame, columns: usize, session: &Session) -> Result<Vec<Option<PositionExtent>>> {
    let total = sum(cast(ident(COUNT), DataType::Float64));
    let placed = value_counts.clone().filter(ident(POSITION).is_not_null())?;
    let measures = vec![min(ident(POSITION)), max(ident(POSITION)), total];
    let summary = collect_rows(session, &placed.aggregate(vec![ident(PLACE)], measures)?).await?;
    let mut extents = vec![None; columns];
    for (row, place) in summary
        .column(0)
        .as_primitive::<Int64Type>()
        .values()
        .iter()
        .enumerate()
    {
        let [least, greatest, total] =
            [1, 2, 3].map(|index| summary.column(index).as_primitive::<Float64Type>().value(row));
        extents[*place as usize] = Some(PositionExtent { least, greatest, total });
    }
    Ok(extents)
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
}
