//! How the memory limit is shared out.
//!
//! In DataFusion's fair pool, sorts may take all that is free, and then fail for want of the little that merging their
//! spill files needs. So what can spill and what cannot each have a part of their own.

use std::fmt;

use datafusion::common::Result;
use datafusion::execution::memory_pool::{
    FairSpillPool, GreedyMemoryPool, MemoryConsumer, MemoryPool, MemoryReservation,
};

#[derive(Debug)]
pub(super) struct SplitPool {
    spillable: FairSpillPool,
    unspillable: GreedyMemoryPool,
    /// So much is never refused to work that cannot spill, or one merge could starve another.
    guaranteed: usize,
}

impl SplitPool {
    /// The last eighth is for what no pool sees: chunks being parsed and row groups being encoded.
    pub fn within(limit: usize, threads: usize) -> Self {
        Self {
            spillable: FairSpillPool::new(limit / 8 * 3),
            unspillable: GreedyMemoryPool::new(limit / 2),
            guaranteed: limit / 8 / threads,
        }
    }

    fn part(&self, consumer: &MemoryConsumer) -> &dyn MemoryPool {
        if consumer.can_spill() {
            &self.spillable
        } else {
            &self.unspillable
        }
    }
}

impl MemoryPool for SplitPool {
    fn name(&self) -> &str {
        "limno"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.part(consumer).register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.part(consumer).unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.part(reservation.consumer()).grow(reservation, bytes);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.part(reservation.consumer()).shrink(reservation, bytes);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        if reservation.consumer().can_spill() || reservation.size() + bytes > self.guaranteed {
            return self.part(reservation.consumer()).try_grow(reservation, bytes);
        }
        self.unspillable.grow(reservation, bytes);
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.spillable.reserved() + self.unspillable.reserved()
    }
}

impl fmt::Display for SplitPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} and {}", self.spillable, self.unspillable)
    }
}
