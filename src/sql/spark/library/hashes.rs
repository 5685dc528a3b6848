//! Spark's `hash`: a 32-bit Murmur3, in which each value's hash is the seed of the next.

use arrow::datatypes::DataType;

use super::function::{SparkFunction, ok, sees_nulls};
use crate::error::Result;
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::values::scalar::{Scalar, item_type};
use crate::sql::spark::values::text::type_name;

pub(super) static FUNCTIONS: &[SparkFunction] = &[sees_nulls("hash(any, any...) int", |row| {
    let mut values = row.values.iter().zip(row.types);
    ok(values
        .try_fold(42, |seed, (value, data_type)| hash(value, data_type, seed))?
        .cast_signed())
})];

fn hash(value: &Scalar, data_type: &DataType, seed: u32) -> Result<u32> {
    Ok(match (value, data_type) {
        (Scalar::Null, _) => seed,
        (Scalar::Bool(value), _) => murmur3(&i32::from(*value).to_le_bytes(), seed),
        (Scalar::Int(value), DataType::Int64 | DataType::Timestamp(..) | DataType::Duration(_)) => {
            murmur3(&value.to_le_bytes(), seed)
        }
        (Scalar::Int(value), _) => murmur3(&(*value as i32).to_le_bytes(), seed),
        (Scalar::Float(value), DataType::Float32) => murmur3(&(*value as f32 + 0.0).to_le_bytes(), seed),
        (Scalar::Float(value), _) => murmur3(&(value + 0.0).to_le_bytes(), seed),
        (Scalar::Decimal(value), DataType::Decimal128(..=18, _)) => murmur3(&(*value as i64).to_le_bytes(), seed),
        (Scalar::Decimal(value), _) => {
            let sign_bits = (if *value < 0 { !value } else { *value }).leading_zeros();
            murmur3(&value.to_be_bytes()[(sign_bits as usize - 1) / 8..], seed)
        }
        (Scalar::Text(_) | Scalar::Bytes(_), _) => murmur3(value.bytes(), seed),
        (Scalar::List(items), DataType::List(_) | DataType::Struct(_)) => {
            let mut items = items.iter().enumerate();
            items.try_fold(seed, |seed, (index, item)| {
                hash(item, item_type(data_type, index), seed)
            })?
        }
        _ => return Err(unsupported(format_args!("hash() of {}", type_name(data_type)))),
    })
}

/// Unlike the standard one, it mixes each byte after the last whole word as a signed word of its own.
fn murmur3(bytes: &[u8], seed: u32) -> u32 {
    let (words, rest) = bytes.as_chunks::<4>();
    let rest = rest.iter().map(|byte| i32::from(byte.cast_signed()).cast_unsigned());
    let mut hash = seed;
    for word in words.iter().map(|word| u32::from_le_bytes(*word)).chain(rest) {
        hash ^= word.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593);
        hash = hash.rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64);
    }
    hash ^= bytes.len() as u32;
    hash = (hash ^ (hash >> 16)).wrapping_mul(0x85eb_ca6b);
    hash = (hash ^ (hash >> 13)).wrapping_mul(0xc2b2_ae35);
    hash ^ (hash >> 16)
}
