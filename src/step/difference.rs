//! The step `difference`.

use arrow::datatypes::DataType;
use datafusion::functions_window::expr_fn::lag;
use datafusion::logical_expr::ExprFunctionExt;
use datafusion::prelude::{DataFrame, cast, ident, lit};

use super::context::{need_order, targets, wrong_type};
use super::window::within_groups;
use super::{StepContext, Transform};
use crate::error::{Error, Result};
use crate::exec::columns::{Columns, SortKey};
use crate::exec::functions::InternalFunction;
use crate::options::options;

options! {
    /// Subtract from each value the one some rows before
    pub struct Difference {
        required {
            /// The columns of numbers, dates (giving days) or times (giving seconds)
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            columns: Vec<String>,
            /// The order of the rows; add `desc` after a column to reverse it
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            order_by: Vec<String>,
        }
        optional {
            /// How many rows before [default: 1]
            #[arg(value_name = "N")]
            lag: Option<u32>,
            /// Work within each group of these columns
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
            /// Put the results in these columns, and keep the originals
            #[arg(value_delimiter = ',', value_name = "NAMES")]
            into: Vec<String>,
        }
    }
}

impl Transform for Difference {
    fn check(&self) -> Result<()> {
        if self.lag == Some(0) {
            Err(Error::usage("--lag is at least 1"))
        } else {
            need_order(&self.order_by, "a difference")
        }
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let fields = frame
            .resolve(&self.columns)?
            .iter()
            .map(|name| frame.field(name))
            .collect::<Result<Vec<_>>>()?;
        let order: Vec<_> = frame.sort_keys(&self.order_by)?.iter().map(SortKey::expr).collect();
        let mut columns = Vec::new();
        for (field, into) in fields.iter().zip(targets(&fields, &self.into)?) {
            let value = match field.data_type() {
                DataType::Date32 => cast(ident(field.name()), DataType::Int32),
                DataType::Timestamp(..) => cast(ident(field.name()), DataType::Int64),
                number if number.is_numeric() => ident(field.name()),
                _ => return Err(wrong_type(field, "numbers, dates or times")),
            };
            let earlier = lag(value.clone(), Some(self.lag.unwrap_or(1).into()), None)
                .order_by(order.clone())
                .build()?;
            let earlier = within_groups(earlier, &frame, &self.group_by)?;
            let difference = match field.data_type() {
                DataType::Timestamp(..) => cast(value - earlier, DataType::Float64) / lit(1e6),
                whole if whole.is_integer() || whole.is_temporal() => {
                    InternalFunction::Checked('-').call(vec![value, earlier])
                }
                _ => value - earlier,
            };
            columns.push((into, difference));
        }
        context.rewrite(frame, columns)
    }
}
