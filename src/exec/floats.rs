//! One equality and one order for floats: NaN equals itself and is above every number, and -0.0 equals 0.0.
//!
//! Arrow orders floats by their bits, so a NaN with its sign set, such as that of `0.0 / 0.0` on x86, would come below
//! every number. No plan holds such a NaN: sources, operators and arithmetic all pass theirs through [`one_nan`].
//! A -0.0 is a value to keep, so it is replaced only in keys, by [`as_key`].

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray, RecordBatch, RecordBatchOptions, make_array};
use arrow::datatypes::{ArrowNativeTypeOp, ArrowPrimitiveType, DataType, Float32Type, Float64Type};

use crate::error::Result;

/// Whether a type is a float, or has one nested in it.
pub(crate) fn has_floats(data_type: &DataType) -> bool {
    match data_type {
        DataType::Float32 | DataType::Float64 => true,
        DataType::List(inner) | DataType::Map(inner, _) => has_floats(inner.data_type()),
        DataType::Struct(fields) => fields.iter().any(|field| has_floats(field.data_type())),
        _ => false,
    }
}

/// The value, with the one NaN in place of any other.
#[inline]
pub(crate) fn plain_nan(value: f64) -> f64 {
    if value.is_nan() { f64::NAN } else { value }
}

/// The values, with the one NaN in place of any other.
pub(crate) fn one_nan(values: &ArrayRef) -> Result<ArrayRef> {
    normalize::<false>(values)
}

pub(crate) fn one_nan_in_batch(batch: RecordBatch) -> Result<RecordBatch> {
    if !batch.columns().iter().any(|column| has_floats(column.data_type())) {
        return Ok(batch);
    }
    let columns = batch.columns().iter().map(one_nan).collect::<Result<_>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(batch.schema(), columns, &options)?)
}

/// The values in a form in which equal ones have equal bits.
pub(crate) fn as_key(values: &ArrayRef) -> Result<ArrayRef> {
    normalize::<true>(values)
}

pub(crate) fn as_keys(columns: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
    columns.iter().map(as_key).collect()
}

fn normalize<const ZEROS: bool>(values: &ArrayRef) -> Result<ArrayRef> {
    let changed = match values.data_type() {
        DataType::Float64 => replace::<Float64Type, ZEROS>(values.as_primitive(), f64::NAN),
        DataType::Float32 => replace::<Float32Type, ZEROS>(values.as_primitive(), f32::NAN),
        nested if has_floats(nested) => {
            let data = values.to_data();
            let mut children = Vec::new();
            for child in data.child_data() {
                children.push(normalize::<ZEROS>(&make_array(child.clone()))?.to_data());
            }
            let unchanged = children.iter().zip(data.child_data()).all(|(new, old)| new.ptr_eq(old));
            if unchanged {
                return Ok(values.clone());
            }
            Some(make_array(data.into_builder().child_data(children).build()?))
        }
        _ => None,
    };
    Ok(changed.unwrap_or_else(|| values.clone()))
}

/// Gives nothing if no value needs to change. That test has no branch, so it runs in vector instructions.
fn replace<T: ArrowPrimitiveType, const ZEROS: bool>(values: &PrimitiveArray<T>, nan: T::Native) -> Option<ArrayRef> {
    let is_nan = |value: T::Native| value.partial_cmp(&value).is_none();
    let is_odd = |value: T::Native| {
        let odd_zero = ZEROS & value.is_zero() & !value.is_eq(T::Native::ZERO);
        odd_zero | (is_nan(value) & !value.is_eq(nan))
    };
    if !values
        .values()
        .iter()
        .fold(false, |found, value| found | is_odd(*value))
    {
        return None;
    }
    Some(Arc::new(values.unary::<_, T>(|value| {
        if is_nan(value) {
            nan
        } else if ZEROS && value.is_zero() {
            T::Native::ZERO
        } else {
            value
        }
    })))
}

#[cfg(test)]
mod tests {
    use arrow::array::{Float64Array, ListArray};

    use super::*;

    fn bits(values: &ArrayRef) -> Vec<u64> {
        let values = values.as_primitive::<Float64Type>().values();
        values.iter().map(|value| value.to_bits()).collect()
    }

    #[test]
    fn only_a_key_loses_the_sign_of_its_zero() {
        let values: ArrayRef = Arc::new(Float64Array::from(vec![-0.0, -f64::NAN, -1.5]));
        assert_eq!(
            bits(&one_nan(&values).unwrap()),
            [-0.0, f64::NAN, -1.5].map(f64::to_bits)
        );
        assert_eq!(bits(&as_key(&values).unwrap()), [0.0, f64::NAN, -1.5].map(f64::to_bits));
    }

    #[test]
    fn nested_floats_are_keys_too() {
        let lists = ListArray::from_iter_primitive::<Float64Type, _, _>([Some([Some(-0.0), Some(2.0)])]);
        let keys = as_key(&(Arc::new(lists) as ArrayRef)).unwrap();
        assert_eq!(bits(keys.as_list::<i32>().values()), [0.0, 2.0].map(f64::to_bits));
    }
}
