//! What the names in an expression stand for.

use datafusion::logical_expr::{Expr, LogicalPlan, out_ref_col};

use super::aggregates::TypedSortKey;
use super::typed::TypedExpr;
use crate::error::{Error, Result};
use crate::sql::spark::syntax::tree::{OverClause, SparkCall};
use crate::types::names::same_name;

#[derive(Debug, Clone)]
pub(crate) struct NamedValue {
    /// The table's alias.
    pub qualifier: Option<String>,
    pub name: String,
    pub value: TypedExpr,
    /// One side's key of a join with `USING`, which only a qualified name reaches.
    pub hidden: bool,
}

impl NamedValue {
    pub fn new(name: impl Into<String>, value: TypedExpr) -> Self {
        Self {
            qualifier: None,
            name: name.into(),
            value,
            hidden: false,
        }
    }

    pub(super) fn belongs_to(&self, table: &str) -> bool {
        self.qualifier
            .as_deref()
            .is_some_and(|qualifier| same_name(qualifier, table))
    }
}

/// A plan, and what a query sees of it. Each value is a plain column of the plan.
#[derive(Debug, Clone)]
pub(crate) struct SparkRelation {
    pub plan: LogicalPlan,
    pub columns: Vec<NamedValue>,
    /// The order of its rows. The plan sorts them only where that can be seen: under a limit, and at the end.
    pub order: Vec<TypedSortKey>,
}

/// The keys of a `GROUP BY`.
#[derive(Debug, Clone)]
pub(crate) struct GroupKeys {
    pub keys: Vec<TypedExpr>,
    /// For each grouping set, whether it has each key.
    pub sets: Vec<Vec<bool>>,
    /// The name of the column that numbers the sets, which exists if there are several.
    pub set_column: String,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct NameScope {
    /// The parameters of lambdas and of SQL functions. They hide every other name.
    pub variables: Vec<NamedValue>,
    pub columns: Vec<NamedValue>,
    /// The aliases of the select list.
    pub aliases: Vec<NamedValue>,
    /// Whether an alias hides a column, as in `ORDER BY`.
    pub aliases_first: bool,
    /// The columns of the enclosing query.
    pub outer: Vec<NamedValue>,
    pub windows: Vec<(String, OverClause)>,
    pub group_keys: Option<GroupKeys>,
    /// The call of `window()` that the rows have been put in windows of time by.
    pub time_window: Option<(SparkCall, TypedExpr)>,
    pub input_order: Vec<TypedSortKey>,
    /// How many lambdas and SQL functions enclose the expression.
    pub depth: usize,
}

impl NameScope {
    /// The scope of a query over these columns.
    pub fn with_columns(&self, columns: &[NamedValue]) -> Self {
        Self {
            columns: columns.to_vec(),
            outer: self.outer.clone(),
            ..Self::default()
        }
    }

    pub(super) fn for_subquery(&self) -> Self {
        let refer = |column: &NamedValue| {
            let mut column = column.clone();
            if let Expr::Column(name) = &column.value.expr {
                column.value.expr = out_ref_col(column.value.data_type.clone(), name.clone());
            }
            column
        };
        Self {
            outer: self.columns.iter().map(refer).collect(),
            ..Self::default()
        }
    }

    pub(super) fn variable(&self, name: &str) -> Option<TypedExpr> {
        let found = self.variables.iter().rfind(|variable| same_name(&variable.name, name));
        found.map(|variable| variable.value.clone())
    }

    pub(super) fn find(&self, table: Option<&str>, name: &str) -> Result<Option<TypedExpr>> {
        let (first, second) = if self.aliases_first {
            (&self.aliases, &self.columns)
        } else {
            (&self.columns, &self.aliases)
        };
        for values in [first, second, &self.outer] {
            if let Some(found) = find_among(values, table, name)? {
                return Ok(Some(found.value.clone()));
            }
        }
        Ok(None)
    }

    pub(super) fn unknown_column(&self, name: &str) -> Error {
        let known = self.variables.iter().chain(&self.columns);
        Error::unknown("column", name, known.map(|column| column.name.as_str()))
    }
}

pub(super) fn find_among<'a>(
    values: &'a [NamedValue],
    table: Option<&str>,
    name: &str,
) -> Result<Option<&'a NamedValue>> {
    let is_reached = |value: &NamedValue| table.map_or(!value.hidden, |table| value.belongs_to(table));
    let mut found = values
        .iter()
        .filter(|value| same_name(&value.name, name) && is_reached(value));
    let first = found.next();
    if first.is_some_and(|first| found.any(|other| other.value != first.value)) {
        return Err(Error::usage(format!("several columns are named `{name}`"))
            .with_hint("put its table before it, as in t.id"));
    }
    Ok(first)
}
