//! Values for the gaps of a series, from all the values around them. An infinity is neither used nor replaced.

use serde::{Deserialize, Serialize};

use super::splines::{MonotoneCubic, Spline};

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Interpolation {
    Spline {
        degree: usize,
    },
    Pchip,
    /// From the rows that are a whole number of periods away.
    Seasonal {
        period: usize,
    },
}

/// The longest gap that is filled.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum GapLimit {
    Rows(u64),
    /// Between its two neighbours, or between its one neighbour and its far end.
    Micros(i64),
}

/// A value for each missing one that can have one, and NaN elsewhere. Gives nothing if some are missing and there
/// are too few others.
pub(super) fn interpolate(
    positions: &[f64],
    values: &[f64],
    method: Interpolation,
    max_gap: Option<GapLimit>,
) -> Option<Vec<f64>> {
    let mut fills = vec![f64::NAN; values.len()];
    let rows = rows_to_fill(positions, values, max_gap);
    if rows.is_empty() {
        return Some(fills);
    }
    let (x, y) = known_points(positions, values);
    let mut fill_from_curve = |curve: &dyn Fn(f64) -> f64| {
        for &row in &rows {
            if (x[0]..=x[x.len() - 1]).contains(&positions[row]) {
                fills[row] = curve(positions[row]);
            }
        }
    };
    match method {
        Interpolation::Spline { degree } => {
            let spline = Spline::through(&x, &y, degree)?;
            fill_from_curve(&|position| spline.at(position));
        }
        Interpolation::Pchip => {
            let cubic = MonotoneCubic::through(&x, &y)?;
            fill_from_curve(&|position| cubic.at(position));
        }
        Interpolation::Seasonal { period } if values.len() <= period || y.is_empty() => return None,
        Interpolation::Seasonal { period } => {
            let phase = |first: usize| bridged(&values[first..].iter().step_by(period).copied().collect::<Vec<_>>());
            let phases: Vec<Vec<f64>> = (0..period).map(phase).collect();
            for row in rows {
                fills[row] = phases[row % period][row / period];
            }
        }
    }
    Some(fills)
}

fn rows_to_fill(positions: &[f64], values: &[f64], max_gap: Option<GapLimit>) -> Vec<usize> {
    let mut rows = Vec::new();
    let mut end = 0;
    for run in values.chunk_by(|a, b| a.is_nan() == b.is_nan()) {
        let start = end;
        end += run.len();
        let span = positions[end.min(values.len() - 1)] - positions[start.saturating_sub(1)];
        let is_short = match max_gap {
            None => true,
            Some(GapLimit::Rows(most)) => run.len() as u64 <= most,
            Some(GapLimit::Micros(most)) => span <= most as f64,
        };
        if run[0].is_nan() && is_short {
            rows.extend(start..end);
        }
    }
    rows
}

/// The positions that have a finite value, each once with the mean of its values.
fn known_points(positions: &[f64], values: &[f64]) -> (Vec<f64>, Vec<f64>) {
    let rows: Vec<usize> = (0..values.len()).filter(|row| values[*row].is_finite()).collect();
    let point = |tied: &[usize]| {
        let sum: f64 = tied.iter().map(|row| values[*row]).sum();
        (positions[tied[0]], sum / tied.len() as f64)
    };
    rows.chunk_by(|a, b| positions[*a] == positions[*b]).map(point).unzip()
}

/// The values with a straight line across each gap, by rows, and the nearest value at either end.
pub(super) fn bridged(values: &[f64]) -> Vec<f64> {
    let mut bridged = vec![f64::NAN; values.len()];
    let mut previous: Option<usize> = None;
    for (row, &value) in values.iter().enumerate().filter(|(_, value)| value.is_finite()) {
        match previous {
            None => bridged[..row].fill(value),
            Some(first) => {
                let step = (value - values[first]) / (row - first) as f64;
                for (offset, slot) in bridged[first..row].iter_mut().enumerate().skip(1) {
                    *slot = values[first] + step * offset as f64;
                }
            }
        }
        bridged[row] = value;
        previous = Some(row);
    }
    if let Some(last) = previous {
        bridged[last..].fill(values[last]);
    }
    bridged
}

#[cfg(test)]
mod tests {
    use super::*;

    const GAP: f64 = f64::NAN;

    #[test]
    fn gaps_are_bridged_by_lines_and_the_ends_by_their_neighbours() {
        assert_eq!(bridged(&[GAP, 1.0, GAP, GAP, 7.0, GAP]), [1.0, 1.0, 3.0, 5.0, 7.0, 7.0]);
    }

    #[test]
    fn a_long_gap_is_left_whole() {
        let positions = [0.0, 1.0, 9.0, 10.0, 11.0, 12.0];
        let values = [1.0, GAP, 1.0, GAP, GAP, 1.0];
        assert_eq!(rows_to_fill(&positions, &values, Some(GapLimit::Rows(1))), [1]);
        assert_eq!(rows_to_fill(&positions, &values, Some(GapLimit::Micros(3))), [3, 4]);
    }

    #[test]
    fn values_at_one_position_count_as_their_mean() {
        let points = known_points(&[0.0, 1.0, 1.0, 2.0], &[5.0, 1.0, 3.0, f64::INFINITY]);
        assert_eq!(points, (vec![0.0, 1.0], vec![5.0, 2.0]));
    }
}
