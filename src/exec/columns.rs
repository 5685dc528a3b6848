//! Columns by the names that users give them, in any letter case.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::logical_expr::{ExprSchemable, SortExpr};
use datafusion::prelude::{DataFrame, Expr, ident};
use serde::{Deserialize, Serialize};

use super::expr::idents;
use super::floats::has_floats;
use super::functions::InternalFunction;
use crate::error::Result;
use crate::types::names::{WORKING, field_of, is_carried, same_name};

/// A column to sort by. Nulls come last in either direction.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SortKey {
    pub column: String,
    pub descending: bool,
}

impl SortKey {
    pub fn ascending(column: impl Into<String>) -> Self {
        Self {
            column: column.into(),
            descending: false,
        }
    }

    pub fn expr(&self) -> SortExpr {
        ident(&self.column).sort(!self.descending, false)
    }
}

/// Looking up and replacing the columns of a frame.
pub(crate) trait Columns: Sized {
    fn field(&self, name: &str) -> Result<FieldRef>;
    /// The names of all but the working columns.
    fn names(&self) -> Vec<String>;
    /// Replaces the columns that exist, in place, and adds the others at the end. Every expression sees the old values.
    fn with(self, columns: Vec<(String, Expr)>) -> Result<Self>;
    fn only(self, names: &[String]) -> Result<Self>;
    fn type_of(&self, expression: &Expr) -> Result<DataType>;

    /// The names of the working columns that stay with their rows.
    fn carried_names(&self) -> Vec<String>;

    /// Drops the working columns, but for the carried ones.
    fn without_working(self) -> Result<Self> {
        let names = [self.names(), self.carried_names()].concat();
        self.only(&names)
    }

    /// The names as the frame spells them, each once.
    fn resolve(&self, names: &[String]) -> Result<Vec<String>> {
        let mut resolved = Vec::new();
        for name in names {
            let name = self.field(name)?.name().clone();
            if !resolved.contains(&name) {
                resolved.push(name);
            }
        }
        Ok(resolved)
    }

    /// Like [`Self::resolve`], but no names mean all columns.
    fn resolve_or_all(&self, names: &[String]) -> Result<Vec<String>> {
        if names.is_empty() {
            Ok(self.names())
        } else {
            self.resolve(names)
        }
    }

    /// Reads keys such as `ts` and `ts desc`.
    fn sort_keys(&self, keys: &[String]) -> Result<Vec<SortKey>> {
        let key = |text: &String| {
            let (name, descending) = match text.trim().rsplit_once(' ') {
                _ if self.field(text).is_ok() => (text.as_str(), false),
                Some((name, word)) if word.eq_ignore_ascii_case("desc") => (name, true),
                Some((name, word)) if word.eq_ignore_ascii_case("asc") => (name, false),
                _ => (text.as_str(), false),
            };
            Ok(SortKey {
                column: self.field(name)?.name().clone(),
                descending,
            })
        };
        keys.iter().map(key).collect()
    }

    /// The column in a form that can be sorted, grouped and joined on, which a map cannot. Equal values have equal bits in it.
    fn comparable(&self, name: &str) -> Result<Expr> {
        let field = self.field(name)?;
        Ok(comparable(ident(field.name()), field.data_type()))
    }
}

impl Columns for DataFrame {
    fn field(&self, name: &str) -> Result<FieldRef> {
        field_of(self.schema().as_arrow(), name)
    }

    fn names(&self) -> Vec<String> {
        self.schema()
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .filter(|name| !name.starts_with(WORKING))
            .collect()
    }

    fn with(self, mut columns: Vec<(String, Expr)>) -> Result<Self> {
        let mut selected = Vec::new();
        for (table, field) in self.schema().iter() {
            selected.push(
                match columns.iter().position(|(name, _)| same_name(name, field.name())) {
                    Some(index) => columns.remove(index).1.alias(field.name()),
                    None => Expr::from((table, field)),
                },
            );
        }
        selected.extend(columns.into_iter().map(|(name, expression)| expression.alias(name)));
        Ok(self.select(selected)?)
    }

    fn carried_names(&self) -> Vec<String> {
        let names = self.schema().fields().iter().map(|field| field.name());
        names.filter(|name| is_carried(name)).cloned().collect()
    }

    fn only(self, names: &[String]) -> Result<Self> {
        if self.schema().fields().iter().map(|field| field.name()).eq(names) {
            return Ok(self);
        }
        Ok(self.select(idents(names))?)
    }

    fn type_of(&self, expression: &Expr) -> Result<DataType> {
        Ok(expression.get_type(self.schema())?)
    }
}

/// The names of all a frame's columns, the working ones too.
pub(crate) fn all_names(frame: &DataFrame) -> Vec<String> {
    let fields = frame.schema().fields().iter();
    fields.map(|field| field.name().clone()).collect()
}

/// Like [`Columns::comparable`], for any value of this type.
pub(crate) fn comparable(mut value: Expr, data_type: &DataType) -> Expr {
    if has_floats(data_type) {
        value = InternalFunction::Key.call(vec![value]);
    }
    if data_type.is_nested() {
        value = InternalFunction::Json.call(vec![value]);
    }
    value
}
