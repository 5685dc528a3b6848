//! Upsert: new rows replace those with the same keys. Only the files that hold such rows are rewritten.

use std::sync::Arc;

use datafusion::common::{JoinType, NullEquality, ScalarValue};
use datafusion::functions_aggregate::expr_fn::{max, min};
use datafusion::prelude::{DataFrame, ident, lit};

use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{all, any, choose, differs};
use crate::exec::materialize::make_repeatable;
use crate::exec::operators::bloom::key_filters;
use crate::exec::operators::counter::{RowCounter, with_counter};
use crate::exec::operators::join::{alike, join, right};
use crate::exec::operators::partitioned_join::partitioned_join;
use crate::exec::operators::ranks::{drop_duplicates, duplicate_rows};
use crate::exec::operators::retype::align;
use crate::exec::operators::row_numbers::{mark_rows, number_rows};
use crate::exec::run::{collect_rows, first_rows};
use crate::pipeline::WriteOptions;
use crate::table::Table;
use crate::table::file::DataFile;
use crate::table::layout::TableLayout;
use crate::table::scan::FILE;
use crate::types::names::working;
use crate::types::render;

/// The rows with each key once, settled. A null key equals a null key.
pub(crate) async fn winners(frame: DataFrame, write: &WriteOptions, session: &Session) -> Result<DataFrame> {
    let keys = frame.resolve(&write.keys).map_err(|error| error.at("--keys"))?;
    if !write.order_by.is_empty() {
        let mut order = frame.sort_keys(&write.order_by)?;
        order
            .iter_mut()
            .zip(&write.order_by)
            .for_each(|(key, text)| key.descending = !text.trim_end().to_lowercase().ends_with(" asc"));
        return drop_duplicates(session, frame, &keys, &order).await;
    }
    let numbered = number_rows(session, frame).await?;
    let repeats = duplicate_rows(session, &numbered, &keys, &[]).await?;
    let repeated = mark_rows(session, numbered.clone(), repeats, &working("repeat"))
        .await?
        .filter(ident(working("repeat")))?
        .only(&keys)?;
    match render::objects(&first_rows(session, &repeated, 1).await?)?.first() {
        Some(key) => Err(Error::data(format!(
            "the source has more than one row with {}",
            render::sentence(key)
        ))
        .with_hint("--order-by COLUMN makes the greatest of them win")),
        None => numbered.without_working(),
    }
}

/// The table's rows that an upsert of `source` leaves as they are.
pub(crate) fn untouched(table: &Table, source: &DataFrame, keys: &[String]) -> Result<DataFrame> {
    join(
        table.frame()?,
        source.clone().only(&source.resolve(keys)?)?,
        &alike(keys),
        JoinType::LeftAnti,
        NullEquality::NullEqualsNull,
        None,
    )
}

pub(crate) struct Merged {
    /// The rows of the files to be replaced, merged with the source.
    pub frame: DataFrame,
    pub replaces: Vec<DataFile>,
    /// Flags the rows that are inserted, and those that are updated to other values.
    pub counts: Arc<RowCounter>,
}

/// A column that the source lacks keeps its values.
pub(crate) async fn merge(
    table: &Table,
    source: DataFrame,
    keys: &[String],
    layout: &TableLayout,
    session: &Session,
) -> Result<Merged> {
    let (keys, source) = (source.resolve(keys)?, make_repeatable(session, source).await?);
    let source_keys = source.clone().only(&keys)?;
    // The span of each key lets the scan skip files by their statistics.
    let mut within = Vec::new();
    for key in keys.iter().filter(|key| {
        source
            .field(key)
            .is_ok_and(|field| !field.data_type().is_nested() && !field.data_type().is_floating())
    }) {
        let ends = vec![min(ident(key)), max(ident(key)), max(ident(key).is_null())];
        let ends = collect_rows(session, &source_keys.clone().aggregate(vec![], ends)?).await?;
        let end = |index| ScalarValue::try_from_array(ends.column(index), 0).map(lit);
        within.push(
            ident(key)
                .between(end(0)?, end(1)?)
                .or(end(2)?.and(ident(key).is_null())),
        );
    }
    // Rows that surely have none of the keys go past the joins.
    let plain = source_keys
        .schema()
        .fields()
        .iter()
        .all(|key| !key.data_type().is_nested());
    let known = if plain && session.remote().is_none() {
        key_filters(session, &source, &keys).await?.into_iter().next()
    } else {
        None
    };
    let suspects = |rows: DataFrame| known.iter().try_fold(rows, |rows, known| known.filter_rows(rows, true));
    let located = table
        .frame_with_files()?
        .filter(all(within))?
        .only(&[&keys[..], &[FILE.into()]].concat())?;
    let matched = partitioned_join(session, suspects(located)?, source_keys, &keys, JoinType::LeftSemi).await?;
    let replaces = table.files_of(matched).await?;

    let (old, new) = (working("old"), working("new"));
    let kept = align(table.with_files(replaces.clone()).frame()?, &layout.schema)?;
    let ours = suspects(kept.clone())?.with(vec![(old.clone(), lit(true))])?;
    let theirs = source.clone().with(vec![(new.clone(), lit(true))])?;
    let joined = partitioned_join(session, ours, theirs, &keys, JoinType::Full).await?;
    let (was_there, is_given) = (ident(&old).is_not_null(), ident(right(&new)).is_not_null());
    let changes = any(source
        .names()
        .iter()
        .map(|name| differs(ident(name), ident(right(name)))));
    let (joined, counts) = with_counter(
        joined,
        vec![!was_there.clone(), was_there.and(is_given.clone()).and(changes)],
        None,
    )?;
    let values = source
        .names()
        .into_iter()
        .map(|name| (name.clone(), choose(is_given.clone(), ident(right(&name)), ident(name))));
    let mut frame = joined.with(values.collect())?.without_working()?;
    if let Some(known) = known.filter(|_| !replaces.is_empty()) {
        frame = known.filter_rows(kept, false)?.union(frame)?;
    }
    Ok(Merged {
        frame,
        replaces,
        counts,
    })
}
