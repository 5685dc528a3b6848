//! Runs a calculation on the series of a frame, and puts the results beside the rows that they are for.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::prelude::{DataFrame, Expr, abs, ident, lit};

use super::calculation::Calculation;
use super::operator::{POSITION, SeriesOperator, UNEVEN, result_name, too_short_name, value_name};
use super::order::SeriesOrder;
use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::{Columns, SortKey};
use crate::exec::expr::{all, any, null_of};
use crate::exec::extension::InputOrder;
use crate::exec::operators::counter::with_counter;
use crate::exec::operators::patches::attach_columns;
use crate::exec::operators::ranks::total_order;
use crate::exec::operators::row_numbers::{ROW, number_rows};
use crate::exec::operators::sorted_groups::{TieBreak, apply_sorted};
use crate::exec::run::count_rows;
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
        let (results, counter) = with_counter(self.results(session, &numbered).await?, flags, None)?;

        let results_of = |column| (0..self.calculation.result_count()).map(move |result| result_name(column, result));
        let names: Vec<String> = (0..self.columns.len()).flat_map(results_of).collect();
        let has_result = any(names.iter().map(|name| ident(name).is_not_null()));
        let results = results
            .filter(has_result)?
            .only(&[vec![ROW.into()], names.clone()].concat())?;
        let rows = count_rows(session, &numbered).await?;
        let frame = attach_columns(session, numbered, results).await?;
        let totals = counter.totals();
        if let Some([uneven, too_short @ ..]) = totals.as_ref().map(|totals| totals.flagged.as_slice()) {
            self.report_groups(*uneven, too_short, context);
        }
        let unplaced = totals.map_or(0, |totals| rows.saturating_sub(totals.rows));
        if unplaced > 0 {
            context.note(format!(
                "passed over {} with no place in the order",
                counted(unplaced, "row")
            ));
        }
        let expressions = (0..self.columns.len())
            .map(|column| results_of(column).map(ident).collect())
            .collect();
        Ok((frame, expressions))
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

    async fn results(&self, session: &Session, numbered: &DataFrame) -> Result<DataFrame> {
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
        let ties = TieBreak {
            source: numbered.clone().select(selected.clone())?,
            keys: input_order.order.len() - self.order.keys.len(),
            cut: None,
        };
        let operator = SeriesOperator {
            input_order,
            calculation: self.calculation.clone(),
            columns: self.columns.len(),
        };
        let placed = numbered.clone().filter(self.has_place())?.select(selected)?;
        apply_sorted(session, placed, Arc::new(operator), ties).await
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
        if uneven > 0 {
            context.warn(&format!(
                "the spacing of the rows is uneven in {}, and --period counts rows; `resample` makes it even",
                groups(uneven)
            ));
        }
    }
}
