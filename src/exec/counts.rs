//! Row counts that each partition of a plan reports when it ends.

use std::collections::HashMap;
use std::sync::Mutex;

use serde::{Deserialize, Serialize};

use super::rejects::Rejects;
use crate::sync::lock;

/// What passed a counter.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct RowCounts {
    /// Rows that arrived, rejected or not.
    pub rows: u64,
    /// For each flag, the rows in which it was true.
    pub flagged: Vec<u64>,
    #[serde(skip)]
    pub rejects: Rejects,
}

/// The totals of the partitions of each execution that have run to their end.
#[derive(Debug, Default)]
pub(crate) struct CountRegistry(Mutex<HashMap<u64, Vec<Option<RowCounts>>>>);

impl CountRegistry {
    /// The sum over the partitions of some execution that is complete.
    pub fn totals(&self) -> Option<RowCounts> {
        let executions = lock(&self.0);
        let partitions = executions
            .values()
            .find(|partitions| partitions.iter().all(Option::is_some))?;
        let mut sum = RowCounts::default();
        for partition in partitions.iter().flatten() {
            sum.rows += partition.rows;
            sum.flagged.resize(partition.flagged.len(), 0);
            for (sum, count) in sum.flagged.iter_mut().zip(&partition.flagged) {
                *sum += count;
            }
            sum.rejects.extend(partition.rejects.clone());
        }
        Some(sum)
    }

    pub fn report(&self, execution: u64, (partition, partitions): (usize, usize), totals: RowCounts) {
        let mut executions = lock(&self.0);
        let reported = executions.entry(execution).or_insert_with(|| vec![None; partitions]);
        reported[partition] = Some(totals);
    }

    #[cfg(feature = "cluster")]
    pub fn take(&self, execution: u64, partition: usize) -> Option<RowCounts> {
        lock(&self.0).get_mut(&execution)?.get_mut(partition)?.take()
    }
}
