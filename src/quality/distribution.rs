//! How a column's values are spread, exactly, from one sorted pass over their counts.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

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
    let double = |apply_operator| cast(cast(ident(field.name()), apply_operator), DataType::Float64);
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
    /// The least and greatest positions, and the counts in equal bins between them.
    pub histogram: Option<((f64, f64), Vec<u64>)>,
}

pub(super) struct DistributionRequest<'a> {
    pub commonest: usize,
    /// Ascending, from 0 to 1.
    pub quantiles: &'a [f64],
    pub bins: usize,
}

impl Distribution {
    /// Nulls are left out.
    pub async fn of(
        frame: &DataFrame,
        column: &FieldRef,
        request: &DistributionRequest<'_>,
        session: &Session,
    ) -> Result<Self> {
        let [value, count, at] = ["value", "count", "at"].map(working);
        let counts = frame.clone().filter(ident(column.name()).is_not_null())?.aggregate(
            vec![frame.comparable(column.name())?.alias(&value)],
            vec![count_all().alias(&count)],
        )?;
        let placed = position(&counts.field(&value)?).alias(&at);
        let counts = materialize(session, &counts.select([ident(&value), ident(&count), placed])?).await?;
        let totals = vec![
            min(ident(&at)),
            max(ident(&at)),
            sum(cast(ident(&count), DataType::Float64)),
        ];
        let totals = collect_rows(
            session,
            &counts
                .clone()
                .filter(ident(&at).is_not_null())?
                .aggregate(vec![], totals)?,
        )
        .await?;
        let [least, greatest, total] = [0, 1, 2].map(|index| {
            totals
                .column(index)
                .as_primitive::<Float64Type>()
                .iter()
                .next()
                .flatten()
        });

        let mut found = Self::default();
        let bins = if column.data_type().is_integer() {
            greatest
                .zip(least)
                .map_or(1, |(high, low)| ((high - low) as usize).saturating_add(1))
        } else {
            usize::MAX
        };
        found.histogram = least.zip(greatest).map(|span| {
            (
                span,
                vec![
                    0;
                    if span.0 == span.1 {
                        1
                    } else {
                        request.bins.min(bins).max(1)
                    }
                ],
            )
        });
        // The two ranks around each quantile, and the positions found at them.
        let ranks: Vec<f64> = total
            .iter()
            .flat_map(|total| request.quantiles.iter().map(move |share| share * (total - 1.0)))
            .collect();
        let mut around: Vec<[f64; 2]> = vec![[0.0; 2]; ranks.len()];
        let (mut sorted, mut seen, mut top) = (
            stream_rows(session, &counts.sort_by(vec![ident(&value)])?).await?,
            0.0,
            BinaryHeap::new(),
        );
        while let Some(batch) = sorted.try_next().await? {
            let (counts, positions) = (
                batch.column(1).as_primitive::<Int64Type>(),
                batch.column(2).as_primitive::<Float64Type>(),
            );
            for row in 0..batch.num_rows() {
                let count = counts.value(row).unsigned_abs();
                found.distinct += 1;
                if top.len() < request.commonest || top.peek().is_some_and(|(Reverse(least), _, _)| count > *least) {
                    top.push((
                        Reverse(count),
                        found.distinct,
                        render::value(batch.column(0), row)?.to_string(),
                    ));
                    (top.len() > request.commonest).then(|| top.pop());
                }
                let Some(((low, high), bins)) = found.histogram.as_mut().filter(|_| positions.is_valid(row)) else {
                    continue;
                };
                let (at, last) = (positions.value(row), bins.len() - 1);
                bins[(((at - *low) / (*high - *low) * (last + 1) as f64) as usize).min(last)] += count;
                for (rank, around) in ranks.iter().zip(&mut around) {
                    [rank.floor(), rank.ceil()]
                        .iter()
                        .zip(around)
                        .filter(|(rank, _)| (seen..seen + count as f64).contains(*rank))
                        .for_each(|(_, side)| *side = at);
                }
                seen += count as f64;
            }
        }
        found.quantiles = ranks
            .iter()
            .zip(around)
            .map(|(rank, [low, high])| low + (high - low) * rank.fract())
            .collect();
        found.commonest = top
            .into_sorted_vec()
            .into_iter()
            .map(|(Reverse(count), _, json)| Ok((serde_json::from_str(&json)?, count)))
            .collect::<Result<_>>()?;
        Ok(found)
    }
}
