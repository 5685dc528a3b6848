//! Joins on keys, with the two sides' columns kept apart by name.

use arrow::datatypes::Field;
use datafusion::common::{Column, JoinType, NullEquality};
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::{DataFrame, Expr, ident};

use crate::error::{At, Error, Result};
use crate::exec::columns::{Columns, all_names, comparable};
use crate::exec::expr::idents;
use crate::exec::functions::converted;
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
    let mut left_columns = idents(&all_names(&left));
    let mut right_columns: Vec<Expr> = all_names(&other)
        .iter()
        .map(|name| ident(name).alias(right(name)))
        .collect();
    let mut left_keys = Vec::new();
    let mut right_keys = Vec::new();
    for (index, (ours, theirs)) in keys.iter().enumerate() {
        let (left_key, right_key) = comparable_keys(left.field(ours)?.as_ref(), other.field(theirs)?.as_ref())?;
        let left_name = working(format_args!("join_left_{index}"));
        left_columns.push(left_key.alias(&left_name));
        left_keys.push(Column::new_unqualified(left_name));
        let right_name = working(format_args!("join_right_{index}"));
        right_columns.push(right_key.alias(&right_name));
        right_keys.push(Column::new_unqualified(right_name));
    }
    let (state, left_plan) = left.select(left_columns)?.into_parts();
    let right_plan = other.select(right_columns)?.into_unoptimized_plan();
    let plan =
        LogicalPlanBuilder::from(left_plan).join_detailed(right_plan, kind, (left_keys, right_keys), also, nulls)?;
    let joined = DataFrame::new(state, plan.build()?);
    let mut kept = all_names(&joined);
    kept.retain(|name| !name.starts_with(&working("join_")));
    joined.only(&kept)
}

/// A key column of each side, in one type that can be hashed and sorted.
fn comparable_keys(left: &Field, right: &Field) -> Result<(Expr, Expr)> {
    let Some(shared) = types::common(left.data_type(), right.data_type()) else {
        let describe = |key: &Field| format!("`{}` is {}", key.name(), types::name(key.data_type()));
        let message = format!("{} and {}, so they cannot be matched", describe(left), describe(right));
        return Err(Error::usage(message).with_hint("`cast` one of them first"));
    };
    let key_of = |field: &Field| {
        let mut key = ident(field.name());
        if *field.data_type() != shared {
            key = converted(key, &shared, format!("key `{}`", field.name()));
        }
        comparable(key, &shared)
    };
    Ok((key_of(left), key_of(right)))
}

/// Keys that have the same names on both sides.
pub(crate) fn alike(names: &[String]) -> Vec<(String, String)> {
    names.iter().map(|name| (name.clone(), name.clone())).collect()
}
