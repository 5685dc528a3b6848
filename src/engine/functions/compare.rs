//! Comparisons of numbers and times in vector instructions. NaN equals itself and is above every number, and the two
//! zeros are equal.

use arrow::array::{Array, ArrayRef, BooleanArray};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::{ArrowNativeType, DataType};
use datafusion::common::ScalarValue;
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f64x8, i32x16, i64x8};
use serde::{Deserialize, Serialize};

/// How the values on both sides are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Stored {
    Double,
    Long,
    Integer,
}

impl Stored {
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
    /// An integer, or the bits of a double.
    Constant(i64),
}

impl Operand {
    pub(super) fn constant(value: &ScalarValue) -> Option<Self> {
        Some(Self::Constant(match value {
            ScalarValue::Float64(value) => (*value)?.to_bits().cast_signed(),
            ScalarValue::Int32(value) | ScalarValue::Date32(value) => (*value)?.into(),
            ScalarValue::Int64(value) | ScalarValue::TimestampMicrosecond(value, _) => (*value)?,
            _ => return None,
        }))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Comparison {
    pub(super) stored: Stored,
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
        BooleanArray::new(BooleanBuffer::new(masks.into(), 0, rows), NullBuffer::union(left, right))
    }

    #[inline(always)]
    fn masks<S: Simd>(&self, simd: S, arguments: &[ArrayRef], rows: usize) -> Vec<u64> {
        match self.stored {
            Stored::Double => {
                self.masks_of::<S, f64x8<S>>(simd, arguments, rows, |bits| f64::from_bits(bits.cast_unsigned()))
            }
            Stored::Long => self.masks_of::<S, i64x8<S>>(simd, arguments, rows, |value| value),
            Stored::Integer => self.masks_of::<S, i32x16<S>>(simd, arguments, rows, |value| value as i32),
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
        let [left, right] = data.each_ref().map(|data| match data {
            Ok(data) => Blocks::of(&data.buffer(0)[..rows]),
            Err(constant) => Blocks { whole: &[], after: [*constant; 64] },
        });
        let (mut masks, flip) = (vec![0; rows.div_ceil(64)], if self.negated { u64::MAX } else { 0 });
        for (block, mask) in masks.iter_mut().enumerate() {
            let (left, right) = (left.get(block), right.get(block));
            *mask = (flip
                ^ if self.equal {
                    bits::<S, V, true>(simd, left, right)
                } else {
                    bits::<S, V, false>(simd, left, right)
                })
            .to_le();
        }
        masks
    }
}

#[inline(always)]
fn bits<S: Simd, V: SimdBase<S>, const EQUAL: bool>(simd: S, left: &[V::Element; 64], right: &[V::Element; 64]) -> u64 {
    let mut bits = 0;
    for vector in 0..64 / V::LEN {
        let first = vector * V::LEN;
        let left = V::from_slice(simd, &left[first..first + V::LEN]);
        let right = V::from_slice(simd, &right[first..first + V::LEN]);
        let holds = if EQUAL {
            left.simd_eq(right) | (left.simd_ne(left) & right.simd_ne(right))
        } else {
            !left.simd_ge(right) & left.simd_eq(left)
        };
        bits |= holds.to_bitmask() << first;
    }
    bits
}

/// Values in blocks of 64.
struct Blocks<'a, T> {
    whole: &'a [[T; 64]],
    /// Stands for every block after the whole ones.
    after: [T; 64],
}

impl<'a, T: ArrowNativeType> Blocks<'a, T> {
    fn of(values: &'a [T]) -> Self {
        let ((whole, rest), mut after) = (values.as_chunks(), [T::default(); 64]);
        after[..rest.len()].copy_from_slice(rest);
        Self { whole, after }
    }

    #[inline(always)]
    fn get(&self, block: usize) -> &[T; 64] {
        self.whole.get(block).unwrap_or(&self.after)
    }
}
