//! Columns of whole numbers, dates, times and doubles.

use std::marker::PhantomData;

use arrow::array::ArrayRef;
use arrow::datatypes::{ArrowNativeType, ToByteSlice};
use parquet::file::statistics::Statistics;

use super::dictionary::{Dictionary, DictionaryValue, SPREAD};
use super::values::ColumnValues;
use crate::types::nulls::runs_of_values;

/// A number as Parquet stores it.
pub(super) trait StoredNumber: ArrowNativeType {
    /// A whole number that is in the order of the values, and equal only for equal bits.
    fn rank(self) -> i64;
    /// `ranks` are the least and the greatest.
    fn statistics(ranks: Option<(i64, i64)>, nulls: Option<u64>) -> Statistics;
}

impl StoredNumber for i32 {
    #[inline]
    fn rank(self) -> i64 {
        self.into()
    }

    fn statistics(ranks: Option<(i64, i64)>, nulls: Option<u64>) -> Statistics {
        let (least, greatest) = ranks.map(|ends| (ends.0 as i32, ends.1 as i32)).unzip();
        Statistics::int32(least, greatest, None, nulls, false)
    }
}

impl StoredNumber for i64 {
    #[inline]
    fn rank(self) -> i64 {
        self
    }

    fn statistics(ranks: Option<(i64, i64)>, nulls: Option<u64>) -> Statistics {
        let (least, greatest) = ranks.unzip();
        Statistics::int64(least, greatest, None, nulls, false)
    }
}

/// Turns the bits of a double into its rank, and back.
#[inline]
fn flip_negative(bits: i64) -> i64 {
    bits ^ ((bits >> 63).cast_unsigned() >> 1).cast_signed()
}

impl StoredNumber for f64 {
    #[inline]
    fn rank(self) -> i64 {
        flip_negative(self.to_bits().cast_signed())
    }

    /// A NaN ranks at one end or the other, and takes the bounds away (see [`crate::parquet::nan`]).
    fn statistics(ranks: Option<(i64, i64)>, nulls: Option<u64>) -> Statistics {
        // The format wants bounds that hold for both zeros.
        let bound = |rank: i64, zero: f64| match f64::from_bits(flip_negative(rank).cast_unsigned()) {
            0.0 => zero,
            other => other,
        };
        let ends = ranks.map(|ends| (bound(ends.0, -0.0), bound(ends.1, 0.0)));
        let (least, greatest) = ends.filter(|ends| !ends.0.is_nan() && !ends.1.is_nan()).unzip();
        Statistics::double(least, greatest, None, nulls, false)
    }
}

impl<T: StoredNumber> DictionaryValue for T {
    type Key = T;

    #[inline]
    fn hash(self) -> u32 {
        let bits = self.rank().cast_unsigned();
        ((bits ^ bits >> 32).wrapping_mul(SPREAD) >> 32) as u32
    }

    #[inline]
    fn has_key(self, key: &T, _: &[u8]) -> bool {
        self.to_byte_slice() == key.to_byte_slice()
    }

    fn store(self, page: &mut Vec<u8>) -> T {
        page.extend_from_slice(self.to_byte_slice());
        self
    }
}

/// The least and the greatest rank so far.
#[derive(Default)]
pub(super) struct NumberColumn<T> {
    ranks: Option<(i64, i64)>,
    kind: PhantomData<T>,
}

impl<T: StoredNumber> NumberColumn<T> {
    fn widen(&mut self, values: &[T]) {
        let Some(first) = values.first() else { return };
        let (mut least, mut greatest) = self.ranks.unwrap_or((first.rank(), first.rank()));
        for value in values {
            least = least.min(value.rank());
            greatest = greatest.max(value.rank());
        }
        self.ranks = Some((least, greatest));
    }
}

impl<T: StoredNumber> ColumnValues for NumberColumn<T> {
    type Key = T;

    fn look_up(array: &ArrayRef, dictionary: &mut Dictionary<T>, mut positions: &mut [u16]) -> Option<()> {
        let data = array.to_data();
        for run in runs_of_values(array) {
            let own = positions.split_off_mut(..run.len())?;
            dictionary.look_up(data.buffer::<T>(0)[run].iter().copied(), own)?;
        }
        Some(())
    }

    fn write_plain(&mut self, array: &ArrayRef, page: &mut Vec<u8>) {
        let data = array.to_data();
        for run in runs_of_values(array) {
            let values = &data.buffer::<T>(0)[run];
            self.widen(values);
            page.extend_from_slice(values.to_byte_slice());
        }
    }

    fn include(&mut self, dictionary: &Dictionary<T>) {
        self.widen(&dictionary.keys);
    }

    fn statistics(&self, nulls: Option<u64>) -> Statistics {
        T::statistics(self.ranks, nulls)
    }
}
