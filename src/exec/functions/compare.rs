//! Comparisons of numbers, times and the keys of short texts in vector instructions. NaN equals itself and is above
//! every number, and the two zeros are equal.

use arrow::array::{Array, ArrayRef, BooleanArray, Int64Array, StringArray};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::{ArrowNativeType, DataType};
use datafusion::common::ScalarValue;
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f64x8, i32x16, i64x8};
use serde::{Deserialize, Serialize};

/// How the values on both sides are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Representation {
    Double,
    Long,
    Integer,
}

impl Representation {
    pub(super) fn of(data_type: &DataType) -> Option<Self> {
        match data_type {
            DataType::Float64 => Some(Self::Double),
            DataType::Int64 | DataType::Timestamp(..) => Some(Self::Long),
            DataType::Int32 | DataType::Date32 => Some(Self::Integer),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Operand {
    Argument(usize),
    /// An integer, or the bits of a double that is not NaN.
    Constant(i64),
}

impl Operand {
    pub(super) fn constant(value: &ScalarValue) -> Option<Self> {
        Some(Self::Constant(match value {
            ScalarValue::Float64(value) => value.filter(|value| !value.is_nan())?.to_bits().cast_signed(),
            ScalarValue::Int32(value) | ScalarValue::Date32(value) => (*value)?.into(),
            ScalarValue::Int64(value) | ScalarValue::TimestampMicrosecond(value, _) => (*value)?,
            _ => return None,
        }))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Comparison {
    pub(super) stored: Representation,
    pub(super) sides: [Operand; 2],
    /// Whether it asks for equality, or for the first side being the lesser.
    pub(super) equal: bool,
    pub(super) negated: bool,
}

impl Comparison {
    pub(super) fn evaluate(&self, arguments: &[ArrayRef], rows: usize) -> BooleanArray {
        let masks = dispatch!(Level::new(), simd => self.masks(simd, arguments, rows));
        let [left, right] = self.sides.map(|side| match side {
            Operand::Argument(index) => arguments[index].nulls(),
            Operand::Constant(_) => None,
        });
        BooleanArray::new(
            BooleanBuffer::new(masks.into(), 0, rows),
            NullBuffer::union(left, right),
        )
    }

    #[inline(always)]
    fn masks<S: Simd>(&self, simd: S, arguments: &[ArrayRef], rows: usize) -> Vec<u64> {
        match self.stored {
            Representation::Double => {
                self.masks_of::<S, f64x8<S>>(simd, arguments, rows, |bits| f64::from_bits(bits.cast_unsigned()))
            }
            Representation::Long => self.masks_of::<S, i64x8<S>>(simd, arguments, rows, |value| value),
            Representation::Integer => self.masks_of::<S, i32x16<S>>(simd, arguments, rows, |value| value as i32),
        }
    }

    #[inline(always)]
    fn masks_of<S: Simd, V: SimdBase<S, Element: ArrowNativeType>>(
        &self,
        simd: S,
        arguments: &[ArrayRef],
        rows: usize,
        constant: fn(i64) -> V::Element,
    ) -> Vec<u64> {
        let data = self.sides.map(|side| match side {
            Operand::Argument(index) => Ok(arguments[index].to_data()),
            Operand::Constant(value) => Err(constant(value)),
        });
        let [left, right] = data
            .each_ref()
            .map(|data| data.as_ref().map(|data| &data.buffer(0)[..rows]));
        // Against a constant, which is never NaN, one instruction is enough.
        let mut masks = match (left, right, self.equal) {
            (Ok(values), Err(&fixed), true) | (Err(&fixed), Ok(values), true) => scan(
                simd,
                [values; 2],
                #[inline(always)]
                |value: V, _| value.simd_eq(V::splat(simd, fixed)),
            ),
            (Ok(values), Err(&fixed), false) => scan(
                simd,
                [values; 2],
                #[inline(always)]
                |value: V, _| value.simd_lt(V::splat(simd, fixed)),
            ),
            (Err(&fixed), Ok(values), false) => scan(
                simd,
                [values; 2],
                #[inline(always)]
                |value: V, _| !V::splat(simd, fixed).simd_ge(value),
            ),
            (Ok(left), Ok(right), true) => scan(
                simd,
                [left, right],
                #[inline(always)]
                |a: V, b: V| a.simd_eq(b) | (a.simd_ne(a) & b.simd_ne(b)),
            ),
            (Ok(left), Ok(right), false) => scan(
                simd,
                [left, right],
                #[inline(always)]
                |a: V, b: V| !a.simd_ge(b) & a.simd_eq(a),
            ),
            (Err(left), Err(right), equal) => {
                let holds = if equal { left == right } else { left < right };
                vec![if holds { u64::MAX } else { 0 }; rows.div_ceil(64)]
            }
        };
        let flip = if self.negated { u64::MAX } else { 0 };
        masks.iter_mut().for_each(|mask| *mask = (*mask ^ flip).to_le());
        masks
    }
}

/// One bit for each pair of values.
#[inline(always)]
fn scan<S: Simd, V: SimdBase<S, Element: ArrowNativeType>>(
    simd: S,
    sides: [&[V::Element]; 2],
    holds: impl Fn(V, V) -> V::Mask + Copy,
) -> Vec<u64> {
    let [(left, left_rest), (right, right_rest)] = sides.map(<[_]>::as_chunks);
    let mut masks = vec![0; sides[0].len().div_ceil(64)];
    for (mask, (left, right)) in masks.iter_mut().zip(left.iter().zip(right)) {
        *mask = bits(simd, left, right, holds);
    }
    if let Some(mask) = masks.get_mut(left.len()) {
        let [mut left, mut right] = [[V::Element::default(); 64]; 2];
        left[..left_rest.len()].copy_from_slice(left_rest);
        right[..right_rest.len()].copy_from_slice(right_rest);
        *mask = bits(simd, &left, &right, holds);
    }
    masks
}

#[inline(always)]
fn bits<S: Simd, V: SimdBase<S>>(
    simd: S,
    left: &[V::Element; 64],
    right: &[V::Element; 64],
    holds: impl Fn(V, V) -> V::Mask,
) -> u64 {
    let mut bits = 0;
    for vector in 0..64 / V::LEN {
        let (first, end) = (vector * V::LEN, (vector + 1) * V::LEN);
        bits |= holds(
            V::from_slice(simd, &left[first..end]),
            V::from_slice(simd, &right[first..end]),
        )
        .to_bitmask()
            << first;
    }
    bits
}

/// A long that is this text's alone, if the text is short enough for there to be one.
pub(super) fn short_key(text: &[u8]) -> Option<i64> {
    (text.len() < 8)
        .then(|| text.iter().rev().fold(0, |key, byte| key << 8 | i64::from(*byte)) | (text.len() as i64) << 56)
}

/// The key of each text, and -1 for all that have none.
pub(super) fn short_keys(texts: &StringArray) -> Int64Array {
    let bytes = texts.value_data();
    let key = |ends: &[i32]| {
        let (start, length) = (ends[0] as usize, (ends[1] - ends[0]) as usize);
        match bytes[start..].first_chunk() {
            Some(word) if length < 8 => i64::from_le_bytes(*word) & ((1 << (8 * length)) - 1) | (length as i64) << 56,
            _ => short_key(&bytes[start..start + length]).unwrap_or(-1),
        }
    };
    Int64Array::new(
        texts.value_offsets().windows(2).map(key).collect(),
        texts.nulls().cloned(),
    )
}
