//! Counts of a column's values in equal bins.

use arrow::datatypes::DataType;

use crate::text::date::MICROS_PER_DAY;

/// Up to this many distinct values are kept, to see how they are spaced.
const MOST_KEPT: usize = 1000;
/// Fewer distinct values than this say nothing of a spacing.
const FEWEST_SPACED: usize = 5;
/// How far a value may be from a whole number of steps, in steps.
const TOLERANCE: f64 = 0.01;
/// With more steps than this, they make no difference to the bins.
const MOST_STEPS: f64 = 1e9;

#[derive(Debug)]
pub(super) struct Histogram {
    least: f64,
    /// Of all the bins together.
    length: f64,
    /// Added to a position before its bin is found, so that a rounded value on an edge is in the bin that starts there.
    slack: f64,
    pub counts: Vec<u64>,
}

impl Histogram {
    /// The position at which a bin starts, and the one before it ends.
    pub fn edge(&self, bin: usize) -> f64 {
        self.least + self.length * bin as f64 / self.counts.len() as f64
    }

    fn add(&mut self, position: f64, count: u64) {
        let bins = self.counts.len();
        let share = (position - self.least + self.slack) / self.length;
        self.counts[((share * bins as f64) as usize).min(bins - 1)] += count;
    }
}

/// Takes distinct positions in ascending order.
///
/// Values that come in steps, as whole numbers do, get bins of a whole number of steps. Otherwise some bins would span
/// more possible values than their neighbours, and even data would look uneven.
pub(super) struct HistogramBuilder {
    least: f64,
    greatest: f64,
    usual_bins: usize,
    /// The step between two values of the column's type, if its numbers are whole.
    unit: f64,
    kept: Vec<(f64, u64)>,
    /// Chosen once no more values are kept.
    histogram: Option<Histogram>,
}

impl HistogramBuilder {
    pub fn new(least: f64, greatest: f64, usual_bins: usize, data_type: &DataType) -> Self {
        Self {
            least,
            greatest,
            usual_bins,
            unit: match data_type {
                DataType::Date32 => MICROS_PER_DAY as f64,
                _ => 1.0,
            },
            kept: Vec::new(),
            histogram: None,
        }
    }

    pub fn add(&mut self, position: f64, count: u64) {
        match &mut self.histogram {
            Some(histogram) => histogram.add(position, count),
            None => {
                self.kept.push((position, count));
                if self.kept.len() > MOST_KEPT {
                    self.histogram = Some(self.of_kept());
                }
            }
        }
    }

    pub fn finish(mut self) -> Histogram {
        self.histogram.take().unwrap_or_else(|| self.of_kept())
    }

    fn of_kept(&self) -> Histogram {
        let span = self.greatest - self.least;
        let (bins, length, slack) = match self.step() {
            _ if span == 0.0 => (1, 0.0, 0.0),
            Some(step) => {
                let values = (span / step).round() as usize + 1;
                let each = values_in_a_bin(values, self.usual_bins);
                let bins = values.div_ceil(each);
                (bins, (bins * each) as f64 * step, step * TOLERANCE)
            }
            None => (self.usual_bins, span, 0.0),
        };
        let mut histogram = Histogram {
            least: self.least,
            length,
            slack,
            counts: vec![0; bins],
        };
        for (position, count) in &self.kept {
            histogram.add(*position, *count);
        }
        histogram
    }

    /// The step of which every value is a whole number from the least, if there is one.
    fn step(&self) -> Option<f64> {
        let span = self.greatest - self.least;
        let positions = || self.kept.iter().map(|(position, _)| *position).chain([self.greatest]);
        let is_whole = |steps: f64| (steps - steps.round()).abs() <= TOLERANCE;
        let fits = |step: f64| positions().all(|position| is_whole((position - self.least) / step));
        let gaps = self.kept.windows(2).map(|pair| pair[1].0 - pair[0].0);
        let least_gap = gaps.fold(f64::INFINITY, f64::min);
        let own = span / (span / least_gap).round();
        let step = if (FEWEST_SPACED..=MOST_KEPT).contains(&self.kept.len()) && fits(own) {
            own
        } else if positions().all(|position| position % self.unit == 0.0) {
            self.unit
        } else {
            return None;
        };
        (span / step <= MOST_STEPS).then_some(step)
    }
}

/// One each, up to twice the usual number of bins. Beyond that, if possible a number that fills the last bin too.
fn values_in_a_bin(values: usize, usual_bins: usize) -> usize {
    if values <= usual_bins * 2 {
        return 1;
    }
    let fewest = values.div_ceil(usual_bins);
    let mut divisors = (usual_bins.div_ceil(2)..=usual_bins).rev();
    let bins = divisors.find(|bins| values.is_multiple_of(*bins));
    bins.map_or(fewest, |bins| values / bins)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn histogram(positions: impl IntoIterator<Item = f64>) -> Histogram {
        let positions: Vec<f64> = positions.into_iter().collect();
        let mut builder = HistogramBuilder::new(positions[0], positions[positions.len() - 1], 20, &DataType::Float64);
        for position in positions {
            builder.add(position, 1);
        }
        builder.finish()
    }

    #[test]
    fn evenly_spaced_values_fill_all_bins_but_the_last_alike() {
        for step in [1.0, 10.0, 0.1, 1.15078] {
            for values in 5..300 {
                let counts = histogram((0..values).map(|index| f64::from(index - 7) * step)).counts;
                let full = &counts[..counts.len() - 1];
                assert!(full.iter().all(|count| *count == counts[0]), "{step}: {counts:?}");
                assert_eq!(counts.iter().sum::<u64>(), values as u64);
            }
        }
    }

    #[test]
    fn the_greatest_fraction_is_in_the_last_bin() {
        let found = histogram([0.0, 0.49, 0.5, 10.0]);
        assert_eq!((found.counts[0], found.counts[1], found.counts[19]), (2, 1, 1));
        assert_eq!(found.edge(20), 10.0);
    }

    #[test]
    fn one_value_has_one_bin() {
        assert_eq!(histogram([1.5]).counts, [1]);
    }
}
