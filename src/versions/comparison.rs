//! Compares a column's values across a change of its type. An old value equals the new one that `cast` makes of it.

use arrow::compute::can_cast_types;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::prelude::{DataFrame, Expr, ident, lit};

use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::{Columns, comparable};
use crate::exec::expr::{null_of, only_if};
use crate::exec::functions::{InternalFunction, text_of};
use crate::exec::operators::retype::is_lost;
use crate::exec::run::count_rows;
use crate::types;
use crate::types::names::find;

/// The columns that an old and a new schema both have, each in the type in which its values are compared.
#[derive(Debug, Clone)]
pub(super) struct ColumnComparison {
    pub shared: SchemaRef,
    retyped: Vec<String>,
}

impl ColumnComparison {
    pub fn of(old: &Schema, new: &Schema) -> Self {
        let mut shared = Vec::new();
        let mut retyped = Vec::new();
        for field in new.fields() {
            let Some(old) = find(old, field.name()) else { continue };
            shared.push((field.name().clone(), compared_type(old.data_type(), field.data_type())));
            if old.data_type() != field.data_type() {
                retyped.push(field.name().clone());
            }
        }
        Self {
            shared: types::schema(shared),
            retyped,
        }
    }

    pub fn names(&self) -> Vec<String> {
        self.shared.fields().iter().map(|field| field.name().clone()).collect()
    }

    fn is_retyped(&self, column: &str) -> bool {
        self.retyped.iter().any(|name| name == column)
    }

    /// A hash of some shared columns, which is the same for old and new rows with the same values.
    pub fn content_hash(&self, rows: &DataFrame, columns: &[String]) -> Result<Expr> {
        self.hash(rows, columns, |value, _| value)
    }

    /// The same for keys, in which 0 and -0 are equal.
    pub fn key_hash(&self, rows: &DataFrame, keys: &[String]) -> Result<Expr> {
        self.hash(rows, keys, comparable)
    }

    fn hash(&self, rows: &DataFrame, columns: &[String], form: fn(Expr, &DataType) -> Expr) -> Result<Expr> {
        let mut parts = vec![lit(true)];
        for column in columns {
            let own = rows.field(column)?;
            let to = find(&self.shared, column).unwrap_or(&own).data_type();
            let value = value_as(rows, column, to)?;
            parts.push(form(value.clone(), to));
            // A value that does not fit the type equals nothing on the other side.
            if own.data_type() != to {
                let is_misfit = is_lost(rows, own.name(), value)?;
                parts.push(only_if(is_misfit, text_of(ident(own.name()))));
            } else if self.is_retyped(column) {
                parts.push(null_of(&DataType::Utf8)?);
            }
        }
        Ok(InternalFunction::RowHash.call(parts))
    }
}

fn compared_type(old: &DataType, new: &DataType) -> DataType {
    if old == new || !can_convert(old, new) {
        return types::common(old, new).unwrap_or(DataType::Utf8);
    }
    // The float 12.1 stands for the double 12.1, and for the double with its very bits.
    if old.is_floating() && new.is_floating() {
        return DataType::Float32;
    }
    new.clone()
}

/// Whether each value of one flat type either has an equal in the other or has none.
pub(crate) fn can_convert(from: &DataType, to: &DataType) -> bool {
    let is_by_text = *from == DataType::Utf8 || *to == DataType::Utf8;
    let is_reversible = can_cast_types(from, to) && can_cast_types(to, from) && from.is_temporal() == to.is_temporal();
    !from.is_nested() && !to.is_nested() && (is_by_text || is_reversible)
}

/// A column in another type, with a null for each value that does not fit it.
pub(crate) fn value_as(rows: &DataFrame, column: &str, to: &DataType) -> Result<Expr> {
    let field = rows.field(column)?;
    let value = ident(field.name());
    if field.data_type() == to {
        return Ok(value);
    }
    Ok(InternalFunction::WhereExact(to.clone()).call(vec![value]))
}

/// Whether every value of a column fits another type.
pub(crate) async fn fits(session: &Session, rows: &DataFrame, column: &str, to: &DataType) -> Result<bool> {
    let field = rows.field(column)?;
    if field.data_type() == to {
        return Ok(true);
    }
    let is_misfit = value_as(rows, column, to)?
        .is_null()
        .and(ident(field.name()).is_not_null());
    Ok(count_rows(session, &rows.clone().filter(is_misfit)?).await? == 0)
}
