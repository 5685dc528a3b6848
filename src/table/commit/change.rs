//! What a commit changes, and the version that it is made on.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::error::Result;
use crate::exec::rejects::Rejects;
use crate::storage::Location;
use crate::table::file::{DataFile, except};
use crate::table::layout::TableLayout;
use crate::table::open::no_table;
use crate::table::progress::{Progress, ProgressUpdate};
use crate::table::record::CommitRecord;
use crate::table::write::Staging;
use crate::table::{Table, Version};

/// Everything that one commit changes. Its data files are written already.
#[derive(Clone)]
pub(crate) struct Change {
    /// One of Delta's usual names, such as `WRITE`.
    pub operation: &'static str,
    pub parameters: BTreeMap<&'static str, String>,
    pub metrics: BTreeMap<&'static str, u64>,
    pub layout: Arc<TableLayout>,
    pub adds: Vec<DataFile>,
    pub removes: Vec<DataFile>,
    /// The files of the change feed. Without any, its readers go by `adds` and `removes`.
    pub change_files: Vec<DataFile>,
    /// False if the files change and the rows do not.
    pub data_change: bool,
    /// Whether it was made without reading the table's rows, so that it is as right on a later version.
    pub blind: bool,
    /// Whether the rows that it updates or copies have kept their ids.
    pub preserves_row_ids: bool,
    /// Files that stay, and whose entries in the log are written again. Committing fills this in.
    pub recommitted: Vec<DataFile>,
    pub progress_update: ProgressUpdate,
    pub rejects: Rejects,
    pub record: CommitRecord,
    pub message: Option<String>,
}

impl Change {
    /// A change that changes nothing yet.
    pub fn new(operation: &'static str, layout: &Arc<TableLayout>) -> Self {
        Self {
            operation,
            parameters: BTreeMap::new(),
            metrics: BTreeMap::new(),
            layout: layout.clone(),
            adds: Vec::new(),
            removes: Vec::new(),
            change_files: Vec::new(),
            data_change: true,
            blind: false,
            preserves_row_ids: false,
            recommitted: Vec::new(),
            progress_update: ProgressUpdate::default(),
            rejects: Rejects::default(),
            record: CommitRecord::default(),
            message: None,
        }
    }

    /// The table after a change that is complete.
    pub(super) fn result(&self, base: Option<&Table>, staging: &Staging) -> Table {
        let mut files = base.map_or_else(Vec::new, |base| except(&base.files, &self.removes));
        let recommitted: HashMap<&str, &DataFile> =
            self.recommitted.iter().map(|file| (file.path.as_str(), file)).collect();
        for file in &mut files {
            if let Some(newer) = recommitted.get(file.path.as_str()) {
                *file = (*newer).clone();
            }
        }
        files.extend(self.adds.iter().cloned());
        let added_ids = self
            .adds
            .iter()
            .chain(&self.recommitted)
            .filter_map(DataFile::last_row_id);
        Table {
            session: staging.session.clone(),
            location: staging.table.clone(),
            version: base.map_or(0, |base| base.version + 1),
            layout: self.layout.clone(),
            files: Arc::new(files),
            last_row_id: added_ids.chain(base.and_then(|base| base.last_row_id)).max(),
            untyped_columns: Vec::new(),
            snapshot: None,
        }
    }
}

/// The version that an attempt starts from.
#[derive(Clone)]
pub(crate) struct BaseVersion {
    /// Absent if there is no table yet.
    pub table: Option<Table>,
    pub progress: Progress,
}

impl BaseVersion {
    pub async fn of(table: Option<Table>) -> Result<Self> {
        let progress = match &table {
            Some(table) => table.progress().await?,
            None => Progress::default(),
        };
        Ok(Self { table, progress })
    }

    /// The table, for work that cannot create one.
    pub fn existing(&self, location: &Location) -> Result<&Table> {
        self.table.as_ref().ok_or_else(|| no_table(location))
    }

    pub(super) fn version(&self) -> Option<Version> {
        self.table.as_ref().map(Table::version)
    }
}
