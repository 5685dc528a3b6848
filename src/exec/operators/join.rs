//! Joins on keys, with the two sides' columns kept apart by name.

use datafusion::common::{Column, JoinType, NullEquality};
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::{DataFrame, Expr, ident};

use crate::error::{At, Error, Result};
use crate::exec::columns::Columns;
use crate::exec::functions::{InternalFunction, converted};
use crate::types;
use crate::types::names::working;

/// The name that a column of the right side has in a join.
pub(crate) fn right(name: &str) -> String {
    working(format_args!("right_{name}"))
}

/// Reads keys that are written `name` or `ours=theirs`.
pub(crate) fn keys(
    left: &DataFrame,
    right: &DataFrame,
    on: &[String],
    right_name: &str,
) -> Result<Vec<(String, String)>> {
    let pair = |key: &String| {
        let (ours, theirs) = key
            .split_once('=')
            .filter(|_| left.field(key).is_err())
            .unwrap_or((key, key));
        Ok((
            left.field(ours)?.name().clone(),
            right.field(theirs).at(right_name)?.name().clone(),
        ))
    };
    if on.is_empty() {
        Err(Error::usage("a join needs at least one key"))
    } else {
        on.iter().map(pair).collect()
    }
}

/// The left side keeps its names, and the right side's become [`right`]. Keys of different types are compared in one
/// that holds both exactly. `also` is a further condition on the two rows.
pub(crate) fn join(
    left: DataFrame,
    other: DataFrame,
    keys: &[(String, String)],
    kind: JoinType,
    nulls: NullEquality,
    also: Option<Expr>,
) -> Result<DataFrame> {
    let all = |frame: &DataFrame| {
        frame
            .schema()
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect::<Vec<_>>()
    };
    let mut sides = [
        all(&left).iter().map(ident).collect::<Vec<_>>(),
        all(&other).iter().map(|name| ident(name).alias(right(name))).collect(),
    ];
    let mut on = [Vec::new(), Vec::new()];
    for (index, (ours, theirs)) in keys.iter().enumerate() {
        let fields = [left.field(ours)?, other.field(theirs)?];
        let Some(shared) = types::common(fields[0].data_type(), fields[1].data_type()) else {
            let [own, other] = fields.map(|field| types::name(field.data_type()));
            return Err(Error::usage(format!(
                "`{ours}` is {own} and `{theirs}` is {other}, so they cannot be matched"
            ))
            .with_hint("`cast` one of them first"));
        };
        for (side, field) in fields.iter().enumerate() {
            let (name, mut key) = (working(format_args!("join_{side}_{index}")), ident(field.name()));
            if *field.data_type() != shared {
                key = converted(key, &shared, format!("key `{}`", field.name()));
            }
            sides[side].push(
                if shared.is_nested() {
                    InternalFunction::Json.call(vec![key])
                } else {
                    key
                }
                .alias(&name),
            );
            on[side].push(Column::new_unqualified(name));
        }
    }
    let ([ours, theirs], [our_keys, their_keys]) = (sides, on);
    let (state, plan) = left.select(ours)?.into_parts();
    let plan = LogicalPlanBuilder::from(plan).join_detailed(
        other.select(theirs)?.into_unoptimized_plan(),
        kind,
        (our_keys, their_keys),
        also,
        nulls,
    )?;
    let joined = DataFrame::new(state, plan.build()?);
    let kept: Vec<String> = all(&joined)
        .into_iter()
        .filter(|name| !name.starts_with(&working("join_")))
        .collect();
    joined.only(&kept)
}

/// Keys that have the same names on both sides.
pub(crate) fn alike(names: &[String]) -> Vec<(String, String)> {
    names.iter().map(|name| (name.clone(), name.clone())).collect()
}
