//! The step `decompose`.

use datafusion::prelude::DataFrame;

use super::context::{need_order, numeric};
use super::fit::{as_double, finite};
use super::series::calculate::SeriesRequest;
use super::series::calculation::Calculation;
use super::series::order::SeriesOrder;
use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::run::count_rows;
use crate::options::{choice, options};
use crate::text::counted;

choice! {
    /// A way to tell a trend from a season.
    pub enum DecomposeMethod {
        /// By local regression, which lets the season change slowly
        Stl,
        /// By moving averages, with a fixed season and no trend for half a period at each end
        Classical,
    }
}

options! {
    /// Add a series' trend, season and residual, as COLUMN_trend, COLUMN_seasonal and COLUMN_residual
    pub struct Decompose {
        required {
            /// The column of numbers
            column: String,
            /// The number of rows in one cycle, such as 24 for the days of an hourly series
            #[arg(value_name = "N")]
            period: u32,
            /// The order of the rows; add `desc` after a column to reverse it
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            order_by: Vec<String>,
        }
        optional {
            /// The method [default: stl]
            method: Option<DecomposeMethod>,
            /// Work within each group of these columns
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
        }
    }
}

impl Decompose {
    /// The names of the columns that it adds for a column.
    pub(crate) fn component_names(column: &str) -> [String; 3] {
        ["trend", "seasonal", "residual"].map(|component| format!("{column}_{component}"))
    }
}

impl Transform for Decompose {
    fn check(&self) -> Result<()> {
        if self.period < 2 {
            return Err(Error::usage("--period is at least 2"));
        }
        need_order(&self.order_by, "a decomposition")
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let field = numeric(&frame, std::slice::from_ref(&self.column))?.swap_remove(0);
        let order = SeriesOrder::new(&frame, &self.group_by, &self.order_by)?;
        let period = self.period as usize;
        let value = finite(as_double(&field));
        let request = SeriesRequest {
            order: &order,
            position: order.position(&frame).ok(),
            columns: vec![(field.clone(), value.clone())],
            calculation: match self.method.unwrap_or(DecomposeMethod::Stl) {
                DecomposeMethod::Stl => Calculation::Stl { period },
                DecomposeMethod::Classical => Calculation::ClassicalDecomposition { period },
            },
        };
        let (frame, components) = request.run(frame, context).await?;
        let components = components.concat();
        let is_bridged = value.is_null().and(components[1].clone().is_not_null());
        let bridged = count_rows(context.session, &frame.clone().filter(is_bridged)?).await?;
        if bridged > 0 {
            context.warn(&format!(
                "`{}` has {}: straight lines stood in, and those rows have no residual; `fill` has other methods",
                field.name(),
                counted(bridged, "missing value")
            ));
        }
        context.rewrite(
            frame,
            Self::component_names(field.name())
                .into_iter()
                .zip(components)
                .collect(),
        )
    }
}
