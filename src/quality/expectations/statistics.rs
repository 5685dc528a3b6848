//! The expectations that judge the values of a column together.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::count::count_all;
use datafusion::functions_aggregate::expr_fn::{avg, count, max, min, stddev, sum};
use datafusion::prelude::{DataFrame, Expr, cast, coalesce, ident, lit};
use futures::TryStreamExt;
use serde::Deserialize;
use serde_json::Value;

use super::operand::{TestedValue, ValueLimits};
use crate::error::{Result, some_of};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::choose;
use crate::exec::materialize::{materialize, scan_batch};
use crate::exec::run::{collect_rows, count_rows, stream_rows};
use crate::quality::finding::{EXAMPLES, Finding};
use crate::sql::summarise;
use crate::text::{counted, excerpt, grouped};
use crate::types::render;

// The columns of the frames that are made here.
const VALUE: &str = "value";
const COUNT: &str = "count";

#[derive(Clone, Copy)]
pub(super) enum JudgedStatistic {
    Min,
    Max,
    Sum,
    Mean,
    /// Of a sample.
    Stdev,
    Distinct,
    /// Of the values that are not missing.
    DistinctShare,
    PresentShare,
}

/// What a quantile is that lies between two values.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum QuantileMethod {
    Nearest,
    Linear,
    Lower,
    Higher,
    Midpoint,
}

pub(super) enum ValuesDemand {
    Within(JudgedStatistic, ValueLimits),
    Quantiles(Vec<(f64, ValueLimits)>, QuantileMethod),
    Distinct {
        set: Vec<Value>,
        allows_others: bool,
        needs_all: bool,
    },
    Commonest {
        set: Vec<Value>,
        ties_okay: bool,
    },
}

impl ValuesDemand {
    pub async fn judge(&self, column: &str, rows: DataFrame, session: &Session) -> Result<Finding> {
        let value = TestedValue::column(&rows, column)?;
        match self {
            Self::Within(statistic, limits) => {
                let (name, summary) = statistic.of(&value, rows)?;
                judge_value(name, summary, limits, session).await
            }
            Self::Quantiles(wanted, interpolation) => quantiles(&value, rows, wanted, *interpolation, session).await,
            Self::Distinct {
                set,
                allows_others,
                needs_all,
            } => {
                let counts = materialize(session, &value_counts(&value, rows)?).await?;
                distinct_values(counts, set, *allows_others, *needs_all, session).await
            }
            Self::Commonest { set, ties_okay } => {
                let counts = materialize(session, &value_counts(&value, rows)?).await?;
                commonest_value(counts, set, *ties_okay, session).await
            }
        }
    }
}

fn double(number: Expr) -> Expr {
    cast(number, DataType::Float64)
}

/// It is 0 if the whole is.
fn share(part: Expr, whole: Expr) -> Expr {
    choose(whole.clone().gt(lit(0_i64)), double(part) / double(whole), lit(0.0))
}

/// Each value that is not missing, and how often it occurs.
fn value_counts(value: &TestedValue, rows: DataFrame) -> Result<DataFrame> {
    let values = rows.filter(value.is_present())?.select([value.key().alias(VALUE)])?;
    Ok(values.aggregate(vec![ident(VALUE)], vec![count_all().alias(COUNT)])?)
}

impl JudgedStatistic {
    /// Its name, and a frame whose one value it is.
    fn of(self, value: &TestedValue, mut rows: DataFrame) -> Result<(&'static str, DataFrame)> {
        if matches!(self, Self::Distinct | Self::DistinctShare) {
            rows = value_counts(value, rows)?;
        }
        let number = || value.number().map(|number| number.value);
        let (name, aggregate) = match self {
            Self::Min => ("the minimum", min(value.without_booleans().value)),
            Self::Max => ("the maximum", max(value.without_booleans().value)),
            Self::Sum => ("the sum", sum(number()?)),
            Self::Mean => ("the mean", avg(double(number()?))),
            Self::Stdev => ("the standard deviation", stddev(double(number()?))),
            Self::Distinct => ("the number of distinct values", count(ident(COUNT))),
            Self::DistinctShare => ("the proportion", share(count(ident(COUNT)), sum(ident(COUNT)))),
            Self::PresentShare => ("the proportion", share(count(value.value.clone()), count(lit(1_i64)))),
        };
        let mut summary = summarise(rows, Vec::new(), vec![(VALUE.into(), aggregate)])?;
        if matches!(self, Self::Sum) {
            let zero = cast(lit(0_i64), summary.field(VALUE)?.data_type().clone());
            summary = summary.select([coalesce(vec![ident(VALUE), zero]).alias(VALUE)])?;
        }
        Ok((name, summary))
    }
}

/// Judges the one value of a frame, which fails if it is missing.
async fn judge_value(name: &str, summary: DataFrame, limits: &ValueLimits, session: &Session) -> Result<Finding> {
    let observed = TestedValue::column(&summary, VALUE)?;
    let passes = observed.is_present().and(observed.is_within(limits)?);
    let row = collect_rows(session, &summary.select([ident(VALUE), passes.alias("passes")])?).await?;
    let observed = render::text(row.column(0), 0)?.unwrap_or("null".into());
    let passed = render::value(row.column(1), 0)? == true;
    Ok(Finding::of_table(passed, format!("{name} is {observed}")))
}

/// Judges a number that is known already.
pub(super) async fn judge_number(
    name: &str,
    number: ArrayRef,
    limits: &ValueLimits,
    session: &Session,
) -> Result<Finding> {
    let row = RecordBatch::try_from_iter([(VALUE, number)])?;
    judge_value(name, scan_batch(session, row)?, limits, session).await
}

