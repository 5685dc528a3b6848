//! The step `update`.

use datafusion::prelude::{DataFrame, Expr, ident, lit};

use super::{StepContext, Transform};
use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::choose;
use crate::exec::functions::converted;
use crate::options::{Pair, options};
use crate::sql::{check_syntax, plan_condition, plan_row_expression};
use crate::types::names::{refuse_repeats, working};

options! {
    /// Set values in the rows where a condition is true
    pub struct Update {
        required {
            /// A column and its new value, which must fit its type (repeatable)
            #[arg(value_name = "COLUMN=EXPR")]
            set: Vec<Pair>,
        }
        optional {
            /// Which rows [default: all]
            #[arg(value_name = "EXPR", allow_hyphen_values = true)]
            r#where: Option<String>,
        }
    }
}

/// Whether it is digits, a point and more digits, perhaps after a minus.
fn is_plain_number(sql: &str) -> bool {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let parts = sql.strip_prefix('-').unwrap_or(sql).split_once('.');
    parts.is_some_and(|(whole, fraction)| is_digits(whole) && is_digits(fraction))
}

impl Transform for Update {
    fn check(&self) -> Result<()> {
        Pair::split(&self.set, "set")?
            .iter()
            .map(|(_, value)| value)
            .chain(&self.r#where)
            .try_for_each(|sql| check_syntax(sql))
    }

    async fn apply(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<DataFrame> {
        let chosen = self.touches(&frame, context.session)?.unwrap_or(lit(true));
        let frame = frame.with(vec![(working("chosen"), chosen)])?;
        let mut columns = Vec::new();
        for (name, sql) in Pair::split(&self.set, "set")? {
            let field = frame.field(&name)?;
            let value = if field.data_type().is_decimal() && is_plain_number(sql.trim()) {
                // As an expression it could be a double, which has too few digits.
                lit(sql.trim())
            } else {
                plan_row_expression(context.session, &sql, &frame)?
            };
            let value = converted(
                value,
                field.data_type(),
                format!("{}: column `{}`", context.name, field.name()),
            );
            columns.push((
                field.name().clone(),
                choose(ident(working("chosen")), value, ident(field.name())),
            ));
        }
        refuse_repeats(columns.iter().map(|(name, _)| name.as_str()))?;
        context.rewrite(frame, columns)
    }

    fn touches(&self, frame: &DataFrame, session: &Session) -> Result<Option<Expr>> {
        self.r#where
            .as_ref()
            .map(|condition| plan_condition(session, condition, frame))
            .transpose()
    }
}
