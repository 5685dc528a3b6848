//! Conditions on rows: how often each is true, and in which rows first. Only the columns that they name are read.

use arrow::array::AsArray;
use datafusion::prelude::{DataFrame, Expr, ident};
use futures::TryStreamExt;

use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::batches::batch_column;
use crate::exec::counts::RowCounts;
use crate::exec::expr::{any, idents};
use crate::exec::operators::counter::with_counter;
use crate::exec::operators::row_numbers::{ROW, row_numbers};
use crate::exec::run::{count_rows, stream_rows};
use crate::types::names::working;

/// A name for each flag, and the flags under those names.
fn named(flags: Vec<Expr>) -> (Vec<String>, Vec<Expr>) {
    let named = flags.into_iter().enumerate().map(|(index, flag)| {
        let name = working(format_args!("condition_{index}"));
        (name.clone(), flag.alias(name))
    });
    named.unzip()
}

/// The number of rows, and of those in which each flag is true. Without flags, nothing is counted.
pub(super) async fn count_flags(session: &Session, frame: &DataFrame, flags: Vec<Expr>) -> Result<RowCounts> {
    if flags.is_empty() {
        return Ok(RowCounts::default());
    }
    let (names, columns) = named(flags);
    let (counting, counter) = with_counter(frame.clone().select(columns)?, idents(&names), None)?;
    count_rows(session, &counting).await?;
    counter
        .totals()
        .ok_or_else(|| Error::internal("the rows were not counted"))
}

/// For each flag, the numbers of the first rows in which it is true, as many as are `wanted`. The scan then stops.
pub(super) async fn first_flagged(
    session: &Session,
    numbered: &DataFrame,
    flags: Vec<Expr>,
    wanted: &[usize],
) -> Result<Vec<Vec<u64>>> {
    let mut found = vec![Vec::new(); flags.len()];
    if flags.is_empty() {
        return Ok(found);
    }
    let (names, mut columns) = named(flags);
    columns.push(ident(ROW));
    let flagged = numbered.clone().select(columns)?.filter(any(idents(&names)))?;
    let mut batches = stream_rows(session, &flagged).await?;
    let mut missing: usize = wanted.iter().sum();
    while missing > 0
        && let Some(batch) = batches.try_next().await?
    {
        let numbers = row_numbers(&batch)?;
        for ((name, rows), wanted) in names.iter().zip(&mut found).zip(wanted) {
            let flags = batch_column(&batch, name)?.as_boolean();
            let flagged = flags.iter().zip(numbers).filter(|(flag, _)| *flag == Some(true));
            for (_, number) in flagged.take(wanted - rows.len()) {
                rows.push(*number);
                missing -= 1;
            }
        }
    }
    Ok(found)
}
