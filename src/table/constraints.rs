//! A table's own expressions, which are Spark SQL: generated columns, defaults, invariants and CHECK constraints.

use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, Expr, character_length, coalesce, ident, lit};
use serde_json::Value;

use super::layout::TableLayout;
use super::schema::{SchemaField, TEXT_TYPE};
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{differs, null_of, only_if};
use crate::exec::functions::converted;
use crate::exec::operators::counter::{BadRowAction, with_counter};
use crate::sql::plan_table_expression;

/// Starts the key of the table property that holds a CHECK constraint.
pub(super) const CONSTRAINT_PREFIX: &str = "delta.constraints.";

/// An expression that the table declares.
struct TableExpression {
    /// What it is, for a message.
    what: String,
    sql: String,
}

impl TableExpression {
    fn plan(&self, session: &Session, frame: &DataFrame, to: &DataType) -> Result<Expr> {
        let value = plan_table_expression(session, &self.sql, frame).map_err(|error| cannot_keep(&self.what, error))?;
        Ok(converted(value, to, &self.what))
    }
}

fn cannot_keep(what: &str, mut error: Error) -> Error {
    if error.kind() == ErrorKind::UnknownColumn {
        error = error.with_hint(format!("keep that column under its name, or first drop the {what}"));
    }
    error
        .at(format_args!("cannot keep the table's {what}"))
        .with_kind(ErrorKind::Unsupported)
}

/// The value of a column in new rows that bring none: its default, or null.
pub(super) fn missing_value(session: &Session, column: &SchemaField, to: &DataType, frame: &DataFrame) -> Result<Expr> {
    let Some(sql) = column.default_expression() else {
        return null_of(to);
    };
    let what = format!("default of `{}` (allowColumnDefaults)", column.name);
    TableExpression { what, sql: sql.into() }.plan(session, frame, to)
}

/// The value of a generated column in the rows of `frame`. Nothing for any other column.
pub(super) fn generated_value(
    session: &Session,
    column: &SchemaField,
    to: &DataType,
    frame: &DataFrame,
) -> Result<Option<Expr>> {
    let what = format!("generated column `{}` (generatedColumns)", column.name);
    let generated = column
        .generation_expression()
        .map(|sql| TableExpression { what, sql: sql.into() });
    generated
        .map(|generated| generated.plan(session, frame, to))
        .transpose()
}

/// Fills in generated columns where they are null, and makes the frame fail at the first row that breaks a constraint.
/// The frame must have the table's columns.
pub(super) fn enforce(session: &Session, layout: &TableLayout, mut frame: DataFrame) -> Result<DataFrame> {
    let mut breaches: Vec<Expr> = Vec::new();
    let mut refuse =
        |is_broken: Expr, what: String| breaches.push(only_if(is_broken, lit(format!("a row breaks the {what}"))));
    for (column, field) in layout.columns.iter().zip(layout.schema.fields()) {
        if let Some(sql) = column.generation_expression() {
            let what = format!("generated column `{}` (generatedColumns)", column.name);
            let given = converted(ident(&column.name), field.data_type(), &what);
            let generated = TableExpression { what, sql: sql.into() };
            let value = generated.plan(session, &frame, field.data_type())?;
            frame = frame.with(vec![(column.name.clone(), coalesce(vec![given, value.clone()]))])?;
            refuse(
                differs(ident(&column.name), value),
                format!("{}, which must equal {sql}", generated.what),
            );
        }
        if let Some(most) = most_characters(column) {
            let is_too_long = character_length(ident(&column.name)).gt(lit(most));
            refuse(is_too_long, format!("limit of {most} characters on `{}`", column.name));
        }
    }
    for condition in conditions(layout)? {
        let holds = condition.plan(session, &frame, &DataType::Boolean)?;
        refuse(holds.is_not_true(), format!("{}: {}", condition.what, condition.sql));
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

/// The length of a column that was declared as `char(n)` or `varchar(n)`.
fn most_characters(column: &SchemaField) -> Option<i32> {
    let declared = column.text_metadata(TEXT_TYPE)?.trim_start_matches("var");
    declared.strip_prefix("char(")?.strip_suffix(')')?.parse().ok()
}

/// The invariants, at any depth, and the CHECK constraints.
fn conditions(layout: &TableLayout) -> Result<Vec<TableExpression>> {
    let mut conditions = Vec::new();
    for column in &layout.columns {
        conditions.extend(invariant(column)?);
        for field in column.kind.structs().into_iter().flatten() {
            if field.generation_expression().is_some() || field.is_identity() {
                let what = format!("generated field `{}` in `{}`", field.name, column.name);
                return Err(cannot_keep(&what, Error::data("only a whole column can be generated")));
            }
            conditions.extend(invariant(field)?);
        }
    }
    for (key, sql) in &layout.metadata.configuration {
        if let Some(name) = key.strip_prefix(CONSTRAINT_PREFIX) {
            conditions.push(TableExpression {
                what: format!("constraint `{name}`"),
                sql: sql.clone(),
            });
        }
    }
    Ok(conditions)
}

fn invariant(field: &SchemaField) -> Result<Option<TableExpression>> {
    let invariant = match field.metadata.get("delta.invariants") {
        None => return Ok(None),
        Some(Value::String(json)) => serde_json::from_str(json).unwrap_or_default(),
        Some(object) => object.clone(),
    };
    let what = format!("invariant on `{}`", field.name);
    match invariant["expression"]["expression"].as_str() {
        Some(sql) => Ok(Some(TableExpression { what, sql: sql.into() })),
        None => Err(cannot_keep(&what, Error::data("it holds no SQL expression"))),
    }
}
