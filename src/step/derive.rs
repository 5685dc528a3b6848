//! The step `derive`.

use datafusion::prelude::DataFrame;

use super::window::within_groups;
use super::{StepContext, Transform};
use crate::error::Result;
use crate::options::options;
use crate::sql::{check_syntax, plan_expression};

options! {
    /// Add or replace a column with a SQL expression
    pub struct Derive {
        required {
            /// The column to add or replace
            name: String,
            /// Its value; window functions and aggregates are allowed
            #[arg(value_name = "EXPR", allow_hyphen_values = true)]
            expr: String,
        }
        optional {
            /// Work within each group of these columns
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
        }
    }
}

impl Transform for Derive {
    fn check(&self) -> Result<()> {
        check_syntax(&self.expr)
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let value = within_groups(
            plan_expression(context.session, &self.expr, &frame)?,
            &frame,
            &self.group_by,
        )?;
        context.rewrite(frame, vec![(self.name.clone(), value)])
    }
}
