//! Takes the bounds off a column chunk that holds a NaN.
//!
//! Parquet's bounds leave NaN out, and engines that sort it above every number would skip the rows that have one.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Float32Type, Float64Type};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;

use crate::error::Result;

/// For each Parquet leaf of a column, in order, whether any of its arrays has a NaN there.
pub(super) fn in_leaves(arrays: &[&ArrayRef]) -> Vec<bool> {
    let either = |a: Vec<bool>, b: Vec<bool>| a.into_iter().zip(b).map(|(a, b)| a || b).collect();
    arrays
        .iter()
        .map(|array| in_array(array))
        .reduce(either)
        .unwrap_or_default()
}

fn in_array(array: &ArrayRef) -> Vec<bool> {
    match array.data_type() {
        DataType::Struct(_) => array.as_struct().columns().iter().flat_map(in_array).collect(),
        DataType::List(_) => in_array(array.as_list::<i32>().values()),
        DataType::Map(..) => array.as_map().entries().columns().iter().flat_map(in_array).collect(),
        DataType::Float32 => vec![array.as_primitive::<Float32Type>().iter().flatten().any(f32::is_nan)],
        DataType::Float64 => {
            let numbers = array.as_primitive::<Float64Type>();
            // This first look includes what lies under nulls, and is much faster.
            let may_have = numbers.values().iter().fold(false, |seen, next| seen | next.is_nan());
            vec![may_have && numbers.iter().flatten().any(f64::is_nan)]
        }
        _ => vec![false],
    }
}

/// Leaves a chunk of floats with only its count of nulls.
pub(super) fn drop_bounds(chunk: &mut ColumnChunkMetaData) -> Result<()> {
    let statistics = match chunk.statistics() {
        Some(Statistics::Float(of)) => Statistics::float(None, None, None, of.null_count_opt(), false),
        Some(Statistics::Double(of)) => Statistics::double(None, None, None, of.null_count_opt(), false),
        _ => return Ok(()),
    };
    *chunk = chunk.clone().into_builder().set_statistics(statistics).build()?;
    Ok(())
}
