//! What upserts and histories share to take a stream of changes: which rows delete, and which of two comes later.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::prelude::{DataFrame, Expr, ident, lit};

use super::interface::ModeContext;
use crate::error::{At, Error, Result, some_of};
use crate::exec::Session;
use crate::exec::columns::{Columns, SortKey};
use crate::exec::expr::{idents, only_if};
use crate::exec::operators::ranks::drop_duplicates;
use crate::exec::operators::retype::align;
use crate::sql::plan_condition;
use crate::table::commit::Change;
use crate::table::layout::TableLayout;
use crate::table::remembered::{self, RememberedChanges};
use crate::table::write::Staging;
use crate::types;
use crate::types::names::{absent_marker, find, same_name};

/// The carried column that is true in a row which deletes its key.
pub(super) const IS_DELETE: &str = "__limno_carried_is_delete";
/// The carried column that is true in a change from the source, and false in one that was known.
pub(super) const IS_NEW: &str = "__limno_carried_is_new";
/// What files of remembered changes call [`IS_DELETE`].
const STORED_IS_DELETE: &str = "_limno_deletes";

/// Adds [`IS_DELETE`]. A column that only `--delete-where` needs is dropped, if the table does without it.
pub(super) fn mark_deletes(rows: DataFrame, context: &ModeContext) -> Result<DataFrame> {
    let options = &context.job.write;
    let Some(sql) = &options.delete_where else {
        return rows.with(vec![(IS_DELETE.into(), lit(false))]);
    };
    let condition = plan_condition(&context.staging.session, sql, &rows).at("--delete-where")?;
    let mut kept = [rows.names(), rows.carried_names(), vec![IS_DELETE.into()]].concat();
    if let Some(table) = context.table().filter(|_| !options.merge_schema) {
        let named = condition.column_refs();
        let is_named = |name: &String| named.iter().any(|column| column.name == *name);
        kept.retain(|name| !is_named(name) || find(&table.layout.schema, name).is_some());
    }
    rows.with(vec![(IS_DELETE.into(), condition.is_true())])?.only(&kept)
}

/// The order of the changes to a key: by the sequence column, then a delete above a row, then by all the values.
pub(super) struct Sequence {
    pub keys: Vec<String>,
    pub column: String,
    /// The columns that the source gives, in the table's order and types.
    schema: Schema,
    remembered: RememberedChanges,
}

impl Sequence {
    /// Text in the rows that have no place in the order.
    pub fn bad_row_reason(rows: &DataFrame, column: &str) -> Result<Expr> {
        let column = rows.field(column).at("--sequence-by")?;
        let reason = format!(
            "column `{}` is null, so --sequence-by cannot place the row",
            column.name()
        );
        Ok(only_if(ident(column.name()).is_null(), lit(reason)))
    }

    /// Refuses rows that lack columns, whose result would depend on the order of their arrival.
    pub fn new(rows: &DataFrame, column: &str, layout: &TableLayout, context: &ModeContext) -> Result<Self> {
        let is_lacking = |name: &&String| rows.field(name).is_err() || rows.field(&absent_marker(name)).is_ok();
        let lacking: Vec<String> = layout
            .given_columns()
            .filter(is_lacking)
            .map(|name| format!("`{name}`"))
            .collect();
        if !lacking.is_empty() {
            let problem = format!(
                "--sequence-by needs whole rows, and the source lacks {}",
                some_of(&lacking, 10)
            );
            return Err(
                Error::data(problem).with_hint("send every column with every change, or `derive` those that are null")
            );
        }
        let given = layout
            .schema
            .fields()
            .iter()
            .filter(|field| rows.field(field.name()).is_ok());
        let sequence = Self {
            keys: rows.resolve(&context.job.write.keys).at("--keys")?,
            column: rows.field(column).at("--sequence-by")?.name().clone(),
            schema: Schema::new(given.cloned().collect::<Vec<_>>()),
            remembered: context.base.progress.get(remembered::KEY)?.unwrap_or_default(),
        };
        if sequence.keys.contains(&sequence.column) {
            return Err(Error::usage(format!(
                "`{column}` is a key, so it cannot order the changes to a key"
            )));
        }
        sequence.check_remembered().map(|()| sequence)
    }

