//! Statistics for each column of a table.

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::functions_aggregate::expr_fn::{approx_distinct, avg, count, max, min, stddev};
use datafusion::prelude::{DataFrame, Expr, cast, ident, lit};
use serde::Serialize;
use serde_json::Value;

use super::distribution::{Distribution, DistributionRequest, position};
use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{is_missing, only_if};
use crate::exec::functions::InternalFunction;
use crate::exec::materialize::materialize;
use crate::exec::operators::retype::is_lost;
use crate::exec::operators::row_numbers::{ROW, number_rows};
use crate::exec::run::{collect_rows, count_rows};
use crate::sql::summarise;
use crate::table::{Table, Version};
use crate::types::names::working;
use crate::types::{self, render};

/// Above this many rows, what needs a sort is estimated from about as many.
const SAMPLE_ROWS: u64 = 200_000;
const REQUEST: DistributionRequest = DistributionRequest {
    commonest: 12,
    quantiles: &[0.25, 0.5, 0.75],
    bins: 20,
};

/// What a version of a table holds.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Profile {
    /// The version described.
    pub version: Version,
    /// Its number of rows.
    pub rows: u64,
    /// Its columns.
    pub columns: Vec<ColumnProfile>,
}

/// What one column holds. NaN and the infinities take no part in the quartiles, mean, deviation and histogram.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ColumnProfile {
    /// Its name.
    pub column: String,
    /// Its type by its Delta name.
    #[serde(rename = "type")]
    pub data_type: String,
    /// How many values are not null.
    pub count: u64,
    /// How many are.
    pub nulls: u64,
    /// How many different values there are.
    pub distinct: u64,
    /// The least.
    pub min: Value,
    /// The first quartile, by linear interpolation.
    pub q1: Value,
    /// The median.
    pub median: Value,
    /// The third quartile.
    pub q3: Value,
    /// The greatest.
    pub max: Value,
    /// The mean of numbers.
    pub mean: Option<f64>,
    /// Their standard deviation, as a sample's.
    pub std: Option<f64>,
    /// The commonest values.
    pub commonest: Vec<Frequency>,
    /// Equal bins from the least number or time to the greatest.
    pub histogram: Vec<Bin>,
    /// In text that is mostly numbers, the values that are not.
    pub not_numbers: Vec<Frequency>,
    /// The names of the fields above that are estimates.
    pub approximate: Vec<&'static str>,
}

/// A value and how often it occurs.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Frequency {
    /// The value.
    pub value: Value,
    /// Its number of rows.
    pub count: u64,
}

/// One bar of a histogram.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Bin {
    /// Where it starts.
    pub from: Value,
    /// Where it ends.
    pub to: Value,
    /// Its number of rows.
    pub count: u64,
}

impl Table {
    /// Describes each column. In a large table, distinct counts, quartiles, commonest values and histograms are
    /// estimates unless `exact` is set.
    pub async fn profile(&self, exact: bool) -> Result<Profile> {
        let (session, frame, rows) = (&self.session, self.frame()?, self.count().await?);
        let fields: Vec<FieldRef> = frame.schema().fields().to_vec();
        let sampled = !exact && rows > SAMPLE_ROWS;
        let measures = fields
            .iter()
            .map(|field| measures(&frame, field, sampled))
            .collect::<Result<Vec<_>>>()?;
        let named = measures
            .concat()
            .into_iter()
            .enumerate()
            .map(|(index, measure)| (working(index), measure));
        let summary = collect_rows(session, &summarise(frame.clone(), Vec::new(), named.collect())?).await?;
        let mut sample = frame.clone();
        if sampled {
            // The multiplier scatters the row numbers, so that the sample does not fall in step with a cycle in the data.
            let scattered = (ident(ROW) % lit(1_u64 << 31)) * lit(2_654_435_761_u64) % lit(1_u64 << 32);
            sample = materialize(
                session,
                &number_rows(session, sample)
                    .await?
                    .filter(scattered.lt(lit((SAMPLE_ROWS << 32) / rows)))?
                    .without_working()?,
            )
            .await?;
        }
        let scale = if sampled {
            rows as f64 / count_rows(session, &sample).await?.max(1) as f64
        } else {
            1.0
        };
        let mut columns = Vec::new();
        for (index, field) in fields.iter().enumerate() {
            let summary = summary.project(&(index * MEASURES..(index + 1) * MEASURES).collect::<Vec<_>>())?;
            let mut column = describe(
                field,
                rows,
                &summary,
                &Distribution::of(&sample, field, &REQUEST, session).await?,
                scale,
            )?;
            column.not_numbers = not_numbers(&frame, &sample, field, session).await?;
            columns.push(column);
        }
        Ok(Profile {
            version: self.version,
            rows,
            columns,
        })
    }
}

