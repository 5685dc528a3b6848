//! What differs between the kinds of value in a column.

use arrow::array::ArrayRef;
use parquet::file::statistics::Statistics;

use super::dictionary::Dictionary;

/// How one kind of value is encoded. It keeps the bounds of the values.
pub(super) trait ColumnValues: Default + Send + 'static {
    type Key: Send;

    /// `positions` has room for each value that is not null. Gives nothing once the dictionary is full.
    fn look_up(array: &ArrayRef, dictionary: &mut Dictionary<Self::Key>, positions: &mut [u16]) -> Option<()>;
    fn write_plain(&mut self, array: &ArrayRef, page: &mut Vec<u8>);
    /// Widens the bounds to the values of a dictionary.
    fn include(&mut self, dictionary: &Dictionary<Self::Key>);
    fn statistics(&self, nulls: Option<u64>) -> Statistics;
}
