//! The step `delete`.

use datafusion::prelude::{DataFrame, Expr};

use super::filter::row_condition;
use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::Session;
use crate::options::options;
use crate::sql::{check_syntax, plan_condition};

options! {
    /// Remove the rows where a condition is true
    pub struct Delete {
        required {
            /// A SQL condition; a row for which it is null is kept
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

impl Transform for Delete {
    fn check(&self) -> Result<()> {
        check_syntax(&self.r#where)
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let (frame, condition) = row_condition(frame, &self.r#where, &self.group_by, context.session)?;
        Ok(frame.filter(condition.is_not_true())?)
    }

    fn removes_touched_rows(&self) -> bool {
        true
    }

    fn touches(&self, frame: &DataFrame, session: &Session) -> Result<Option<Expr>> {
        Ok(plan_condition(session, &self.r#where, frame).ok())
    }
}
