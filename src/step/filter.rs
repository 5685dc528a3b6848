//! The step `filter`.

use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, Expr, ident};

use super::window::within_groups;
use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::options::options;
use crate::sql::{check_syntax, plan_condition, plan_expression};
use crate::types::names::working;

options! {
    /// Keep the rows where a condition is true
    pub struct Filter {
        required {
            /// A SQL condition; a row for which it is null is removed
            #[arg(value_name = "EXPR", allow_hyphen_values = true)]
            r#where: String,
        }
        optional {
            /// Work within each group of these columns
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            group_by: Vec<String>,
        }
    }
}

impl Transform for Filter {
    fn check(&self) -> Result<()> {
        check_syntax(&self.r#where)
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        if let Ok(condition) = plan_condition(context.session, &self.r#where, &frame) {
            frame.resolve(&self.group_by)?;
            return Ok(frame.filter(condition)?);
        }
        let condition = within_groups(
            plan_expression(context.session, &self.r#where, &frame)?,
            &frame,
            &self.group_by,
        )?;
        if frame.type_of(&condition)? != DataType::Boolean {
            plan_condition(context.session, &self.r#where, &frame)?;
        }
        Ok(frame
            .with(vec![(working("keep"), condition)])?
            .filter(ident(working("keep")))?)
    }

    fn touches(&self, frame: &DataFrame, session: &Session) -> Result<Option<Expr>> {
        Ok(plan_condition(session, &self.r#where, frame)
            .ok()
            .map(Expr::is_not_true))
    }
}
