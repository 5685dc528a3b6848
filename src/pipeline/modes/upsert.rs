//! Upsert: new rows replace those with the same keys. Only the files that hold such rows are rewritten.

use std::sync::Arc;

use datafusion::common::{JoinType, NullEquality, ScalarValue};
use datafusion::functions_aggregate::expr_fn::{max, min};
use datafusion::prelude::{DataFrame, Expr, ident, lit};
use futures::future::BoxFuture;

use super::interface::{WriteMode, adds_anything, describe_as_write, rows_from};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{all, any, choose, differs};
use crate::exec::materialize::make_repeatable;
use crate::exec::operators::bloom::{BloomFilter, key_filters};
use crate::exec::operators::counter::{RowCounter, with_counter};
use crate::exec::operators::join::{alike, join, right};
use crate::exec::operators::partitioned_join::partitioned_join;
use crate::exec::operators::ranks::{drop_duplicates, duplicate_rows};
use crate::exec::operators::retype::align;
use crate::exec::operators::row_numbers::{mark_rows, number_rows};
use crate::exec::run::{collect_rows, first_rows};
use crate::pipeline::WriteOptions;
use crate::pipeline::job::Job;
use crate::table::Table;
use crate::table::commit::{BaseVersion, Change};
use crate::table::file::DataFile;
use crate::table::scan::FILE;
use crate::table::write::Staging;
use crate::text::grouped;
use crate::types::names::working;
use crate::types::render;

pub(super) struct Upsert<'a> {
    base: &'a BaseVersion,
    options: &'a WriteOptions,
    /// Known once rows have been merged into a table that was there.
    counts: Option<MergeCounts>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct MergeCounts {
    inserted: u64,
    /// The rows that got other values.
    updated: u64,
}

impl<'a> Upsert<'a> {
    pub fn new(job: &'a Job, base: &'a BaseVersion) -> Self {
        Self {
            base,
            options: &job.write,
            counts: None,
        }
    }
}

impl WriteMode for Upsert<'_> {
    fn table_to_extend(&self) -> Option<&Table> {
        self.base.table.as_ref()
    }

    fn keeps_missing_columns(&self) -> bool {
        true
    }

    /// Each key once. A null key equals a null key.
    fn select_rows<'a>(&'a self, rows: DataFrame, session: &'a Session) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let keys = rows.resolve(&self.options.keys).at("--keys")?;
            if self.options.order_by.is_empty() {
                return refuse_duplicate_keys(rows, &keys, session).await;
            }
            let mut order = rows.sort_keys(&self.options.order_by)?;
            for (key, text) in order.iter_mut().zip(&self.options.order_by) {
                key.descending = !text.trim_end().to_lowercase().ends_with(" asc");
            }
            drop_duplicates(session, rows, &keys, &order).await
        })
    }

    fn rows_kept(&self, incoming: &DataFrame) -> Result<Option<DataFrame>> {
        let Some(table) = &self.base.table else { return Ok(None) };
        let keys = &self.options.keys;
        let incoming_keys = incoming.clone().only(&incoming.resolve(keys)?)?;
        join(
            table.frame()?,
            incoming_keys,
            &alike(keys),
            JoinType::LeftAnti,
            NullEquality::NullEqualsNull,
            None,
        )
        .map(Some)
    }

    fn write<'a>(
        &'a mut self,
        rows: DataFrame,
        change: &'a mut Change,
        staging: &'a Staging,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let Some(table) = &self.base.table else {
                change.adds = staging.write(&change.layout, rows).await?;
                return Ok(());
            };
            let source = KeyedRows::new(rows, &self.options.keys, &staging.session).await?;
            let replaced = source.files_with_its_keys(table).await?;
            tracing::info!(
                "{} of {} files hold keys of the source",
                replaced.len(),
                table.files.len()
            );
            let old_rows = align(table.with_files(replaced.clone()).frame()?, &change.layout.schema)?;
            let (mut merged, counter) = source.merge_into(old_rows.clone()).await?;
            if let Some(filter) = &source.key_filter
                && !replaced.is_empty()
            {
                merged = filter.filter_rows(old_rows, false)?.union(merged)?;
            }
            let adds = staging.write(&change.layout, merged).await?;
            self.counts = counter.totals().and_then(|totals| match totals.flagged[..] {
                [inserted, updated] => Some(MergeCounts { inserted, updated }),
                _ => None,
            });
            if self.counts != Some(MergeCounts::default()) || table.layout != change.layout {
                change.adds = adds;
                change.removes = replaced;
            }
            Ok(())
        })
    }

    fn describe(&self, change: &mut Change, source: &str) -> Option<String> {
        let rows = rows_from(change, source);
        let Some(MergeCounts { inserted, updated }) = self.counts else {
            describe_as_write(change, "Append");
            return Some(format!("load {rows}"));
        };
        change.operation = "MERGE";
        change.metrics.extend([
            ("numSourceRows", change.record.rows_written),
            ("numTargetRowsInserted", inserted),
            ("numTargetRowsUpdated", updated),
        ]);
        Some(format!(
            "upsert {rows}: {} new, {} changed",
            grouped(inserted),
            grouped(updated)
        ))
    }

    fn changes_anything<'a>(&'a self, change: &'a Change, _: &'a Table, _: &'a Staging) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move { Ok(adds_anything(change, self.base)) })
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

