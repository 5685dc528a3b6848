//! The step `scale`.

use arrow::datatypes::FieldRef;
use datafusion::prelude::{DataFrame, Expr, abs, coalesce, floor, greatest, lit, ln, log10, nullif, power};

use super::context::{numeric, targets};
use super::fit::{Fit, Statistic, as_double, describe_value};
use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::expr::{choose, is_missing, only_if};
use crate::exec::operators::counter::{BadRowAction, with_counter};
use crate::options::{choice, options};

choice! {
    /// A scale.
    pub enum ScaleMethod {
        /// From 0 at the least value to 1 at the greatest
        Minmax,
        /// Standard deviations from the mean
        Zscore,
        /// The z-score of the natural logarithm
        LogZscore,
        /// Divided by the least power of ten that brings every value within -1 and 1
        Decimal,
        /// Interquartile ranges from the median
        Robust,
    }
}

options! {
    /// Bring columns of numbers to a common scale
    pub struct Scale {
        required {
            /// The columns of numbers
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            columns: Vec<String>,
            /// The scale
            method: ScaleMethod,
        }
        optional {
            /// 1 for the sample's standard deviation, 0 for the population's [default: 1]
            ddof: Option<u8>,
            /// Work within each group of these columns
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
            /// Put the results in these columns, and keep the originals
            #[arg(value_delimiter = ',', value_name = "NAMES")]
            into: Vec<String>,
            /// Fit on the rows where this is true, and apply to all
            #[arg(value_name = "EXPR", allow_hyphen_values = true)]
            fit_where: Option<String>,
            /// Use the statistics that this commit recorded
            #[arg(value_name = "TABLE@VERSION")]
            fit_from: Option<String>,
        }
    }
}

impl Transform for Scale {
    fn check(&self) -> Result<()> {
        Statistic::std(self.ddof)?;
        super::fit::check(&self.fit_where, &self.fit_from)
    }

    async fn apply(&self, mut frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let fields = numeric(&frame, &self.columns)?;
        let logs = self.method == ScaleMethod::LogZscore;
        if logs {
            let wrong = fields.iter().map(|field| as_double(field).lt_eq(lit(0.0))).collect();
            let failure = context.failure("filter out the values at or below zero, or make them null");
            frame = refuse(frame, &fields, wrong, " has no logarithm", failure)?;
        }
        let statistics = match self.method {
            ScaleMethod::Minmax | ScaleMethod::Decimal => vec![Statistic::Min, Statistic::Max],
            ScaleMethod::Zscore | ScaleMethod::LogZscore => vec![Statistic::Mean, Statistic::std(self.ddof)?],
            ScaleMethod::Robust => vec![Statistic::Median, Statistic::Q1, Statistic::Q3],
        };
        let measured = |field: &FieldRef| if logs { ln(as_double(field)) } else { as_double(field) };
        let columns = fields.iter().map(|field| (field.clone(), measured(field))).collect();
        let fit = Fit {
            step: "scale",
            columns,
            statistics: &statistics,
            group_by: &self.group_by,
            fit_where: &self.fit_where,
            fit_from: &self.fit_from,
        };
        let (mut frame, fitted) = fit.run(frame, context).await?;
        let is_known = |statistic: &Expr| matches!(statistic, Expr::Literal(value, _) if !value.is_null());
        if !fitted.iter().all(|statistics| is_known(&statistics[0])) {
            let unfitted = fitted
                .iter()
                .map(|statistics| statistics[0].clone().is_null())
                .collect();
            let why = " cannot be scaled, because no value of its group was fitted";
            let failure = context.failure("fit on rows of every group, or filter that group out");
            frame = refuse(frame, &fields, unfitted, why, failure)?;
        }
        let scaled = fields
            .iter()
            .zip(&fitted)
            .map(|(field, fitted)| self.method.scaled(measured(field), fitted));
        let columns = targets(&fields, &self.into)?.into_iter().zip(scaled).collect();
        context.rewrite(frame, columns)
    }
}

/// Fails at the first value for which its column's condition in `wrong` is true.
fn refuse(
    frame: DataFrame,
    fields: &[FieldRef],
    wrong: Vec<Expr>,
    why: &str,
    failure: BadRowAction,
) -> Result<DataFrame> {
    let reason =
        |(field, wrong): (&FieldRef, Expr)| only_if((!is_missing(field)).and(wrong), describe_value(field, why));
    let reason = coalesce(fields.iter().zip(wrong).map(reason).collect());
    let (frame, _) = with_counter(frame, Vec::new(), Some((reason, failure)))?;
    Ok(frame)
}

impl ScaleMethod {
    fn scaled(self, value: Expr, fitted: &[Expr]) -> Expr {
        let (first, second) = (fitted[0].clone(), fitted[1].clone());
        let (centre, spread) = match self {
            Self::Minmax => (first.clone(), second - first),
            Self::Zscore | Self::LogZscore => (first, second),
            Self::Robust => (first, fitted[2].clone() - second),
            Self::Decimal => {
                let largest = nullif(greatest(vec![abs(first.clone()), abs(second.clone())]), lit(0.0));
                (
                    choose(first.clone().eq(second), first, lit(0.0)),
                    power(lit(10.0), floor(log10(largest)) + lit(1.0)),
                )
            }
        };
        // With no spread the values are only centred, which makes a constant column 0.
        (value - centre) / coalesce(vec![nullif(spread, lit(0.0)), lit(1.0)])
    }
}
