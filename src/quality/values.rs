//! The rules that judge each row on its own.

use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, Expr, ident, lit, regexp_like};

use super::rule::{Rule, RuleKind};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::any;
use crate::exec::functions::{InternalFunction, text_of};
use crate::exec::operators::retype::is_lost;
use crate::sql::plan_condition;
use crate::types::{self, convert};

/// A condition that is true in the rows that break the rule, if it is of such a kind.
pub(super) fn failure_condition(
    rule: &Rule,
    kind: &RuleKind,
    frame: &DataFrame,
    session: &Session,
) -> Result<Option<Expr>> {
    let field = match (kind, &rule.column) {
        (RuleKind::NotNull, _) => {
            let columns = frame.resolve(&rule.not_null)?;
            return Ok(Some(any(columns.iter().map(|name| ident(name).is_null()))));
        }
        (RuleKind::Expect(condition), _) => return Ok(Some(!plan_condition(session, condition, frame)?)),
        (RuleKind::References(_), _) | (_, None) => return Ok(None),
        (_, Some(column)) => frame.field(column)?,
    };
    let value = ident(field.name());
    let data_type = field.data_type();
    Ok(Some(match kind {
        RuleKind::OneOf => {
            let misfit = |text: &String| {
                Error::usage(format!(
                    "column `{}` is {}, which cannot hold `{text}`",
                    field.name(),
                    types::name(data_type)
                ))
            };
            let member = |text: &String| {
                convert::scalar(text, data_type)
                    .filter(|member| !member.is_null())
                    .map(lit)
                    .ok_or_else(|| misfit(text))
            };
            value.in_list(rule.one_of.iter().map(member).collect::<Result<_>>()?, true)
        }
        RuleKind::Range(intervals) => !intervals.contain(value, data_type)?,
        RuleKind::Matches(pattern) => {
            let text = if *data_type == DataType::Utf8 {
                value
            } else {
                text_of(value)
            };
            !regexp_like(text, lit(*pattern), None)
        }
        RuleKind::Type(to) => is_lost(
            frame,
            field.name(),
            InternalFunction::WhereExact(to.clone()).call(vec![value]),
        )?,
        RuleKind::Luhn => !InternalFunction::Luhn.call(vec![value]),
        _ => return Ok(None),
    }))
}
