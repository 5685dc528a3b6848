//! Matches the old and new rows of a diff by their hashes.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, FieldRef};

use crate::error::Result;
use crate::exec::batches::batch_column;
use crate::exec::extension::{BatchProcessor, InputOrder, Operator, PartitionContext};
use crate::exec::operators::ranks::GroupStarts;
use crate::exec::operators::row_numbers::{ROW, row_numbers};
use crate::types;

pub(super) const KEY: &str = "__limno_key";
pub(super) const CONTENT: &str = "__limno_content";
pub(super) const IS_NEW: &str = "__limno_is_new";
pub(super) const OLD: &str = "__limno_old";
pub(super) const NEW: &str = "__limno_new";

/// Stands for the other side's number, beside a row whose key its own side has twice.
pub(super) const REPEATED: u64 = u64::MAX;

/// Pairs the old and new rows of each hash, and yields those that are left over or differ.
#[derive(Debug)]
pub(super) struct Pairing {
    pub input_order: InputOrder,
    pub keyed: bool,
}

impl Operator for Pairing {
    fn reads(&self) -> Vec<String> {
        [CONTENT, IS_NEW, ROW].map(Into::into).into()
    }

    fn adds(&self) -> Vec<FieldRef> {
        [OLD, NEW].map(|name| types::field(name, DataType::UInt64)).into()
    }

    fn input_order(&self) -> Option<&InputOrder> {
        Some(&self.input_order)
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(PairingProcessor {
            keyed: self.keyed,
            context,
            groups: GroupStarts::default(),
            old_rows: Vec::new(),
            new_rows: Vec::new(),
            pairs: Vec::new(),
        }))
    }
}

#[derive(Clone, Copy)]
struct HashedRow {
    number: u64,
    content: [u8; 16],
}

/// The numbers of an old row, a new row, or both.
#[derive(Debug, PartialEq)]
struct RowPair {
    old: Option<u64>,
    new: Option<u64>,
}

/// Adds to `pairs` what differs between the old and the new rows of one key.
fn pair_rows(old: &[HashedRow], new: &[HashedRow], keyed: bool, pairs: &mut Vec<RowPair>) {
    let mut add = |old, new| pairs.push(RowPair { old, new });
    match (old, new) {
        ([first, _, ..], _) if keyed => add(Some(first.number), Some(REPEATED)),
        (_, [first, _, ..]) if keyed => add(Some(REPEATED), Some(first.number)),
        ([old], [new]) if old.content != new.content => add(Some(old.number), Some(new.number)),
        _ => {
            for removed in old.iter().skip(new.len()) {
                add(Some(removed.number), None);
            }
            for added in new.iter().skip(old.len()) {
                add(None, Some(added.number));
            }
        }
    }
}

struct PairingProcessor {
    keyed: bool,
    context: PartitionContext,
    groups: GroupStarts,
    /// The rows of the current key.
    old_rows: Vec<HashedRow>,
    new_rows: Vec<HashedRow>,
    pairs: Vec<RowPair>,
}

impl PairingProcessor {
    fn finish_key(&mut self) {
        pair_rows(&self.old_rows, &self.new_rows, self.keyed, &mut self.pairs);
        self.old_rows.clear();
        self.new_rows.clear();
    }

    fn emit(&mut self) -> Result<RecordBatch> {
        let pairs = std::mem::take(&mut self.pairs);
        let old: UInt64Array = pairs.iter().map(|pair| pair.old).collect();
        let new: UInt64Array = pairs.iter().map(|pair| pair.new).collect();
        self.context.batch(vec![Arc::new(old), Arc::new(new)], pairs.len())
    }
}

impl BatchProcessor for PairingProcessor {
    fn push(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let numbers = row_numbers(&batch)?;
        let is_new = batch_column(&batch, IS_NEW)?.as_boolean();
        let contents = batch
            .column_by_name(CONTENT)
            .map(|contents| contents.as_binary::<i32>());
        for (index, starts) in self.groups.find(&batch, &[KEY.into()])?.into_iter().enumerate() {
            if starts {
                self.finish_key();
            }
            let content = contents
                .and_then(|contents| contents.value(index).try_into().ok())
                .unwrap_or_default();
            let side = if is_new.value(index) {
                &mut self.new_rows
            } else {
                &mut self.old_rows
            };
            side.push(HashedRow {
                number: numbers[index],
                content,
            });
        }
        self.emit()
    }

    fn finish(&mut self) -> Result<Option<RecordBatch>> {
        self.finish_key();
        self.emit().map(Some)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(old: &[(u64, u8)], new: &[(u64, u8)], keyed: bool) -> Vec<(Option<u64>, Option<u64>)> {
        let row = |&(number, content): &(u64, u8)| HashedRow {
            number,
            content: [content; 16],
        };
        let [old, new] = [old, new].map(|side| side.iter().map(row).collect::<Vec<_>>());
        let mut pairs = Vec::new();
        pair_rows(&old, &new, keyed, &mut pairs);
        pairs.into_iter().map(|pair| (pair.old, pair.new)).collect()
    }

    #[test]
    fn a_key_is_paired_only_if_its_content_differs() {
        assert_eq!(pairs(&[(1, 7)], &[(2, 7)], true), []);
        assert_eq!(pairs(&[(1, 7)], &[(2, 8)], true), [(Some(1), Some(2))]);
    }

    #[test]
    fn a_repeat_counts_without_keys_and_is_marked_with_them() {
        assert_eq!(pairs(&[(1, 0), (2, 0)], &[(3, 0)], false), [(Some(2), None)]);
        assert_eq!(pairs(&[(1, 0), (2, 0)], &[(3, 0)], true), [(Some(1), Some(REPEATED))]);
    }
}
