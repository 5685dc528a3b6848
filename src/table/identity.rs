//! Identity columns, whose values the table gives out: `start`, then one `step` after another.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::prelude::{DataFrame, Expr, cast, ident, lit};
use serde_json::Value;

use super::Table;
use super::layout::TableLayout;
use super::schema::SchemaField;
use super::staging::Staging;
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::expr::{any, choose, only_if};
use crate::exec::functions::converted;
use crate::exec::operators::row_numbers::{ROW, number_rows};
use crate::exec::run::{collect_rows, first_rows};
use crate::types::render;

const HIGH_WATER_MARK: &str = "delta.identity.highWaterMark";

#[derive(Debug, Clone, Copy)]
pub(super) struct Identity {
    start: i64,
    step: i64,
    /// The furthest value that was given out.
    mark: Option<i64>,
    allows_given_values: bool,
}

impl Identity {
    pub fn of(column: &SchemaField) -> Result<Option<Self>> {
        if !column.is_identity() {
            return Ok(None);
        }
        // Some writers have these as text.
        let text = |key: &str| column.metadata.get(key).map(render::plain);
        let number = |key: &str| text(key)?.parse::<i64>().ok();
        let mark = number(HIGH_WATER_MARK);
        let is_sound = column.kind.is("long") && mark.is_some() == column.metadata.contains_key(HIGH_WATER_MARK);
        match (number("delta.identity.start"), number("delta.identity.step")) {
            (Some(start), Some(step)) if step != 0 && is_sound => Ok(Some(Self {
                start,
                step,
                mark,
                allows_given_values: text("delta.identity.allowExplicitInsert").is_some_and(|allows| allows == "true"),
            })),
            _ => Err(Error::unsupported(format!(
                "the identity column `{}` (identityColumns) must be a long, with a start and a step",
                column.name
            ))),
        }
    }

    /// The one of `values` that lies furthest in the direction of the step.
    fn furthest(&self, values: impl IntoIterator<Item = i64>) -> Option<i64> {
        let values = values.into_iter();
        if self.step > 0 { values.max() } else { values.min() }
    }

    /// The first value of the sequence that lies beyond `last`. It may not fit a long.
    fn first_beyond(&self, last: Option<i64>) -> i128 {
        let (start, step) = (i128::from(self.start), i128::from(self.step));
        let distance = last.map_or(-1, |last| (i128::from(last) - start) * step.signum());
        if distance < 0 {
            start
        } else {
            start + (distance / step.abs() + 1) * step
        }
    }

    /// The last value of the sequence that does not lie beyond `value`. All later ones do.
    fn last_up_to(&self, value: i64) -> Option<i64> {
        let next = self.first_beyond(Some(value));
        i64::try_from(next - i128::from(self.step))
            .ok()
            .filter(|_| next != i128::from(self.start))
    }
}

/// The rows, with new values wherever an identity column is null. They are the same each time that the frame is read.
pub(super) async fn fill(staging: &Staging, layout: &TableLayout, mut rows: DataFrame) -> Result<DataFrame> {
    for column in &layout.columns {
        if let Some(identity) = Identity::of(column)? {
            rows = fill_column(staging, &column.name, identity, rows).await?;
        }
    }
    Ok(rows)
}

async fn fill_column(staging: &Staging, name: &str, identity: Identity, rows: DataFrame) -> Result<DataFrame> {
    let columns: Vec<String> = rows
        .schema()
        .fields()
        .iter()
        .map(|field| field.name().clone())
        .collect();
    let numbered = number_rows(&staging.session, rows).await?;
    let given = converted(ident(name), &DataType::Int64, format!("column `{name}`"));
    let row = cast(ident(ROW), DataType::Int64);
    // Row numbers are consecutive within a block, so each block takes one stretch of the sequence.
    let block = (row.clone() / lit(1_i64 << 32)).alias("block");
    let unfilled = only_if(ident(name).is_null(), row.clone()).alias("unfilled");
    let narrow = numbered
        .clone()
        .select([block, unfilled, given.clone().alias("given")])?;
    let ends = vec![
        min(ident("unfilled")),
        max(ident("unfilled")),
        min(ident("given")),
        max(ident("given")),
    ];
    let blocks = narrow
        .aggregate(vec![ident("block")], ends)?
        .sort_by(vec![ident("block")])?;
    let blocks = collect_rows(&staging.session, &blocks).await?;

    let mut used = staging.identity_use(name);
    let furthest_given = identity.furthest([longs(&blocks, 3), longs(&blocks, 4)].concat());
    used.has_given_values |= furthest_given.is_some();
    let passed = furthest_given.and_then(|given| identity.last_up_to(given));
    used.mark = identity.furthest([identity.mark, used.mark, passed].into_iter().flatten());
    let mut value = given;
    for (first_row, last_row) in longs(&blocks, 1).into_iter().zip(longs(&blocks, 2)) {
        let first = identity.first_beyond(used.mark);
        let last = first + i128::from(last_row - first_row) * i128::from(identity.step);
        let (Ok(first), Ok(last)) = (i64::try_from(first), i64::try_from(last)) else {
            return Err(Error::data(format!(
                "the identity column `{name}` has run out of values"
            )));
        };
        used.generated.push(first.min(last)..=first.max(last));
        used.mark = Some(last);
        let is_here = ident(name)
            .is_null()
            .and(row.clone().between(lit(first_row), lit(last_row)));
        value = choose(
            is_here,
            (row.clone() - lit(first_row)) * lit(identity.step) + lit(first),
            value,
        );
    }
    staging.note_identity_use(name, used);
    numbered.with(vec![(name.into(), value)])?.only(&columns)
}

