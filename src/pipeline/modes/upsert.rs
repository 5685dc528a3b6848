//! Upsert: new rows replace those with the same keys, or delete them.

use datafusion::common::JoinType;
use datafusion::prelude::{DataFrame, Expr, ident, lit};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use super::interface::{ModeContext, WriteMode, describe_as_write, rows_from};
use super::merge::{KeyedRows, MergeCounts, merge_rows, merged_value, rows_without_keys};
use super::sequence::{IS_DELETE, IS_NEW, Sequence, mark_deletes};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::{Columns, SortKey};
use crate::exec::materialize::{make_repeatable, materialize};
use crate::exec::operators::join::right;
use crate::exec::operators::partitioned_join::partitioned_join;
use crate::exec::operators::ranks::{drop_duplicates, duplicate_rows};
use crate::exec::operators::retype::align;
use crate::exec::operators::row_numbers::{mark_rows, number_rows};
use crate::exec::run::first_rows;
use crate::quality::Rule;
use crate::table::Table;
use crate::table::commit::Change;
use crate::table::layout::TableLayout;
use crate::table::rewrite::SelectedRows;
use crate::text::counted;
use crate::types::names::{absent_marker, working};
use crate::types::render;

pub(super) struct Upsert<'a> {
    context: ModeContext<'a>,
    sequence: Option<Sequence>,
    /// The source's rows that delete their keys. No rule checks them.
    deletes: Option<DataFrame>,
    /// The columns that the source gives.
    given: Vec<String>,
    /// Known once rows have been merged into a table that was there.
    counts: Option<MergeCounts>,
}

impl<'a> Upsert<'a> {
    pub fn new(context: ModeContext<'a>) -> Self {
        Self {
            context,
            sequence: None,
            deletes: None,
            given: Vec::new(),
            counts: None,
        }
    }

