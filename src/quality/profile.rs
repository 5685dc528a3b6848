//! Statistics for each column of a table.

use std::collections::HashMap;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::functions_aggregate::expr_fn::{approx_distinct, avg, count, max, min, stddev};
use datafusion::prelude::{DataFrame, Expr, ident, lit};
use serde::Serialize;
use serde_json::Value;

use super::distribution::{Distribution, DistributionRequest, position};
use super::flags::count_flags;
use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{is_missing, null_of, only_if};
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
/// Planning a query takes time in the square of its expressions, so a wide table is read in several.
const COLUMNS_IN_A_SCAN: usize = 50;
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
    /// Equal bins from the least number or time to the greatest. Those of whole numbers are a whole number wide.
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
        self.profile_first(usize::MAX, exact).await
    }

    /// Describes no more than so many columns.
    pub(crate) async fn profile_first(&self, most_columns: usize, exact: bool) -> Result<Profile> {
        let frame = self.frame()?;
        let rows = self.count().await?;
        let sampled = !exact && rows > SAMPLE_ROWS;
        if sampled {
            tracing::info!("estimating from a sample of about {SAMPLE_ROWS} of {rows} rows");
        }
        let mut names = frame.names();
        let is_wide = names.len() > COLUMNS_IN_A_SCAN;
        names.truncate(most_columns);
        let mut columns = Vec::new();
        for names in names.chunks(COLUMNS_IN_A_SCAN) {
            let mut narrow = frame.clone().only(names)?;
            if is_wide && rows <= SAMPLE_ROWS {
                // Each scan of a table costs time for all its columns, even those that it does not read.
                narrow = materialize(&self.session, &narrow).await?;
            }
            columns.extend(profile_columns(&narrow, rows, sampled, &self.session).await?);
        }
        Ok(Profile {
            version: self.version,
            rows,
            columns,
        })
    }
}

/// Describes all the columns of a frame that has so many `rows`.
async fn profile_columns(frame: &DataFrame, rows: u64, sampled: bool, session: &Session) -> Result<Vec<ColumnProfile>> {
    let totals = column_totals(frame, sampled, session).await?;
    let mut sample = frame.clone();
    let mut sample_rows = rows;
    if sampled {
        sample = take_sample(sample, rows, session).await?;
        sample_rows = count_rows(session, &sample).await?;
    }
    let scale = rows as f64 / sample_rows.max(1) as f64;
    let distributions = Distribution::of_each(&sample, sample_rows, &REQUEST, session).await?;
    let mut not_numbers = not_numbers(frame, rows, &sample, session).await?;
    let mut columns = Vec::new();
    for ((field, totals), distribution) in frame.schema().fields().iter().zip(totals).zip(distributions) {
        let mut column = describe(field, rows, totals, &distribution, scale);
        column.not_numbers = not_numbers.remove(field.name()).unwrap_or_default();
        columns.push(column);
    }
    Ok(columns)
}

/// About [`SAMPLE_ROWS`] of a frame that has so many `rows`.
async fn take_sample(frame: DataFrame, rows: u64, session: &Session) -> Result<DataFrame> {
    // The multiplier scatters the row numbers, so that the sample does not fall in step with a cycle in the data.
    let scattered = (ident(ROW) % lit(1_u64 << 31)) * lit(2_654_435_761_u64) % lit(1_u64 << 32);
    let chosen = scattered.lt(lit((SAMPLE_ROWS << 32) / rows));
    let sample = number_rows(session, frame).await?.filter(chosen)?.without_working()?;
    materialize(session, &sample).await
}

/// What one pass over all the rows finds of a column.
struct ProfileTotals {
    count: u64,
    min: Value,
    max: Value,
    mean: Option<f64>,
    std: Option<f64>,
    /// There is one only if the rest of the profile comes from a sample.
    estimated_distinct: Option<u64>,
}

const TOTALS: usize = 6;

async fn column_totals(frame: &DataFrame, sampled: bool, session: &Session) -> Result<Vec<ProfileTotals>> {
    let mut named = Vec::new();
    for field in frame.schema().fields() {
        for aggregate in total_aggregates(frame, field, sampled)? {
            named.push((working(named.len()), aggregate));
        }
    }
    let summary = collect_rows(session, &summarise(frame.clone(), Vec::new(), named)?).await?;
    let mut totals = Vec::new();
    for [count, min, max, mean, std, distinct] in summary.columns().as_chunks::<TOTALS>().0 {
        totals.push(ProfileTotals {
            count: render::value(count, 0)?.as_u64().unwrap_or(0),
            min: render::value(min, 0)?,
            max: render::value(max, 0)?,
            mean: render::value(mean, 0)?.as_f64(),
            std: render::value(std, 0)?.as_f64(),
            estimated_distinct: render::value(distinct, 0)?.as_u64(),
        });
    }
    Ok(totals)
}