impl QuantileMethod {
    /// The quantile at a rank, which counts from zero and lies between those of two values.
    fn between(self, below: f64, above: f64, rank: f64) -> f64 {
        match self {
            _ if below == above => below,
            Self::Nearest if rank.round_ties_even() <= rank => below,
            Self::Lower => below,
            Self::Nearest | Self::Higher => above,
            Self::Midpoint => below.midpoint(above),
            // From the nearer end, as NumPy does.
            Self::Linear if rank.fract() < 0.5 => below + (above - below) * rank.fract(),
            Self::Linear => above - (above - below) * (1.0 - rank.fract()),
        }
    }
}

async fn quantiles(
    value: &TestedValue,
    rows: DataFrame,
    wanted: &[(f64, ValueLimits)],
    interpolation: QuantileMethod,
    session: &Session,
) -> Result<Finding> {
    let numbers = rows
        .filter(value.is_present())?
        .select([double(value.number()?.value).alias(VALUE)])?;
    let Some(last_rank) = count_rows(session, &numbers).await?.checked_sub(1) else {
        return Ok(Finding::of_table(false, "it has no values".into()));
    };
    let ranks: Vec<f64> = wanted.iter().map(|(share, _)| share * last_rank as f64).collect();
    let whole_ranks = ranks.iter().flat_map(|rank| [rank.floor(), rank.ceil()]);
    let mut at_rank: BTreeMap<usize, f64> = whole_ranks.map(|rank| (rank as usize, f64::NAN)).collect();
    let mut sorted = stream_rows(session, &numbers.sort_by(vec![ident(VALUE)])?).await?;
    let mut before = 0;
    while let Some(batch) = sorted.try_next().await? {
        let values = batch.column(0).as_primitive::<Float64Type>();
        for (rank, value) in at_rank.range_mut(before..before + batch.num_rows()) {
            *value = values.value(rank - before);
        }
        before += batch.num_rows();
    }
    let mut passed = true;
    let mut phrases = Vec::new();
    for ((share, limits), rank) in wanted.iter().zip(ranks) {
        let [below, above] = [rank.floor(), rank.ceil()].map(|rank| at_rank[&(rank as usize)]);
        let quantile = Float64Array::from(vec![interpolation.between(below, above, rank)]);
        let name = if *share == 0.5 {
            "the median".into()
        } else {
            format!("the {share} quantile")
        };
        let finding = judge_number(&name, Arc::new(quantile), limits, session).await?;
        passed &= finding.failing == 0;
        phrases.push(finding.detail);
    }
    Ok(Finding::of_table(passed, phrases.join(", ")))
}

/// The first few values of a frame of counts, as text.
async fn first_values(counts: DataFrame, session: &Session) -> Result<Vec<String>> {
    let first = counts.sort_by(vec![ident(VALUE)])?.limit(0, Some(EXAMPLES))?;
    let texts = render::texts(collect_rows(session, &first).await?.column(0))?;
    Ok(texts.iter().flatten().map(excerpt).collect())
}

/// It counts the distinct values that should not be there, and those that should and are not.
async fn distinct_values(
    counts: DataFrame,
    set: &[Value],
    allows_others: bool,
    needs_all: bool,
    session: &Session,
) -> Result<Finding> {
    let value = TestedValue::column(&counts, VALUE)?;
    let distinct = count_rows(session, &counts).await?;
    let members = counts
        .clone()
        .filter(value.is_in(set))?
        .select([value.without_booleans().value.alias(VALUE)])?;
    let members = collect_rows(session, &members).await?;
    let others = if allows_others {
        0
    } else {
        distinct - members.num_rows() as u64
    };
    let mut missing = Vec::new();
    if needs_all {
        let mut seen = HashSet::new();
        for row in 0..members.num_rows() {
            seen.insert(Ok(ScalarValue::try_from_array(members.column(0), row)?));
        }
        for given in set {
            if seen.insert(value.member(given).ok_or_else(|| given.to_string())) {
                missing.push(render::plain(given));
            }
        }
    }
    let mut phrases = vec![counted(distinct, "distinct value")];
    if others > 0 {
        let first = first_values(counts.filter(!value.is_in(set))?, session).await?;
        phrases.push(format!(
            "{} not in the set, such as {}",
            grouped(others),
            first.join(", ")
        ));
    }
    if !missing.is_empty() {
        phrases.push(format!("it lacks {}", some_of(&missing, EXAMPLES)));
    }
    Ok(Finding {
        failing: others + missing.len() as u64,
        checked: distinct + missing.len() as u64,
        detail: phrases.join("; "),
        examples: Vec::new(),
    })
}

async fn commonest_value(counts: DataFrame, set: &[Value], ties_okay: bool, session: &Session) -> Result<Finding> {
    let greatest = collect_rows(session, &counts.clone().aggregate(vec![], vec![max(ident(COUNT))])?).await?;
    let Some(greatest) = render::value(greatest.column(0), 0)?.as_i64() else {
        return Ok(Finding::of_table(false, "it has no values".into()));
    };
    let commonest = counts.filter(ident(COUNT).eq(lit(greatest)))?;
    let is_member = TestedValue::column(&commonest, VALUE)?.is_in(set);
    let members = count_rows(session, &commonest.clone().filter(is_member)?).await?;
    let first = first_values(commonest, session).await?;
    let passed = members > 0 && (ties_okay || first.len() == 1);
    Ok(Finding::of_table(passed, format!("commonest: {}", first.join(", "))))
}
