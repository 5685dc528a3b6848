//! Rows that a table has loaded from a half-written line, and that its source has since completed.

use std::ops::Range;
use std::sync::Arc;

use datafusion::prelude::DataFrame;

use super::files::Document;
use crate::table::{Table, Version};

/// What a table loaded before and must now give up.
#[derive(Clone)]
pub(crate) enum OutdatedRows {
    /// The last line of a file.
    Line(OutdatedLine),
    /// Rows that a source table has replaced for that reason.
    OfTable(Box<OutdatedTableRows>),
}

#[derive(Clone)]
pub(crate) struct OutdatedLine(pub(super) Arc<ContinuedRecord>);

/// A record that was loaded before its end had been written.
#[derive(Clone)]
pub(super) struct ContinuedRecord {
    /// The file as it is now, under the name that its rows had in the source column.
    pub document: Document,
    /// The hash that the file had when it was loaded.
    pub hash: String,
    /// The number of its first line, from 1.
    pub line: u64,
    /// Offsets in the file: of the record, of the end of what was loaded, and of the record's end so far.
    pub start: u64,
    pub loaded: u64,
    pub end: u64,
}

#[derive(Clone)]
pub(crate) struct OutdatedTableRows {
    /// The source table.
    pub table: Table,
    /// The version of it that first had them.
    pub version: Version,
    pub rows: DataFrame,
}

impl OutdatedLine {
    /// The hash that its file had when it was loaded.
    pub fn file_hash(&self) -> &str {
        &self.0.hash
    }

    /// The stretch of its file that was loaded of it.
    pub fn bytes(&self) -> Range<u64> {
        self.0.start..self.0.loaded
    }
}

impl OutdatedRows {
    /// What to call them in a message.
    pub fn name(&self) -> String {
        match self {
            Self::Line(line) => format!("line {} of {}", line.0.line, line.0.document.name),
            Self::OfTable(rows) => format!("a row of {}", rows.table.location),
        }
    }
}
