//! The aggregates that need all the values of a group.

use std::cmp::Ordering;

use super::arrays::distinct;
use super::function::{RowArguments, SparkFunction, aggregate, length_to_make, ok};
use crate::error::{Error, Result};
use crate::sql::spark::values::columns::overflow;
use crate::sql::spark::values::scalar::Scalar;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    aggregate("collect_list array_agg(T) array<T>", |rows| {
        Ok(rows.present(0).collect())
    }),
    aggregate("collect_set(T) array<T>", |rows| Ok(distinct(sorted(rows)))),
    aggregate("listagg string_agg(string, string?) string", |rows| {
        let texts: Vec<&str> = rows.present(0).map(Scalar::text).collect();
        ok((!texts.is_empty()).then(|| texts.join(rows.get(1).item(0).text())))
    }),
    aggregate("#min(T) T", |rows| ok(rows.present(0).min())),
    aggregate("#max(T) T", |rows| ok(rows.present(0).max())),
    aggregate("min_by(T, K) T", |rows| ok(best_by(rows, Ordering::Less))),
    aggregate("max_by(T, K) T", |rows| ok(best_by(rows, Ordering::Greater))),
    aggregate("min_by(T, K, int) array<T>", |rows| ok(first_by(rows, Ordering::Less))),
    aggregate("max_by(T, K, int) array<T>", |rows| {
        ok(first_by(rows, Ordering::Greater))
    }),
    aggregate("collect_union(array<T>) array<T>", |rows| {
        Ok(distinct(
            rows.list(0)
                .iter()
                .flat_map(Scalar::list)
                .filter(|item| !item.is_null()),
        ))
    }),
    aggregate("#only(T) T", |rows| match rows.list(0) {
        [_, _, ..] => Err(Error::data("a subquery that stands for one value has several rows")),
        values => ok(values.first()),
    }),
    aggregate("#sum(months) months", |rows| ok(total(rows)?)),
    aggregate("#avg(months) months", mean),
    aggregate("mode(T, boolean?) T", |rows| ok(mode(&sorted(rows)))),
    aggregate("#mode_in_order(T) T", |rows| {
        ok(mode(&rows.present(0).collect::<Vec<_>>()))
    }),
    aggregate("median(double) double", |rows| ok(interpolate(&sorted(rows), 0.5))),
    aggregate("percentile(double, double) double", |rows| {
        quantiles(rows, &sorted(rows), interpolate)
    }),
    aggregate("percentile(double, double, I) double", |rows| {
        quantiles(rows, &repeated(rows)?, interpolate)
    }),
    aggregate("percentile(double, array<double>) array<double>", |rows| {
        quantiles(rows, &sorted(rows), interpolate)
    }),
    aggregate("#percentile_cont(double, double) double", |rows| {
        quantiles(rows, &rows.present(0).collect::<Vec<_>>(), interpolate)
    }),
    aggregate("#percentile_disc(double, double) double", |rows| {
        quantiles(rows, &rows.present(0).collect::<Vec<_>>(), pick)
    }),
    aggregate("approx_percentile percentile_approx(T, double, long?) T", |rows| {
        quantiles(rows, &sorted(rows), pick)
    }),
    aggregate(
        "approx_percentile percentile_approx(T, array<double>, long?) array<T>",
        |rows| quantiles(rows, &sorted(rows), pick),
    ),
    aggregate("skewness(double) double", |rows| ok(standard_moment(rows, 3))),
    aggregate("kurtosis(double) double", |rows| {
        ok(standard_moment(rows, 4).map(|moment| moment - 3.0))
    }),
    aggregate("#sum(I) long", |rows| ok(total(rows)?)),
    aggregate("#sum(duration) duration", |rows| ok(total(rows)?)),
    aggregate("#avg(duration) duration", mean),
];

fn sorted<'a>(rows: &RowArguments<'a>) -> Vec<&'a Scalar> {
    let mut values: Vec<&Scalar> = rows.present(0).collect();
    values.sort();
    values
}

