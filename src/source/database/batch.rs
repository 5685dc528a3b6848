//! Rows of a database as Arrow batches, with the bad ones set aside.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray, NullArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, FieldRef, SchemaRef};
use datafusion::prelude::DataFrame;

use super::value::{DatabaseRow, DatabaseValue};
use crate::error::Result;
use crate::exec::materialize::{SpillBuffer, scan_buffers, spill_buffer};
use crate::exec::rejects::{RejectWriter, Rejects};
use crate::source::chunks::{good_rows, misfit};
use crate::source::context::ReadContext;
use crate::text::excerpt;
use crate::text::reading::{Chooser, Reading};
use crate::types;

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 16 << 20;

/// Gathers a query's rows, in memory while the limit allows and then on disk.
pub(super) struct RowReceiver<'a> {
    name: &'a str,
    context: &'a ReadContext,
    schema: SchemaRef,
    buffer: SpillBuffer,
    rejects: RejectWriter,
    waiting: Vec<DatabaseRow>,
    waiting_bytes: usize,
    /// The rows before those that wait, bad ones included.
    count: u64,
}

pub(super) struct ReceivedRows {
    pub frame: DataFrame,
    pub rejects: Rejects,
    /// The bad ones included.
    pub count: u64,
}

impl<'a> RowReceiver<'a> {
    pub fn new(name: &'a str, schema: SchemaRef, context: &'a ReadContext) -> Self {
        Self {
            name,
            context,
            schema,
            buffer: spill_buffer(&context.session),
            rejects: RejectWriter::default(),
            waiting: Vec::new(),
            waiting_bytes: 0,
            count: 0,
        }
    }

    pub fn push(&mut self, row: DatabaseRow) -> Result<()> {
        self.waiting_bytes += row.iter().map(DatabaseValue::size).sum::<usize>();
        self.waiting.push(row);
        if self.waiting.len() == BATCH_ROWS || self.waiting_bytes > BATCH_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<ReceivedRows> {
        self.flush()?;
        Ok(ReceivedRows {
            frame: scan_buffers(&self.context.session, self.schema, vec![self.buffer])?,
            rejects: self.rejects.finish()?,
            count: self.count,
        })
    }

    fn flush(&mut self) -> Result<()> {
        let rows = std::mem::take(&mut self.waiting);
        self.waiting_bytes = 0;
        let mut reader = ValueReader {
            null_markers: &self.context.options.nulls,
            reasons: BTreeMap::new(),
        };
        let mut columns = Vec::new();
        for (index, field) in self.schema.fields().iter().enumerate() {
            let values = rows.iter().map(|values| &values[index]).enumerate();
            let values: Vec<RowValue> = values.map(|(row, value)| RowValue { value, row }).collect();
            columns.push(reader.column(field.name(), field.data_type(), &values)?);
        }
        let batch = good_rows(&self.schema, columns, rows.len(), reader.reasons.keys().copied())?;
        let policy = self.context.options.bad_row_policy();
        for (row, reason) in reader.reasons {
            let cells = self.schema.fields().iter().zip(&rows[row]);
            let raw: serde_json::Value = cells
                .map(|(field, value)| (field.name().clone(), value.to_json()))
                .collect();
            let place = (self.name, "row", self.count + row as u64 + 1);
            policy.reject(&mut self.rejects, place, &reason, raw.to_string().as_bytes())?;
        }
        self.count += rows.len() as u64;
        self.buffer.push(batch)
    }
}

/// A value, or an element of an array, with the position of its row.
struct RowValue<'a> {
    value: &'a DatabaseValue,
    row: usize,
}

struct ValueReader<'a> {
    null_markers: &'a [String],
    /// What is wrong with each bad row, by its position.
    reasons: BTreeMap<usize, String>,
}

impl ValueReader<'_> {
    fn column(&mut self, name: &str, data_type: &DataType, values: &[RowValue]) -> Result<ArrayRef> {
        let mut texts = Vec::with_capacity(values.len());
        for RowValue { value, row } in values {
            texts.push(match *value {
                DatabaseValue::Unsupported(what) => self.refuse(*row, format!("column `{name}` holds {what}")),
                DatabaseValue::Mistyped(text, _) if self.is_null_marker(text) => None,
                DatabaseValue::Mistyped(text, what) => self.refuse(*row, mistyped(name, data_type, text, what)),
                DatabaseValue::Plain(text) if *data_type == DataType::Utf8 && std::str::from_utf8(text).is_err() => {
                    self.refuse(*row, mistyped(name, data_type, text, "bytes that are no UTF-8"))
                }
                other => other.text(),
            });
        }
        match data_type {
            DataType::List(element) => return self.list_column(name, element, values),
            DataType::Null => return Ok(Arc::new(NullArray::new(values.len()))),
            _ => {}
        }
        let reading = Reading::new(data_type.clone(), Chooser::User);
        let mut failed = Vec::new();
        let array = reading.read(texts.iter().copied(), &mut failed)?;
        for index in failed {
            let text = texts[index].unwrap_or_default();
            if !self.is_null_marker(text) {
                self.reasons.insert(values[index].row, misfit(name, text, &reading));
            }
        }
        Ok(array)
    }

    /// Gives what stands for the value in its column.
    fn refuse(&mut self, row: usize, reason: String) -> Option<&'static [u8]> {
        self.reasons.insert(row, reason);
        None
    }

    /// Only for the values that their type cannot hold. `--nulls` meets the others later, as in any typed source.
    fn is_null_marker(&self, text: &[u8]) -> bool {
        self.null_markers.iter().any(|marker| marker.as_bytes() == text)
    }

    fn list_column(&mut self, name: &str, element: &FieldRef, values: &[RowValue]) -> Result<ArrayRef> {
        let mut items = Vec::new();
        let mut lengths = Vec::new();
        for RowValue { value, row } in values {
            if let DatabaseValue::List(list) = value {
                items.extend(list.iter().map(|value| RowValue { value, row: *row }));
                lengths.push(Some(list.len()));
            } else {
                lengths.push(None);
            }
        }
        let offsets = OffsetBuffer::from_lengths(lengths.iter().map(|length| length.unwrap_or(0)));
        let valid: NullBuffer = lengths.iter().map(Option::is_some).collect();
        let items = self.column(name, element.data_type(), &items)?;
        Ok(Arc::new(ListArray::try_new(
            element.clone(),
            offsets,
            items,
            Some(valid),
        )?))
    }
}

fn mistyped(column: &str, data_type: &DataType, text: &[u8], what: &str) -> String {
    let shown = std::str::from_utf8(text).map_or_else(|_| text.escape_ascii().to_string(), Into::into);
    let wanted = types::name(data_type);
    format!(
        "column `{column}`: `{}` ({what}) does not fit the type {wanted}",
        excerpt(&shown)
    )
}
