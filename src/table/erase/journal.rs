//! The announcement of an erase, from which a second run finishes one that was cut short.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::storage::Location;
use crate::table::Version;
use crate::table::announcement::{ERASE_PREFIX, FOLDER, is_of_erase};
use crate::table::format::{StoredFormat, read_stored};

/// Writers read it as the announcement of a vacuum. It has neither the condition nor a value, but in names of files.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct EraseJournal {
    pub versions: BTreeSet<Version>,
    pub files: BTreeSet<String>,
    /// The paths that the log is to have for files whose folders are named after an erased value.
    pub new_paths: BTreeMap<String, String>,
    /// Whether all is done that needs the erased values, so that any erase can do the rest.
    pub is_redacted: bool,
}

impl EraseJournal {
    pub fn new_name() -> String {
        format!("{FOLDER}/{ERASE_PREFIX}{}.json", uuid::Uuid::now_v7())
    }

    /// Those of the erases that are running or were cut short, by their names.
    pub async fn all(table: &Location) -> Result<BTreeMap<String, Self>> {
        let mut journals = BTreeMap::new();
        for meta in table.list(FOLDER).await? {
            let name = table.name_of(&meta.location);
            if is_of_erase(name)
                && let Some(journal) = read_stored(table, name).await?
            {
                journals.insert(name.into(), journal);
            }
        }
        Ok(journals)
    }

    pub async fn write(&self, table: &Location, name: &str) -> Result<()> {
        table.write(name, StoredFormat::One.encode(self)?.to_string()).await
    }
}