    fn session(&self) -> &'a Session {
        &self.context.staging.session
    }

    /// Each key once.
    async fn one_row_for_each_key(&self, rows: DataFrame) -> Result<DataFrame> {
        let options = &self.context.job.write;
        let keys = rows.resolve(&options.keys).at("--keys")?;
        if let Some(sequence) = &self.sequence {
            // Otherwise the rules see every change, so that what they drop does not depend on the batches.
            let needs_one = self.context.job.rules.iter().any(Rule::reads_existing_rows);
            let changes = sequence.changes(rows, ident(IS_DELETE), true)?;
            return if needs_one {
                sequence.last_of(changes, &keys, self.session()).await
            } else {
                Ok(changes)
            };
        }
        if options.order_by.is_empty() {
            return refuse_duplicate_keys(rows, &keys, self.session()).await;
        }
        let mut order = rows.sort_keys(&options.order_by)?;
        for (key, text) in order.iter_mut().zip(&options.order_by) {
            key.descending = !text.trim_end().to_lowercase().ends_with(" asc");
        }
        let rows = drop_duplicates(self.session(), rows, &keys, &order).await?;
        match self.context.table() {
            Some(table) if self.context.job.read.cursor.is_some() => self.not_below(table, rows, &keys, order).await,
            _ => Ok(rows),
        }
    }

    /// The rows that the table's row of their key does not come before. A cursor gives only a part of its source, so
    /// the greatest row of a key may be one that was loaded earlier.
    async fn not_below(
        &self,
        table: &Table,
        rows: DataFrame,
        keys: &[String],
        mut order: Vec<SortKey>,
    ) -> Result<DataFrame> {
        let incoming = KeyedRows::new(rows, keys, self.session()).await?;
        let old = incoming.find_in(table, None).await?.values()?;
        let old = align(old, incoming.rows.schema().as_arrow())?;
        let names = [incoming.rows.names(), incoming.rows.carried_names()].concat();
        let marked = |rows: DataFrame, is_new: bool| rows.with(vec![(IS_NEW.into(), lit(is_new))]);
        let both = marked(incoming.rows, true)?.union(marked(old, false)?)?;
        order.push(SortKey {
            column: IS_NEW.into(),
            descending: true,
        });
        let greatest = drop_duplicates(self.session(), both, keys, &order).await?;
        greatest.filter(ident(IS_NEW))?.only(&names)
    }

    /// The rows with the values that they will have in the columns that the source lacks, for the rules to see.
    async fn with_kept_values(&self, rows: DataFrame, layout: &TableLayout) -> Result<DataFrame> {
        let is_partial = |name: &String| rows.field(name).is_err() || rows.field(&absent_marker(name)).is_ok();
        let needed = !self.context.job.rules.is_empty() && layout.columns.iter().any(|column| is_partial(&column.name));
        let Some(table) = self.context.table().filter(|_| needed) else {
            return Ok(rows);
        };
        let keys = rows.resolve(&self.context.job.write.keys)?;
        let source = KeyedRows::new(rows, &keys, self.session()).await?;
        let old = align(source.find_in(table, None).await?.values()?, &layout.schema)?;
        let old = drop_duplicates(self.session(), old, &keys, &[]).await?;
        let joined = partitioned_join(self.session(), old, source.rows.clone(), &keys, JoinType::Right).await?;
        let mut values: Vec<(String, Expr)> = self
            .given
            .iter()
            .map(|name| (name.clone(), merged_value(&joined, name)))
            .collect();
        values.extend(
            source
                .rows
                .carried_names()
                .into_iter()
                .map(|name| (name.clone(), ident(right(&name)))),
        );
        joined.with(values)?.without_working()
    }

    /// Those of the incoming changes that come after all that is known of their keys.
    async fn later_changes(&self, sequence: &Sequence, incoming: DataFrame) -> Result<DataFrame> {
        let incoming = KeyedRows::new(incoming, &sequence.keys, self.session()).await?;
        let mut changes = incoming.rows.clone();
        if let Some(table) = self.context.table() {
            let rows = incoming.find_in(table, None).await?.values()?;
            let deletes = incoming
                .with_same_keys(sequence.remembered_changes(self.context.staging)?)
                .await?;
            changes = changes
                .union(sequence.changes(rows, lit(false), false)?)?
                .union(deletes)?;
        }
        let last = sequence.last_of(changes, &sequence.keys, self.session()).await?;
        materialize(self.session(), &last.filter(ident(IS_NEW))?).await
    }

    /// `changes` has each key once, with [`IS_DELETE`].
    async fn merge_into(&self, table: &Table, changes: DataFrame, change: &mut Change) -> Result<MergeCounts> {
        let options = &self.context.job.write;
        let changes = KeyedRows::new(changes, &options.keys, self.session()).await?;
        let selected = if options.delete_missing {
            SelectedRows::whole_files(table, &table.files)
        } else {
            changes.find_in(table, self.context.is_resent()?).await?
        };
        let rows = KeyedRows::new(changes.rows.filter(!ident(IS_DELETE))?, &options.keys, self.session()).await?;
        merge_rows(selected, &rows, change, self.context.staging).await
    }
}