/// An aggregate for each field of [`ProfileTotals`], in order.
fn total_aggregates(frame: &DataFrame, field: &FieldRef, sampled: bool) -> Result<[Expr; TOTALS]> {
    let data_type = field.data_type();
    let value = ident(field.name());
    let present = if data_type.is_floating() {
        only_if(!is_missing(field), value.clone())
    } else {
        value.clone()
    };
    let countable = match data_type {
        DataType::Utf8 | DataType::Int64 | DataType::Int32 | DataType::Date32 | DataType::Timestamp(..) => {
            value.clone()
        }
        _ => only_if(
            value.clone().is_not_null(),
            InternalFunction::RowHash.call(vec![frame.comparable(field.name())?]),
        ),
    };
    let null = null_of(&DataType::Float64)?;
    let when = |applies: bool, aggregate: Expr| if applies { aggregate } else { null.clone() };
    Ok([
        count(value),
        when(!data_type.is_nested(), min(present.clone())),
        when(!data_type.is_nested(), max(present)),
        when(data_type.is_numeric(), avg(position(field))),
        when(data_type.is_numeric(), stddev(position(field))),
        when(sampled, approx_distinct(countable)),
    ])
}

/// The number, date or time at a position.
fn value_at(position: f64, data_type: &DataType) -> Value {
    match (data_type, chrono::DateTime::from_timestamp_micros(position as i64)) {
        (DataType::Date32, Some(time)) => time.date_naive().to_string().into(),
        (DataType::Timestamp(_, None), Some(time)) => time.format("%FT%T").to_string().into(),
        (DataType::Timestamp(..), Some(time)) => time.format("%FT%TZ").to_string().into(),
        _ => position.into(),
    }
}

/// `scale` is the number of rows that each row of the distribution stands for.
fn describe(field: &FieldRef, rows: u64, totals: ProfileTotals, found: &Distribution, scale: f64) -> ColumnProfile {
    let scaled = |count: u64| (count as f64 * scale).round() as u64;
    let at = |position: f64| value_at(position, field.data_type());
    let quartile = |index: usize| found.quantiles.get(index).copied().map_or(Value::Null, at);
    let mut bins = Vec::new();
    if let Some(histogram) = &found.histogram {
        for (bin, count) in histogram.counts.iter().enumerate() {
            bins.push(Bin {
                from: at(histogram.edge(bin)),
                to: at(histogram.edge(bin + 1)),
                count: scaled(*count),
            });
        }
    }
    let estimate = totals.estimated_distinct;
    // A value that a sample has once or twice says nothing of how common it is.
    let commonest = found
        .commonest
        .iter()
        .filter(|(_, count)| estimate.is_none() || *count > 2);
    let commonest = commonest.map(|(value, count)| Frequency {
        value: value.clone(),
        count: scaled(*count),
    });
    ColumnProfile {
        column: field.name().clone(),
        data_type: types::name(field.data_type()),
        count: totals.count,
        nulls: rows.saturating_sub(totals.count),
        distinct: estimate.map_or(found.distinct, |estimate| {
            estimate.max(found.distinct).min(totals.count)
        }),
        min: totals.min,
        q1: quartile(0),
        median: quartile(1),
        q3: quartile(2),
        max: totals.max,
        mean: totals.mean,
        std: totals.std,
        commonest: commonest.collect(),
        histogram: bins,
        not_numbers: Vec::new(),
        approximate: match estimate {
            Some(_) => vec!["distinct", "q1", "median", "q3", "commonest", "histogram"],
            None => Vec::new(),
        },
    }
}

fn as_number(column: &str) -> Expr {
    InternalFunction::WhereExact(DataType::Float64).call(vec![ident(column)])
}

/// The columns of text in which most values are numbers.
async fn mostly_numbers(sample: &DataFrame, session: &Session) -> Result<Vec<String>> {
    let mut texts = Vec::new();
    let mut flags = Vec::new();
    for field in sample.schema().fields() {
        if *field.data_type() == DataType::Utf8 {
            let name = field.name();
            texts.push(name.clone());
            flags.extend([as_number(name).is_not_null(), is_lost(sample, name, as_number(name))?]);
        }
    }
    if texts.is_empty() {
        return Ok(texts);
    }
    let counts = count_flags(session, sample, flags).await?.flagged;
    let mut found = Vec::new();
    for (name, [numbers, others]) in texts.into_iter().zip(counts.as_chunks::<2>().0) {
        if *numbers > 0 && numbers >= others {
            found.push(name);
        }
    }
    Ok(found)
}

/// By column. They are looked for in all the frame's `rows`, where the sample is mostly numbers.
async fn not_numbers(
    frame: &DataFrame,
    rows: u64,
    sample: &DataFrame,
    session: &Session,
) -> Result<HashMap<String, Vec<Frequency>>> {
    let names = mostly_numbers(sample, session).await?;
    let mut found = HashMap::new();
    if names.is_empty() {
        return Ok(found);
    }
    let mut others = Vec::new();
    for (index, name) in names.iter().enumerate() {
        others.push(only_if(as_number(name).is_null(), ident(name)).alias(working(index)));
    }
    let request = DistributionRequest {
        commonest: 10,
        ..REQUEST
    };
    let distributions = Distribution::of_each(&frame.clone().select(others)?, rows, &request, session).await?;
    for (name, distribution) in names.into_iter().zip(distributions) {
        let commonest = distribution.commonest.into_iter();
        found.insert(
            name,
            commonest.map(|(value, count)| Frequency { value, count }).collect(),
        );
    }
    Ok(found)
}
