//! The step `outliers`.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::prelude::{DataFrame, Expr, abs, coalesce, concat, ident, lit};

use super::context::{numeric, targets};
use super::fit::{Fit, Statistic, as_double};
use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::expr::{any, choose, is_missing, null_of, only_if};
use crate::exec::functions::{converted, text_of};
use crate::options::{choice, options};

choice! {
    /// How the distance of a value from the rest is measured.
    pub enum OutlierMethod {
        /// In standard deviations from the mean
        Zscore,
        /// In interquartile ranges beyond the nearer quartile
        Iqr,
        /// As 0.6745 times its distance from the median, over the median of those distances
        Mad,
    }
}

choice! {
    /// What to do with an outlier.
    pub enum OutlierAction {
        /// Remove its row
        Drop,
        /// Add a boolean column, COLUMN_outlier
        Flag,
        /// Make it null
        Null,
        /// Move it to the threshold
        Clip,
        /// Replace it by the mean, outliers included
        Mean,
        /// Remove its row, and keep that as a reject
        Quarantine,
    }
}

options! {
    /// Find the values that are far from the rest, and deal with them
    pub struct Outliers {
        required {
            /// The columns of numbers
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            columns: Vec<String>,
        }
        optional {
            /// How far is measured [default: zscore]
            method: Option<OutlierMethod>,
            /// How far is too far [default: 3 for zscore, 1.5 for iqr, 3.5 for mad]
            threshold: Option<f64>,
            /// 1 for the sample's standard deviation, 0 for the population's [default: 1]
            ddof: Option<u8>,
            /// What to do with them [default: drop]
            action: Option<OutlierAction>,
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

impl Transform for Outliers {
    fn check(&self) -> Result<()> {
        if self
            .threshold
            .is_some_and(|threshold| !threshold.is_finite() || threshold < 0.0)
        {
            return Err(Error::usage("--threshold cannot be below zero"));
        }
        if !self.into.is_empty()
            && matches!(
                self.action,
                None | Some(OutlierAction::Drop | OutlierAction::Quarantine)
            )
        {
            return Err(Error::usage("--into has no use when rows are removed")
                .with_hint("add --action flag, null, clip or mean"));
        }
        Statistic::std(self.ddof)?;
        super::fit::check(&self.fit_where, &self.fit_from)
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let (fields, action) = (
            numeric(&frame, &self.columns)?,
            self.action.unwrap_or(OutlierAction::Drop),
        );
        let mut statistics = match self.method {
            None | Some(OutlierMethod::Zscore) => vec![Statistic::Mean, Statistic::std(self.ddof)?],
            Some(OutlierMethod::Iqr) => vec![Statistic::Q1, Statistic::Q3],
            Some(OutlierMethod::Mad) => vec![Statistic::Median, Statistic::Mad],
        };
        statistics
            .extend((action == OutlierAction::Mean && statistics[0] != Statistic::Mean).then_some(Statistic::Mean));
        let columns = fields.iter().map(|field| (field.clone(), as_double(field))).collect();
        let fit = Fit {
            step: "outliers",
            columns,
            statistics: &statistics,
            group_by: &self.group_by,
            fit_where: &self.fit_where,
            fit_from: &self.fit_from,
        };
        let (frame, fitted) = fit.run(frame, context).await?;
        let all_limits: Vec<OutlierLimits> = fields
            .iter()
            .zip(&fitted)
            .map(|(field, fitted)| self.limits(field, fitted[0].clone(), fitted[1].clone()))
            .collect();
        let any_beyond = any(all_limits.iter().map(|limits| limits.beyond.clone()));
        let names = match action {
            OutlierAction::Drop => return Ok(frame.filter(!any_beyond)?),
            OutlierAction::Quarantine => {
                let reason = |(field, limits): (&FieldRef, OutlierLimits)| {
                    only_if(
                        limits.beyond,
                        concat(vec![
                            lit(format!("column `{}`: ", field.name())),
                            text_of(ident(field.name())),
                            lit(" is an outlier"),
                        ]),
                    )
                };
                return context.count(
                    frame,
                    None,
                    Some((
                        coalesce(fields.iter().zip(all_limits).map(reason).collect()),
                        context.quarantine(),
                    )),
                );
            }
            OutlierAction::Flag if self.into.len() == 1 => {
                return context
                    .count(frame, Some(any_beyond.clone()), None)?
                    .with(vec![(self.into[0].clone(), any_beyond)]);
            }
            OutlierAction::Flag if self.into.is_empty() => {
                fields.iter().map(|field| format!("{}_outlier", field.name())).collect()
            }
            _ => targets(&fields, &self.into)?,
        };
        let mut columns = Vec::new();
        for (((field, limits), fitted), name) in fields.iter().zip(all_limits).zip(&fitted).zip(names) {
            let double = converted(
                ident(field.name()),
                &DataType::Float64,
                format!("{}: column `{}`", context.name, field.name()),
            );
            let mean = &fitted[statistics
                .iter()
                .position(|statistic| *statistic == Statistic::Mean)
                .unwrap_or(0)];
            columns.push((
                name,
                match action {
                    OutlierAction::Null => choose(limits.beyond, null_of(field.data_type())?, ident(field.name())),
                    OutlierAction::Clip => choose(
                        limits.beyond,
                        choose(as_double(field).gt(fitted[0].clone()), limits.high, limits.low),
                        double,
                    ),
                    OutlierAction::Mean => choose(limits.beyond, mean.clone(), double),
                    _ => limits.beyond,
                },
            ));
        }
        context.count(frame, Some(any_beyond), None)?.with(columns)
    }
}

struct OutlierLimits {
    /// Never null.
    beyond: Expr,
    low: Expr,
    high: Expr,
}

impl Outliers {
    /// `first` and `second` are the two quartiles, or a centre and a spread.
    fn limits(&self, field: &FieldRef, first: Expr, second: Expr) -> OutlierLimits {
        let (value, method) = (as_double(field), self.method.unwrap_or(OutlierMethod::Zscore));
        let (usual, factor) = match method {
            OutlierMethod::Zscore => (3.0, 1.0),
            OutlierMethod::Iqr => (1.5, 1.0),
            OutlierMethod::Mad => (3.5, 0.6745),
        };
        let threshold = lit(self.threshold.unwrap_or(usual));
        let (beyond, low, high);
        if method == OutlierMethod::Iqr {
            let margin = threshold * (second.clone() - first.clone());
            (low, high) = (first - margin.clone(), second + margin);
            // Adding zero makes a negative zero positive, which would otherwise sort below it.
            beyond = (value.clone() + lit(0.0)).not_between(low.clone() + lit(0.0), high.clone() + lit(0.0));
        } else {
            let (margin, distance) = (
                threshold.clone() * second.clone() / lit(factor),
                abs(value - first.clone()),
            );
            (low, high) = (first.clone() - margin.clone(), first + margin);
            beyond = distance
                .clone()
                .gt(lit(0.0))
                .and((lit(factor) * distance / second).gt(threshold));
        }
        OutlierLimits {
            beyond: (!is_missing(field)).and(beyond).is_true(),
            low,
            high,
        }
    }
}
