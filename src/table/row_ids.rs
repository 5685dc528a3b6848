//! Stable row ids, on tables with Delta's `rowTracking`.
//!
//! A row's id is its position in its file plus the file's `baseRowId`, until the row is copied to another file. From then
//! on it is in a hidden column, as is the version that last changed the row.

use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, coalesce, ident};

use super::Table;
use super::extra_columns::{ExtraColumn, ROW_ID, ROW_VERSION, row_id_columns};
use super::scan::FileRead;
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::types;

const FRESH_ID: &str = "__limno_fresh_row_id";
const FILE_VERSION: &str = "__limno_file_version";

impl Table {
    /// Its rows for copying to other files: with their ids, if it tracks rows.
    pub(super) fn frame_to_copy(&self) -> Result<DataFrame> {
        self.scan_with_ids(Vec::new(), vec![FileRead::default(); self.files.len()])
    }

    /// Like [`Self::scan`], with [`ROW_ID`] and [`ROW_VERSION`] if it tracks rows. `reads` has an entry for each file.
    pub(super) fn scan_with_ids(&self, mut extra: Vec<ExtraColumn>, mut reads: Vec<FileRead>) -> Result<DataFrame> {
        let hidden = row_id_columns(&self.layout);
        if hidden.is_empty() {
            return self.scan(extra, reads);
        }
        extra.extend(hidden);
        extra.extend([FRESH_ID, FILE_VERSION].map(|name| ExtraColumn::computed(types::field(name, DataType::Int64))));
        for (read, file) in reads.iter_mut().zip(self.files.iter()) {
            if let Some(first) = file.base_row_id {
                read.numberings.push((FRESH_ID.into(), first));
            }
            let version = file.default_row_commit_version.map(|version| version.to_string());
            read.constants.push((FILE_VERSION.into(), version));
        }
        let stored_or =
            |stored: &str, default: &str| (stored.to_string(), coalesce(vec![ident(stored), ident(default)]));
        let columns = vec![stored_or(ROW_ID, FRESH_ID), stored_or(ROW_VERSION, FILE_VERSION)];
        self.scan(extra, reads)?.with(columns)?.without_working()
    }
}
