//! The one place where values change type. A value arrives whole or is reported.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BooleanArray, FixedSizeBinaryArray, ListArray, MapArray, RecordBatch,
    RecordBatchOptions, StringArray, StructArray, make_array, new_null_array,
};
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::{cast, nullif};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Float32Type, Float64Type, SchemaRef};
use datafusion::common::ScalarValue;

use super::names::same_name;
use super::render;
use crate::error::{At, Error, Result};
use crate::text::excerpt;
use crate::text::reading::{Chooser, Reading, same_float};
use crate::types;

/// Converts every value, or fails with the first that would change.
pub(crate) fn exactly(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let converted = where_exact(array, to)?;
    if converted.logical_null_count() == array.logical_null_count() {
        return Ok(converted);
    }
    let (before, after) = (array.logical_nulls(), converted.logical_nulls());
    let lost = |row: &usize| {
        before.as_ref().is_none_or(|valid| valid.is_valid(*row))
            && after.as_ref().is_some_and(|valid| valid.is_null(*row))
    };
    let value = render::text(array, (0..array.len()).find(lost).unwrap_or(0))?.unwrap_or_default();
    Err(Error::data(format!(
        "the value {} does not fit the type {} exactly",
        excerpt(&value),
        types::name(to)
    )))
}

/// Converts the values that arrive whole; the others become null. Inside a nested value, a loss is an error.
pub(crate) fn where_exact(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    use DataType::*;
    let from = array.data_type();
    Ok(match (from, to) {
        _ if from == to => array.clone(),
        _ if array.logical_null_count() == array.len() => new_null_array(to, array.len()),
        (Dictionary(_, values), _) => where_exact(&cast(array, values)?, to)?,
        (RunEndEncoded(_, values), _) => where_exact(&cast(array, values.data_type())?, to)?,
        (LargeUtf8 | Utf8View, _) => where_exact(&cast(array, &Utf8)?, to)?,
        (LargeList(element) | FixedSizeList(element, _) | ListView(element) | LargeListView(element), _) => {
            where_exact(&cast(array, &List(element.clone()))?, to)?
        }
        (Utf8, _) => read_text(array, &Reading::new(to.clone(), Chooser::User))?,
        (Struct(_), Struct(fields)) => Arc::new(structs(array.as_struct(), fields)?),
        (List(_), List(element)) => Arc::new(lists(array.as_list(), element)?),
        (Map(..), Map(entry, _)) => Arc::new(maps(array.as_map(), entry)?),
        (FixedSizeBinary(16), Utf8) => Arc::new(uuids(array.as_fixed_size_binary())),
        (FixedSizeBinary(_), Utf8) => where_exact(&cast(array, &Binary)?, to)?,
        (Binary | LargeBinary | BinaryView, Utf8 | Binary) | (FixedSizeBinary(_), Binary) => cast(array, to)?,
        (_, Utf8) => Arc::new(render::texts(array)?),
        _ if from.is_nested() || to.is_nested() => {
            return Err(Error::data(format!(
                "{} cannot become {}",
                types::name(from),
                types::name(to)
            )));
        }
        (Float64, Float32) => Arc::new(
            array
                .as_primitive::<Float64Type>()
                .unary_opt::<_, Float32Type>(|double| Some(double as f32).filter(|float| same_float(*float, double))),
        ),
        // Through the printed digits, since multiplying a double by a power of ten invents some.
        (Float32 | Float64, Decimal128(..)) => where_exact(&(Arc::new(render::texts(array)?) as ArrayRef), to)?,
        (Decimal128(..) | Decimal256(..), Float32 | Float64) => {
            read_text(array, &Reading::new(to.clone(), Chooser::Table))?
        }
        // A zone only labels an instant, so changing the label moves nothing.
        (Timestamp(unit, zone), Timestamp(_, label)) if zone != label => {
            where_exact(&relabel(array, &Timestamp(*unit, label.clone()))?, to)?
        }
        _ => {
            let converted = cast(array, to)?;
            let changed: BooleanArray = distinct(&cast(&converted, from)?, array)?;
            if changed.true_count() == 0 {
                converted
            } else {
                nullif(&converted, &changed)?
            }
        }
    })
}

/// Reads the text of each value. Those that do not fit become null.
pub(crate) fn read_text(array: &ArrayRef, reading: &Reading) -> Result<ArrayRef> {
    let texts = exactly(array, &DataType::Utf8)?;
    let cells = texts.as_string::<i32>().iter().map(|text| text.map(str::as_bytes));
    reading.read(cells, &mut Vec::new())
}

/// Sixteen bytes as text are a UUID in its usual spelling.
fn uuids(array: &FixedSizeBinaryArray) -> StringArray {
    let spelt = |bytes: Option<&[u8]>| Some(uuid::Uuid::from_slice(bytes?).ok()?.to_string());
    array.iter().map(spelt).collect()
}

fn lists(array: &ListArray, element: &FieldRef) -> Result<ListArray> {
    let values = exactly(array.values(), element.data_type())?;
    Ok(ListArray::try_new(
        element.clone(),
        array.offsets().clone(),
        values,
        array.nulls().cloned(),
    )?)
}

