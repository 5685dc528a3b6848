//! History: a slowly changing dimension of type 2, with a row for each state that a key has had.
//!
//! The states of a key are computed afresh from all its changes: those that the table's rows show, those that are
//! remembered beside it, and the new ones. So the order in which changes arrive does not matter.

use datafusion::common::JoinType;
use datafusion::functions_window::expr_fn::{lag, lead};
use datafusion::logical_expr::ExprFunctionExt;
use datafusion::prelude::{DataFrame, Expr, ident, lit};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use super::interface::{ModeContext, WriteMode, describe_as_write, rows_from};
use super::merge::{KeyedRows, MergeCounts, merge_rows, rows_without_keys};
use super::sequence::{IS_DELETE, IS_NEW, Sequence, mark_deletes};
use crate::error::{At, Error, Result};
use crate::exec::columns::Columns;
use crate::exec::expr::{differs, idents, null_of, only_if};
use crate::exec::functions::InternalFunction;
use crate::exec::materialize::{make_repeatable, materialize};
use crate::exec::operators::partitioned_join::partitioned_join;
use crate::table::Table;
use crate::table::commit::Change;
use crate::table::layout::TableLayout;
use crate::types::names::{same_name, working};

const VALID_FROM: &str = "valid_from";
const VALID_TO: &str = "valid_to";
/// True in a change after which the key is in another state than before.
const MATTERS: &str = "__limno_matters";

pub(super) struct History<'a> {
    context: ModeContext<'a>,
    sequence: Option<Sequence>,
    /// The source's rows that close their keys. No rule checks them.
    deletes: Option<DataFrame>,
    counts: Option<MergeCounts>,
}

impl<'a> History<'a> {
    pub fn new(context: ModeContext<'a>) -> Self {
        Self {
            context,
            sequence: None,
            deletes: None,
            counts: None,
        }
    }

    fn sequence_by(&self) -> &'a str {
        self.context.job.write.sequence_by.as_deref().unwrap_or_default()
    }

    /// The changes that open no state and are not remembered yet. Among them are old states that an earlier change with
    /// the same values now covers.
    async fn hidden_changes(&self, changes: &DataFrame, sequence: &Sequence) -> Result<DataFrame> {
        let staging = self.context.staging;
        let hidden = changes.clone().filter(ident(IS_DELETE).or(!ident(MATTERS)))?;
        let known = hidden.clone().filter(!ident(IS_NEW))?;
        let moments = moment_columns(sequence);
        let remembered = sequence.remembered_changes(staging)?;
        let mut values = sequence.names();
        values.retain(|name| !is_validity(name, sequence));
        let hash = working("hash");
        let hashed = |rows: DataFrame| rows.with(vec![(hash.clone(), InternalFunction::RowHash.call(idents(&values)))]);
        let columns = [moments, vec![hash.clone()]].concat();
        let remembered = hashed(remembered)?.only(&columns)?;
        let forgotten = partitioned_join(
            &staging.session,
            hashed(known)?,
            remembered,
            &columns,
            JoinType::LeftAnti,
        )
        .await?;
        Ok(hashed(hidden.filter(ident(IS_NEW))?)?.union(forgotten)?)
    }

    /// What is known of the keys of `incoming`, whose states are in `states`.
    async fn known_changes(
        &self,
        sequence: &Sequence,
        incoming: &KeyedRows<'_>,
        states: DataFrame,
    ) -> Result<DataFrame> {
        let remembered = incoming
            .with_same_keys(sequence.remembered_changes(self.context.staging)?)
            .await?;
        let session = &self.context.staging.session;
        let openings = states
            .clone()
            .with(vec![(sequence.column.clone(), ident(states.field(VALID_FROM)?.name()))])?;
        let known = materialize(
            session,
            &remembered.union(sequence.changes(openings, lit(false), false)?)?,
        )
        .await?;
        // A state that ends where no change is known was closed by another writer.
        let end = ident(states.field(VALID_TO)?.name());
        let ends = states
            .filter(end.clone().is_not_null())?
            .with(vec![(sequence.column.clone(), end)])?;
        let ends = sequence.changes(ends, lit(true), false)?;
        let moments = moment_columns(sequence);
        let closings = partitioned_join(
            session,
            ends,
            known.clone().only(&moments)?,
            &moments,
            JoinType::LeftAnti,
        )
        .await?;
        Ok(known.union(closings)?)
    }
}

