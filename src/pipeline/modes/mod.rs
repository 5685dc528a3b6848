//! Write modes.

pub(super) mod upsert;