const MEASURES: usize = 6;

/// The count, least, greatest, mean, deviation and estimated distinct count.
fn measures(frame: &DataFrame, field: &FieldRef, sampled: bool) -> Result<[Expr; MEASURES]> {
    let (value, none) = (ident(field.name()), || {
        cast(lit(datafusion::common::ScalarValue::Null), DataType::Float64)
    });
    let present = if field.data_type().is_floating() {
        only_if(!is_missing(field), value.clone())
    } else {
        value.clone()
    };
    let ends = if field.data_type().is_nested() {
        [none(), none()]
    } else {
        [min(present.clone()), max(present)]
    };
    let moments = if field.data_type().is_numeric() {
        [avg(position(field)), stddev(position(field))]
    } else {
        [none(), none()]
    };
    let countable = match field.data_type() {
        DataType::Utf8 | DataType::Int64 | DataType::Int32 | DataType::Date32 | DataType::Timestamp(..) => {
            value.clone()
        }
        _ => only_if(
            value.clone().is_not_null(),
            InternalFunction::RowHash.call(vec![frame.comparable(field.name())?]),
        ),
    };
    let ([least, greatest], [mean, deviation]) = (ends, moments);
    Ok([
        count(value),
        least,
        greatest,
        mean,
        deviation,
        if sampled { approx_distinct(countable) } else { none() },
    ])
}

fn describe(
    field: &FieldRef,
    rows: u64,
    summary: &RecordBatch,
    found: &Distribution,
    scale: f64,
) -> Result<ColumnProfile> {
    let measure = |index: usize| render::value(summary.column(index), 0);
    let (count, scaled) = (measure(0)?.as_u64().unwrap_or(0), |count: u64| {
        (count as f64 * scale).round() as u64
    });
    let at = |position: f64| match (
        field.data_type(),
        chrono::DateTime::from_timestamp_micros(position as i64),
    ) {
        (DataType::Date32, Some(time)) => Value::from(time.date_naive().to_string()),
        (DataType::Timestamp(_, zone), Some(time)) => {
            format!("{}{}", time.format("%FT%T"), if zone.is_some() { "Z" } else { "" }).into()
        }
        _ => position.into(),
    };
    let quartile = |index: usize| found.quantiles.get(index).map_or(Value::Null, |position| at(*position));
    let bins = found.histogram.iter().flat_map(|((low, high), counts)| {
        let edge = move |index: usize| at(low + (high - low) * index as f64 / counts.len() as f64);
        counts.iter().enumerate().map(move |(index, count)| Bin {
            from: edge(index),
            to: edge(index + 1),
            count: scaled(*count),
        })
    });
    let estimate = measure(5)?.as_u64();
    Ok(ColumnProfile {
        column: field.name().clone(),
        data_type: types::name(field.data_type()),
        count,
        nulls: rows.saturating_sub(count),
        distinct: estimate.map_or(found.distinct, |estimate| estimate.max(found.distinct).min(count)),
        min: measure(1)?,
        q1: quartile(0),
        median: quartile(1),
        q3: quartile(2),
        max: measure(2)?,
        mean: measure(3)?.as_f64(),
        std: measure(4)?.as_f64(),
        // A value that a sample has once says nothing of how common it is.
        commonest: found
            .commonest
            .iter()
            .filter(|(_, count)| estimate.is_none() || *count > 2)
            .map(|(value, count)| Frequency {
                value: value.clone(),
                count: scaled(*count),
            })
            .collect(),
        histogram: bins.collect(),
        not_numbers: Vec::new(),
        approximate: if estimate.is_some() {
            vec!["distinct", "q1", "median", "q3", "commonest", "histogram"]
        } else {
            Vec::new()
        },
    })
}

/// They are looked for in every row, if the sample is mostly numbers.
async fn not_numbers(
    frame: &DataFrame,
    sample: &DataFrame,
    field: &FieldRef,
    session: &Session,
) -> Result<Vec<Frequency>> {
    if *field.data_type() != DataType::Utf8 {
        return Ok(Vec::new());
    }
    let number = InternalFunction::WhereExact(DataType::Float64).call(vec![ident(field.name())]);
    let numbers = count_rows(session, &sample.clone().filter(number.clone().is_not_null())?).await?;
    if numbers == 0
        || numbers
            < count_rows(
                session,
                &sample.clone().filter(is_lost(sample, field.name(), number.clone())?)?,
            )
            .await?
    {
        return Ok(Vec::new());
    }
    let found = Distribution::of(
        &frame.clone().filter(number.is_null())?,
        field,
        &DistributionRequest {
            commonest: 10,
            ..REQUEST
        },
        session,
    )
    .await?;
    Ok(found
        .commonest
        .into_iter()
        .map(|(value, count)| Frequency { value, count })
        .collect())
}
