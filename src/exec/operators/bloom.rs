//! A Bloom filter of keys, which spares most rows a sort or a join.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{filter_record_batch, not};
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::prelude::DataFrame;
use fearless_simd::{Level, dispatch};
use futures::TryStreamExt;

use crate::error::Result;
use crate::exec::batches::batch_columns;
use crate::exec::columns::Columns;
use crate::exec::extension::{self, BatchProcessor, Operator, PartitionContext};
use crate::exec::floats::as_keys;
use crate::exec::plan::most_rows;
use crate::exec::run::for_each_partition;
use crate::exec::{Batches, Session};

pub(crate) fn hashes(columns: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
    let mut hashes = vec![0; rows];
    create_hashes(&as_keys(columns)?, &RandomState::with_seed(0), &mut hashes)?;
    // Mixed again, since combining columns leaves patterns in some of the bits.
    for hash in &mut hashes {
        *hash = (*hash ^ (*hash >> 29)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    }
    Ok(hashes)
}

/// The bits that stand for a key in its word.
#[inline(always)]
fn bits(hash: u64) -> u64 {
    let bit = |shift: u32| 1 << ((hash >> shift) % 64);
    bit(6) | bit(12) | bit(18) | bit(24)
}

/// A Bloom filter with all the bits of a key in one word.
pub(crate) struct BloomFilter {
    keys: Vec<String>,
    words: Vec<AtomicU64>,
    _memory: MemoryReservation,
}

impl BloomFilter {
    /// With room for so many keys, or as many as the memory limit allows.
    fn new(session: &Session, keys: &[String], capacity: usize) -> Self {
        let memory = session.reservation("keys");
        let mut words = (capacity / 4).min(session.memory_limit() / 48).max(1);
        while memory.try_grow(words * 8).is_err() && words > 1 {
            words /= 2;
        }
        Self {
            keys: keys.to_vec(),
            words: (0..words).map(|_| AtomicU64::new(0)).collect(),
            _memory: memory,
        }
    }

    #[inline]
    fn word(&self, hash: u64) -> &AtomicU64 {
        &self.words[((u128::from(hash) * self.words.len() as u128) >> 64) as usize]
    }

    /// The words of up to 64 keys. The loop does nothing else, so that the processor waits for them all at once.
    #[inline]
    fn fetch(&self, hashes: &[u64]) -> [u64; 64] {
        let mut words = [0; 64];
        for (word, hash) in words.iter_mut().zip(hashes) {
            *word = self.word(*hash).load(Relaxed);
        }
        words
    }

    /// Which of these keys it may have.
    fn has(&self, hashes: &[u64]) -> BooleanArray {
        let mut masks = vec![0_u64; hashes.len().div_ceil(64)];
        dispatch!(Level::new(), _ => for (mask, hashes) in masks.iter_mut().zip(hashes.chunks(64)) {
            for (place, (word, hash)) in self.fetch(hashes).iter().zip(hashes).enumerate() {
                *mask |= u64::from(bits(*hash) & !word == 0) << place;
            }
        });
        BooleanBuffer::new(masks.into_iter().map(u64::to_le).collect(), 0, hashes.len()).into()
    }

    /// Adds a key, and gives whether it seemed to be there already.
    #[inline]
    fn add(&self, hash: u64) -> bool {
        bits(hash) & !self.word(hash).fetch_or(bits(hash), Relaxed) == 0
    }

    fn hashes(&self, batch: &RecordBatch) -> Result<Vec<u64>> {
        hashes(&batch_columns(batch, &self.keys)?, batch.num_rows())
    }

    /// Adds the keys of a batch, and to `twice` those that seem to be here already.
    fn add_batch(&self, batch: &RecordBatch, twice: &Self) -> Result<()> {
        for hashes in self.hashes(batch)?.chunks(64) {
            // Plain loads overlap in the processor and warm the cache; the locked operations after them do not.
            std::hint::black_box(self.fetch(hashes));
            for &hash in hashes {
                if self.add(hash) {
                    twice.add(hash);
                }
            }
        }
        Ok(())
    }

    /// The rows whose keys it may have, or without `inside`, those whose keys it surely lacks. The keys must have
    /// the types that they had when they were added.
    pub fn filter_rows(self: &Arc<Self>, frame: DataFrame, inside: bool) -> Result<DataFrame> {
        extension::apply_operator(
            frame,
            Arc::new(BloomFilterOperator {
                bloom: self.clone(),
                inside,
            }),
        )
    }
}

/// The keys of a repeatable frame, and those that it has more than once.
pub(crate) async fn key_filters(
    session: &Session,
    frame: &DataFrame,
    keys: &[String],
) -> Result<[Arc<BloomFilter>; 2]> {
    let once = Arc::new(BloomFilter::new(session, keys, most_rows(frame).unwrap_or(usize::MAX)));
    // Where more keys repeat than this has room for, few rows can be spared anyway.
    let twice = Arc::new(BloomFilter::new(session, keys, once.words.len()));
    let add_batch = |_, partition: Batches| {
        let (once, twice) = (once.clone(), twice.clone());
        partition.try_for_each(move |batch| std::future::ready(once.add_batch(&batch, &twice)))
    };
    for_each_partition(session, &frame.clone().only(keys)?, add_batch).await?;
    Ok([once, twice])
}

struct BloomFilterOperator {
    bloom: Arc<BloomFilter>,
    inside: bool,
}

impl fmt::Debug for BloomFilterOperator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BloomFilter of {} words", self.bloom.words.len())
    }
}

impl Operator for BloomFilterOperator {
    fn reads(&self) -> Vec<String> {
        self.bloom.keys.clone()
    }

    fn start(self: Arc<Self>, _: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(move |batch: RecordBatch| {
            let known = self.bloom.has(&self.bloom.hashes(&batch)?);
            let keep = if self.inside { known } else { not(&known)? };
            Ok(filter_record_batch(&batch, &keep)?)
        }))
    }
}
