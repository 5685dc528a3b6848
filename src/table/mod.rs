//! Delta tables: opening them as of a version, their history, and the one function that commits.

mod announcement;
mod arrow_schema;
pub(crate) mod branches;
pub(crate) mod catalog;
mod change_feed;
mod checkpoint_counts;
pub(crate) mod commit;
mod constraints;
mod deletion_vectors;
mod detail;
mod domains;
mod erase;
mod expired_progress;
mod extra_columns;
pub(crate) mod file;
mod file_statistics;
mod file_values;
mod file_writer;
pub(crate) mod format;
pub(crate) mod glue;
mod history;
mod iceberg;
mod identity;
mod interval;
mod kernel;
pub(crate) mod layout;
pub(crate) mod log;
mod log_name;
pub(crate) mod merge;
mod open;
mod optimize;
mod outcome;
mod partition;
pub(crate) mod progress;
mod progress_format;
pub(crate) mod properties;
mod protocol;
pub(crate) mod record;
mod reference;
pub(crate) mod rejects;
pub(crate) mod remembered;
pub(crate) mod renames;
mod restore;
mod revert;
pub(crate) mod rewrite;
mod row_ids;
mod rows;
pub(crate) mod scan;
mod schema;
mod set_properties;
mod staging;
mod standing;
mod statistics;
pub(crate) mod tags;
mod time_travel;
mod timeline;
mod untyped;
mod vacuum;
pub(crate) mod write;
mod z_order;

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use delta_kernel::SnapshotRef;

pub use self::branches::Branch;
pub use self::detail::{ColumnDetail, Detail};
pub use self::erase::{Erase, Erased, ErasedOnBranch};
use self::file::DataFile;
use self::layout::TableLayout;
pub use self::optimize::Optimize;
pub(crate) use self::outcome::Committed;
pub use self::outcome::{Commit, Outcome};
pub use self::record::{CheckResult, OnFail, StepRecord};
pub use self::reference::AsOf;
pub use self::restore::Restore;
pub use self::revert::Revert;
pub use self::rows::{Rows, Selection};
pub(crate) use self::set_properties::setting_properties;
pub use self::tags::Tag;
pub use self::vacuum::{Vacuum, Vacuumed};
use crate::exec::Session;
use crate::storage::Location;

/// The number of a version. A table's first is 0.
pub type Version = u64;

/// One version of a Delta table. It does not change when others commit: open the table again to see their work.
#[derive(Clone)]
pub struct Table {
    pub(crate) session: Session,
    pub(crate) location: Location,
    pub(crate) version: Version,
    pub(crate) layout: Arc<TableLayout>,
    /// In the order in which they were written.
    pub(crate) files: Arc<Vec<DataFile>>,
    /// The highest row id that was ever given out, on a table with row tracking.
    last_row_id: Option<i64>,
    /// The columns that are text only because the table was made from a header, and no value has chosen their type.
    pub(crate) untyped_columns: Vec<String>,
    /// Absent in a version that is staged and not yet committed.
    snapshot: Option<SnapshotRef>,
}

impl Table {
    /// The version that this is.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Its columns.
    pub fn schema(&self) -> SchemaRef {
        self.layout.schema.clone()
    }

    /// The identifier that Delta gave the table when it was created.
    pub(crate) fn id(&self) -> &str {
        &self.layout.metadata.id
    }
}

/// As it would be typed: `lake/trips@v12`.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@v{}", self.location, self.version)
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Table({self})")
    }
}
