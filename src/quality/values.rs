//! The rules that judge each row on its own.

use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, Expr, ident, lit, regexp_like};

use super::rule::{Kind, Rule};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::any;
use crate::exec::functions::{InternalFunction, text_of};
use crate::exec::operators::retype::is_lost;
use crate::sql::plan_condition;
use crate::types::{self, convert};

/// A condition that is true in the rows that break the rule, if it is of such a kind.
pub(super) fn breach(rule: &Rule, kind: &Kind, frame: &DataFrame, session: &Session) -> Result<Option<Expr>> {
    let (field, value) = match (kind, &rule.column) {
        (Kind::NotNull, _) => {
            return Ok(Some(any(frame
                .resolve(&rule.not_null)?
                .iter()
                .map(|name| ident(name).is_null()))));
        }
        (Kind::Expect(condition), _) => return Ok(Some(!plan_condition(session, condition, frame)?)),
        (_, Some(column)) if !matches!(kind, Kind::References(_)) => {
            frame.field(column).map(|field| (field.clone(), ident(field.name())))?
        }
        _ => return Ok(None),
    };
    let data_type = field.data_type();
    Ok(Some(match kind {
        Kind::OneOf => {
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
        Kind::Range(intervals) => !intervals.contain(value, data_type)?,
        Kind::Matches(pattern) => !regexp_like(
            if *data_type == DataType::Utf8 {
                value
            } else {
                text_of(value)
            },
            lit(*pattern),
            None,
        ),
        Kind::Type(to) => is_lost(
            frame,
            field.name(),
            InternalFunction::WhereExact(to.clone()).call(vec![value]),
        )?,
        Kind::Luhn => !InternalFunction::Luhn.call(vec![value]),
        _ => return Ok(None),
    }))
}
