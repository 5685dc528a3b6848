//! What a step works with, and the count of what it did.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::prelude::{DataFrame, Expr, ident};

use super::{Step, Transform};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::{Columns, SortKey};
use crate::exec::expr::{any, differs};
use crate::exec::functions::converted;
use crate::exec::materialize::materialize;
use crate::exec::operators::counter::{BadRowAction, RowCounter, with_counter};
use crate::exec::operators::retype::{self, OnBadRow, Retyping};
use crate::exec::operators::windows::rewrite::compute_windows;
use crate::exec::rejects::Rejects;
use crate::options::Keys;
use crate::table::StepRecord;
use crate::table::catalog::Catalog;
use crate::types;
use crate::types::names::{find, working};

pub(crate) struct StepContext<'a> {
    pub session: &'a Session,
    pub catalog: &'a dyn Catalog,
    /// What to call the step in a message.
    pub(super) name: String,
    /// The statistics that it used. In a replay they are there from the start.
    pub(super) fitted: Option<Vec<Keys>>,
    /// Its first flag, if it has one, counts the rows that were changed.
    changes: Option<Arc<RowCounter>>,
    pub(super) renamed: Vec<(String, String)>,
    notes: Vec<String>,
    warnings: Vec<String>,
}

impl StepContext<'_> {
    /// Adds a phrase to the step's summary.
    pub(super) fn note(&mut self, note: String) {
        self.notes.push(note);
    }

    pub(super) fn warn(&mut self, warning: &str) {
        self.warnings.push(format!("{}: {warning}", self.name));
    }

    /// A column as doubles; a value that would be rounded is an error.
    pub(super) fn exact_double(&self, field: &FieldRef) -> Expr {
        let place = format!("{}: column `{}`", self.name, field.name());
        converted(ident(field.name()), &DataType::Float64, place)
    }

    /// Counts the rows for which `changed` is true, and deals with those for which `bad_rows` gives a reason.
    pub(super) fn count(
        &mut self,
        frame: DataFrame,
        changed: Option<Expr>,
        bad_rows: Option<(Expr, BadRowAction)>,
    ) -> Result<DataFrame> {
        let (frame, changes) = with_counter(frame, changed.into_iter().collect(), bad_rows)?;
        self.changes = Some(changes);
        Ok(frame)
    }

    /// Sets columns, counting the rows in which any that keeps its type gets another value.
    pub(super) fn rewrite(&mut self, frame: DataFrame, columns: Vec<(String, Expr)>) -> Result<DataFrame> {
        let (names, values): (Vec<String>, Vec<Expr>) = columns.into_iter().unzip();
        let new_names: Vec<String> = (0..names.len())
            .map(|index| working(format_args!("new_{index}")))
            .collect();
        let mut frame = frame.with(new_names.iter().cloned().zip(values).collect())?;
        let changed = |(name, new): (&String, &String)| {
            let old = find(frame.schema().as_arrow(), name)?;
            let new = find(frame.schema().as_arrow(), new)?;
            (old.data_type() == new.data_type()).then(|| differs(ident(old.name()), ident(new.name())))
        };
        if let Some(changed) = names.iter().zip(&new_names).map(changed).collect::<Option<Vec<_>>>() {
            frame = self.count(frame, Some(any(changed)), None)?;
        }
        frame.with(names.into_iter().zip(new_names.iter().map(ident)).collect())
    }

    pub(super) fn quarantine(&self) -> BadRowAction {
        BadRowAction::Quarantine {
            source: self.name.clone(),
        }
    }

    pub(super) fn failure(&self, hint: &str) -> BadRowAction {
        BadRowAction::Fail {
            place: self.name.clone(),
            hint: hint.into(),
        }
    }

    /// Converts columns. The rows that count as changed are those left with a null for a bad value.
    pub(super) fn retype(
        &mut self,
        frame: DataFrame,
        retypings: Vec<Retyping>,
        on_bad_row: Option<OnBadRow>,
    ) -> Result<DataFrame> {
        let action = match on_bad_row.unwrap_or(OnBadRow::Fail) {
            OnBadRow::Fail => Some(self.failure(
                "--on-bad-row null or quarantine lets the other rows through; to round or cut on purpose, use `derive`",
            )),
            OnBadRow::Null => None,
            OnBadRow::Quarantine => Some(self.quarantine()),
        };
        let (frame, changes) = retype::retype(frame, retypings, action)?;
        self.changes = changes;
        Ok(frame)
    }

    /// The frame, computed now so that it keeps this order.
    pub(super) async fn sorted(&self, frame: DataFrame, keys: &[SortKey]) -> Result<DataFrame> {
        let keys = keys
            .iter()
            .map(|key| Ok(frame.comparable(&key.column)?.sort(!key.descending, false)))
            .collect::<Result<Vec<_>>>()?;
        if keys.is_empty() {
            Ok(frame)
        } else {
            materialize(self.session, &frame.sort(keys)?).await
        }
    }
}

