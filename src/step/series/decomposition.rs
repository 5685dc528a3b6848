//! Splits a series into a trend, a season and a residual that add up to it, with the defaults of statsmodels.
//!
//! Both methods need two whole periods of values. Gaps are bridged by straight lines, and have no residual.

use super::interpolation::bridged;
use super::windows::{MovingWindow, WindowSize, sums};

/// The number of periods over which STL smooths the season.
const SEASONAL_LENGTH: usize = 7;

fn without_gaps(values: &[f64], period: usize) -> Option<Vec<f64>> {
    let known = values.iter().filter(|value| value.is_finite()).count();
    (known / 2 >= period).then(|| bridged(values))
}

fn with_residual(values: &[f64], trend: Vec<f64>, season: Vec<f64>) -> [Vec<f64>; 3] {
    let residual = (0..values.len())
        .map(|row| values[row] - season[row] - trend[row])
        .collect();
    [trend, season, residual]
}

/// Seasonal-trend decomposition by LOESS.
pub(super) fn stl(values: &[f64], period: usize) -> Option<[Vec<f64>; 3]> {
    let next_odd = |length: usize| length | 1;
    let trend_length = 1.5 * period as f64 / (1.0 - 1.5 / SEASONAL_LENGTH as f64);
    let fit = stlrs::params()
        .seasonal_length(SEASONAL_LENGTH)
        .trend_length(next_odd(trend_length.ceil() as usize))
        .low_pass_length(next_odd(period + 1))
        .seasonal_degree(1)
        .seasonal_jump(1)
        .trend_jump(1)
        .low_pass_jump(1)
        .inner_loops(5)
        .fit(&without_gaps(values, period)?, period)
        .ok()?;
    let (season, trend, ..) = fit.into_parts();
    Some(with_residual(values, trend, season))
}

/// The trend is the centred mean of one period, which the rows near either end lack. The season is the mean of what
/// is left at each place in the period.
pub(super) fn classical(values: &[f64], period: usize) -> Option<[Vec<f64>; 3]> {
    let whole = without_gaps(values, period)?;
    let window = MovingWindow {
        size: WindowSize::Rows(period),
        centred: false,
        min_count: period,
    };
    let trailing_sums = sums(&whole, &window.ranges(&whole));
    let mut trend = vec![f64::NAN; whole.len()];
    let mut left_by_phase = vec![Vec::new(); period];
    for row in period / 2..whole.len() - period / 2 {
        // An even period has no middle row, so the windows on both sides of it are averaged.
        let sum = trailing_sums[row + (period - 1) / 2].midpoint(trailing_sums[row + period / 2]);
        trend[row] = sum / period as f64;
        left_by_phase[row % period].push(whole[row] - trend[row]);
    }
    let mean = |numbers: &Vec<f64>| numbers.iter().sum::<f64>() / numbers.len() as f64;
    let phase_means: Vec<f64> = left_by_phase.iter().map(mean).collect();
    let level = mean(&phase_means);
    let season = (0..whole.len()).map(|row| phase_means[row % period] - level).collect();
    Some(with_residual(values, trend, season))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_and_a_cycle_are_told_apart() {
        let cycle = [3.0, -1.0, 0.0, -2.0];
        let values: Vec<f64> = (0..24).map(|row| row as f64 + cycle[row % 4]).collect();
        for method in [stl, classical] {
            let [trend, season, residual] = method(&values, 4).unwrap();
            for row in 2..22 {
                assert!((trend[row] - row as f64).abs() < 1e-6);
                assert!((season[row] - cycle[row % 4]).abs() < 1e-6);
                assert!(residual[row].abs() < 1e-6);
            }
            assert!(method(&values[..7], 4).is_none());
        }
    }
}
