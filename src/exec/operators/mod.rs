//! The operators that DataFusion lacks, and the work on frames that is built from them.

pub(crate) mod bloom;
mod buckets;
pub(crate) mod counter;
pub(crate) mod fetch;
pub(crate) mod fingerprint;
pub(crate) mod join;
pub(crate) mod lookup;
pub(crate) mod neighbours;
pub(crate) mod partitioned_join;
pub(crate) mod patches;
pub(crate) mod ranks;
pub(crate) mod repeated_keys;
pub(crate) mod retype;
pub(crate) mod row_numbers;
mod row_order;
pub(crate) mod sorted_groups;
pub(crate) mod stored_rows;
pub(crate) mod windows;
