//! What can be computed from one column of one group.

use serde::{Deserialize, Serialize};

use super::decomposition;
use super::interpolation::{GapLimit, Interpolation, interpolate};
use super::windows::{self, MovingWindow, WindowStatistic};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Calculation {
    /// Gives each of the statistics.
    Moving {
        window: MovingWindow,
        statistics: Vec<WindowStatistic>,
    },
    ExponentialMean {
        alpha: f64,
        min_count: usize,
    },
    /// Gives a value only where one is missing.
    Interpolate {
        method: Interpolation,
        max_gap: Option<GapLimit>,
    },
    /// Gives the trend, the season and the residual, as does the next.
    Stl {
        period: usize,
    },
    ClassicalDecomposition {
        period: usize,
    },
}

impl Calculation {
    pub fn result_count(&self) -> usize {
        match self {
            Self::Moving { statistics, .. } => statistics.len(),
            Self::ExponentialMean { .. } | Self::Interpolate { .. } => 1,
            Self::Stl { .. } | Self::ClassicalDecomposition { .. } => 3,
        }
    }

    /// Whether it counts rows in place of time, and so takes them to be evenly spaced.
    pub fn assumes_even_spacing(&self) -> bool {
        match self {
            Self::Interpolate { method, .. } => matches!(method, Interpolation::Seasonal { .. }),
            Self::Stl { .. } | Self::ClassicalDecomposition { .. } => true,
            Self::Moving { .. } | Self::ExponentialMean { .. } => false,
        }
    }

    /// Each result, with a value for each row. Gives nothing if the group is too short.
    pub fn run(&self, positions: &[f64], values: &[f64]) -> Option<Vec<Vec<f64>>> {
        Some(match self {
            Self::Moving { window, statistics } => window.statistics(positions, values, statistics),
            Self::ExponentialMean { alpha, min_count } => vec![windows::exponential_mean(values, *alpha, *min_count)],
            Self::Interpolate { method, max_gap } => vec![interpolate(positions, values, *method, *max_gap)?],
            Self::Stl { period } => decomposition::stl(values, *period)?.into(),
            Self::ClassicalDecomposition { period } => decomposition::classical(values, *period)?.into(),
        })
    }
}
