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
        let (frame, condition) = row_condition(frame, &self.r#where, &self.group_by, context.session)?;
        Ok(frame.filter(condition)?)
    }

    fn removes_touched_rows(&self) -> bool {
        true
    }

    fn touches(&self, frame: &DataFrame, session: &Session) -> Result<Option<Expr>> {
        Ok(plan_condition(session, &self.r#where, frame)
            .ok()
            .map(Expr::is_not_true))
    }
}

/// A condition that the frame can be filtered by. One with windows or aggregates is computed into a working column.
pub(super) fn row_condition(
    frame: DataFrame,
    sql: &str,
    group_by: &[String],
    session: &Session,
) -> Result<(DataFrame, Expr)> {
    frame.resolve(group_by)?;
    let not_plain = match plan_condition(session, sql, &frame) {
        Ok(condition) => return Ok((frame, condition)),
        Err(error) => error,
    };
    let condition = within_groups(plan_expression(session, sql, &frame)?, &frame, group_by)?;
    if frame.type_of(&condition)? != DataType::Boolean {
        return Err(not_plain);
    }
    let name = working("condition");
    Ok((frame.with(vec![(name.clone(), condition)])?, ident(name)))
}
