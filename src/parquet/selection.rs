//! Which rows of a Parquet file are read, by their positions in it.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::Int64Array;
use parquet::arrow::arrow_reader::RowSelection;
use parquet::file::metadata::ParquetMetaData;
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

/// A choice among the rows of one file.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) enum RowFilter {
    #[default]
    All,
    Only(#[serde(with = "as_base64")] Arc<RoaringBitmap>),
    Except(#[serde(with = "as_base64")] Arc<RoaringBitmap>),
}

impl RowFilter {
    /// The parts of `rows` that it chooses, less the sorted positions in `deleted`.
    fn ranges(&self, rows: Range<u64>, deleted: &[u64]) -> Vec<Range<u64>> {
        let first = deleted.partition_point(|row| *row < rows.start);
        let last = deleted.partition_point(|row| *row < rows.end);
        let deleted = &deleted[first..last];
        let within = |bitmap: &RoaringBitmap| -> Vec<u64> {
            let start = u32::try_from(rows.start).unwrap_or(u32::MAX);
            bitmap
                .range(start..)
                .map(u64::from)
                .take_while(|row| *row < rows.end)
                .collect()
        };
        match self {
            Self::All => between(rows, deleted),
            Self::Except(bitmap) => {
                let mut skipped = [within(bitmap).as_slice(), deleted].concat();
                skipped.sort_unstable();
                between(rows, &skipped)
            }
            Self::Only(bitmap) => {
                let mut chosen = within(bitmap);
                chosen.retain(|row| deleted.binary_search(row).is_err());
                let runs = chosen.chunk_by(|a, b| a + 1 == *b);
                runs.map(|run| run[0]..run[0] + run.len() as u64).collect()
            }
        }
    }
}

/// What is left of `rows` without the sorted positions in `skipped`.
fn between(rows: Range<u64>, skipped: &[u64]) -> Vec<Range<u64>> {
    let mut ranges = Vec::new();
    let mut start = rows.start;
    for end in skipped.iter().copied().chain([rows.end]) {
        if start < end {
            ranges.push(start..end);
        }
        start = end + 1;
    }
    ranges
}

/// The rows that a reader is to decode.
pub(super) struct ChosenRows {
    /// The row groups that hold any.
    pub groups: Vec<usize>,
    /// Which rows of those groups, unless it is all of them.
    pub selection: Option<RowSelection>,
    pub positions: RowPositions,
}

impl ChosenRows {
    /// The rows of the `candidates` among the row groups that pass `filter` and are not `deleted`.
    pub fn new(footer: &ParquetMetaData, candidates: &[usize], filter: &RowFilter, deleted: &[u64]) -> Self {
        let mut groups = Vec::new();
        let mut in_file = Vec::new();
        let mut in_groups = Vec::new();
        // The position of a group's first row in the file, and among the rows of the chosen groups.
        let mut file_offset = 0;
        let mut groups_offset = 0;
        for (index, group) in footer.row_groups().iter().enumerate() {
            let rows = file_offset..file_offset + group.num_rows().unsigned_abs();
            file_offset = rows.end;
            if candidates.binary_search(&index).is_err() {
                continue;
            }
            let ranges = filter.ranges(rows.clone(), deleted);
            if ranges.is_empty() {
                continue;
            }
            let shifted = |position: u64| (position - rows.start + groups_offset) as usize;
            in_groups.extend(ranges.iter().map(|range| shifted(range.start)..shifted(range.end)));
            in_file.extend(ranges);
            groups.push(index);
            groups_offset += rows.end - rows.start;
        }
        let total = groups_offset as usize;
        let skips_rows = in_groups.iter().map(Range::len).sum::<usize>() < total;
        Self {
            groups,
            selection: skips_rows.then(|| RowSelection::from_consecutive_ranges(in_groups.into_iter(), total)),
            positions: RowPositions(in_file.into_iter().flatten()),
        }
    }
}

/// The positions in their file of the rows that are yet to be read.
pub(super) struct RowPositions(std::iter::Flatten<std::vec::IntoIter<Range<u64>>>);

impl RowPositions {
    pub fn take(&mut self, rows: usize) -> Int64Array {
        Int64Array::from_iter_values(self.0.by_ref().take(rows).map(u64::cast_signed).collect::<Vec<_>>())
    }
}

mod as_base64 {
    use std::sync::Arc;

    use base64::prelude::{BASE64_STANDARD, Engine};
    use roaring::RoaringBitmap;
    use serde::{Deserialize, Deserializer, Serializer, de, ser};

    pub fn serialize<S: Serializer>(bitmap: &Arc<RoaringBitmap>, serializer: S) -> Result<S::Ok, S::Error> {
        let mut bytes = Vec::new();
        bitmap.serialize_into(&mut bytes).map_err(ser::Error::custom)?;
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Arc<RoaringBitmap>, D::Error> {
        let text = String::deserialize(deserializer)?;
        let bytes = BASE64_STANDARD.decode(text).map_err(de::Error::custom)?;
        RoaringBitmap::deserialize_from(bytes.as_slice())
            .map(Arc::new)
            .map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deleted_row_is_never_chosen() {
        let some = Arc::new(RoaringBitmap::from_iter([3, 11, 12, 14, 20]));
        let deleted = [9, 12, 19, 25];
        assert_eq!(RowFilter::All.ranges(10..20, &deleted), [10..12, 13..19]);
        assert_eq!(RowFilter::Only(some.clone()).ranges(10..20, &deleted), [11..12, 14..15]);
        assert_eq!(
            RowFilter::Except(some).ranges(10..20, &deleted),
            [10..11, 13..14, 15..19]
        );
    }
}
