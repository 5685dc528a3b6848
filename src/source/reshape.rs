//! What the options do to the names and the nesting of any source's columns.

use arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::functions::core::expr_ext::FieldAccessor;
use datafusion::prelude::{DataFrame, Expr, ident, lit};

use super::context::ReadContext;
use super::findings::Findings;
use super::names::WantedName;
use super::naming;
use crate::error::{At, Result};
use crate::exec::columns::Columns;
use crate::types::names::{absent_marker, field_of, refuse_repeats};

/// A column, or with `--flatten` a field within one.
struct LeafColumn {
    /// The names from the column down.
    path: Vec<String>,
    value: Expr,
}

/// Flattens the columns and respells their names.
pub(super) fn reshape(frame: DataFrame, context: &ReadContext, findings: &mut Findings) -> Result<DataFrame> {
    let names = frame.names();
    let carried = frame.carried_names();
    let mut leaves = Vec::new();
    for field in frame
        .schema()
        .fields()
        .iter()
        .filter(|field| !carried.contains(field.name()))
    {
        // An object that is always null has no fields to name, but those of earlier loads.
        if !field.data_type().is_null() || context.flattened_fields(field.name()).is_empty() {
            add_leaves(
                vec![field.name().clone()],
                ident(field.name()),
                field,
                context,
                &mut leaves,
            );
        }
    }
    let wanted = |(position, leaf): (usize, &LeafColumn)| WantedName {
        source: leaf.path.join("."),
        ..context.wanted_name(&leaf.path.join("_"), position)
    };
    let wanted: Vec<WantedName> = leaves.iter().enumerate().map(wanted).collect();
    let is_unchanged =
        wanted.iter().map(|wanted| &wanted.name).eq(&names) && refuse_repeats(names.iter().map(String::as_str)).is_ok();
    if is_unchanged && !context.options.flatten {
        return Ok(frame);
    }
    let mut columns = Vec::new();
    let mut markers = Vec::new();
    for (leaf, name) in leaves
        .into_iter()
        .zip(naming::assign(naming::RESHAPED, wanted, context, findings))
    {
        let marker = absent_marker(&leaf.path[0]);
        if carried.contains(&marker) {
            markers.push(ident(marker).alias(absent_marker(&name)));
        }
        columns.push(leaf.value.alias(name));
    }
    let is_marker = |carried: &&String| names.iter().any(|name| absent_marker(name) == **carried);
    markers.extend(carried.iter().filter(|name| !is_marker(name)).map(ident));
    Ok(frame.select([columns, markers].concat())?)
}

fn add_leaves(path: Vec<String>, value: Expr, field: &FieldRef, context: &ReadContext, leaves: &mut Vec<LeafColumn>) {
    match field.data_type() {
        DataType::Struct(fields) if context.options.flatten => {
            for inner in fields {
                let path = [&path[..], std::slice::from_ref(inner.name())].concat();
                add_leaves(path, value.clone().field(inner.name().as_str()), inner, context, leaves);
            }
        }
        _ => leaves.push(LeafColumn { path, value }),
    }
}

/// Marks, in each frame of an upsert, the columns that it lacks and another has. Their values in the table stay.
pub(super) fn mark_absent(frames: Vec<DataFrame>) -> Result<Vec<DataFrame>> {
    let mut names: Vec<String> = frames
        .iter()
        .flat_map(|frame| frame.names())
        .map(|name| name.to_lowercase())
        .collect();
    names.sort();
    names.dedup();
    let mark = |frame: DataFrame| {
        let lacking = names.iter().filter(|name| frame.field(name).is_err());
        let markers: Vec<(String, Expr)> = lacking.map(|name| (absent_marker(name), lit(true))).collect();
        if markers.is_empty() {
            Ok(frame)
        } else {
            frame.with(markers)
        }
    };
    frames.into_iter().map(mark).collect()
}

/// Refuses a `--types` entry that names no column.
pub(crate) fn check_declared(frames: &[&DataFrame], context: &ReadContext) -> Result<()> {
    let fields = frames.iter().flat_map(|frame| frame.schema().fields().iter().cloned());
    let schema = Schema::new(fields.collect::<Vec<_>>());
    for (name, _) in &context.declared {
        let is_nested = name
            .split_once('.')
            .is_some_and(|(column, _)| field_of(&schema, column).is_ok());
        if !is_nested {
            field_of(&schema, &context.spelt(name)).at("--types")?;
        }
    }
    Ok(())
}