/// Of rows that tie, the last wins.
fn best_by<'a>(rows: &RowArguments<'a>, wanted: Ordering) -> Option<&'a Scalar> {
    let candidates = rows.list(0).iter().zip(rows.list(1)).filter(|(_, key)| !key.is_null());
    let best = candidates.reduce(|best, next| if best.1.cmp(next.1) == wanted { best } else { next });
    best.map(|(value, _)| value)
}

/// Of values that are equally common, the first wins.
fn mode<'a>(sorted: &[&'a Scalar]) -> Option<&'a Scalar> {
    sorted
        .chunk_by(|a, b| a == b)
        .rev()
        .max_by_key(|run| run.len())
        .map(|run| run[0])
}

/// The quantile, or the array of them, that the second argument asks for.
fn quantiles(rows: &RowArguments, sorted: &[&Scalar], quantile: fn(&[&Scalar], f64) -> Scalar) -> Result<Scalar> {
    let one = |share: &Scalar| match share {
        Scalar::Float(share @ 0.0..=1.0) => Ok(quantile(sorted, *share)),
        _ => Err(Error::usage("a percentile must be from 0 to 1")),
    };
    match rows.get(1).item(0) {
        _ if sorted.is_empty() => Ok(Scalar::Null),
        Scalar::List(shares) => shares.iter().map(one).collect(),
        share => one(share),
    }
}

fn interpolate(sorted: &[&Scalar], share: f64) -> Scalar {
    let Some(last) = sorted.len().checked_sub(1) else {
        return Scalar::Null;
    };
    let place = last as f64 * share;
    let (low, high) = (
        sorted[place.floor() as usize].float(),
        sorted[place.ceil() as usize].float(),
    );
    Scalar::from(if low == high {
        low
    } else {
        (place.ceil() - place) * low + place.fract() * high
    })
}

/// The first value with at least this share of the values at or before it.
fn pick(sorted: &[&Scalar], share: f64) -> Scalar {
    let rank = (sorted.len() as f64 * share).ceil() as usize;
    sorted.get(rank.saturating_sub(1)).copied().into()
}

fn standard_moment(rows: &RowArguments, power: i32) -> Option<f64> {
    let count = rows.present(0).count() as f64;
    let mean = rows.present(0).map(Scalar::float).sum::<f64>() / count;
    let moment = |power| {
        rows.present(0)
            .map(|value| (value.float() - mean).powi(power))
            .sum::<f64>()
            / count
    };
    let varies = rows.present(0).min() != rows.present(0).max();
    varies.then(|| moment(power) / moment(2).sqrt().powi(power))
}

fn total(rows: &RowArguments) -> Result<Option<i64>> {
    let total = rows
        .present(0)
        .map(|value| i128::from(value.int()))
        .reduce(|a, b| a + b);
    total
        .map(|total| i64::try_from(total).map_err(|_| overflow(rows.result)))
        .transpose()
}

fn mean(rows: &RowArguments) -> Result<Scalar> {
    ok(total(rows)?.map(|total| (total as f64 / rows.present(0).count() as f64).round() as i64))
}

/// As many values as the third argument asks for, from the one with the best key on.
fn first_by(rows: &RowArguments, wanted: Ordering) -> Option<Scalar> {
    let mut candidates: Vec<_> = rows
        .list(0)
        .iter()
        .zip(rows.list(1))
        .filter(|(_, key)| !key.is_null())
        .collect();
    candidates.sort_by(|a, b| if wanted.is_lt() { a.1.cmp(b.1) } else { b.1.cmp(a.1) });
    candidates.truncate(rows.get(2).item(0).int().max(0) as usize);
    (!candidates.is_empty()).then(|| candidates.into_iter().map(|(value, _)| value).collect())
}

/// The values in order, each as often as the third argument says.
fn repeated<'a>(rows: &RowArguments<'a>) -> Result<Vec<&'a Scalar>> {
    let mut values = Vec::new();
    for (value, times) in rows
        .list(0)
        .iter()
        .zip(rows.list(2))
        .filter(|(value, _)| !value.is_null())
    {
        if times.int() < 0 {
            return Err(Error::data("the frequency of a value cannot be negative"));
        }
        values.resize(length_to_make(times.int().saturating_add(values.len() as i64))?, value);
    }
    values.sort();
    Ok(values)
}
