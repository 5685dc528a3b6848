//! The integration tests, in one binary so that they link once.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test stops at its first surprise")]

mod api;
mod architecture;
mod docs;
mod faults;
mod first_release;
mod folder;
mod fuzz;
#[cfg(feature = "kafka")]
mod kafka;
mod model;
mod transcript;
