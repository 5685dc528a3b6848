//! Rows of PostgreSQL's values as an Arrow batch.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray, RecordBatch};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, FieldRef, SchemaRef};

use super::wire::PostgresValue;
use crate::error::Result;
use crate::source::chunks::{good_rows, misfit};
use crate::text::reading::{Chooser, Reading};

/// What is wrong with each bad row, by its position.
type ReasonsByRow = BTreeMap<usize, String>;

/// A value, or an element of an array, with the position of its row.
struct RowValue<'a> {
    value: &'a PostgresValue,
    row: usize,
}

/// The good rows, and what is wrong with each of the others.
pub(super) fn build(schema: &SchemaRef, rows: &[Vec<PostgresValue>]) -> Result<(RecordBatch, ReasonsByRow)> {
    let mut reasons = ReasonsByRow::new();
    let mut columns = Vec::new();
    for (index, field) in schema.fields().iter().enumerate() {
        let values: Vec<RowValue> = rows
            .iter()
            .enumerate()
            .map(|(row, values)| RowValue {
                value: &values[index],
                row,
            })
            .collect();
        columns.push(column(field.name(), field.data_type(), &values, &mut reasons)?);
    }
    let batch = good_rows(schema, columns, rows.len(), reasons.keys().copied())?;
    Ok((batch, reasons))
}

fn column(name: &str, data_type: &DataType, values: &[RowValue], reasons: &mut ReasonsByRow) -> Result<ArrayRef> {
    for RowValue { value, row } in values {
        if let PostgresValue::Unsupported(what) = value {
            reasons.insert(*row, format!("column `{name}` holds {what}"));
        }
    }
    if let DataType::List(element) = data_type {
        return list_column(name, element, values, reasons);
    }
    let reading = Reading::new(data_type.clone(), Chooser::User);
    let mut failed = Vec::new();
    let array = reading.read(values.iter().map(|item| item.value.text()), &mut failed)?;
    for index in failed {
        let RowValue { value, row } = values[index];
        reasons.insert(row, misfit(name, value.text().unwrap_or_default(), &reading));
    }
    Ok(array)
}

fn list_column(name: &str, element: &FieldRef, values: &[RowValue], reasons: &mut ReasonsByRow) -> Result<ArrayRef> {
    let mut items = Vec::new();
    let mut lengths = Vec::new();
    for RowValue { value, row } in values {
        if let PostgresValue::List(list) = value {
            items.extend(list.iter().map(|value| RowValue { value, row: *row }));
            lengths.push(Some(list.len()));
        } else {
            lengths.push(None);
        }
    }
    let offsets = OffsetBuffer::from_lengths(lengths.iter().map(|length| length.unwrap_or(0)));
    let valid: NullBuffer = lengths.iter().map(Option::is_some).collect();
    let items = column(name, element.data_type(), &items, reasons)?;
    Ok(Arc::new(ListArray::try_new(
        element.clone(),
        offsets,
        items,
        Some(valid),
    )?))
}
