//! The step `outliers`.

use arrow::datatypes::FieldRef;
use datafusion::prelude::{DataFrame, Expr, abs, coalesce, ident, lit};

use super::context::{need_order, numeric, targets};
use super::fit::{Fit, Statistic, as_double, describe_value, finite};
use super::series::calculate::SeriesRequest;
use super::series::calculation::Calculation;
use super::series::order::SeriesOrder;
use super::series::windows::{MovingWindow, WindowSize, WindowStatistic};
use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::expr::{any, choose, is_missing, null_of, only_if};
use crate::options::{choice, options};

/// The median distance from the median of a normal distribution, in standard deviations.
const MAD_FACTOR: f64 = 0.6745;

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
            /// Judge each value against the window centred on it: so many rows (25), or so much time (1d)
            #[arg(value_name = "ROWS|DURATION")]
            window: Option<String>,
            /// The order of the rows for --window; add `desc` after a column to reverse it
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            order_by: Vec<String>,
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
        match &self.window {
            Some(_) if self.fit_where.is_some() || self.fit_from.is_some() => Err(Error::usage(
                "--window fits each window, so it takes no --fit-where or --fit-from",
            )),
            Some(window) => WindowSize::parse(window).and(need_order(&self.order_by, "a window")),
            None if !self.order_by.is_empty() => Err(Error::usage("--order-by goes with --window")),
            None => super::fit::check(&self.fit_where, &self.fit_from),
        }
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let fields = numeric(&frame, &self.columns)?;
        let (frame, measured) = self.measure(frame, &fields, context).await?;
        let all_limits: Vec<OutlierLimits> = fields
            .iter()
            .zip(measured)
            .map(|(field, measured)| self.limits(field, &measured))
            .collect();
        let any_beyond = any(all_limits.iter().map(|limits| limits.beyond.clone()));
        let action = self.action.unwrap_or(OutlierAction::Drop);
        let names = match (action, self.into.as_slice()) {
            (OutlierAction::Drop, _) => return Ok(frame.filter(!any_beyond)?),
            (OutlierAction::Quarantine, _) => {
                let reason = |(field, limits): (&FieldRef, OutlierLimits)| {
                    only_if(limits.beyond, describe_value(field, " is an outlier"))
                };
                let reason = coalesce(fields.iter().zip(all_limits).map(reason).collect());
                return context.count(frame, None, Some((reason, context.quarantine())));
            }
            (OutlierAction::Flag, [name]) => {
                let frame = context.count(frame, Some(any_beyond.clone()), None)?;
                return frame.with(vec![(name.clone(), any_beyond)]);
            }
            (OutlierAction::Flag, []) => fields.iter().map(|field| format!("{}_outlier", field.name())).collect(),
            _ => targets(&fields, &self.into)?,
        };
        let mut columns = Vec::new();
        for ((field, limits), name) in fields.iter().zip(all_limits).zip(names) {
            let value = match action {
                OutlierAction::Null => choose(limits.beyond, null_of(field.data_type())?, ident(field.name())),
                OutlierAction::Clip => choose(limits.beyond, limits.nearer, context.exact_double(field)),
                OutlierAction::Mean => choose(limits.beyond, limits.mean, context.exact_double(field)),
                _ => limits.beyond,
            };
            columns.push((name, value));
        }
        context.count(frame, Some(any_beyond), None)?.with(columns)
    }
}

struct OutlierLimits {
    /// Whether the value is an outlier. Never null.
    beyond: Expr,
    /// The limit that an outlier is beyond.
    nearer: Expr,
    /// It is the mean only if the action needs that.
    mean: Expr,
}

impl Outliers {
    fn chosen_method(&self) -> OutlierMethod {
        self.method.unwrap_or(OutlierMethod::Zscore)
    }

