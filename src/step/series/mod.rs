//! What the steps for time series share: operators over the sorted rows of each group, and their numerics.
//!
//! The numerics work on one group's values as doubles, in which NaN stands for a missing one.

pub(crate) mod as_of;
pub(super) mod calculate;
pub(super) mod calculation;
mod decomposition;
pub(super) mod interpolation;
pub(crate) mod local_time;
pub(crate) mod operator;
pub(super) mod order;
mod order_statistics;
mod splines;
pub(super) mod windows;
