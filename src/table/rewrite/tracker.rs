//! Notes, as the rows of a write pass, which old rows are among them and which of those have changed.

use std::fmt;
use std::sync::{Arc, Mutex};

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Int64Type, SchemaRef};
use datafusion::prelude::DataFrame;
use roaring::RoaringTreemap;

use super::selected::ADDRESS;
use crate::error::Result;
use crate::exec::Session;
use crate::exec::batches::batch_column;
use crate::exec::extension::{BatchProcessor, Operator, PartitionContext, apply_operator};
use crate::exec::materialize::{SpillBuffer, scan_buffers, spill_buffer};
use crate::sync::lock;
use crate::types::convert;

/// The carried column that is true in a row which is new, or has other values than it had.
pub(super) const IS_CHANGED: &str = "__limno_carried_is_changed";

/// The addresses of the old rows that were seen.
#[derive(Default)]
pub(super) struct SeenRows {
    pub unchanged: RoaringTreemap,
    pub updated: RoaringTreemap,
    /// The number of rows that are new or updated.
    pub changed: u64,
}

pub(super) struct RowTracker {
    seen: Mutex<SeenRows>,
    /// The columns of the changed rows to keep a copy of, if any, and the copy so far.
    copy: Option<(SchemaRef, Mutex<Option<SpillBuffer>>)>,
}

impl RowTracker {
    /// The frame must be executed once, and to its end.
    pub fn watch(rows: DataFrame, copies_changes: bool, session: &Session) -> Result<(DataFrame, Arc<Self>)> {
        let schema = rows.schema().inner().clone();
        let copy = copies_changes.then(|| (schema, Mutex::new(Some(spill_buffer(session)))));
        let tracker = Arc::new(Self {
            seen: Mutex::default(),
            copy,
        });
        Ok((apply_operator(rows, tracker.clone())?, tracker))
    }

    pub fn take_seen(&self) -> SeenRows {
        std::mem::take(&mut *lock(&self.seen))
    }

    /// The new and the updated rows, if it was to copy them.
    pub fn take_changed_rows(&self, session: &Session) -> Result<Option<DataFrame>> {
        let Some((schema, buffer)) = &self.copy else {
            return Ok(None);
        };
        let buffers = lock(buffer).take().into_iter().collect();
        scan_buffers(session, schema.clone(), buffers).map(Some)
    }

    fn note(&self, batch: &RecordBatch) -> Result<()> {
        let addresses = batch_column(batch, ADDRESS)?.as_primitive::<Int64Type>();
        let is_changed = batch_column(batch, IS_CHANGED)?.as_boolean();
        let mut seen = lock(&self.seen);
        seen.changed += is_changed.true_count() as u64;
        for (address, is_changed) in addresses.iter().zip(is_changed.values()) {
            let rows = if is_changed {
                &mut seen.updated
            } else {
                &mut seen.unchanged
            };
            rows.extend(address.map(i64::cast_unsigned));
        }
        drop(seen);
        if let Some((schema, buffer)) = &self.copy
            && is_changed.true_count() > 0
            && let Some(buffer) = lock(buffer).as_mut()
        {
            buffer.push(convert::conform(&filter_record_batch(batch, is_changed)?, schema)?)?;
        }
        Ok(())
    }
}

impl fmt::Debug for RowTracker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RowTracker")
    }
}

impl Operator for RowTracker {
    fn reads(&self) -> Vec<String> {
        match &self.copy {
            Some((schema, _)) => schema.fields().iter().map(|field| field.name().clone()).collect(),
            None => vec![ADDRESS.into(), IS_CHANGED.into()],
        }
    }

    fn start(self: Arc<Self>, _: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(move |batch: RecordBatch| self.note(&batch).map(|()| batch)))
    }
}
