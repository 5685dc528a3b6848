//! Running plans: the session, memory and spilling, and the operators and functions that DataFusion lacks.

pub(crate) mod batches;
pub(crate) mod columns;
pub(crate) mod counts;
pub(crate) mod dialect;
pub(crate) mod expr;
pub(crate) mod extension;
pub(crate) mod floats;
pub(crate) mod functions;
pub(crate) mod host_frame;
mod inlining;
pub(crate) mod materialize;
mod memory;
pub(crate) mod operators;
mod plan;
pub(crate) mod rejects;
pub(crate) mod remote;
pub(crate) mod run;
pub(crate) mod scratch;
pub(crate) mod serialize;
pub(crate) mod session;
pub(crate) mod source;
pub(crate) mod spill;
pub(crate) mod subexpressions;
mod yielding;

pub(crate) use self::batches::Batches;
pub use self::session::{Session, SessionBuilder};
