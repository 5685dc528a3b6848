//! What the options do to any source's columns: flattening, respelling and retyping.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::functions::core::expr_ext::FieldAccessor;
use datafusion::prelude::{DataFrame, Expr, ident};

use super::context::ReadContext;
use super::names;
use crate::error::{At, Result};
use crate::exec::columns::Columns;
use crate::exec::operators::counter::RowCounter;
use crate::exec::operators::retype::{Retyping, retype};
use crate::types::names::field_of;

/// `typed` says that the source brought its own types, which the options have not yet had a say in.
pub(super) fn reshape(
    mut frame: DataFrame,
    typed: bool,
    source: &str,
    context: &ReadContext,
) -> Result<(DataFrame, Option<Arc<RowCounter>>)> {
    let options = &context.options;
    let mut columns = Vec::new();
    frame.schema().fields().iter().for_each(|field| {
        leaves(
            field.name().clone(),
            ident(field.name()),
            field,
            options.flatten,
            &mut columns,
        )
    });
    let names = names::distinct(columns.iter().map(|(name, _)| name), options.clean_names);
    if names != frame.names() {
        frame = frame.select(
            columns
                .into_iter()
                .zip(names)
                .map(|((_, column), name)| column.alias(name))
                .collect::<Vec<_>>(),
        )?;
    }
    let wanted = |field: &FieldRef| {
        let wanted = context
            .declared(field.name())
            .or(options.all_text.then_some(&DataType::Utf8))
            .filter(|wanted| *wanted != field.data_type())?;
        Some(Retyping::exact(field.name(), wanted))
    };
    let retypings: Vec<Retyping> = frame
        .schema()
        .fields()
        .iter()
        .filter(|_| typed)
        .filter_map(wanted)
        .collect();
    retype(frame, retypings, Some(context.options.bad_row_policy().action(source)))
}

fn leaves(name: String, value: Expr, field: &FieldRef, flatten: bool, found: &mut Vec<(String, Expr)>) {
    match field.data_type() {
        DataType::Struct(fields) if flatten => {
            fields.iter().for_each(|inner| {
                leaves(
                    format!("{name}_{}", inner.name()),
                    value.clone().field(inner.name().as_str()),
                    inner,
                    true,
                    found,
                )
            });
        }
        _ => found.push((name, value)),
    }
}

/// Refuses a `--types` entry that names no column.
pub(crate) fn check_declared(frames: &[&DataFrame], context: &ReadContext) -> Result<()> {
    let schema = arrow::datatypes::Schema::new(
        frames
            .iter()
            .flat_map(|frame| frame.schema().fields().iter().cloned())
            .collect::<Vec<_>>(),
    );
    let spelt = |name: &str| {
        if context.options.clean_names {
            names::snake_case(name)
        } else {
            name.into()
        }
    };
    let nested = |name: &str| {
        name.split_once('.')
            .is_some_and(|(column, _)| field_of(&schema, column).is_ok())
    };
    context
        .declared
        .iter()
        .filter(|(name, _)| !nested(name))
        .try_for_each(|(name, _)| field_of(&schema, &spelt(name)).map(drop))
        .at("--types")
}
