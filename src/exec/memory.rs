//! How the memory limit is shared out.
//!
//! In DataFusion's fair pool, sorts may take all that is free, and then fail for want of the little that merging their
//! spill files needs. So what can spill and what cannot each have a part of their own.
//!
//! A refusal makes work spill, or a hash join start again as one that sorts. Where it could only end the work, the
//! memory is granted if the machine has it, and the user is warned if that passes the limit.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use datafusion::common::Result;
use datafusion::execution::memory_pool::{
    FairSpillPool, GreedyMemoryPool, MemoryConsumer, MemoryPool, MemoryReservation,
};

use crate::sync::lock;

/// A join that sorts may always hold so much for the rows of one key.
const JOINED_KEY_BYTES: usize = 8 << 20;

/// Clones share their memory.
#[derive(Debug, Clone)]
pub(super) struct SplitPool {
    spillable: Arc<FairSpillPool>,
    unspillable: Arc<GreedyMemoryPool>,
    /// So much is never refused to work that cannot spill, or one merge could starve another.
    guaranteed: usize,
    limit: usize,
    /// Whether the work has failed for lack of memory before, so that only what surely spills is refused.
    is_last_resort: bool,
    has_refused_join: Arc<AtomicBool>,
    /// What has been kept in memory past the limit.
    excess: Arc<Mutex<BTreeSet<&'static str>>>,
}

/// What work may take of this machine or container.
pub(super) fn default_memory_limit() -> usize {
    static LIMIT: OnceLock<usize> = OnceLock::new();
    *LIMIT.get_or_init(|| {
        let mut system = sysinfo::System::new();
        system.refresh_memory();
        let total = system
            .cgroup_limits()
            .map_or(u64::MAX, |limits| limits.total_memory)
            .min(system.total_memory());
        usize::try_from(total / 5 * 3)
            .ok()
            .filter(|limit| *limit > 0)
            .unwrap_or(2 << 30)
    })
}

impl SplitPool {
    /// The last eighth is for what no pool sees: chunks being parsed and row groups being encoded.
    pub fn within(limit: usize, threads: usize) -> Self {
        Self {
            spillable: Arc::new(FairSpillPool::new(limit / 8 * 3)),
            unspillable: Arc::new(GreedyMemoryPool::new(limit / 2)),
            guaranteed: limit / 4 / threads,
            limit,
            is_last_resort: false,
            has_refused_join: Arc::default(),
            excess: Arc::default(),
        }
    }

    /// The pool for work that has failed with this one, unless nothing more can be granted.
    pub fn last_resort(&self) -> Option<Self> {
        (!self.is_last_resort).then(|| Self {
            is_last_resort: true,
            ..self.clone()
        })
    }

    pub fn has_refused_join(&self) -> bool {
        self.has_refused_join.load(Ordering::Relaxed)
    }

    pub fn note_excess(&self, what: &'static str) {
        lock(&self.excess).insert(what);
    }

    pub fn take_warnings(&self) -> Vec<String> {
        let warning =
            |what| format!("the work went past --memory-limit, because {what} cannot spill to disk; raise the limit");
        let excess = std::mem::take(&mut *lock(&self.excess));
        excess.into_iter().map(warning).collect()
    }

    /// What a reservation is for, if its holder cannot do with less. DataFusion tells its work apart only by name.
    fn unavoidable(&self, reservation: &MemoryReservation) -> Option<&'static str> {
        const VALUES: &str = "the values of a median, a list or a distinct count";
        const BATCHES: &str = "the batches that a sort is merging";
        match reservation.consumer().name().split('[').next()? {
            "AggregateStream" => Some(VALUES),
            "SortPreservingMergeExec" => Some(BATCHES),
            "ExternalSorter" => (reservation.size() == 0).then_some(BATCHES),
            // It counts a whole batch for the rows of one key, and if refused would write a file for each key.
            "SMJStream" => (reservation.size() < JOINED_KEY_BYTES).then_some("the batches that a join is matching"),
            "RepartitionExec" => None,
            _ if !self.is_last_resort => None,
            "ExternalSorterMerge" => Some(BATCHES),
            aggregate if aggregate.contains("Aggregate") => Some(VALUES),
            join if join.contains("Join") => Some("the rows of a join that cannot sort"),
            _ => Some("a part of the work"),
        }
    }

    fn part(&self, consumer: &MemoryConsumer) -> &dyn MemoryPool {
        if consumer.can_spill() {
            self.spillable.as_ref()
        } else {
            self.unspillable.as_ref()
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
        let consumer = reservation.consumer();
        if !consumer.can_spill() && reservation.size() + bytes <= self.guaranteed {
            self.unspillable.grow(reservation, bytes);
            return Ok(());
        }
        let Err(refusal) = self.part(consumer).try_grow(reservation, bytes) else {
            return Ok(());
        };
        if consumer.name().starts_with("HashJoinInput") {
            self.has_refused_join.store(true, Ordering::Relaxed);
        }
        let machine_has_it = |_: &&str| self.reserved() + bytes <= self.limit.max(default_memory_limit());
        let what = self.unavoidable(reservation).filter(machine_has_it).ok_or(refusal)?;
        self.grow(reservation, bytes);
        if self.reserved() > self.limit {
            self.note_excess(what);
        }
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
