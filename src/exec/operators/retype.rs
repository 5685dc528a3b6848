//! Changes the types of a frame's columns, and joins frames whose columns differ.

use std::sync::Arc;

use arrow::datatypes::{DataType, Fields, Schema};
use clap::ValueEnum;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use datafusion::prelude::{DataFrame, Expr, btrim, coalesce, concat, ident, left, lit, upper};

use super::counter::{BadRowAction, RowCounter, with_counter};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::exec::expr::{any, choose, null_of, only_if};
use crate::exec::functions::{InternalFunction, converted, text_of};
use crate::options::choice;
use crate::text::reading::NULL_MARKERS;
use crate::types;
use crate::types::names::{find, working};

choice! {
    /// What to do with a row that cannot be read or does not fit.
    pub enum OnBadRow {
        /// Stop, and commit nothing
        Fail,
        /// Keep the row, with a null for the bad value
        Null,
        /// Leave the row out, and keep it as a reject
        Quarantine,
    }
}

impl OnBadRow {
    /// It leaves `null` out of the help, and still reads it, so that a load can say what to do instead.
    pub(crate) fn parser_for_loads() -> impl TypedValueParser<Value = Self> {
        let offer = |action: &Self| Some(action.to_possible_value()?.hide(*action == Self::Null));
        let offers = Self::value_variants().iter().filter_map(offer);
        PossibleValuesParser::new(offers).try_map(|word| Self::from_str(&word, false))
    }
}

/// A column's new value, which is null where the old one cannot be converted.
pub(crate) struct Retyping {
    pub column: String,
    pub into: String,
    pub value: Expr,
    /// What a bad value is said not to fit.
    pub wanted: String,
}

impl Retyping {
    pub fn exact(column: &str, to: &DataType) -> Self {
        let value = InternalFunction::WhereExact(to.clone()).call(vec![ident(column)]);
        Self {
            column: column.into(),
            into: column.into(),
            value,
            wanted: format!("the type {}", types::name(to)),
        }
    }
}

/// True where a column has a value and `new`, its conversion, has none. A null marker in text counts as no value.
pub(crate) fn is_lost(frame: &DataFrame, column: &str, new: Expr) -> Result<Expr> {
    let lost = new.is_null().and(ident(column).is_not_null());
    if *frame.field(column)?.data_type() != DataType::Utf8 {
        return Ok(lost);
    }
    let markers = NULL_MARKERS.iter().chain(&[""]).map(|marker| lit(*marker)).collect();
    Ok(choose(
        lost,
        upper(btrim(vec![ident(column)])).in_list(markers, true),
        lit(false),
    ))
}

/// A row with a value that cannot be converted is dealt with by `action`; without one, it stays with a null there. The counter's one
/// flag counts those rows.
pub(crate) fn retype(
    frame: DataFrame,
    retypings: Vec<Retyping>,
    action: Option<BadRowAction>,
) -> Result<(DataFrame, Option<Arc<RowCounter>>)> {
    if retypings.is_empty() {
        return Ok((frame, None));
    }
    let new = |index: usize| working(format_args!("new_{index}"));
    let frame = frame.with(
        retypings
            .iter()
            .enumerate()
            .map(|(index, retyping)| (new(index), retyping.value.clone()))
            .collect(),
    )?;
    let mut flags = Vec::new();
    let mut reasons = Vec::new();
    for (index, Retyping { column, wanted, .. }) in retypings.iter().enumerate() {
        let lost = is_lost(&frame, column, ident(new(index)))?;
        let words = vec![
            lit(format!("column `{column}`: `")),
            left(text_of(ident(column)), lit(80)),
            lit(format!("` does not fit {wanted}")),
        ];
        reasons.push(only_if(lost.clone(), concat(words)));
        flags.push(lost);
    }
    let (frame, counter) = with_counter(
        frame,
        vec![any(flags)],
        action.map(|action| (coalesce(reasons), action)),
    )?;
    let frame = frame.with(
        retypings
            .into_iter()
            .enumerate()
            .map(|(index, retyping)| (retyping.into, ident(new(index))))
            .collect(),
    )?;
    Ok((frame.without_working()?, Some(counter)))
}

/// The frame with exactly the columns of `schema`, matched by name. Those that it lacks are null.
pub(crate) fn align(frame: DataFrame, schema: &Schema) -> Result<DataFrame> {
    let column = |field: &arrow::datatypes::FieldRef| {
        let value = match find(frame.schema().as_arrow(), field.name()) {
            None => null_of(field.data_type())?,
            Some(own) if own.data_type() == field.data_type() => ident(own.name()),
            Some(own) => converted(
                ident(own.name()),
                field.data_type(),
                format!("column `{}`", field.name()),
            ),
        };
        Ok(value.alias(field.name()))
    };
    let same = |(own, wanted): (&arrow::datatypes::FieldRef, &arrow::datatypes::FieldRef)| {
        own.name() == wanted.name() && own.data_type() == wanted.data_type()
    };
    if frame.schema().fields().len() == schema.fields().len()
        && frame.schema().fields().iter().zip(schema.fields()).all(same)
    {
        return Ok(frame);
    }
    let columns = schema.fields().iter().map(column).collect::<Result<Vec<_>>>()?;
    Ok(frame.select(columns)?)
}

/// The frame in the types that a table would hold.
pub(crate) fn storable(frame: DataFrame) -> Result<DataFrame> {
    let schema = types::storable_schema(frame.schema().as_arrow())?;
    align(frame, &schema)
}

/// The rows of `first` and then of `others`, with columns matched by name.
pub(crate) fn union(first: DataFrame, others: Vec<DataFrame>) -> Result<DataFrame> {
    let merge = |fields: Fields, other: &DataFrame| types::merge(&fields, other.schema().fields(), types::common);
    let schema = Schema::new(others.iter().try_fold(first.schema().fields().clone(), merge)?);
    others.into_iter().try_fold(align(first, &schema)?, |all, other| {
        Ok(all.union(align(other, &schema)?)?)
    })
}
