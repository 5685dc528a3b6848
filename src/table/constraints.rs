//! What a table demands of the rows written to it: NOT NULL, invariants, CHECK constraints and generated columns.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::{filter, is_not_null};
use datafusion::prelude::{DataFrame, Expr, coalesce, ident, lit};
use serde_json::Value;

use super::layout::{NestedType, SchemaField, SchemaType, TableLayout};
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{differs, only_if};
use crate::exec::functions::converted;
use crate::exec::operators::counter::{BadRowAction, with_counter};
use crate::sql::{plan_condition, plan_row_expression};

/// Fills in generated columns, and makes the frame fail at the first row that breaks a constraint. The frame must
/// have the table's columns.
pub(super) fn enforce(session: &Session, layout: &TableLayout, mut frame: DataFrame) -> Result<DataFrame> {
    let cannot = |what: &str, error: Error| {
        error
            .at(format_args!("cannot keep the table's {what}"))
            .with_kind(ErrorKind::Unsupported)
    };
    let mut breaches: Vec<Expr> = Vec::new();
    for (column, field) in layout.columns.iter().zip(layout.schema.fields()) {
        if let Some(sql) = column
            .metadata
            .get("delta.generationExpression")
            .and_then(Value::as_str)
        {
            let what = format!("generated column `{}` (generatedColumns)", column.name);
            let value = plan_row_expression(session, sql, &frame).map_err(|error| cannot(&what, error))?;
            let (value, given) = (
                converted(value, field.data_type(), &what),
                converted(ident(&column.name), field.data_type(), &what),
            );
            frame = frame.with(vec![(column.name.clone(), coalesce(vec![given, value.clone()]))])?;
            breaches.push(only_if(
                differs(ident(&column.name), value),
                lit(format!("a row breaks the {what}, which must equal {sql}")),
            ));
        }
    }
    let invariants = layout.columns.iter().filter_map(|column| {
        let invariant: Value = serde_json::from_str(column.metadata.get("delta.invariants")?.as_str()?).ok()?;
        Some((
            format!("invariant on `{}`", column.name),
            invariant["expression"]["expression"].as_str()?.to_string(),
        ))
    });
    let checks = layout.metadata.configuration.iter().filter_map(|(key, sql)| {
        Some((
            format!("constraint `{}`", key.strip_prefix("delta.constraints.")?),
            sql.clone(),
        ))
    });
    for (what, sql) in invariants.chain(checks) {
        let holds = plan_condition(session, &sql, &frame).map_err(|error| cannot(&what, error))?;
        breaches.push(only_if(
            holds.is_not_true(),
            lit(format!("a row breaks the {what}: {sql}")),
        ));
    }
    if breaches.is_empty() {
        return Ok(frame);
    }
    let action = BadRowAction::Fail {
        place: "the table refuses the rows".into(),
        hint: "filter or correct them first".into(),
    };
    Ok(with_counter(frame, Vec::new(), Some((coalesce(breaches), action)))?.0)
}

/// Fails if a column, or anything nested in it, is null where the schema forbids that.
pub(super) fn check_not_null(columns: &[SchemaField], arrays: &[ArrayRef]) -> Result<()> {
    columns.iter().zip(arrays).try_for_each(|(column, array)| {
        check(&column.kind, column.nullable, array).at(format_args!("column `{}`", column.name))
    })
}

fn check(kind: &SchemaType, nullable: bool, array: &ArrayRef) -> Result<()> {
    if !nullable && array.null_count() > 0 {
        return Err(Error::data("it is NOT NULL in the table, and a row has a null there")
            .with_hint("fill or drop those rows first"));
    }
    let SchemaType::Nested(nested) = kind else {
        return Ok(());
    };
    let present = filter(array, &is_not_null(array)?)?;
    let used = |values: &ArrayRef, offsets: &[i32]| {
        values.slice(offsets[0] as usize, (offsets[offsets.len() - 1] - offsets[0]) as usize)
    };
    match nested.as_ref() {
        NestedType::Struct { fields } => check_not_null(fields, present.as_struct().columns()),
        NestedType::Array {
            element_type,
            contains_null,
        } => check(
            element_type,
            *contains_null,
            &used(
                present.as_list::<i32>().values(),
                present.as_list::<i32>().value_offsets(),
            ),
        ),
        NestedType::Map {
            value_type,
            value_contains_null,
            ..
        } => check(
            value_type,
            *value_contains_null,
            &used(present.as_map().values(), present.as_map().value_offsets()),
        ),
    }
}
