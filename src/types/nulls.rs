//! Where the nulls of an array are not.

use std::ops::Range;

use arrow::array::Array;

/// The stretches of an array that have no null.
pub(crate) fn runs_of_values(array: &dyn Array) -> Vec<Range<usize>> {
    match array.nulls() {
        None => std::iter::once(0..array.len()).collect(),
        Some(nulls) => nulls.valid_slices().map(|(start, end)| start..end).collect(),
    }
}
