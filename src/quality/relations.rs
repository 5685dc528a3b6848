//! The rules that judge a row by other rows: uniqueness, and agreement with reference data.

use datafusion::common::{JoinType, NullEquality};
use datafusion::prelude::{DataFrame, ident};

use super::evaluate::RuleEvaluator;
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
pub(super) async fn repeats(rule: &Rule, judged: DataFrame, bench: &RuleEvaluator<'_>) -> Result<DataFrame> {
    let keys = judged.resolve(&rule.unique)?;
    let judged = with_values(judged, &keys)?;
    let repeats = duplicate_rows(&bench.session, &judged, &keys, &[]).await?;
    let Some(existing) = bench
        .existing
        .clone()
        .filter(|existing| existing.resolve(&keys).is_ok())
    else {
        return Ok(repeats);
    };
    let existing = bench.in_scope(rule, existing)?;
    let existing = existing.clone().only(&existing.resolve(&keys)?)?;
    let known = join(
        judged.only(&[&keys[..], &[ROW.into()]].concat())?,
        existing,
        &join::alike(&keys),
        JoinType::LeftSemi,
        NullEquality::NullEqualsNothing,
        None,
    )?;
    Ok(repeats.union(known.select([ident(ROW)])?)?)
}

/// The numbers of the rows that the reference data does not have.
pub(super) async fn strangers(
    rule: &Rule,
    reference: &str,
    judged: DataFrame,
    bench: &RuleEvaluator<'_>,
) -> Result<DataFrame> {
    let other = bench.catalog.frame(reference).await?;
    let keys = join::keys(
        &judged,
        &other,
        &rule.columns.iter().chain(&rule.column).cloned().collect::<Vec<_>>(),
        reference,
    )?;
    let mut needed: Vec<String> = keys.iter().map(|(ours, _)| ours.clone()).collect();
    let mut holds = None;
    if let Some(valid) = &rule.valid_at {
        let time = judged.field(&valid.time)?.name().clone();
        let end = |name: &String| other.field(name).map(|field| ident(right(field.name()))).at(reference);
        let (from, to) = (end(&valid.from)?, end(&valid.to)?);
        holds = Some(
            from.clone()
                .is_null()
                .or(from.lt_eq(ident(&time)))
                .and(to.clone().is_null().or(to.gt(ident(&time)))),
        );
        needed.push(time);
    }
    Ok(join(
        with_values(judged, &needed)?,
        other,
        &keys,
        JoinType::LeftAnti,
        NullEquality::NullEqualsNothing,
        holds,
    )?
    .select([ident(ROW)])?)
}
