//! The rules that judge a row by other rows: uniqueness, and agreement with reference data.

use datafusion::common::{JoinType, NullEquality};
use datafusion::prelude::{DataFrame, ident};

use super::context::RuleContext;
use super::rule::Rule;
use crate::error::{At, Result};
use crate::exec::columns::Columns;
use crate::exec::expr::all;
use crate::exec::operators::join::{self, join, right};
use crate::exec::operators::ranks::duplicate_rows;
use crate::exec::operators::row_numbers::ROW;

fn with_values(frame: DataFrame, columns: &[String]) -> Result<DataFrame> {
    Ok(frame.filter(all(columns.iter().map(|name| ident(name).is_not_null())))?)
}

/// The numbers of the rows whose keys another row has too. Of each set of equals, one is left to pass, unless the
/// table has that key already.
pub(super) async fn duplicates(rule: &Rule, rows: DataFrame, context: &RuleContext<'_>) -> Result<DataFrame> {
    let keys = rows.resolve(&rule.unique)?;
    let rows = with_values(rows, &keys)?;
    let duplicates = duplicate_rows(context.session, &rows, &keys, &[]).await?;
    let Some(existing) = context.existing.filter(|existing| existing.resolve(&keys).is_ok()) else {
        return Ok(duplicates);
    };
    let existing = context.in_scope(rule, existing.clone())?;
    let existing = existing.clone().only(&existing.resolve(&keys)?)?;
    let known = join(
        rows.only(&[&keys[..], &[ROW.into()]].concat())?,
        existing,
        &join::alike(&keys),
        JoinType::LeftSemi,
        NullEquality::NullEqualsNothing,
        None,
    )?;
    Ok(duplicates.union(known.select([ident(ROW)])?)?)
}

/// The numbers of the rows that the reference data does not have.
pub(super) async fn unmatched(
    rule: &Rule,
    reference: &str,
    rows: DataFrame,
    context: &RuleContext<'_>,
) -> Result<DataFrame> {
    let other = context.catalog.frame(reference).await?;
    let on: Vec<String> = rule.columns.iter().chain(&rule.column).cloned().collect();
    let keys = join::keys(&rows, &other, &on, reference)?;
    let mut needed: Vec<String> = keys.iter().map(|(ours, _)| ours.clone()).collect();
    let mut holds = None;
    if let Some(valid) = &rule.valid_at {
        let time = rows.field(&valid.time)?.name().clone();
        let end = |name: &String| other.field(name).map(|field| ident(right(field.name()))).at(reference);
        let from = end(&valid.from)?;
        let to = end(&valid.to)?;
        let has_begun = from.clone().is_null().or(from.lt_eq(ident(&time)));
        let has_not_ended = to.clone().is_null().or(to.gt(ident(&time)));
        holds = Some(has_begun.and(has_not_ended));
        needed.push(time);
    }
    Ok(join(
        with_values(rows, &needed)?,
        other,
        &keys,
        JoinType::LeftAnti,
        NullEquality::NullEqualsNothing,
        holds,
    )?
    .select([ident(ROW)])?)
}