impl WriteMode for Upsert<'_> {
    fn prepare_rows(&self, rows: DataFrame) -> Result<DataFrame> {
        mark_deletes(rows, &self.context)
    }

    fn table_to_extend(&self) -> Option<&Table> {
        self.context.table()
    }

    fn keeps_missing_columns(&self) -> bool {
        true
    }

    fn bad_row_reason(&self, rows: &DataFrame) -> Result<Option<Expr>> {
        let column = self.context.job.write.sequence_by.as_ref();
        column.map(|column| Sequence::bad_row_reason(rows, column)).transpose()
    }

    fn select_rows<'a>(&'a mut self, rows: DataFrame, layout: &'a TableLayout) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let options = &self.context.job.write;
            if let Some(column) = &options.sequence_by {
                self.sequence = Some(Sequence::new(&rows, column, layout, &self.context)?);
            }
            self.given = rows.names();
            let mut rows = self.one_row_for_each_key(rows).await?;
            if options.delete_where.is_some() {
                rows = make_repeatable(self.session(), rows).await?;
                self.deletes = Some(rows.clone().filter(ident(IS_DELETE))?);
                rows = rows.filter(!ident(IS_DELETE))?;
            }
            self.with_kept_values(rows, layout).await
        })
    }

    fn rows_kept(&self, incoming: &DataFrame) -> Result<Option<DataFrame>> {
        let options = &self.context.job.write;
        let Some(table) = self.context.table().filter(|_| !options.delete_missing) else {
            return Ok(None);
        };
        let mut keys = incoming.clone().only(&incoming.resolve(&options.keys)?)?;
        if let Some(deletes) = &self.deletes {
            keys = keys.clone().union(deletes.clone().only(&keys.names())?)?;
        }
        let kept = rows_without_keys(table, &keys, &options.keys)?;
        Ok(Some(match self.context.is_resent()? {
            Some(is_resent) => kept.filter(is_resent.is_not_true())?,
            None => kept,
        }))
    }

    fn write<'a>(&'a mut self, rows: DataFrame, change: &'a mut Change) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let staging = self.context.staging;
            let mut changes = rows
                .clone()
                .only(&[self.given.clone(), rows.carried_names()].concat())?;
            if let Some(deletes) = self.deletes.take() {
                changes = align(changes, deletes.schema().as_arrow())?.union(deletes)?;
            }
            if let Some(sequence) = &self.sequence {
                changes = self.later_changes(sequence, changes).await?;
                sequence
                    .remember(changes.clone().filter(ident(IS_DELETE))?, change, staging)
                    .await?;
            }
            match self.context.table() {
                Some(table) => self.counts = Some(self.merge_into(table, changes, change).await?),
                None => {
                    change.adds = staging
                        .write(&change.layout, changes.filter(!ident(IS_DELETE))?)
                        .await?
                }
            }
            Ok(())
        })
    }

    fn describe(&self, change: &mut Change, source: &str) -> Result<Option<String>> {
        let rows = rows_from(change, source);
        let Some(counts) = self.counts else {
            describe_as_write(change, "Append");
            return Ok(Some(format!("load {rows}")));
        };
        if self.context.job.write.delete_missing && counts.deleted > 0 && change.rejects.count > 0 {
            let problem = format!(
                "--delete-missing would delete {}, and cannot tell whether their keys are in the {} that were set aside",
                counted(counts.deleted, "row"),
                counted(change.rejects.count, "bad row")
            );
            return Err(Error::data(problem).with_hint("correct the bad rows, or load once without --delete-missing"));
        }
        Ok(Some(format!("upsert {rows}: {}", counts.describe(change))))
    }

    fn changes_anything<'a>(&'a self, change: &'a Change, _: &'a Table) -> BoxFuture<'a, Result<bool>> {
        ready(Ok(self.context.changes_files_or_progress(change))).boxed()
    }
}

async fn refuse_duplicate_keys(rows: DataFrame, keys: &[String], session: &Session) -> Result<DataFrame> {
    let numbered = number_rows(session, rows).await?;
    let duplicates = duplicate_rows(session, &numbered, keys, &[]).await?;
    let flag = working("duplicate");
    let marked = mark_rows(session, numbered.clone(), duplicates, &flag).await?;
    let example = first_rows(session, &marked.filter(ident(&flag))?.only(keys)?, 1).await?;
    match render::objects(&example)?.first() {
        Some(key) => {
            let problem = format!("the source has more than one row with {}", render::sentence(key));
            Err(Error::data(problem).with_hint("--order-by COLUMN makes the greatest of them win"))
        }
        None => numbered.without_working(),
    }
}
