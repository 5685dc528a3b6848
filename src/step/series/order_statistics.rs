//! Quantiles of a moving window, in logarithmic time however wide it is.

use std::ops::Range;

/// Some of the values of a series, of which the nth smallest can be found.
pub(super) struct OrderStatistics {
    /// All the series' values that are not missing.
    sorted: Vec<f64>,
    /// A Fenwick tree that counts which places of `sorted` are in the window. It is indexed from 1.
    tree: Vec<isize>,
    count: usize,
}

impl OrderStatistics {
    /// Applies `statistic` to each window that has a value. Neither end of the ranges may move back.
    pub fn of_windows(values: &[f64], ranges: &[Range<usize>], statistic: impl Fn(&Self) -> f64) -> Vec<f64> {
        let mut rows: Vec<usize> = (0..values.len()).filter(|row| !values[*row].is_nan()).collect();
        rows.sort_unstable_by(|a, b| values[*a].total_cmp(&values[*b]));
        let mut places = vec![None; values.len()];
        for (place, row) in rows.iter().enumerate() {
            places[*row] = Some(place);
        }
        let mut window = Self {
            sorted: rows.iter().map(|row| values[*row]).collect(),
            tree: vec![0; rows.len() + 1],
            count: 0,
        };
        let mut previous = 0..0;
        let mut results = Vec::with_capacity(ranges.len());
        for range in ranges {
            for place in places[previous.end..range.end].iter().flatten() {
                window.change(*place, 1);
            }
            for place in places[previous.start..range.start].iter().flatten() {
                window.change(*place, -1);
            }
            previous = range.clone();
            results.push(if window.count == 0 {
                f64::NAN
            } else {
                statistic(&window)
            });
        }
        results
    }

    fn change(&mut self, place: usize, by: isize) {
        self.count = self.count.saturating_add_signed(by);
        let mut node = place + 1;
        while node < self.tree.len() {
            self.tree[node] += by;
            node += 1 << node.trailing_zeros();
        }
    }

    /// The smallest has rank 0.
    fn nth(&self, rank: usize) -> f64 {
        let mut place = 0;
        let mut to_skip = rank as isize;
        for level in (0..=self.sorted.len().ilog2()).rev() {
            let node = place + (1 << level);
            if self.tree.get(node).is_some_and(|count| *count <= to_skip) {
                to_skip -= self.tree[node];
                place = node;
            }
        }
        self.sorted[place]
    }

    /// Interpolates between the values that `nth` gives for the two ranks around a quantile.
    fn at_share(&self, share: f64, nth: impl Fn(usize) -> f64) -> f64 {
        let rank = share * (self.count - 1) as f64;
        let below = nth(rank as usize);
        let above = nth(rank.ceil() as usize);
        if below == above {
            below
        } else {
            below * (1.0 - rank.fract()) + above * rank.fract()
        }
    }

    pub fn quantile(&self, share: f64) -> f64 {
        self.at_share(share, |rank| self.nth(rank))
    }

    /// The median distance from the median.
    pub fn median_distance(&self) -> f64 {
        let median = self.quantile(0.5);
        self.at_share(0.5, |rank| self.nth_distance(median, rank))
    }

    /// The `rank + 1` values nearest to `centre` are neighbours in order, so a binary search finds the first of them.
    fn nth_distance(&self, centre: f64, rank: usize) -> f64 {
        let mut first = 0;
        let mut latest_first = self.count - rank - 1;
        while first < latest_first {
            let middle = first.midpoint(latest_first);
            if centre - self.nth(middle) > self.nth(middle + rank + 1) - centre {
                first = middle + 1;
            } else {
                latest_first = middle;
            }
        }
        (centre - self.nth(first)).max(self.nth(first + rank) - centre)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn median_by_sorting(mut values: Vec<f64>) -> f64 {
        values.sort_by(f64::total_cmp);
        (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
    }

    #[test]
    fn medians_are_those_of_sorting_each_window() {
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        let values: Vec<f64> = (0..300).map(|_| f64::from(random.random_range(-9..9))).collect();
        for width in [1, 2, 7, 40] {
            let ranges: Vec<_> = (1..=values.len()).map(|end| end.saturating_sub(width)..end).collect();
            let medians = OrderStatistics::of_windows(&values, &ranges, |window| window.quantile(0.5));
            let distances = OrderStatistics::of_windows(&values, &ranges, OrderStatistics::median_distance);
            for (row, range) in ranges.into_iter().enumerate() {
                let window = &values[range];
                let median = median_by_sorting(window.to_vec());
                assert_eq!(medians[row], median);
                assert_eq!(
                    distances[row],
                    median_by_sorting(window.iter().map(|value| (value - median).abs()).collect())
                );
            }
        }
    }
}
