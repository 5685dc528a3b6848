//! The integration tests, in one binary so that they link once.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test stops at its first surprise")]

mod folder;
mod transcript;
