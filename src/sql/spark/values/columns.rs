//! From Arrow arrays to single values, and back.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, Decimal128Array, Float64Array, Int64Array,
    IntervalMonthDayNanoArray, ListArray, MapArray, NullArray, StringArray, StructArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{
    DataType, Decimal128Type, Fields, Float64Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType,
    IntervalUnit, IntervalYearMonthType,
};

use super::scalar::{SECOND_INTERVAL, Scalar};
use crate::error::{Error, Result};
use crate::exec::floats::one_nan;
use crate::sql::spark::refusal::unsupported;
use crate::types;

fn scalars<T>(values: impl Iterator<Item = Option<T>>, convert: impl Fn(T) -> Scalar) -> Vec<Scalar> {
    values.map(|value| value.map_or(Scalar::Null, &convert)).collect()
}

pub(crate) fn read_column(array: &dyn Array) -> Result<Vec<Scalar>> {
    let longs = |array: &dyn Array| {
        Ok(scalars(
            cast(array, &DataType::Int64)?.as_primitive::<Int64Type>().iter(),
            Scalar::Int,
        ))
    };
    Ok(match array.data_type() {
        DataType::Null => vec![Scalar::Null; array.len()],
        DataType::Boolean => scalars(array.as_boolean().iter(), Scalar::Bool),
        DataType::Float32 | DataType::Float64 => scalars(
            cast(array, &DataType::Float64)?.as_primitive::<Float64Type>().iter(),
            Scalar::Float,
        ),
        DataType::Decimal128(..) => scalars(array.as_primitive::<Decimal128Type>().iter(), Scalar::Decimal),
        DataType::Utf8 => scalars(array.as_string::<i32>().iter(), |text| Scalar::Text(text.into())),
        DataType::Binary => scalars(array.as_binary::<i32>().iter(), |bytes| Scalar::Bytes(bytes.into())),
        DataType::Duration(_) => return longs(cast(array, &SECOND_INTERVAL)?.as_ref()),
        DataType::Interval(IntervalUnit::YearMonth) => {
            scalars(array.as_primitive::<IntervalYearMonthType>().iter(), Scalar::from)
        }
        DataType::Interval(IntervalUnit::MonthDayNano) => {
            let parts = |span: IntervalMonthDayNano| [span.months.into(), span.days.into(), span.nanoseconds / 1000];
            scalars(array.as_primitive::<IntervalMonthDayNanoType>().iter(), |span| {
                Scalar::from_iter(parts(span))
            })
        }
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            read_lists(array, lists.values().as_ref(), lists.value_offsets())?
        }
        DataType::Map(..) => read_lists(array, array.as_map().entries(), array.as_map().value_offsets())?,
        DataType::Struct(_) => read_structs(array.as_struct())?,
        DataType::Date32 | DataType::Timestamp(..) => return longs(array),
        other if other.is_integer() => return longs(array),
        other => return Err(unsupported(format_args!("values of the type {other}"))),
    })
}

fn read_lists(lists: &dyn Array, items: &dyn Array, offsets: &[i32]) -> Result<Vec<Scalar>> {
    let used = items.slice(offsets[0] as usize, (offsets[lists.len()] - offsets[0]) as usize);
    let mut items = read_column(used.as_ref())?.into_iter();
    let list = |(row, ends): (usize, &[i32])| {
        let list = Scalar::List(items.by_ref().take((ends[1] - ends[0]) as usize).collect());
        if lists.is_null(row) { Scalar::Null } else { list }
    };
    Ok(offsets.windows(2).enumerate().map(list).collect())
}

fn read_structs(structs: &StructArray) -> Result<Vec<Scalar>> {
    let mut fields = Vec::new();
    for field in structs.columns() {
        fields.push(read_column(field.as_ref())?.into_iter());
    }
    let value = |row| {
        let value = Scalar::List(fields.iter_mut().filter_map(Iterator::next).collect());
        if structs.is_null(row) { Scalar::Null } else { value }
    };
    Ok((0..structs.len()).map(value).collect())
}

/// Fails if a number is out of its type's range.
pub(crate) fn check_range(value: &Scalar, data_type: &DataType) -> Result<()> {
    let fits = match (value, data_type) {
        (Scalar::Int(value), DataType::Int8) => i8::try_from(*value).is_ok(),
        (Scalar::Int(value), DataType::Int16) => i16::try_from(*value).is_ok(),
        (Scalar::Int(value), DataType::Int32 | DataType::Date32 | DataType::Interval(_)) => {
            i32::try_from(*value).is_ok()
        }
        (Scalar::Decimal(value), DataType::Decimal128(precision, _)) => {
            value.unsigned_abs() < 10_u128.pow((*precision).into())
        }
        _ => true,
    };
    if fits { Ok(()) } else { Err(overflow(data_type)) }
}

