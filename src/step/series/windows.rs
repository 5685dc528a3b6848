//! Statistics of moving windows. No value is ever subtracted from a total, so a spike or an infinity is forgotten as
//! soon as it leaves the window.

use std::ops::Range;

use datafusion::prelude::{DataFrame, Expr};
use serde::{Deserialize, Serialize};

use super::order::SeriesOrder;
use super::order_statistics::OrderStatistics;
use crate::error::{At, Error, Result};
use crate::text::period::Period;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum WindowSize {
    Rows(usize),
    Micros(i64),
}

impl WindowSize {
    /// Reads the value of `--window`.
    pub fn parse(text: &str) -> Result<Self> {
        match text.trim().parse::<u32>() {
            Ok(0) => Err(Error::usage("--window is at least 1")),
            Ok(rows) => Ok(Self::Rows(rows as usize)),
            Err(_) => match Period::parse(text).at("--window")? {
                Period::Micros(micros) => Ok(Self::Micros(micros)),
                Period::Months(_) => Err(
                    Error::usage(format!("--window cannot be `{text}`, whose length varies"))
                        .with_hint("write it in days, as in 30d"),
                ),
            },
        }
    }

    /// The positions that it is measured in, unless it counts rows.
    pub fn position(self, order: &SeriesOrder, frame: &DataFrame) -> Result<Option<Expr>> {
        match self {
            Self::Rows(_) => Ok(None),
            Self::Micros(_) => order.time_position(frame, "--window").map(Some),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum WindowStatistic {
    Count,
    Sum,
    Mean,
    Deviation {
        ddof: u8,
    },
    Min,
    Max,
    /// By linear interpolation.
    Quantile(f64),
    /// The median distance from the median.
    MedianDistance,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct MovingWindow {
    pub size: WindowSize,
    /// Whether a row is in the middle of its window, and not at the end.
    pub centred: bool,
    /// A window with fewer values has no statistics. For a count, missing values are among them.
    pub min_count: usize,
}

impl MovingWindow {
    /// The rows of each row's window. Neither end ever moves back.
    pub(super) fn ranges(&self, positions: &[f64]) -> Vec<Range<usize>> {
        let length = positions.len();
        match self.size {
            WindowSize::Rows(rows) => {
                let ahead = if self.centred { (rows - 1) / 2 } else { 0 };
                let range = |end: usize| end.saturating_sub(rows)..end.min(length);
                (0..length).map(|row| range(row + 1 + ahead)).collect()
            }
            WindowSize::Micros(micros) => {
                let ahead = if self.centred { micros as f64 / 2.0 } else { 0.0 };
                let behind = micros as f64 - ahead;
                let mut range = 0..0;
                let advance = |position: &f64| {
                    while range.end < length && positions[range.end] - position <= ahead {
                        range.end += 1;
                    }
                    while position - positions[range.start] >= behind {
                        range.start += 1;
                    }
                    range.clone()
                };
                positions.iter().map(advance).collect()
            }
        }
    }

    pub(super) fn statistics(
        &self,
        positions: &[f64],
        values: &[f64],
        statistics: &[WindowStatistic],
    ) -> Vec<Vec<f64>> {
        let ranges = self.ranges(positions);
        let counts = if values.iter().any(|value| value.is_nan()) {
            fold_windows(values, &ranges, 0_usize, |_| 1, |a, b| a + b)
        } else {
            ranges.iter().map(Range::len).collect()
        };
        let compute = |statistic: &WindowStatistic| {
            let mut results = statistic.of_windows(values, &ranges, &counts);
            for ((result, range), count) in results.iter_mut().zip(&ranges).zip(&counts) {
                let seen = if *statistic == WindowStatistic::Count {
                    range.len()
                } else {
                    *count
                };
                if seen < self.min_count {
                    *result = f64::NAN;
                }
            }
            results
        };
        statistics.iter().map(compute).collect()
    }
}

impl WindowStatistic {
    fn of_windows(self, values: &[f64], ranges: &[Range<usize>], counts: &[usize]) -> Vec<f64> {
        match self {
            Self::Count => counts.iter().map(|count| *count as f64).collect(),
            Self::Sum => sums(values, ranges),
            Self::Mean => {
                let totals = fold_windows(values, ranges, WindowSum::EMPTY, WindowSum::of, WindowSum::merge);
                totals
                    .iter()
                    .zip(counts)
                    .map(|(total, count)| total.mean(*count))
                    .collect()
            }
            Self::Deviation { ddof } => {
                let none = WindowMoments::default();
                let moments = fold_windows(values, ranges, none, WindowMoments::of, WindowMoments::merge);
                moments.into_iter().map(|moments| moments.deviation(ddof)).collect()
            }
            Self::Min => fold_windows(values, ranges, f64::NAN, |value| value, f64::min),
            Self::Max => fold_windows(values, ranges, f64::NAN, |value| value, f64::max),
            Self::Quantile(share) => OrderStatistics::of_windows(values, ranges, |window| window.quantile(share)),
            Self::MedianDistance => OrderStatistics::of_windows(values, ranges, OrderStatistics::median_distance),
        }
    }
}

pub(super) fn sums(values: &[f64], ranges: &[Range<usize>]) -> Vec<f64> {
    fold_windows(values, ranges, 0.0, |value| value, |a, b| a + b)
}

/// Merges the values of each window that are not missing, in constant time a row on average.
///
/// A window is cut in two at `split`. The part before has a total from each row up to the split, and the part after
/// has one running total. When the window's start passes the split, the split moves to the window's end.
fn fold_windows<T: Copy>(
    values: &[f64],
    ranges: &[Range<usize>],
    empty: T,
    single: impl Fn(f64) -> T,
    merge: impl Fn(T, T) -> T,
) -> Vec<T> {
    let item = |row: usize| {
        if values[row].is_nan() {
            empty
        } else {
            single(values[row])
        }
    };
    // Element `n` is the total of the `n` rows before the split.
    let mut before = vec![empty];
    let mut after = empty;
    let mut split = 0;
    let mut end = 0;
    let mut totals = Vec::with_capacity(ranges.len());
    for range in ranges {
        after = (end..range.end).map(item).fold(after, &merge);
        end = range.end;
        if range.start > split {
            split = end;
            after = empty;
            before.truncate(1);
            for row in range.clone().rev() {
                before.push(merge(item(row), before[before.len() - 1]));
            }
        }
        totals.push(merge(before[split - range.start], after));
    }
    totals
}

#[derive(Clone, Copy)]
struct WindowSum {
    sum: f64,
    least: f64,
    greatest: f64,
}

impl WindowSum {
    const EMPTY: Self = Self {
        sum: 0.0,
        least: f64::INFINITY,
        greatest: f64::NEG_INFINITY,
    };

    fn of(value: f64) -> Self {
        Self {
            sum: value,
            least: value,
            greatest: value,
        }
    }

    fn merge(self, other: Self) -> Self {
        Self {
            sum: self.sum + other.sum,
            least: self.least.min(other.least),
            greatest: self.greatest.max(other.greatest),
        }
    }

    /// The sum gives the best mean, except that the mean of equal values must be exactly that value.
    fn mean(self, count: usize) -> f64 {
        if self.least == self.greatest {
            self.least
        } else {
            self.sum / count as f64
        }
    }
}

#[derive(Clone, Copy, Default)]
struct WindowMoments {
    count: f64,
    mean: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
}

impl WindowMoments {
    fn of(value: f64) -> Self {
        let squares = if value.is_finite() { 0.0 } else { f64::NAN };
        Self {
            count: 1.0,
            mean: value,
            squares,
        }
    }

    fn merge(self, other: Self) -> Self {
        if self.count == 0.0 {
            return other;
        }
        if other.count == 0.0 {
            return self;
        }
        let count = self.count + other.count;
        let distance = other.mean - self.mean;
        Self {
            count,
            mean: self.mean + distance * other.count / count,
            squares: self.squares + other.squares + distance * distance * self.count * other.count / count,
        }
    }

    fn deviation(self, ddof: u8) -> f64 {
        let freedom = self.count - f64::from(ddof);
        if freedom > 0.0 {
            (self.squares / freedom).sqrt()
        } else {
            f64::NAN
        }
    }
}

/// Each value has the weight `alpha` against the mean before it, whose weight shrinks with every row, also one whose
/// value is missing. An infinity counts as missing, since the mean would never forget it.
pub(super) fn exponential_mean(values: &[f64], alpha: f64, min_count: usize) -> Vec<f64> {
    let mut mean = f64::NAN;
    let mut weight = 1.0;
    let mut count = 0;
    let next = |&value: &f64| {
        weight *= 1.0 - alpha;
        if value.is_finite() {
            if count == 0 || mean == value {
                mean = value;
            } else {
                mean = (weight * mean + alpha * value) / (weight + alpha);
            }
            weight = 1.0;
            count += 1;
        }
        if count < min_count { f64::NAN } else { mean }
    };
    values.iter().map(next).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window(size: WindowSize, centred: bool) -> MovingWindow {
        MovingWindow {
            size,
            centred,
            min_count: 1,
        }
    }

    #[test]
    fn an_even_centred_window_has_more_rows_behind_than_ahead() {
        assert_eq!(
            window(WindowSize::Rows(4), true).ranges(&[0.0; 5]),
            [0..2, 0..3, 0..4, 1..5, 2..5]
        );
    }

    #[test]
    fn a_window_of_time_leaves_out_its_start_and_has_all_of_its_end() {
        let positions = [0.0, 5.0, 10.0, 10.0, 30.0];
        assert_eq!(
            window(WindowSize::Micros(10), false).ranges(&positions),
            [0..1, 0..2, 1..4, 1..4, 4..5]
        );
        assert_eq!(
            window(WindowSize::Micros(10), true).ranges(&positions),
            [0..2, 1..4, 2..4, 2..4, 4..5]
        );
    }

    #[test]
    fn a_spike_and_an_infinity_are_forgotten() {
        let values = [1e300, f64::INFINITY, 1.0, 3.0, 5.0];
        let statistics = [WindowStatistic::Sum, WindowStatistic::Deviation { ddof: 0 }];
        let results = window(WindowSize::Rows(2), false).statistics(&[0.0; 5], &values, &statistics);
        assert_eq!(results[0], [1e300, f64::INFINITY, f64::INFINITY, 4.0, 8.0]);
        assert_eq!(results[1][3..], [1.0, 1.0]);
    }
}
