//! Reading and writing Parquet files, with checksums and with pruning by statistics.

mod checksum;
mod encode;
mod nan;
pub(crate) mod prune;
pub(crate) mod read;
pub(crate) mod resolve;
mod row_group;
pub(crate) mod selection;
pub(crate) mod variant;
pub(crate) mod write;
