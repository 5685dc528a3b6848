//! Matches new rows with a table's by their keys, and replaces those. A null key equals a null key.

use datafusion::common::{JoinType, NullEquality, ScalarValue};
use datafusion::functions_aggregate::expr_fn::{max, min};
use datafusion::prelude::{DataFrame, Expr, coalesce, ident, lit};

use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{all, any, choose, differs, only_if};
use crate::exec::functions::InternalFunction;
use crate::exec::materialize::make_repeatable;
use crate::exec::operators::bloom::key_filters;
use crate::exec::operators::counter::with_counter;
use crate::exec::operators::join::{alike, join, right};
use crate::exec::operators::partitioned_join::partitioned_join;
use crate::exec::run::collect_rows;
use crate::table::Table;
use crate::table::commit::Change;
use crate::table::layout::TableLayout;
use crate::table::rewrite::{ADDRESS, SelectedRows, replace_rows};
use crate::table::write::Staging;
use crate::text::grouped;
use crate::types::names::{absent_marker, working};

/// What a merge did to the table's rows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct MergeCounts {
    pub inserted: u64,
    /// The rows that got other values.
    pub updated: u64,
    pub deleted: u64,
}

impl MergeCounts {
    /// Makes the change Delta's `MERGE`, and gives the counts in words.
    pub fn describe(self, change: &mut Change) -> String {
        change.operation = "MERGE";
        change.metrics.extend([
            ("numSourceRows", change.record.rows_written),
            ("numTargetRowsInserted", self.inserted),
            ("numTargetRowsUpdated", self.updated),
        ]);
        let mut words = format!("{} new, {} changed", grouped(self.inserted), grouped(self.updated));
        if self.deleted > 0 {
            change.metrics.insert("numTargetRowsDeleted", self.deleted);
            words += &format!(", {} deleted", grouped(self.deleted));
        }
        words
    }
}

/// Rows that are to be found in a table by their keys.
pub(super) struct KeyedRows<'a> {
    session: &'a Session,
    /// They can be read many times.
    pub rows: DataFrame,
    keys: Vec<String>,
}

impl<'a> KeyedRows<'a> {
    pub async fn new(rows: DataFrame, keys: &[String], session: &'a Session) -> Result<Self> {
        let keys = rows.resolve(keys).at("--keys")?;
        Ok(Self {
            session,
            rows: make_repeatable(session, rows).await?,
            keys,
        })
    }

    /// The table's rows that have one of the keys, and those for which `also` is true.
    pub async fn find_in(&self, table: &Table, also: Option<Expr>) -> Result<SelectedRows> {
        let in_range = table.frame_with_addresses()?.filter(self.within_key_ranges().await?)?;
        let located = in_range.only(&[&self.keys[..], &[ADDRESS.into()]].concat())?;
        let mut found = self.with_same_keys(located).await?.select([ident(ADDRESS)])?;
        if let Some(also) = also {
            found = found.union(table.frame_with_addresses()?.filter(also)?.select([ident(ADDRESS)])?)?;
        }
        let found = SelectedRows::at_addresses(table, found).await?;
        tracing::info!(
            "{} of {} files hold keys of the source",
            found.file_count(),
            table.files.len()
        );
        Ok(found)
    }

    /// Those of `others` that have one of the keys.
    pub async fn with_same_keys(&self, mut others: DataFrame) -> Result<DataFrame> {
        let is_flat = |key: &String| self.rows.field(key).is_ok_and(|field| !field.data_type().is_nested());
        if self.keys.iter().all(is_flat) && self.session.remote().is_none() {
            // Rows that surely have none of the keys skip the join.
            let [all_keys, _] = key_filters(self.session, &self.rows, &self.keys).await?;
            others = all_keys.filter_rows(others, true)?;
        }
        let own_keys = self.rows.clone().only(&self.keys)?;
        partitioned_join(self.session, others, own_keys, &self.keys, JoinType::LeftSemi).await
    }

    /// True between the least and the greatest value of each key, which lets a scan skip files by their statistics.
    async fn within_key_ranges(&self) -> Result<Expr> {
        let mut conditions = Vec::new();
        for key in &self.keys {
            let field = self.rows.field(key)?;
            if field.data_type().is_nested() || field.data_type().is_floating() {
                continue;
            }
            let key = || ident(key);
            let aggregates = vec![min(key()), max(key()), max(key().is_null())];
            let found = collect_rows(self.session, &self.rows.clone().aggregate(vec![], aggregates)?).await?;
            let value = |index| ScalarValue::try_from_array(found.column(index), 0).map(lit);
            let (least, greatest, has_null) = (value(0)?, value(1)?, value(2)?);
            conditions.push(key().between(least, greatest).or(has_null.and(key().is_null())));
        }
        Ok(all(conditions))
    }
}

