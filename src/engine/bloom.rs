//! A set of keys that may err on the side of having one. It spares most rows a sort or a join.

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
use futures::TryStreamExt;

use super::columns::Columns;
use super::stage::{self, Operator, Pass, Turn};
use super::{Batches, Session, hold};
use crate::error::Result;

pub(crate) fn hashes(columns: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
    let mut hashes = vec![0; rows];
    create_hashes(columns, &RandomState::with_seed(0), &mut hashes)?;
    // Mixed again, since combining columns leaves patterns in some of the bits.
    hashes.iter_mut().for_each(|hash| *hash = (*hash ^ (*hash >> 29)).wrapping_mul(0x9E37_79B9_7F4A_7C15));
    Ok(hashes)
}

/// A Bloom filter with all the bits of a key in one word.
pub(crate) struct Bloom {
    keys: Vec<String>,
    words: Vec<AtomicU64>,
    _memory: MemoryReservation,
}

impl Bloom {
    /// With room for so many keys, or as many as the memory limit allows.
    fn new(session: &Session, keys: &[String], room: usize) -> Self {
        let (memory, mut words) = (session.reservation("keys"), (room / 4).min(session.memory_limit() / 48).max(1));
        while memory.try_grow(words * 8).is_err() && words > 1 {
            words /= 2;
        }
        Self { keys: keys.to_vec(), words: (0..words).map(|_| AtomicU64::new(0)).collect(), _memory: memory }
    }

    #[inline]
    fn place(&self, hash: u64) -> (&AtomicU64, u64) {
        let bits = [6, 12, 18, 24].iter().fold(0, |bits, shift| bits | 1 << ((hash >> shift) % 64));
        (&self.words[((u128::from(hash) * self.words.len() as u128) >> 64) as usize], bits)
    }

    #[inline]
    fn has(&self, hash: u64) -> bool {
        let (word, bits) = self.place(hash);
        word.load(Relaxed) & bits == bits
    }

    /// Adds a key, and gives whether it seemed to be there already.
    #[inline]
    fn add(&self, hash: u64) -> bool {
        let (word, bits) = self.place(hash);
        word.fetch_or(bits, Relaxed) & bits == bits
    }

    fn hashes(&self, batch: &RecordBatch) -> Result<Vec<u64>> {
        hashes(&stage::columns(batch, &self.keys)?, batch.num_rows())
    }

    /// Adds the keys of a batch, and to `twice` those that seem to be here already.
    fn note(&self, batch: &RecordBatch, twice: &Self) -> Result<()> {
        for hashes in self.hashes(batch)?.chunks(64) {
            // Plain loads overlap in the processor and warm the cache; the locked operations after them do not.
            std::hint::black_box(hashes.iter().fold(false, |any, hash| any | self.has(*hash)));
            hashes.iter().filter(|hash| self.add(**hash)).for_each(|hash| _ = twice.add(*hash));
        }
        Ok(())
    }

    /// The rows whose keys it may have, or without `inside`, those whose keys it surely lacks. The keys must have
    /// the types that they had when they were added.
    pub fn sift(self: &Arc<Self>, frame: DataFrame, inside: bool) -> Result<DataFrame> {
        stage::through(frame, Arc::new(Sieve { bloom: self.clone(), inside }))
    }
}

impl Session {
    /// The keys of a settled frame, and those that it has more than once.
    pub(crate) async fn blooms(&self, frame: &DataFrame, keys: &[String]) -> Result<[Arc<Bloom>; 2]> {
        let once = Arc::new(Bloom::new(self, keys, hold::most_rows(frame).unwrap_or(usize::MAX)));
        // Where more keys repeat than this has room for, few rows can be spared anyway.
        let twice = Arc::new(Bloom::new(self, keys, once.words.len()));
        let note = |_, lane: Batches| {
            let (once, twice) = (once.clone(), twice.clone());
            lane.try_for_each(move |batch| std::future::ready(once.note(&batch, &twice)))
        };
        self.each_lane(&frame.clone().only(keys)?, note).await?;
        Ok([once, twice])
    }
}

struct Sieve {
    bloom: Arc<Bloom>,
    inside: bool,
}

impl fmt::Debug for Sieve {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Sieve of {} words", self.bloom.words.len())
    }
}

impl Operator for Sieve {
    fn reads(&self) -> Vec<String> {
        self.bloom.keys.clone()
    }

    fn start(self: Arc<Self>, _: Turn) -> Result<Box<dyn Pass>> {
        Ok(Box::new(move |batch: RecordBatch| {
            let hashes = self.bloom.hashes(&batch)?;
            let known =
                BooleanArray::from(BooleanBuffer::collect_bool(hashes.len(), |row| self.bloom.has(hashes[row])));
            Ok(filter_record_batch(&batch, &if self.inside { known } else { not(&known)? })?)
        }))
    }
}
