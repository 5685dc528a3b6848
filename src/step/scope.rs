//! What a step does to rows and columns as a whole, for the writes that compute only a part of a table.

use datafusion::logical_expr::utils::{find_aggregate_exprs, find_window_exprs};
use datafusion::prelude::{DataFrame, Expr};
use serde_json::Value;

use super::Step;
use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::options::{Keys, Pair, read_key};
use crate::sql::plan_expression;
use crate::types::names::same_name;

/// Which other rows decide what a step makes of a row.
pub(crate) enum RowScope {
    /// None of them.
    Row,
    /// Those with the same values in these columns. With no columns, that is all of them.
    Group(Vec<String>),
}

impl Step {
    /// Whether each row that it gives is one that it got, with its carried columns.
    pub(crate) fn keeps_row_identity(&self) -> bool {
        let changes_columns = [
            "select",
            "drop",
            "rename",
            "derive",
            "cast",
            "parse-dates",
            "outliers",
            "scale",
            "sample",
        ];
        changes_columns.contains(&self.name()) || self.operation() != "WRITE"
    }

    /// `input` has the columns that the step gets. A step that is not known to do less looks at all rows.
    pub(crate) fn row_scope(&self, input: &DataFrame, session: &Session) -> Result<RowScope> {
        let keys = self.to_keys();
        let text = |key: &str| keys.get(key).and_then(Value::as_str).unwrap_or_default();
        let groups = input.resolve(&names_under(&keys, "group-by"))?;
        Ok(match self.name() {
            "select" | "drop" | "rename" | "update" | "cast" | "parse-dates" | "date-parts" | "replace" | "split"
            | "drop-nulls" | "unpivot" | "explode" | "sample" | "sort" => RowScope::Row,
            "fill" if ["", "value"].contains(&text("method")) => RowScope::Row,
            "join" if !["right", "full"].contains(&text("how")) => RowScope::Row,
            "derive" => expression_scope(&plan_expression(session, text("expr"), input)?, groups),
            "filter" | "delete" => expression_scope(&plan_expression(session, text("where"), input)?, groups),
            "dedupe" => RowScope::Group([input.resolve_or_all(&names_under(&keys, "keys"))?, groups].concat()),
            "aggregate" | "top" | "fill" | "outliers" | "scale" | "difference" | "resample" | "rolling"
            | "decompose" => RowScope::Group(groups),
            _ => RowScope::Group(Vec::new()),
        })
    }

    /// Whether a column of this name may come out with other values than went in, or come out of nothing.
    pub(crate) fn may_write(&self, column: &str) -> bool {
        let keys = self.to_keys();
        let names = |key: &str| names_under(&keys, key);
        let has = |names: Vec<String>| names.iter().any(|name| same_name(name.trim(), column));
        let pairs = |key: &str| {
            let pairs: Vec<Pair> = read_key(&keys, key).ok().flatten().unwrap_or_default();
            Pair::split(&pairs, key).unwrap_or_default().into_iter()
        };
        match self.name() {
            "select" | "drop" | "filter" | "delete" | "drop-nulls" | "dedupe" | "top" | "sort" | "join" => false,
            "derive" => has(names("name")),
            "rename" => has(pairs("map").flat_map(|(old, new)| [old, new]).collect()),
            "update" => has(pairs("set").map(|(name, _)| name).collect()),
            "cast" => has(pairs("types").map(|(name, _)| name).collect()),
            "aggregate" | "resample" => !has(names("group-by")),
            "sample" | "split" | "date-parts" => has(names("into")),
            _ if !names("into").is_empty() => has(names("into")),
            _ => {
                let named = [names("columns"), names("column")].concat();
                if named.is_empty() {
                    !has(names("group-by"))
                } else {
                    has(named)
                }
            }
        }
    }
}

fn names_under(keys: &Keys, key: &str) -> Vec<String> {
    read_key(keys, key).ok().flatten().unwrap_or_default()
}

/// An aggregate looks at the step's groups, and a window at its partitions within those.
fn expression_scope(expression: &Expr, mut groups: Vec<String>) -> RowScope {
    let windows = find_window_exprs([expression]);
    if !find_aggregate_exprs([expression]).is_empty() {
        return RowScope::Group(groups);
    }
    let partition_columns = |window: &Expr| -> Vec<String> {
        let Expr::WindowFunction(window) = window else {
            return Vec::new();
        };
        let columns = window.params.partition_by.iter().filter_map(Expr::try_as_col);
        columns.map(|column| column.name.clone()).collect()
    };
    let Some(mut shared) = windows.first().map(partition_columns) else {
        return RowScope::Row;
    };
    shared.retain(|name| windows.iter().all(|window| partition_columns(window).contains(name)));
    groups.extend(shared);
    RowScope::Group(groups)
}