/// The table's rows whose keys are not among those of `incoming`.
pub(super) fn rows_without_keys(table: &Table, incoming: &DataFrame, keys: &[String]) -> Result<DataFrame> {
    let incoming_keys = incoming.clone().only(&incoming.resolve(keys)?)?;
    join(
        table.frame()?,
        incoming_keys,
        &alike(keys),
        JoinType::LeftAnti,
        NullEquality::NullEqualsNull,
        None,
    )
}

/// A row's value in a column once the right side of a join is merged into the left.
pub(super) fn merged_value(joined: &DataFrame, name: &str) -> Expr {
    let given = ident(right(name));
    let marker = right(&absent_marker(name));
    if joined.field(&marker).is_err() {
        return given;
    }
    choose(ident(marker).is_true().and(given.clone().is_null()), ident(name), given)
}

/// True where a column gets another value. Floats are compared by their bits, since -0.0 equals 0.0.
fn differs_anywhere(joined: &DataFrame, values: &[(String, Expr)], keys: &[String]) -> Result<Expr> {
    let mut conditions = Vec::new();
    for (name, value) in values.iter().filter(|(name, _)| !keys.contains(name)) {
        let data_type = joined.field(name)?.data_type().clone();
        let hash = |value: Expr| InternalFunction::RowHash.call(vec![value]);
        let hashes_differ = differs(hash(ident(name)), hash(value.clone()));
        let values_differ = differs(ident(name), value.clone());
        conditions.push(match data_type {
            nested if nested.is_nested() => hashes_differ,
            float if float.is_floating() => {
                values_differ.or(only_if(ident(name).eq(lit(0.0)), hashes_differ).is_true())
            }
            _ => values_differ,
        });
    }
    Ok(any(conditions))
}

/// Replaces the `selected` rows by `source`, which has each key once. A selected row whose key the source lacks is
/// deleted. In the others, a column that the source lacks keeps its value.
pub(super) async fn merge_rows(
    selected: SelectedRows,
    source: &KeyedRows<'_>,
    change: &mut Change,
    staging: &Staging,
) -> Result<MergeCounts> {
    let layout_stays = selected.layout() == &change.layout;
    let selected = selected.read_as(&change.layout);
    let was_there = working("was_there");
    let old_rows = selected.rows()?.with(vec![(was_there.clone(), lit(true))])?;
    let kept_columns = [old_rows.names(), old_rows.carried_names()].concat();
    let joined = partitioned_join(
        source.session,
        old_rows,
        source.rows.clone(),
        &source.keys,
        JoinType::Right,
    )
    .await?;

    let is_new = ident(&was_there).is_null();
    let mut values = given_values(&joined, source, &change.layout);
    let differs_anywhere = differs_anywhere(&joined, &values, &source.keys)?;
    add_defaults(
        &mut values,
        staging.defaults(&change.layout, &joined)?,
        &joined,
        &is_new,
    );
    let is_updated = (!is_new.clone()).and(differs_anywhere);
    let (joined, counter) = with_counter(joined, vec![is_new, is_updated], None)?;

    let mut merged = change.clone();
    replace_rows(
        &selected,
        joined.with(values)?.only(&kept_columns)?,
        &mut merged,
        staging,
    )
    .await?;
    let totals = counter
        .totals()
        .ok_or_else(|| Error::internal("a merge was not read to its end"))?;
    let [inserted, updated] = totals.flagged[..] else {
        return Err(Error::internal("a merge has two counts"));
    };
    let counts = MergeCounts {
        inserted,
        updated,
        deleted: selected.count().await? - (totals.rows - inserted),
    };
    if counts != MergeCounts::default() || !layout_stays {
        *change = merged;
    }
    Ok(counts)
}

/// The merged value of each column that the source has. A row that brings no identity keeps its own.
fn given_values(joined: &DataFrame, source: &KeyedRows, layout: &TableLayout) -> Vec<(String, Expr)> {
    let value = |name: String| {
        let mut value = merged_value(joined, &name);
        if layout.column(&name).is_some_and(|column| column.is_identity()) {
            value = coalesce(vec![value, ident(&name)]);
        }
        (name, value)
    };
    source.rows.names().into_iter().map(value).collect()
}

/// A new row gets the default of a column that its file lacks.
fn add_defaults(values: &mut Vec<(String, Expr)>, defaults: Vec<(String, Expr)>, joined: &DataFrame, is_new: &Expr) {
    for (name, default) in defaults {
        let marker = right(&absent_marker(&name));
        match values.iter_mut().find(|(given, _)| *given == name) {
            None => values.push((name.clone(), choose(is_new.clone(), default, ident(name)))),
            Some((_, value)) if joined.field(&marker).is_ok() => {
                *value = choose(is_new.clone().and(ident(marker)), default, value.clone());
            }
            Some(_) => {}
        }
    }
}