/// The values of a column of longs, without its nulls.
fn longs(batch: &RecordBatch, column: usize) -> Vec<i64> {
    batch
        .column(column)
        .as_primitive::<Int64Type>()
        .iter()
        .flatten()
        .collect()
}

/// The layout with each high water mark moved on to what `reached` gives for its column, if that is further.
pub(super) fn with_marks(
    layout: &Arc<TableLayout>,
    reached: impl Fn(&SchemaField) -> Option<i64>,
) -> Result<Arc<TableLayout>> {
    let mut columns = layout.columns.clone();
    for column in &mut columns {
        if let Some(identity) = Identity::of(column)?
            && let Some(mark) = identity.furthest(identity.mark.into_iter().chain(reached(column)))
            && Some(mark) != identity.mark
        {
            column.metadata.insert(HIGH_WATER_MARK.into(), Value::from(mark));
        }
    }
    if columns == layout.columns {
        return Ok(layout.clone());
    }
    let mut metadata = layout.metadata.clone();
    metadata.set_columns(&columns)?;
    Ok(Arc::new(TableLayout::new(
        metadata,
        layout.protocol.clone(),
        layout.clustering.clone(),
    )?))
}

/// The column of `other`, another version's layout, that is this identity column: by its name, or else by its sequence.
fn counterpart<'a>(column: &SchemaField, other: &'a TableLayout) -> Option<&'a SchemaField> {
    let sequence = |column: &SchemaField| Identity::of(column).ok().flatten().map(|own| (own.start, own.step));
    let by_sequence = || other.columns.iter().find(|other| sequence(other) == sequence(column));
    other
        .column(&column.name)
        .filter(|other| other.is_identity())
        .or_else(by_sequence)
}

/// The high water mark that an identity column has in the layout of another version.
pub(super) fn mark_in(other: &TableLayout, column: &SchemaField) -> Option<i64> {
    Identity::of(counterpart(column, other)?).ok()??.mark
}

/// Where only the table may give values, refuses any in the `added` rows that is neither new nor from a `removed` row.
pub(super) async fn refuse_given_values(added: &Table, removed: &Table, staging: &Staging) -> Result<()> {
    for column in &added.layout.columns {
        let used = staging.identity_use(&column.name);
        if !used.has_given_values || Identity::of(column)?.is_none_or(|identity| identity.allows_given_values) {
            continue;
        }
        let counted = |table: &Table, name: &str, weight: i64| -> Result<DataFrame> {
            Ok(table
                .frame()?
                .select([ident(name).alias("value"), lit(weight).alias("weight")])?)
        };
        let in_range =
            |range: &std::ops::RangeInclusive<i64>| ident("value").between(lit(*range.start()), lit(*range.end()));
        let is_new: Expr = any(used.generated.iter().map(in_range));
        let mut values = counted(added, &column.name, 1)?.filter(!is_new)?;
        if let Some(old) = counterpart(column, &removed.layout) {
            values = values.union(counted(removed, &old.name, -1)?)?;
        }
        let balance = values.aggregate(vec![ident("value")], vec![sum(ident("weight")).alias("gained")])?;
        let gained = first_rows(&staging.session, &balance.filter(ident("gained").gt(lit(0_i64)))?, 1).await?;
        if let Some(value) = longs(&gained, 0).first() {
            let name = &column.name;
            let problem =
                format!("only the table gives values to the identity column `{name}`, and a row brings {value}");
            return Err(Error::data(problem).with_hint("leave that column out of the rows"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sequence(start: i64, step: i64) -> Identity {
        Identity {
            start,
            step,
            mark: None,
            allows_given_values: true,
        }
    }

    #[test]
    fn the_next_value_is_on_the_sequence_and_beyond_the_last() {
        let next = |last| sequence(100, 10).first_beyond(last);
        assert_eq!([None, Some(5), Some(100), Some(125)].map(next), [100, 100, 110, 130]);
        let next = |last| sequence(-1, -3).first_beyond(last);
        assert_eq!([Some(7), Some(-1), Some(-5)].map(next), [-1, -4, -7]);
        assert!(sequence(1, 1).first_beyond(Some(i64::MAX)) > i64::MAX.into());
    }

    #[test]
    fn a_given_value_moves_the_mark_only_along_the_sequence() {
        let mark = |given| sequence(100, 10).last_up_to(given);
        assert_eq!([99, 100, 125].map(mark), [None, Some(100), Some(120)]);
    }
}