fn maps(array: &MapArray, entry: &FieldRef) -> Result<MapArray> {
    let (key, value) = types::map_parts(entry)?;
    let DataType::Struct(parts) = entry.data_type() else {
        return Err(Error::internal("a map without entries"));
    };
    let columns = vec![exactly(array.keys(), key)?, exactly(array.values(), value)?];
    let entries = StructArray::try_new(parts.clone(), columns, None)?;
    Ok(MapArray::try_new(
        entry.clone(),
        array.offsets().clone(),
        entries,
        array.nulls().cloned(),
        false,
    )?)
}

/// A value that a user wrote, in a column's type; null if it is a null marker. Nothing if it does not fit.
pub(crate) fn scalar(text: &str, to: &DataType) -> Option<ScalarValue> {
    let mut bad = Vec::new();
    let value = Reading::new(to.clone(), Chooser::Table)
        .read([Some(text.as_bytes())].into_iter(), &mut bad)
        .ok()?;
    ScalarValue::try_from_array(&value, 0).ok().filter(|_| bad.is_empty())
}

/// Fields are matched by name. One that is missing becomes null; one that has no place is an error.
fn structs(array: &StructArray, to: &Fields) -> Result<StructArray> {
    let has_place = |old: &Field| to.iter().any(|new| same_name(new.name(), old.name()));
    if let Some((extra, _)) = array
        .fields()
        .iter()
        .zip(array.columns())
        .find(|(old, values)| !has_place(old) && values.logical_null_count() < values.len())
    {
        return Err(Error::data(format!(
            "there is no field `{}` in {}",
            extra.name(),
            types::name(&DataType::Struct(to.clone()))
        )));
    }
    let columns = by_name(array.fields(), array.columns(), to, array.len())?;
    Ok(StructArray::try_new_with_length(
        to.clone(),
        columns,
        array.nulls().cloned(),
        array.len(),
    )?)
}

fn by_name(from: &Fields, arrays: &[ArrayRef], to: &Fields, rows: usize) -> Result<Vec<ArrayRef>> {
    let column = |(index, new): (usize, &Arc<Field>)| {
        let in_place = from.get(index).filter(|old| old.name() == new.name()).map(|_| index);
        match in_place.or_else(|| from.iter().position(|old| same_name(old.name(), new.name()))) {
            Some(index) => exactly(&arrays[index], new.data_type()).at(format_args!("column `{}`", new.name())),
            None => Ok(new_null_array(new.data_type(), rows)),
        }
    };
    to.iter().enumerate().map(column).collect()
}

/// The columns of `schema`, taken from `batch` by name and converted exactly. Those that it lacks are null.
pub(crate) fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = by_name(
        batch.schema_ref().fields(),
        batch.columns(),
        schema.fields(),
        batch.num_rows(),
    )?;
    assemble(schema, columns, batch.num_rows())
}

/// A batch that keeps its row count even with no columns.
pub(crate) fn assemble(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(
        schema.clone(),
        columns,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )?)
}

/// The same values under a type of the same layout, whose fields may have other names.
pub(crate) fn relabel(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    fn relabelled(data: &ArrayData, to: &DataType) -> Result<ArrayData> {
        let inner: Vec<&DataType> = match to {
            DataType::Struct(fields) => fields.iter().map(|field| field.data_type()).collect(),
            DataType::List(field) | DataType::Map(field, _) => vec![field.data_type()],
            _ => Vec::new(),
        };
        let children = data
            .child_data()
            .iter()
            .zip(inner)
            .map(|(child, to)| relabelled(child, to))
            .collect::<Result<_>>()?;
        Ok(data
            .clone()
            .into_builder()
            .data_type(to.clone())
            .child_data(children)
            .build()?)
    }
    if array.data_type() == to {
        Ok(array.clone())
    } else {
        Ok(make_array(relabelled(&array.to_data(), to)?))
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Float64Array, Int64Array, TimestampNanosecondArray, UInt64Array};

    use super::*;

    fn converted(array: impl Array + 'static, to: &str) -> Vec<Option<String>> {
        let array = where_exact(&(Arc::new(array) as ArrayRef), &types::parse(to).unwrap()).unwrap();
        (0..array.len()).map(|row| render::text(&array, row).unwrap()).collect()
    }

    #[test]
    fn a_value_that_would_change_is_left_out() {
        let kept = |text: &str| vec![Some(text.to_string()), None];
        assert_eq!(converted(Float64Array::from(vec![2.0, 2.5]), "long"), kept("2"));
        assert_eq!(
            converted(Int64Array::from(vec![3, (1 << 53) + 1]), "double"),
            kept("3.0")
        );
        assert_eq!(converted(Int64Array::from(vec![127, 128]), "byte"), kept("127"));
        assert_eq!(converted(UInt64Array::from(vec![1, u64::MAX]), "long"), kept("1"));
        assert_eq!(
            converted(Float64Array::from(vec![1.1, 1.115]), "decimal(38,2)"),
            kept("1.10")
        );
        assert_eq!(
            converted(TimestampNanosecondArray::from(vec![1000, 1001]), "timestamp_ntz"),
            kept("1970-01-01T00:00:00.000001")
        );
    }
}