/// Rows that are to be matched with a table's by their keys.
struct KeyedRows<'a> {
    session: &'a Session,
    rows: DataFrame,
    keys: Vec<String>,
    /// With it, a table's rows that surely have none of the keys skip the joins.
    key_filter: Option<Arc<BloomFilter>>,
}

impl<'a> KeyedRows<'a> {
    async fn new(rows: DataFrame, keys: &[String], session: &'a Session) -> Result<Self> {
        let keys = rows.resolve(keys)?;
        let rows = make_repeatable(session, rows).await?;
        let is_flat = |key: &String| rows.field(key).is_ok_and(|field| !field.data_type().is_nested());
        let key_filter = if keys.iter().all(is_flat) && session.remote().is_none() {
            let [all_keys, _] = key_filters(session, &rows, &keys).await?;
            Some(all_keys)
        } else {
            None
        };
        Ok(Self {
            session,
            rows,
            keys,
            key_filter,
        })
    }

    /// Those of a table's rows that may have one of the keys.
    fn candidates(&self, rows: DataFrame) -> Result<DataFrame> {
        match &self.key_filter {
            Some(filter) => filter.filter_rows(rows, true),
            None => Ok(rows),
        }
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

    async fn files_with_its_keys(&self, table: &Table) -> Result<Vec<DataFile>> {
        let in_range = table.frame_with_files()?.filter(self.within_key_ranges().await?)?;
        let located = in_range.only(&[&self.keys[..], &[FILE.into()]].concat())?;
        let own_keys = self.rows.clone().only(&self.keys)?;
        let matched = partitioned_join(
            self.session,
            self.candidates(located)?,
            own_keys,
            &self.keys,
            JoinType::LeftSemi,
        )
        .await?;
        table.files_of(matched).await
    }

    /// The candidates among `old_rows` with these rows merged in. A column that these lack keeps its values. The
    /// counter flags the rows that are inserted, and those that get other values.
    async fn merge_into(&self, old_rows: DataFrame) -> Result<(DataFrame, Arc<RowCounter>)> {
        let (old, new) = (working("old"), working("new"));
        let old_rows = self.candidates(old_rows)?.with(vec![(old.clone(), lit(true))])?;
        let new_rows = self.rows.clone().with(vec![(new.clone(), lit(true))])?;
        let joined = partitioned_join(self.session, old_rows, new_rows, &self.keys, JoinType::Full).await?;

        let names = self.rows.names();
        let was_there = ident(&old).is_not_null();
        let is_given = ident(right(&new)).is_not_null();
        let differs_anywhere = any(names.iter().map(|name| differs(ident(name), ident(right(name)))));
        let is_inserted = !was_there.clone();
        let is_updated = was_there.and(is_given.clone()).and(differs_anywhere);
        let (joined, counter) = with_counter(joined, vec![is_inserted, is_updated], None)?;

        let merged_value = |name: String| {
            let value = choose(is_given.clone(), ident(right(&name)), ident(&name));
            (name, value)
        };
        let merged = joined.with(names.into_iter().map(merged_value).collect())?;
        Ok((merged.without_working()?, counter))
    }
}
