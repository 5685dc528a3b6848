//! Working across versions: what differs, who changed it, and pinning several tables at once.

mod blame;
mod blame_rows;
pub(crate) mod comparison;
pub(crate) mod copy;
mod diff;
mod pairing;
mod snapshot;

pub use self::blame::Blamed;
pub use self::diff::{Diff, SchemaChange};
pub use self::snapshot::{Pinned, Snapshot, Verdict};