pub(crate) fn overflow(data_type: &DataType) -> Error {
    Error::data(format!(
        "overflow: a result does not fit the type {}",
        types::name(data_type)
    ))
    .with_hint("cast to a wider type first, or use a try_ function to get a null")
}

pub(crate) fn write_column(values: &[&Scalar], data_type: &DataType) -> Result<ArrayRef> {
    let present = || values.iter().map(|value| value.present());
    let longs = || present().map(|value| value.map(Scalar::int)).collect::<Int64Array>();
    let strictly = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    let nulls = || Some(NullBuffer::from_iter(present().map(|value| value.is_some())));
    Ok(match data_type {
        DataType::Null => Arc::new(NullArray::new(values.len())),
        DataType::Boolean => Arc::new(
            present()
                .map(|value| value.map(Scalar::is_true))
                .collect::<BooleanArray>(),
        ),
        DataType::Float32 | DataType::Float64 => {
            let doubles: Float64Array = present().map(|value| value.map(Scalar::float)).collect();
            one_nan(&cast(&doubles, data_type)?)?
        }
        DataType::Decimal128(..) => Arc::new(write_decimals(values).with_data_type(data_type.clone())),
        DataType::Utf8 => Arc::new(present().map(|value| value.map(Scalar::text)).collect::<StringArray>()),
        DataType::Binary => Arc::new(present().map(|value| value.map(Scalar::bytes)).collect::<BinaryArray>()),
        DataType::Timestamp(..) => types::convert::relabel(&cast(&longs(), &types::TIMESTAMP_NTZ)?, data_type)?,
        DataType::Duration(_) => cast(&cast(&longs(), &SECOND_INTERVAL)?, data_type)?,
        DataType::Interval(IntervalUnit::MonthDayNano) => Arc::new(
            present()
                .map(|value| value.map(mixed_interval))
                .collect::<IntervalMonthDayNanoArray>(),
        ),
        DataType::Interval(_) => cast(&cast_with_options(&longs(), &DataType::Int32, &strictly)?, data_type)?,
        DataType::List(element) => {
            let (offsets, items) = write_items(values, element.data_type())?;
            Arc::new(ListArray::try_new(element.clone(), offsets, items, nulls())?)
        }
        DataType::Map(entry, _) => {
            let (offsets, entries) = write_items(values, entry.data_type())?;
            Arc::new(MapArray::try_new(
                entry.clone(),
                offsets,
                entries.as_struct().clone(),
                nulls(),
                false,
            )?)
        }
        DataType::Struct(fields) => Arc::new(write_structs(values, fields)?),
        _ => cast_with_options(&longs(), data_type, &strictly)?,
    })
}

fn write_decimals(values: &[&Scalar]) -> Decimal128Array {
    let unscaled = |value: &&Scalar| match value {
        Scalar::Decimal(value) => Some(*value),
        _ => None,
    };
    values.iter().map(unscaled).collect()
}

fn mixed_interval(parts: &Scalar) -> IntervalMonthDayNano {
    let nanos = parts.item(2).int().saturating_mul(1000);
    IntervalMonthDayNano::new(parts.item(0).int() as i32, parts.item(1).int() as i32, nanos)
}

fn write_items(lists: &[&Scalar], item_type: &DataType) -> Result<(OffsetBuffer<i32>, ArrayRef)> {
    let items: Vec<&Scalar> = lists.iter().flat_map(|list| list.list()).collect();
    if i32::try_from(items.len()).is_err() {
        return Err(Error::data("the arrays of one batch of rows have too many elements"));
    }
    let offsets = OffsetBuffer::from_lengths(lists.iter().map(|list| list.list().len()));
    Ok((offsets, write_column(&items, item_type)?))
}

fn write_structs(values: &[&Scalar], fields: &Fields) -> Result<StructArray> {
    let mut columns = Vec::new();
    for (index, field) in fields.iter().enumerate() {
        let items: Vec<&Scalar> = values.iter().map(|value| value.item(index)).collect();
        columns.push(write_column(&items, field.data_type())?);
    }
    let nulls = NullBuffer::from_iter(values.iter().map(|value| !value.is_null()));
    let nulls = Some(nulls).filter(|nulls| nulls.null_count() > 0);
    Ok(StructArray::try_new_with_length(
        fields.clone(),
        columns,
        nulls,
        values.len(),
    )?)
}
