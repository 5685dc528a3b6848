//! Runs plans on Apache Ballista.
//!
//! The client plans as it always does, swaps each of our own operators for a [`remote_exec::RemoteExec`] that any
//! machine can decode, and submits the physical plan. Ballista cuts it into stages, schedules the tasks and shuffles
//! between them.

mod address;
mod client;
mod codec;
mod counts;
mod errors;
mod job_state;
mod logging;
mod prepare;
mod remote_exec;
mod servers;
mod settings;
mod spec;
mod watchdog;

pub(crate) use self::client::connect;
pub(crate) use self::servers::{executor, scheduler};
