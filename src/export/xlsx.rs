//! Rows as an Excel workbook. Text is always text, and a value that Excel would round is written as text.

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Date32Type, Schema, TimestampMicrosecondType};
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
    let mut workbook = Workbook::new();
    let mut writer = SheetWriter {
        sheet: workbook.add_worksheet_with_constant_memory().map_err(refused)?,
        date: Format::new().set_num_format("yyyy-mm-dd"),
        time: Format::new().set_num_format("yyyy-mm-dd hh:mm:ss"),
        line: 0,
    };
    writer.write_header(&rows.schema()).map_err(refused)?;
    let mut batches = rows.stream().await?;
    while let Some(batch) = batches.try_next().await? {
        writer.write_batch(&batch)?;
    }
    let count = writer.line;
    let bytes = workbook.save_to_buffer().map_err(refused)?;
    place.store().put(place.path(), bytes.into()).await?;
    Ok(count.into())
}

struct SheetWriter<'a> {
    sheet: &'a mut Worksheet,
    date: Format,
    time: Format,
    /// The line being written. The header is line 0.
    line: u32,
}

impl SheetWriter<'_> {
    fn write_header(&mut self, schema: &Schema) -> Result<(), XlsxError> {
        let bold = Format::new().set_bold();
        for (field, column) in schema.fields().iter().zip(0..) {
            let width = if field.data_type().is_temporal() {
                19
            } else {
                field.name().len().clamp(10, 40) as u8 + 2
            };
            self.sheet.write_string_with_format(0, column, field.name(), &bold)?;
            self.sheet.set_column_width(column, width)?;
        }
        self.sheet.set_freeze_panes(1, 0)?;
        Ok(())
    }

    fn write_batch(&mut self, batch: &RecordBatch) -> Result<()> {
        let renderers = batch
            .columns()
            .iter()
            .map(|column| Renderer::new(column))
            .collect::<Result<Vec<_>>>()?;
        for row in 0..batch.num_rows() {
            self.line += 1;
            if self.line > MOST_ROWS {
                return Err(Error::data("a sheet holds at most 1,048,575 rows")
                    .with_hint("choose some with --where, or export Parquet or CSV"));
            }
            for (index, renderer) in renderers.iter().enumerate() {
                if renderer.is_null(row) {
                    continue;
                }
                let mut text = String::new();
                renderer.text(row, &mut text)?;
                if let Err(error) = self.write_cell(index as u16, batch.column(index), row, &text) {
                    let name = batch.schema_ref().field(index).name();
                    return Err(refused(error).at(format_args!("row {}, column `{name}`", self.line)));
                }
            }
        }
        Ok(())
    }

    /// `text` is the value of `values` at `row`.
    fn write_cell(&mut self, column: u16, values: &ArrayRef, row: usize, text: &str) -> Result<(), XlsxError> {
        let data_type = values.data_type();
        if let Some(time) = exact_time(values, row) {
            let format = if *data_type == DataType::Date32 {
                &self.date
            } else {
                &self.time
            };
            self.sheet.write_datetime_with_format(self.line, column, time, format)?;
        } else if let Some(number) = exact_number(text, data_type) {
            self.sheet.write_number(self.line, column, number)?;
        } else if *data_type == DataType::Boolean {
            self.sheet.write_boolean(self.line, column, text == "true")?;
        } else {
            self.sheet.write_string(self.line, column, text)?;
        }
        Ok(())
    }
}

/// Excel's calendar is wrong before March 1900, and its clock stops at milliseconds.
fn exact_time(values: &ArrayRef, row: usize) -> Option<NaiveDateTime> {
    let time = match values.data_type() {
        DataType::Date32 => values.as_primitive::<Date32Type>().value_as_datetime(row)?,
        DataType::Timestamp(..) => values
            .as_primitive::<TimestampMicrosecondType>()
            .value_as_datetime(row)?,
        _ => return None,
    };
    let fits = (1901..=9999).contains(&time.year()) && time.nanosecond().is_multiple_of(1_000_000);
    fits.then_some(time)
}

/// Excel shows 15 digits. Zeros that only fill a column's scale are none of them.
fn exact_number(text: &str, data_type: &DataType) -> Option<f64> {
    if !data_type.is_numeric() {
        return None;
    }
    let number = Number::parse(text.as_bytes())?;
    if data_type.is_floating() || number.significant().count() <= 15 && number.whole_digits() <= 15 {
        number.nearest_double()
    } else {
        None
    }
}
