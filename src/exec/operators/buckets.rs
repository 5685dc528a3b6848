//! Splits the rows of a frame into buckets, which stay in memory while the limit allows, and then go to disk.

use std::collections::BTreeMap;
use std::io::Read;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;

use crate::error::{At, Error, Result};
use crate::exec::batches::size_of;
use crate::exec::materialize::reserve_for_rows;
use crate::exec::run::for_each_partition;
use crate::exec::serialize::{decode, encode};
use crate::exec::spill::{PLACE, SharedFile};
use crate::exec::{Batches, Session};

/// A batch that is kept for later.
#[derive(Debug)]
pub(super) enum HeldBatch {
    Memory {
        batch: RecordBatch,
        _memory: MemoryReservation,
    },
    Disk {
        start: SharedFile,
        length: usize,
    },
}

impl HeldBatch {
    pub fn load(&self) -> Result<RecordBatch> {
        match self {
            Self::Memory { batch, .. } => Ok(batch.clone()),
            Self::Disk { start, length } => {
                let mut bytes = vec![0; *length];
                start.clone().read_exact(&mut bytes).at(PLACE)?;
                let batch = decode(&bytes, None)?.pop();
                batch.ok_or_else(|| Error::internal("a spilled batch is missing"))
            }
        }
    }
}

/// Keeps batches. Those that do not fit in memory share one temporary file.
pub(super) struct BatchHolder {
    session: Session,
    memory: MemoryReservation,
    file: Option<SharedFile>,
}

impl BatchHolder {
    pub fn new(session: &Session) -> Self {
        Self {
            session: session.clone(),
            memory: session.reservation("buckets of rows"),
            file: None,
        }
    }

    pub fn hold(&mut self, batch: RecordBatch) -> Result<HeldBatch> {
        let memory = self.memory.new_empty();
        if reserve_for_rows(&self.session, &memory, batch.get_array_memory_size()) {
            return Ok(HeldBatch::Memory { batch, _memory: memory });
        }
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(SharedFile::new(tempfile::tempfile().at(PLACE)?)),
        };
        let bytes = encode(&[batch])?;
        Ok(HeldBatch::Disk {
            start: file.append(&bytes).at(PLACE)?,
            length: bytes.len(),
        })
    }
}

/// Rows in the order in which the frame had them.
#[derive(Debug, Default)]
pub(super) struct Bucket {
    pieces: Vec<HeldBatch>,
    pub rows: usize,
    pub bytes: usize,
}

impl Bucket {
    pub fn push(&mut self, batch: RecordBatch, holder: &mut BatchHolder) -> Result<()> {
        self.rows += batch.num_rows();
        self.bytes += batch.get_array_memory_size();
        self.pieces.push(holder.hold(batch)?);
        Ok(())
    }

    pub fn load(&self) -> Result<RecordBatch> {
        let batches: Vec<RecordBatch> = self.pieces.iter().map(HeldBatch::load).collect::<Result<_>>()?;
        let first = batches.first().ok_or_else(|| Error::internal("a bucket is empty"))?;
        Ok(concat_batches(first.schema_ref(), &batches)?)
    }
}

/// The buckets that have rows, by their numbers.
pub(super) type Buckets = BTreeMap<u64, Bucket>;

/// `number` gives each row's bucket. `expected` is about how many buckets there will be.
pub(super) async fn fill_buckets(
    session: &Session,
    frame: &DataFrame,
    expected: usize,
    number: impl Fn(&RecordBatch) -> Result<Vec<u64>> + Clone + Send + 'static,
) -> Result<Buckets> {
    /// Rows are gathered until each bucket can get a piece of about this size.
    const PIECE_BYTES: usize = 32 << 10;
    const SLICE_ROWS: usize = 8192;
    let most_pending = (expected * PIECE_BYTES).min(session.memory_limit() / 32 / session.threads());
    let fill = |_, mut batches: Batches| {
        let mut writer = BucketWriter {
            holder: BatchHolder::new(session),
            number: number.clone(),
            pending: Vec::new(),
            buckets: Buckets::new(),
        };
        async move {
            let mut pending_bytes = 0;
            while let Some(batch) = batches.try_next().await? {
                for first in (0..batch.num_rows()).step_by(SLICE_ROWS) {
                    let slice = batch.slice(first, SLICE_ROWS.min(batch.num_rows() - first));
                    pending_bytes += size_of(&slice)?;
                    writer.pending.push(slice);
                    if pending_bytes >= most_pending {
                        writer.flush()?;
                        pending_bytes = 0;
                    }
                }
            }
            writer.flush()?;
            Ok(writer.buckets)
        }
    };
    let mut buckets = Buckets::new();
    for (number, part) in for_each_partition(session, frame, fill).await?.into_iter().flatten() {
        let bucket = buckets.entry(number).or_default();
        bucket.rows += part.rows;
        bucket.bytes += part.bytes;
        bucket.pieces.extend(part.pieces);
    }
    Ok(buckets)
}

struct BucketWriter<F> {
    holder: BatchHolder,
    number: F,
    pending: Vec<RecordBatch>,
    buckets: Buckets,
}

impl<F: Fn(&RecordBatch) -> Result<Vec<u64>>> BucketWriter<F> {
    fn flush(&mut self) -> Result<()> {
        let Some(first) = self.pending.first() else {
            return Ok(());
        };
        let batch = concat_batches(first.schema_ref(), &self.pending)?;
        self.pending.clear();
        let mut picks = foldhash::HashMap::<u64, Vec<u32>>::default();
        for (row, number) in (0..).zip((self.number)(&batch)?) {
            picks.entry(number).or_default().push(row);
        }
        for (number, rows) in picks {
            let piece = take_record_batch(&batch, &UInt32Array::from(rows))?;
            self.buckets.entry(number).or_default().push(piece, &mut self.holder)?;
        }
        Ok(())
    }
}