    /// The remembered changes are of no use under other keys, and would be misread after a rename.
    fn check_remembered(&self) -> Result<()> {
        let known = &self.remembered;
        if known.columns.is_empty() {
            return Ok(());
        }
        let has = |names: &[String], name: &String| names.iter().any(|other| same_name(other, name));
        let same_keys = known.keys.len() == self.keys.len() && self.keys.iter().all(|key| has(&known.keys, key));
        let names = self.names();
        let lost_one = known
            .columns
            .iter()
            .any(|name| name != STORED_IS_DELETE && !has(&names, name));
        let gained_one = names.iter().any(|name| !has(&known.columns, name));
        if same_keys && same_name(&known.sequence, &self.column) && !(lost_one && gained_one) {
            return Ok(());
        }
        let problem = format!(
            "the table remembers earlier changes by the keys {} and the sequence `{}`, under the column names of that time",
            known.keys.join(", "),
            known.sequence
        );
        Err(Error::data(problem)
            .with_hint("go on with those, or build it again with `limno run --full-refresh` or --mode overwrite"))
    }

    pub fn names(&self) -> Vec<String> {
        self.schema.fields().iter().map(|field| field.name().clone()).collect()
    }

    /// The rows as changes: in the source's columns, with [`IS_DELETE`] and [`IS_NEW`].
    pub fn changes(&self, rows: DataFrame, is_delete: Expr, is_new: bool) -> Result<DataFrame> {
        let rows = rows.with(vec![(IS_DELETE.into(), is_delete), (IS_NEW.into(), lit(is_new))])?;
        let flags = [IS_DELETE, IS_NEW].map(|name| types::field(name, DataType::Boolean));
        align(rows, &Schema::new([&self.schema.fields()[..], &flags].concat()))
    }

    /// The changes that the table's rows do not show.
    pub fn remembered_changes(&self, staging: &Staging) -> Result<DataFrame> {
        let flag = types::field(STORED_IS_DELETE, DataType::Boolean);
        let schema = Arc::new(Schema::new([&self.schema.fields()[..], &[flag]].concat()));
        self.changes(self.remembered.rows(schema, staging)?, ident(STORED_IS_DELETE), false)
    }

    /// Of the changes that agree in `groups`, the last. A known change stands for a new one that equals it.
    pub async fn last_of(&self, changes: DataFrame, groups: &[String], session: &Session) -> Result<DataFrame> {
        let descending = |column: String| SortKey {
            column,
            descending: true,
        };
        let mut order = vec![descending(self.column.clone()), descending(IS_DELETE.into())];
        // Deletes tie, since their other values mean nothing.
        let values = self
            .names()
            .into_iter()
            .filter(|name| *name != self.column && !self.keys.contains(name));
        let mut blanked = Vec::new();
        for name in values {
            blanked.push((name.clone(), only_if(!ident(IS_DELETE), ident(&name))));
            order.push(descending(name));
        }
        order.push(SortKey::ascending(IS_NEW));
        order.retain(|key| !groups.contains(&key.column));
        drop_duplicates(session, changes.with(blanked)?, groups, &order).await
    }

    /// Stores changes beside the table, in the commit of `change`.
    pub async fn remember(&self, changes: DataFrame, change: &mut Change, staging: &Staging) -> Result<()> {
        let mut columns = idents(&self.names());
        columns.push(ident(IS_DELETE).alias(STORED_IS_DELETE));
        let mut remembered = self.remembered.clone();
        if remembered.add(changes.select(columns)?, staging).await? {
            remembered.keys.clone_from(&self.keys);
            remembered.sequence.clone_from(&self.column);
            change.progress_update.set(remembered::KEY, &remembered)?;
        }
        Ok(())
    }
}
