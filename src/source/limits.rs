//! The sizes past which input is refused rather than allowed to exhaust the machine. `docs/limits.md` states them.

use crate::error::{Error, Result};
use crate::text::grouped;

/// A row of text, and so any one field, or a JSON record.
pub(super) const ROW_BYTES: usize = 64 << 20;
pub(super) const COLUMNS: usize = 10_000;
pub(super) const JSON_DEPTH: usize = 32;
/// What a workbook's cell counts towards its expansion, besides its text.
pub(super) const CELL_BYTES: u64 = 32;
/// Compressed input may always expand to this, and beyond it to so many times its size.
const EXPANSION: (u64, u64) = (256 << 20, 500);

pub(super) fn row_too_long() -> Error {
    Error::data(format!("a row is longer than the limit of {} MiB", ROW_BYTES >> 20))
        .with_hint("look for a quote that is never closed, or pass --quote none")
}

pub(super) fn check_columns(count: usize) -> Result<()> {
    if count <= COLUMNS {
        return Ok(());
    }
    Err(Error::data(format!(
        "it has more columns than the limit of {}",
        grouped(COLUMNS as u64)
    ))
    .with_hint("check that its lines end where its rows do"))
}

pub(super) fn check_expansion(compressed: u64, expanded: u64) -> Result<()> {
    if expanded <= EXPANSION.0.max(compressed.saturating_mul(EXPANSION.1)) {
        return Ok(());
    }
    Err(
        Error::data(format!("it expands past the limit of {} times its size", EXPANSION.1))
            .with_hint("if that is really its content, unpack it first"),
    )
}
