//! Rows as an Excel workbook. Text is always text, and a value that Excel would round is written as text.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Date32Type, TimestampMicrosecondType};
use chrono::{Datelike, NaiveDateTime, Timelike};
use futures::TryStreamExt;
use object_store::ObjectStoreExt;
use rust_xlsxwriter::{Format, Workbook, Worksheet, XlsxError};

use crate::error::{Error, Result};
use crate::storage::Location;
use crate::table::Rows;
use crate::text::number::Number;
use crate::types::render::Renderer;

const MOST_ROWS: u32 = 1_048_575;

fn refused(error: XlsxError) -> Error {
    Error::data(error.to_string()).with_hint("Parquet and CSV have no such limit")
}

pub(super) async fn export(rows: &Rows, place: &Location) -> Result<u64> {
    let (mut workbook, mut line) = (Workbook::new(), 0);
    let sheet = workbook.add_worksheet_with_constant_memory().map_err(refused)?;
    let [bold, date, time] = [
        Format::new().set_bold(),
        Format::new().set_num_format("yyyy-mm-dd"),
        Format::new().set_num_format("yyyy-mm-dd hh:mm:ss"),
    ];
    for (field, column) in rows.schema().fields().iter().zip(0..) {
        sheet
            .write_string_with_format(0, column, field.name(), &bold)
            .map_err(refused)?;
        sheet
            .set_column_width(
                column,
                if field.data_type().is_temporal() {
                    19
                } else {
                    field.name().len().clamp(10, 40) as u8 + 2
                },
            )
            .map_err(refused)?;
    }
    sheet.set_freeze_panes(1, 0).map_err(refused)?;
    let mut batches = rows.stream().await?;
    while let Some(batch) = batches.try_next().await? {
        let renderers = batch
            .columns()
            .iter()
            .map(|column| Renderer::new(column))
            .collect::<Result<Vec<_>>>()?;
        for row in 0..batch.num_rows() {
            line += 1;
            if line > MOST_ROWS {
                return Err(Error::data("a sheet holds at most 1,048,575 rows")
                    .with_hint("choose some with --where, or export Parquet or CSV"));
            }
            for ((values, renderer), column) in batch
                .columns()
                .iter()
                .zip(&renderers)
                .zip(0..)
                .filter(|((_, renderer), _)| !renderer.is_null(row))
            {
                let mut text = String::new();
                renderer.text(row, &mut text)?;
                let place = || {
                    format!(
                        "row {line}, column `{}`",
                        batch.schema_ref().field(column.into()).name()
                    )
                };
                write(sheet, (line, column), values, row, &text, [&date, &time])
                    .map_err(|error| refused(error).at(place()))?;
            }
        }
    }
    place
        .store()
        .put(place.path(), workbook.save_to_buffer().map_err(refused)?.into())
        .await?;
    Ok(line.into())
}

fn write(
    sheet: &mut Worksheet,
    (line, column): (u32, u16),
    values: &ArrayRef,
    row: usize,
    text: &str,
    [date, time]: [&Format; 2],
) -> Result<(), XlsxError> {
    // Excel's calendar is wrong before March 1900, and its clock stops at milliseconds.
    let fits = |moment: &NaiveDateTime| {
        (1901..=9999).contains(&moment.year()) && moment.nanosecond().is_multiple_of(1_000_000)
    };
    let (moment, format) = match values.data_type() {
        DataType::Date32 => (values.as_primitive::<Date32Type>().value_as_datetime(row), date),
        DataType::Timestamp(..) => (
            values.as_primitive::<TimestampMicrosecondType>().value_as_datetime(row),
            time,
        ),
        _ => (None, date),
    };
    let shown_whole =
        |number: &Number| values.data_type().is_floating() || number.whole_digits() + number.scale() <= 15;
    let number = values
        .data_type()
        .is_numeric()
        .then(|| Number::parse(text.as_bytes()).filter(shown_whole)?.nearest_double())
        .flatten();
    match (moment.filter(fits), number) {
        (Some(moment), _) => sheet.write_datetime_with_format(line, column, moment, format),
        (_, Some(number)) => sheet.write_number(line, column, number),
        _ if *values.data_type() == DataType::Boolean => sheet.write_boolean(line, column, text == "true"),
        _ => sheet.write_string(line, column, text),
    }
    .map(drop)
}
