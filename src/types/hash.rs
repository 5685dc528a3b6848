//! A hash of each row.
//!
//! Lock files store sums of these, so the bytes that are hashed must never change. `docs/storage.md` specifies them.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Float32Type, Float64Type};
use xxhash_rust::xxh3::xxh3_128;

use super::convert;
use crate::error::Result;
use crate::types;

type Encoder<'a> = Box<dyn Fn(usize, &mut Vec<u8>) + 'a>;

pub(crate) fn sized(bytes: &[u8], out: &mut Vec<u8>) {
    out.extend((bytes.len() as u64).to_le_bytes());
    out.extend(bytes);
}

fn encoder(array: &dyn Array) -> Encoder<'_> {
    let value: Encoder = match array.data_type() {
        DataType::Boolean => {
            let flags = array.as_boolean();
            Box::new(|row, out| out.push(flags.value(row).into()))
        }
        DataType::Float32 => {
            let values = array.as_primitive::<Float32Type>().values();
            let bits = |value: f32| if value.is_nan() { 0x7FC0_0000 } else { value.to_bits() };
            Box::new(move |row, out| out.extend(bits(values[row]).to_le_bytes()))
        }
        DataType::Float64 => {
            let values = array.as_primitive::<Float64Type>().values();
            let bits = |value: f64| if value.is_nan() { 0x7FF8 << 48 } else { value.to_bits() };
            Box::new(move |row, out| out.extend(bits(values[row]).to_le_bytes()))
        }
        DataType::Utf8 => {
            let texts = array.as_string::<i32>();
            Box::new(|row, out| sized(texts.value(row).as_bytes(), out))
        }
        DataType::Binary => {
            let bytes = array.as_binary::<i32>();
            Box::new(|row, out| sized(bytes.value(row), out))
        }
        DataType::Struct(_) => {
            let fields: Vec<Encoder> = array.as_struct().columns().iter().map(|field| encoder(field)).collect();
            Box::new(move |row, out| fields.iter().for_each(|field| field(row, out)))
        }
        DataType::List(_) => items(
            array.as_list::<i32>().value_offsets(),
            encoder(array.as_list::<i32>().values()),
        ),
        DataType::Map(..) => items(array.as_map().value_offsets(), encoder(array.as_map().entries())),
        fixed => {
            let data = array.to_data();
            let width = fixed.primitive_width().unwrap_or(0);
            let bytes = data
                .buffers()
                .first()
                .map(|bytes| bytes.slice(data.offset() * width))
                .unwrap_or_default();
            Box::new(move |row, out| out.extend_from_slice(&bytes[row * width..][..width]))
        }
    };
    let valid = array.logical_nulls();
    Box::new(move |row, out| {
        let present = valid.as_ref().is_none_or(|valid| valid.is_valid(row));
        out.push(present.into());
        if present {
            value(row, out);
        }
    })
}

fn items<'a>(offsets: &'a [i32], item: Encoder<'a>) -> Encoder<'a> {
    Box::new(move |row, out| {
        let items = offsets[row] as usize..offsets[row + 1] as usize;
        out.extend((items.len() as u64).to_le_bytes());
        items.for_each(|index| item(index, out));
    })
}

/// A 128-bit hash of each row.
pub(crate) fn row_hashes(columns: &[ArrayRef], rows: usize) -> Result<Vec<u128>> {
    let stored = |column: &ArrayRef| convert::exactly(column, &types::storable(column.data_type())?);
    let columns = columns.iter().map(stored).collect::<Result<Vec<_>>>()?;
    let encoders: Vec<Encoder> = columns.iter().map(|column| encoder(column)).collect();
    let mut bytes = Vec::new();
    let hash = |row| {
        bytes.clear();
        encoders.iter().for_each(|encoder| encoder(row, &mut bytes));
        xxh3_128(&bytes)
    };
    Ok((0..rows).map(hash).collect())
}
