//! Running plans: the session, memory and spilling, and the operators and functions that DataFusion lacks.

pub(crate) mod batches;
pub(crate) mod bloom;
pub(crate) mod columns;
pub(crate) mod counts;
pub(crate) mod expr;
pub(crate) mod feed;
pub(crate) mod fingerprint;
pub(crate) mod functions;
pub(crate) mod hold;
pub(crate) mod join;
pub(crate) mod join_in_parts;
pub(crate) mod lookup;
mod memory;
pub(crate) mod neighbours;
mod plan;
pub(crate) mod ranks;
pub(crate) mod rejects;
pub(crate) mod remote;
pub(crate) mod retype;
pub(crate) mod rows;
pub(crate) mod run;
pub(crate) mod serialize;
pub(crate) mod session;
pub(crate) mod spill;
pub(crate) mod stage;
pub(crate) mod stored;
pub(crate) mod tally;

pub(crate) use self::batches::Batches;
pub use self::session::{Session, SessionBuilder};
