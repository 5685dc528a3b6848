//! The ways back for quarantined rows: through their load again, or off the list.

mod annotate;
mod batch;
mod commands;
mod reload;

pub(super) use self::annotate::annotate_rejects;
pub(crate) use self::reload::KEYS_OF_SOURCES;
pub(super) use self::reload::{by_load, mixes_rows};