/// The columns, which must hold numbers.
pub(super) fn numeric(frame: &DataFrame, names: &[String]) -> Result<Vec<FieldRef>> {
    let field = |name: &String| match frame.field(name)? {
        field if field.data_type().is_numeric() => Ok(field),
        field => Err(wrong_type(&field, "numbers")
            .with_hint(format!("convert it first: cast --types '{}=double'", field.name()))),
    };
    frame.resolve(names)?.iter().map(field).collect()
}

/// The column, which must hold dates or timestamps.
pub(super) fn temporal(frame: &DataFrame, name: &str) -> Result<FieldRef> {
    match frame.field(name)? {
        field if field.data_type().is_temporal() => Ok(field),
        field => Err(wrong_type(&field, "dates or times").with_hint("convert it first with parse-dates")),
    }
}

pub(super) fn wrong_type(field: &FieldRef, wanted: &str) -> Error {
    Error::usage(format!(
        "column `{}` is {}, and this needs {wanted}",
        field.name(),
        types::name(field.data_type())
    ))
}

/// Where each column's result goes: to the name that `--into` gives it, or in its place.
pub(super) fn targets(columns: &[FieldRef], into: &[String]) -> Result<Vec<String>> {
    match into.len() {
        0 => Ok(columns.iter().map(|field| field.name().clone()).collect()),
        count if count == columns.len() => {
            crate::types::names::refuse_repeats(into.iter().map(String::as_str)).map(|()| into.to_vec())
        }
        count => Err(
            Error::usage(format!("--into has {count} names for {} columns", columns.len()))
                .with_hint("give one name for each column"),
        ),
    }
}

pub(super) fn need_order(order_by: &[String], what: &str) -> Result<()> {
    if order_by.is_empty() {
        Err(Error::usage(format!("{what} depends on the order of the rows"))
            .with_hint("say which with --order-by COLUMN"))
    } else {
        Ok(())
    }
}

/// A step in a frame that may not have run yet.
pub(crate) struct PlannedStep {
    record: StepRecord,
    changes: Option<Arc<RowCounter>>,
    output: Arc<RowCounter>,
    /// The old and new names of the columns that it renames.
    pub renamed: Vec<(String, String)>,
}

impl Step {
    /// Puts the step on top of a frame. `fitted` has the statistics to use, in a replay.
    pub(crate) async fn run(
        &self,
        name: String,
        frame: DataFrame,
        session: &Session,
        catalog: &dyn Catalog,
        fitted: Option<Vec<Keys>>,
    ) -> Result<(DataFrame, PlannedStep)> {
        let mut context = StepContext {
            session,
            catalog,
            name: name.clone(),
            fitted,
            changes: None,
            renamed: Vec::new(),
            notes: Vec::new(),
            warnings: Vec::new(),
        };
        let applied = async {
            let frame = self.apply(frame, &mut context).await?.without_working()?;
            retype::storable(compute_windows(session, frame).await?)
        };
        let placed = |error: Error| {
            if error.to_string().starts_with("step ") {
                error
            } else {
                error.at(&name)
            }
        };
        let frame = applied.await.map_err(placed)?;
        if let Some(blank) = frame.names().iter().find(|name| name.trim().is_empty()) {
            return Err(Error::usage(format!("`{blank}` cannot be the name of a column")).at(name));
        }
        let (frame, output) = with_counter(frame, Vec::new(), None).at(name)?;
        let record = StepRecord {
            step: self.to_keys(),
            fitted: context.fitted.unwrap_or_default(),
            notes: context.notes,
            warnings: context.warnings,
            ..StepRecord::default()
        };
        Ok((
            frame,
            PlannedStep {
                record,
                changes: context.changes,
                output,
                renamed: context.renamed,
            },
        ))
    }
}

impl PlannedStep {
    /// Call it once the frame has run.
    pub fn finish(self, rows_in: Option<u64>) -> (StepRecord, Rejects) {
        let changes = self.changes.and_then(|changes| changes.totals()).unwrap_or_default();
        let rows_out = self.output.totals().map(|totals| totals.rows);
        let rows_rejected = changes.rejects.count;
        let rows_changed = changes
            .flagged
            .first()
            .map(|changed| changed.saturating_sub(rows_rejected));
        (
            StepRecord {
                rows_in,
                rows_out,
                rows_changed,
                rows_rejected,
                ..self.record
            },
            changes.rejects,
        )
    }
}
