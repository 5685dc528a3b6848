//! Takes the bounds off a column chunk that holds a NaN.
//!
//! Parquet's bounds leave NaN out, and engines that sort it above every number would skip the rows that have one.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Float32Type, Float64Type};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;

use crate::error::Result;

/// For each Parquet leaf of an array, in order, whether it has a NaN there.
pub(super) fn in_leaves(array: &ArrayRef) -> Vec<bool> {
    match array.data_type() {
        DataType::Struct(_) => array.as_struct().columns().iter().flat_map(in_leaves).collect(),
        DataType::List(_) => in_leaves(array.as_list::<i32>().values()),
        DataType::Map(..) => array.as_map().entries().columns().iter().flat_map(in_leaves).collect(),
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