    /// The two quartiles, or a centre and a spread; and then the mean, if only the action needs it.
    fn statistics(&self) -> Result<Vec<Statistic>> {
        let mut statistics = match self.chosen_method() {
            OutlierMethod::Zscore => return Ok(vec![Statistic::Mean, Statistic::std(self.ddof)?]),
            OutlierMethod::Iqr => vec![Statistic::Q1, Statistic::Q3],
            OutlierMethod::Mad => vec![Statistic::Median, Statistic::Mad],
        };
        if self.action == Some(OutlierAction::Mean) {
            statistics.push(Statistic::Mean);
        }
        Ok(statistics)
    }

    /// The frame and, for each field, its [`Self::statistics`]: of its group, or of each row's window.
    async fn measure(
        &self,
        frame: DataFrame,
        fields: &[FieldRef],
        context: &mut StepContext<'_>,
    ) -> Result<(DataFrame, Vec<Vec<Expr>>)> {
        let statistics = self.statistics()?;
        let Some(window) = &self.window else {
            let fit = Fit {
                step: "outliers",
                columns: fields.iter().map(|field| (field.clone(), as_double(field))).collect(),
                statistics: &statistics,
                group_by: &self.group_by,
                fit_where: &self.fit_where,
                fit_from: &self.fit_from,
            };
            return fit.run(frame, context).await;
        };
        let size = WindowSize::parse(window)?;
        let order = SeriesOrder::new(&frame, &self.group_by, &self.order_by)?;
        let request = SeriesRequest {
            order: &order,
            position: size.position(&order, &frame)?,
            columns: fields
                .iter()
                .map(|field| (field.clone(), finite(as_double(field))))
                .collect(),
            calculation: Calculation::Moving {
                window: MovingWindow {
                    size,
                    centred: true,
                    min_count: 1,
                },
                statistics: statistics.into_iter().map(of_window).collect(),
            },
        };
        request.run(frame, context).await
    }

    fn limits(&self, field: &FieldRef, statistics: &[Expr]) -> OutlierLimits {
        let value = as_double(field);
        let first = statistics[0].clone();
        let second = statistics[1].clone();
        let method = self.chosen_method();
        let threshold = lit(self.threshold.unwrap_or(match method {
            OutlierMethod::Zscore => 3.0,
            OutlierMethod::Iqr => 1.5,
            OutlierMethod::Mad => 3.5,
        }));
        let (beyond, low, high);
        if method == OutlierMethod::Iqr {
            let margin = threshold * (second.clone() - first.clone());
            low = first.clone() - margin.clone();
            high = second + margin;
            // Adding zero makes a negative zero positive, which would otherwise sort below it.
            beyond = (value.clone() + lit(0.0)).not_between(low.clone() + lit(0.0), high.clone() + lit(0.0));
        } else {
            let factor = lit(if method == OutlierMethod::Mad { MAD_FACTOR } else { 1.0 });
            let margin = threshold.clone() * second.clone() / factor.clone();
            let distance = abs(value.clone() - first.clone());
            low = first.clone() - margin.clone();
            high = first.clone() + margin;
            beyond = distance
                .clone()
                .gt(lit(0.0))
                .and((factor * distance / second).gt(threshold));
        }
        OutlierLimits {
            beyond: (!is_missing(field)).and(beyond).is_true(),
            nearer: choose(value.gt(first.clone()), high, low),
            mean: statistics.get(2).cloned().unwrap_or(first),
        }
    }
}

fn of_window(statistic: Statistic) -> WindowStatistic {
    match statistic {
        Statistic::SampleStd => WindowStatistic::Deviation { ddof: 1 },
        Statistic::PopulationStd => WindowStatistic::Deviation { ddof: 0 },
        Statistic::Q1 => WindowStatistic::Quantile(0.25),
        Statistic::Median => WindowStatistic::Quantile(0.5),
        Statistic::Q3 => WindowStatistic::Quantile(0.75),
        Statistic::Mad => WindowStatistic::MedianDistance,
        _ => WindowStatistic::Mean,
    }
}
