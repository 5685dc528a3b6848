//! Runs a calculation on the series of a frame, and puts the results beside the rows that they are for.

use std::sync::Arc;

use arrow::array::UInt64Array;
use arrow::compute::take_record_batch;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{JoinType, NullEquality};
use datafusion::prelude::{DataFrame, Expr, abs, ident, lit};
use futures::TryStreamExt;

use super::calculation::Calculation;
use super::operator::{POSITION, SeriesOperator, UNEVEN, result_name, too_short_name, value_name};
use super::order::SeriesOrder;
use crate::error::Result;
use crate::exec::columns::{Columns, SortKey};
use crate::exec::expr::{all, any, idents, null_of};
use crate::exec::extension::{InputOrder, apply_operator};
use crate::exec::materialize::{materialize, scan_buffers, spill_buffer};
use crate::exec::operators::counter::with_counter;
use crate::exec::operators::join::{alike, join, right};
use crate::exec::operators::ranks::total_order;
use crate::exec::operators::row_numbers::{ROW, attach_columns, number_rows};
use crate::exec::run::{count_rows, for_each_partition};
use crate::exec::{Batches, Session};
use crate::step::context::StepContext;
use crate::text::counted;
use crate::types::names::working;

pub(crate) struct SeriesRequest<'a> {
    pub order: &'a SeriesOrder,
    /// Each row's distance along the order, if the calculation has a use for it.
    pub position: Option<Expr>,
    /// Each column, and its values as doubles.
    pub columns: Vec<(FieldRef, Expr)>,
    pub calculation: Calculation,
}

impl SeriesRequest<'_> {
    /// Gives the frame and, for each column, an expression for each result. Those are null in a group that is too
    /// short, and in a row that has no place in the order; the context is told of both.
    pub async fn run(&self, frame: DataFrame, context: &mut StepContext<'_>) -> Result<(DataFrame, Vec<Vec<Expr>>)> {
        let session = context.session;
        let numbered = number_rows(session, frame).await?;
        let mut flags = vec![ident(UNEVEN)];
        flags.extend((0..self.columns.len()).map(|column| ident(too_short_name(column))));
        let (results, counter) = with_counter(self.results(&numbered)?, flags, None)?;

        let results_of = |column| (0..self.calculation.result_count()).map(move |result| result_name(column, result));
        let names: Vec<String> = (0..self.columns.len()).flat_map(results_of).collect();
        let has_result = any(names.iter().map(|name| ident(name).is_not_null()));
        let results = results
            .filter(has_result)?
            .only(&[vec![ROW.into()], names.clone()].concat())?;
        let results = materialize_in_small_batches(session, &results).await?;
        if let Some([uneven, too_short @ ..]) = counter.totals().as_ref().map(|totals| totals.flagged.as_slice()) {
            self.report_groups(*uneven, too_short, context);
        }
        let unplaced = count_rows(session, &numbered.clone().filter(!self.has_place())?).await?;
        if unplaced > 0 {
            context.note(format!(
                "passed over {} with no place in the order",
                counted(unplaced, "row")
            ));
        }
        let expressions = (0..self.columns.len())
            .map(|column| results_of(column).map(ident).collect())
            .collect();
        Ok((attach_results(session, numbered, results, &names).await?, expressions))
    }

    /// Never null.
    fn has_place(&self) -> Expr {
        let mut tests: Vec<Expr> = self
            .order
            .keys
            .iter()
            .map(|key| ident(&key.column).is_not_null())
            .collect();
        if let Some(position) = &self.position {
            tests.push(abs(position.clone()).lt(lit(f64::INFINITY)).is_true());
        }
        all(tests)
    }

    fn results(&self, numbered: &DataFrame) -> Result<DataFrame> {
        let position = self.position.clone().unwrap_or(null_of(&DataType::Float64)?);
        let mut selected = vec![ident(ROW), position.alias(POSITION)];
        for (column, (_, value)) in self.columns.iter().enumerate() {
            selected.push(value.clone().alias(value_name(column)));
        }
        let mut input_order = InputOrder {
            groups: Vec::new(),
            order: Vec::new(),
        };
        for group in &self.order.groups {
            let name = working(selected.len());
            selected.push(numbered.comparable(group)?.alias(&name));
            input_order.groups.push(name);
        }
        for key in total_order(numbered, &self.order.groups, &self.order.keys) {
            let name = working(selected.len());
            selected.push(numbered.comparable(&key.column)?.alias(&name));
            input_order.order.push(SortKey { column: name, ..key });
        }
        let operator = SeriesOperator {
            input_order,
            calculation: self.calculation.clone(),
            columns: self.columns.len(),
        };
        apply_operator(
            numbered.clone().filter(self.has_place())?.select(selected)?,
            Arc::new(operator),
        )
    }

    /// `too_short` has a count of groups for each column.
    fn report_groups(&self, uneven: u64, too_short: &[u64], context: &mut StepContext<'_>) {
        let groups = |count: u64| {
            if self.order.groups.is_empty() {
                "the series".into()
            } else {
                counted(count, "group")
            }
        };
        for ((field, _), count) in self.columns.iter().zip(too_short) {
            if *count > 0 {
                let note = format!(
                    "left {} of `{}` unchanged: too short for the method",
                    groups(*count),
                    field.name()
                );
                context.warn(&note);
                context.note(note);
            }
        }
        if uneven > 0 && self.calculation.assumes_even_spacing() {
            context.warn(&format!(
                "the spacing of the rows is uneven in {}, and --period counts rows; `resample` makes it even",
                groups(uneven)
            ));
        }
    }
}

/// Adds the columns `names` of `results`, which are eight bytes wide, to the rows whose numbers it has. Results that
/// would crowd the memory are joined instead, which may change the order of the rows.
pub(crate) async fn attach_results(
    session: &Session,
    numbered: DataFrame,
    results: DataFrame,
    names: &[String],
) -> Result<DataFrame> {
    let bytes = count_rows(session, &results).await? * 8 * (1 + names.len() as u64);
    if bytes <= session.memory_limit() as u64 / 4 {
        return attach_columns(session, numbered, results).await;
    }
    tracing::info!("joining {bytes} bytes of results to their rows");
    let joined = join(
        numbered,
        results,
        &alike(&[ROW.into()]),
        JoinType::Left,
        NullEquality::NullEqualsNothing,
        None,
    )?;
    let theirs: Vec<String> = names.iter().map(|name| right(name)).collect();
    joined.with(names.iter().cloned().zip(idents(&theirs)).collect())
}

/// Like [`materialize`]. A group's results come as one batch, which a sort could not spill, so they are cut up.
pub(crate) async fn materialize_in_small_batches(session: &Session, frame: &DataFrame) -> Result<DataFrame> {
    const BATCH_ROWS: usize = 8192;
    if session.remote().is_some() {
        return materialize(session, frame).await;
    }
    let fill = |_, mut batches: Batches| {
        let mut buffer = spill_buffer(session);
        async move {
            while let Some(batch) = batches.try_next().await? {
                for first in (0..batch.num_rows()).step_by(BATCH_ROWS) {
                    // A slice would keep the whole batch alive, and be charged for it.
                    let rows = first as u64..(first + BATCH_ROWS).min(batch.num_rows()) as u64;
                    buffer.push(take_record_batch(&batch, &UInt64Array::from_iter_values(rows))?)?;
                }
            }
            Ok(buffer)
        }
    };
    let buffers = for_each_partition(session, frame, fill).await?;
    scan_buffers(session, frame.schema().inner().clone(), buffers)
}