impl WriteMode for History<'_> {
    fn prepare_rows(&self, rows: DataFrame) -> Result<DataFrame> {
        with_validity(mark_deletes(rows, &self.context)?, self.sequence_by())
    }

    fn table_to_extend(&self) -> Option<&Table> {
        self.context.table()
    }

    fn keeps_missing_columns(&self) -> bool {
        true
    }

    fn bad_row_reason(&self, rows: &DataFrame) -> Result<Option<Expr>> {
        Sequence::bad_row_reason(rows, self.sequence_by()).map(Some)
    }

    fn select_rows<'a>(&'a mut self, rows: DataFrame, layout: &'a TableLayout) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            self.sequence = Some(Sequence::new(&rows, self.sequence_by(), layout, &self.context)?);
            let rows = make_repeatable(&self.context.staging.session, rows).await?;
            self.deletes = Some(rows.clone().filter(ident(IS_DELETE))?);
            Ok(rows.filter(!ident(IS_DELETE))?)
        })
    }

    fn rows_kept(&self, incoming: &DataFrame) -> Result<Option<DataFrame>> {
        let kept = |table| rows_without_keys(table, incoming, &self.context.job.write.keys);
        self.context.table().map(kept).transpose()
    }

    fn write<'a>(&'a mut self, rows: DataFrame, change: &'a mut Change) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let (Some(sequence), Some(deletes)) = (&self.sequence, &self.deletes) else {
                return Err(Error::internal("a history was written before its rows were selected"));
            };
            let staging = self.context.staging;
            let session = &staging.session;
            let incoming = sequence.changes(rows, lit(false), true)?.union(sequence.changes(
                deletes.clone(),
                lit(true),
                true,
            )?)?;
            let incoming = KeyedRows::new(incoming, &sequence.keys, session).await?;
            let mut changes = incoming.rows.clone();
            let mut selected = None;
            if let Some(table) = self.context.table() {
                let found = incoming.find_in(table, None).await?;
                let states = found.clone().read_as(&change.layout).values()?;
                changes = changes.union(self.known_changes(sequence, &incoming, states).await?)?;
                selected = Some(found);
            }
            let changes = sequence
                .last_of(without_validity(changes, sequence)?, &moment_columns(sequence), session)
                .await?;
            let changes = materialize(session, &mark_what_matters(changes, sequence)?).await?;
            sequence
                .remember(self.hidden_changes(&changes, sequence).await?, change, staging)
                .await?;

            let states = states_of(changes, sequence)?;
            match selected {
                Some(selected) => {
                    let states =
                        KeyedRows::new(states, &[&sequence.keys[..], &[VALID_FROM.into()]].concat(), session).await?;
                    self.counts = Some(merge_rows(selected, &states, change, staging).await?);
                }
                None => change.adds = staging.write(&change.layout, states).await?,
            }
            Ok(())
        })
    }

    fn describe(&self, change: &mut Change, source: &str) -> Result<Option<String>> {
        let rows = rows_from(change, source);
        Ok(Some(match self.counts {
            Some(counts) => format!("add {rows} to the history: {}", counts.describe(change)),
            None => {
                describe_as_write(change, "Append");
                format!("start a history with {rows}")
            }
        }))
    }

    fn changes_anything<'a>(&'a self, change: &'a Change, _: &'a Table) -> BoxFuture<'a, Result<bool>> {
        ready(Ok(self.context.changes_files_or_progress(change))).boxed()
    }
}

/// Adds the columns that a history has beside those of its source.
pub(crate) fn with_validity(rows: DataFrame, sequence_by: &str) -> Result<DataFrame> {
    let column = rows.field(sequence_by).at("--sequence-by")?;
    let is_taken = |name: &&str| rows.field(name).is_ok_and(|field| *name == VALID_TO || field != column);
    if let Some(name) = [VALID_FROM, VALID_TO].into_iter().find(is_taken) {
        return Err(Error::data(format!(
            "the source has a column `{name}`, which --mode history makes itself"
        ))
        .with_hint("rename or drop it in a step"));
    }
    let validity = vec![
        (VALID_FROM.into(), ident(column.name())),
        (VALID_TO.into(), null_of(column.data_type())?),
    ];
    rows.with(validity)
}

/// The columns in which two changes agree if they are to one key at one moment.
fn moment_columns(sequence: &Sequence) -> Vec<String> {
    [&sequence.keys[..], std::slice::from_ref(&sequence.column)].concat()
}

fn is_validity(name: &str, sequence: &Sequence) -> bool {
    name != sequence.column && (same_name(name, VALID_FROM) || same_name(name, VALID_TO))
}

/// Clears what a change has from the state that it was read from.
fn without_validity(changes: DataFrame, sequence: &Sequence) -> Result<DataFrame> {
    let mut cleared = Vec::new();
    for name in sequence.names().into_iter().filter(|name| is_validity(name, sequence)) {
        let null = null_of(changes.field(&name)?.data_type())?;
        cleared.push((name, null));
    }
    changes.with(cleared)
}

/// A window function over the changes to each key, in their order.
fn over_key(function: Expr, changes: &DataFrame, sequence: &Sequence) -> Result<Expr> {
    let keys = sequence
        .keys
        .iter()
        .map(|key| changes.comparable(key))
        .collect::<Result<_>>()?;
    let order = changes.comparable(&sequence.column)?.sort(true, true);
    Ok(function.partition_by(keys).order_by(vec![order]).build()?)
}

/// Adds [`MATTERS`].
fn mark_what_matters(changes: DataFrame, sequence: &Sequence) -> Result<DataFrame> {
    let mut values = sequence.names();
    values.retain(|name| *name != sequence.column && !is_validity(name, sequence));
    // A key that is deleted, or has not yet appeared, has a null for its state.
    let (state, before) = (working("state"), working("state_before"));
    let hash = InternalFunction::RowHash.call(idents(&values));
    let changes = changes.with(vec![(state.clone(), only_if(!ident(IS_DELETE), hash))])?;
    let state_before = over_key(lag(ident(&state), Some(1), None), &changes, sequence)?;
    let changes = changes.with(vec![(before.clone(), state_before)])?;
    changes.with(vec![(MATTERS.into(), differs(ident(state), ident(before)))])
}

/// A row for each change that opens a state, which lasts until the next change that matters.
fn states_of(changes: DataFrame, sequence: &Sequence) -> Result<DataFrame> {
    let changes = changes.filter(ident(MATTERS))?;
    let end = over_key(lead(ident(&sequence.column), Some(1), None), &changes, sequence)?;
    let states = changes.with(vec![
        (VALID_FROM.into(), ident(&sequence.column)),
        (VALID_TO.into(), end),
    ])?;
    states.filter(!ident(IS_DELETE))?.only(&sequence.names())
}
