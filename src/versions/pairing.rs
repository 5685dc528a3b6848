//! Matches the old and new rows of a diff by their hashes.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt64Array};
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

/// Stands opposite a row whose key its own side has twice.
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

    fn start(self: Arc<Self>, turn: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(Pairs {
            keyed: self.keyed,
            turn,
            groups: GroupStarts::default(),
            waiting: Default::default(),
            found: Vec::new(),
        }))
    }
}

struct Pairs {
    keyed: bool,
    turn: PartitionContext,
    groups: GroupStarts,
    /// The numbers and content hashes of the current key's old and new rows.
    waiting: [Vec<(u64, [u8; 16])>; 2],
    found: Vec<[Option<u64>; 2]>,
}

impl Pairs {
    fn settle(&mut self) {
        match (self.waiting[0].as_slice(), self.waiting[1].as_slice()) {
            ([(old, _), _, ..], _) if self.keyed => self.found.push([Some(*old), Some(REPEATED)]),
            (_, [(new, _), _, ..]) if self.keyed => self.found.push([Some(REPEATED), Some(*new)]),
            ([old], [new]) => self
                .found
                .extend((old.1 != new.1).then_some([Some(old.0), Some(new.0)])),
            (old, new) => {
                self.found
                    .extend(old.iter().skip(new.len()).map(|(row, _)| [Some(*row), None]));
                self.found
                    .extend(new.iter().skip(old.len()).map(|(row, _)| [None, Some(*row)]));
            }
        }
        self.waiting.iter_mut().for_each(Vec::clear);
    }

    fn emit(&mut self) -> Result<RecordBatch> {
        let found = std::mem::take(&mut self.found);
        self.turn.batch(
            [0, 1]
                .map(|side| Arc::new(found.iter().map(|pair| pair[side]).collect::<UInt64Array>()) as ArrayRef)
                .into(),
            found.len(),
        )
    }
}

impl BatchProcessor for Pairs {
    fn push(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let (rows, is_new) = (row_numbers(&batch)?, batch_column(&batch, IS_NEW)?.as_boolean());
        let contents = batch
            .column_by_name(CONTENT)
            .map(|contents| contents.as_binary::<i32>());
        for (index, starts) in self.groups.find(&batch, &[KEY.into()])?.into_iter().enumerate() {
            if starts {
                self.settle();
            }
            let content = contents
                .and_then(|contents| contents.value(index).try_into().ok())
                .unwrap_or_default();
            self.waiting[usize::from(is_new.value(index))].push((rows[index], content));
        }
        self.emit()
    }

    fn finish(&mut self) -> Result<Option<RecordBatch>> {
        self.settle();
        self.emit().map(Some)
    }
}
