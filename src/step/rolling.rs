//! The step `rolling`.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::prelude::{DataFrame, Expr, cast, lit};

use super::context::{need_order, numeric, targets};
use super::fit::as_double;
use super::series::calculate::SeriesRequest;
use super::series::calculation::Calculation;
use super::series::order::SeriesOrder;
use super::series::windows::{MovingWindow, WindowSize, WindowStatistic};
use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::expr::{is_missing, only_if};
use crate::exec::functions::converted;
use crate::options::{choice, options};

choice! {
    /// A statistic of a moving window.
    pub enum RollingStat {
        /// The mean
        Mean,
        /// The sum
        Sum,
        /// The least value
        Min,
        /// The greatest value
        Max,
        /// The standard deviation, as a sample's
        Stddev,
        /// The median
        Median,
        /// The number of values
        Count,
        /// The exponential moving average, with --alpha and no window
        Ema,
    }
}

options! {
    /// Compute a statistic over a moving window; missing values are passed over
    pub struct Rolling {
        required {
            /// The columns of numbers
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            columns: Vec<String>,
            /// The statistic
            stat: RollingStat,
            /// The order of the rows; add `desc` after a column to reverse it
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            order_by: Vec<String>,
        }
        optional {
            /// The window that ends at each row: so many rows (7), or so much time (1h)
            #[arg(value_name = "ROWS|DURATION")]
            window: Option<String>,
            /// Put each row in the middle of its window
            center: bool,
            /// Give null where there are fewer values than this [default: 1]
            #[arg(value_name = "N")]
            min_count: Option<u32>,
            /// For ema, the weight of the newest value: above 0, and at most 1
            alpha: Option<f64>,
            /// Work within each group of these columns
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
            /// Put the results in these columns, and keep the originals
            #[arg(value_delimiter = ',', value_name = "NAMES")]
            into: Vec<String>,
        }
    }
}

impl Transform for Rolling {
    fn check(&self) -> Result<()> {
        self.calculation()?;
        need_order(&self.order_by, "a moving statistic")
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let fields = numeric(&frame, &self.columns)?;
        let names = targets(&fields, &self.into)?;
        let order = SeriesOrder::new(&frame, &self.group_by, &self.order_by)?;
        let calculation = self.calculation()?;
        let position = match &calculation {
            Calculation::Moving { window, .. } => window.size.position(&order, &frame)?,
            _ => None,
        };
        let columns = fields
            .iter()
            .map(|field| (field.clone(), self.input(field, context)))
            .collect();
        let request = SeriesRequest {
            order: &order,
            position,
            columns,
            calculation,
        };
        let (frame, results) = request.run(frame, context).await?;
        let output = |(field, result): (&FieldRef, Expr)| match self.stat {
            RollingStat::Count => cast(result, DataType::Int64),
            RollingStat::Min | RollingStat::Max if field.data_type().is_floating() => {
                cast(result, field.data_type().clone())
            }
            RollingStat::Min | RollingStat::Max => converted(result, field.data_type(), &context.name),
            _ => result,
        };
        let outputs = names
            .into_iter()
            .zip(fields.iter().zip(results.concat()).map(output))
            .collect();
        context.rewrite(frame, outputs)
    }
}

impl Rolling {
    fn calculation(&self) -> Result<Calculation> {
        let min_count = self.min_count.unwrap_or(1) as usize;
        let statistic = match self.stat {
            RollingStat::Mean => WindowStatistic::Mean,
            RollingStat::Sum => WindowStatistic::Sum,
            RollingStat::Min => WindowStatistic::Min,
            RollingStat::Max => WindowStatistic::Max,
            RollingStat::Stddev => WindowStatistic::Deviation { ddof: 1 },
            RollingStat::Median => WindowStatistic::Quantile(0.5),
            RollingStat::Count => WindowStatistic::Count,
            RollingStat::Ema => {
                return Ok(Calculation::ExponentialMean {
                    alpha: self.checked_alpha()?,
                    min_count,
                });
            }
        };
        if self.alpha.is_some() {
            return Err(Error::usage("--alpha is for the statistic `ema`"));
        }
        let Some(window) = &self.window else {
            return Err(Error::usage(format!("the statistic `{}` needs a --window", self.stat))
                .with_hint("give a number of rows, as in 7, or a duration, as in 1h"));
        };
        let size = WindowSize::parse(window)?;
        if matches!(size, WindowSize::Rows(rows) if rows < min_count) {
            return Err(Error::usage(format!(
                "--min-count {min_count} is more than --window {window} can hold"
            )));
        }
        let window = MovingWindow {
            size,
            centred: self.center,
            min_count,
        };
        Ok(Calculation::Moving {
            window,
            statistics: vec![statistic],
        })
    }

    fn checked_alpha(&self) -> Result<f64> {
        if self.window.is_some() || self.center {
            return Err(Error::usage(
                "the statistic `ema` takes --alpha, and no --window or --center",
            ));
        }
        let alpha = self.alpha.filter(|alpha| *alpha > 0.0 && *alpha <= 1.0);
        alpha.ok_or_else(|| Error::usage("the statistic `ema` needs an --alpha above 0 and at most 1"))
    }

    /// The column as doubles. A least or greatest value must come back as it was, so none may be rounded.
    fn input(&self, field: &FieldRef, context: &StepContext<'_>) -> Expr {
        match self.stat {
            RollingStat::Count => only_if(!is_missing(field), lit(1.0)),
            RollingStat::Min | RollingStat::Max if !field.data_type().is_floating() => context.exact_double(field),
            _ => as_double(field),
        }
    }
}
