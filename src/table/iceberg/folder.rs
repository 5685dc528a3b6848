//! The files under `metadata/`: their names, the version hint, and deleting those that are no longer needed.

use std::collections::{BTreeSet, HashSet};

use super::metadata::{MetadataContent, SyncRecord};
use crate::error::{At, Result};
use crate::storage::Location;

const FOLDER: &str = "metadata";
pub(super) const HINT: &str = "metadata/version-hint.text";
const MOST_HINT_WRITES: usize = 100;

pub(super) fn metadata_name(number: u64) -> String {
    format!("{FOLDER}/v{number}.metadata.json")
}

/// A new name for a manifest or a manifest list, which is written for the metadata file with this number.
pub(super) fn new_avro_name(number: u64, kind: &str) -> String {
    format!("{FOLDER}/limno-{number}-{kind}-{}.avro", uuid::Uuid::new_v4().simple())
}

fn metadata_number(name: &str) -> Option<u64> {
    let number = name.strip_prefix("metadata/v")?.strip_suffix(".metadata.json")?;
    number.parse::<u32>().ok().map(u64::from)
}

fn avro_number(name: &str) -> Option<u64> {
    let stem = name.strip_prefix("metadata/limno-")?.strip_suffix(".avro")?;
    stem.split_once('-')?.0.parse().ok()
}

/// Whether a name inside a table is of the kind that a sync writes.
pub(in crate::table) fn is_iceberg_file(name: &str) -> bool {
    name == HINT || metadata_number(name).or(avro_number(name)).is_some()
}

/// The folder as it was when it was listed.
pub(super) struct MetadataFolder<'a> {
    table: &'a Location,
    pub names: BTreeSet<String>,
    /// Of the metadata files.
    pub numbers: BTreeSet<u64>,
}

impl<'a> MetadataFolder<'a> {
    pub async fn list(table: &'a Location) -> Result<Self> {
        let listed = table.list(FOLDER).await?;
        let names: BTreeSet<String> = listed.iter().map(|meta| table.name_of(&meta.location).into()).collect();
        Ok(Self {
            table,
            numbers: names.iter().filter_map(|name| metadata_number(name)).collect(),
            names,
        })
    }

    /// The number of the newest metadata file, or 0.
    pub fn newest(&self) -> u64 {
        self.numbers.last().copied().unwrap_or(0)
    }

    pub fn was_synced(&self) -> bool {
        self.names.iter().any(|name| avro_number(name).is_some())
    }

    /// A metadata file that is named as a catalog would name it.
    pub fn foreign_metadata(&self) -> Option<&String> {
        let mut names = self.names.iter();
        names.find(|name| name.contains(".metadata.json") && !name.ends_with(".crc") && metadata_number(name).is_none())
    }

    /// A file that is gone is of no use.
    pub async fn read(&self, number: u64) -> Result<MetadataContent> {
        let name = metadata_name(number);
        let bytes = match self.numbers.contains(&number) {
            true => self.table.read(&name).await?,
            false => None,
        };
        let content = bytes.map_or(Ok(MetadataContent::Unusable), |bytes| MetadataContent::parse(&bytes));
        content.at(self.table.describe(&name))
    }

    pub async fn record(&self, number: u64) -> Result<Option<Box<SyncRecord>>> {
        Ok(match self.read(number).await? {
            MetadataContent::Synced(record) => Some(record),
            _ => None,
        })
    }

    /// Points the hint at the newest metadata file, and gives the folder as it is then. Whoever writes the hint looks
    /// again afterwards, so a slow writer corrects the older number that it has put there.
    pub async fn with_current_hint(table: &'a Location) -> Result<Self> {
        let mut writes = 0;
        loop {
            let hint = table.read(HINT).await?;
            let folder = Self::list(table).await?;
            let newest = folder.newest().to_string();
            if hint.is_some_and(|hint| hint == newest.as_bytes())
                || folder.numbers.is_empty()
                || writes == MOST_HINT_WRITES
            {
                return Ok(folder);
            }
            table.write(HINT, newest).await?;
            writes += 1;
        }
    }

    /// Deletes the metadata files before number `first`, and what only they need. Gives the names.
    ///
    /// A manifest is listed by an unbroken run of metadata files, which starts with the one that it was written for.
    /// So one that is older than `first` and not listed there is dead, and one that is newer may be a running sync's.
    pub async fn delete_before(&self, first: u64) -> Result<Vec<String>> {
        let first = self.numbers.range(first..).next().copied().unwrap_or(self.newest());
        let mut needed = HashSet::new();
        for number in BTreeSet::from([first, self.newest()]) {
            match self.record(number).await? {
                Some(record) => needed.extend(record.needs().cloned()),
                None => return Ok(Vec::new()),
            }
        }
        let is_dead = |name: &&String| {
            metadata_number(name).is_some_and(|number| number < first)
                || (avro_number(name).is_some_and(|number| number <= first) && !needed.contains(*name))
        };
        let dead: Vec<String> = self.names.iter().filter(is_dead).cloned().collect();
        self.table.delete(&dead).await?;
        Ok(dead)
    }
}
