//! Which versions of a table can be read, given which files are gone.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::file::{DataFile, FileKey};
use super::log::{Log, LogEntry};
use super::{Table, Version};
use crate::error::{ErrorKind, Result};
use crate::exec::Session;

/// Runs of consecutive versions: each a version that the log can rebuild, and the commits after it.
pub(super) struct Timeline<'a> {
    runs: Vec<(Table, &'a [LogEntry])>,
    log: &'a Log,
}

impl<'a> Timeline<'a> {
    /// `entries` are in ascending order.
    pub async fn of(session: &Session, log: &'a Log, entries: &'a [LogEntry]) -> Result<Self> {
        let mut runs = Vec::new();
        let mut checkpoints = None;
        for mut run in entries.chunk_by(|a, b| a.version + 1 == b.version).collect::<Vec<_>>() {
            while let [first, later @ ..] = run {
                match Table::load(session, &log.table, first.version).await {
                    Ok(table) => {
                        runs.push((table, later));
                        break;
                    }
                    Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                    Err(_) => {
                        let known: &BTreeSet<Version> = match &mut checkpoints {
                            Some(known) => known,
                            none => none.insert(log.list(first.version).await?.checkpoints),
                        };
                        let unreadable = later.iter().take_while(|entry| !known.contains(&entry.version));
                        run = &later[unreadable.count()..];
                    }
                }
            }
        }
        Ok(Self { runs, log })
    }

    /// The first version of each run.
    pub fn starts(&self) -> impl Iterator<Item = &Table> {
        self.runs.iter().map(|(first, _)| first)
    }

    /// The names of the files that any of the versions needs.
    pub fn needs(&self) -> HashSet<String> {
        let files = self
            .runs
            .iter()
            .flat_map(|(first, later)| first.files.iter().chain(later.iter().flat_map(|entry| &entry.adds)));
        files.flat_map(|file| file.needs(&self.log.table)).collect()
    }

    /// The files of a version, as the commits up to it leave them. Nothing if it is not among the versions.
    pub fn files_at(&self, version: Version) -> Option<Vec<&DataFile>> {
        let covers = |(first, later): &&(Table, &[LogEntry])| {
            (first.version..=first.version + later.len() as u64).contains(&version)
        };
        let (first, later) = self.runs.iter().find(covers)?;
        let mut files: HashMap<FileKey, &DataFile> = first.files.iter().map(|file| (file.key(), file)).collect();
        for entry in later.iter().take_while(|entry| entry.version <= version) {
            for file in &entry.removes {
                files.remove(&file.key());
            }
            files.extend(entry.adds.iter().map(|file| (file.key(), file)));
        }
        Some(files.into_values().collect())
    }

    /// The versions that need none of the files in `gone`.
    pub fn readable(&self, gone: &HashSet<String>) -> BTreeSet<Version> {
        let broken = |files: &[DataFile]| -> Vec<FileKey> {
            files
                .iter()
                .filter(|file| !gone.is_empty() && file.needs(&self.log.table).iter().any(|name| gone.contains(name)))
                .map(DataFile::key)
                .collect()
        };
        let mut readable = BTreeSet::new();
        for (first, later) in &self.runs {
            let mut missing: HashSet<FileKey> = broken(&first.files).into_iter().collect();
            if missing.is_empty() {
                readable.insert(first.version);
            }
            for entry in *later {
                for file in &entry.removes {
                    missing.remove(&file.key());
                }
                missing.extend(broken(&entry.adds));
                if missing.is_empty() {
                    readable.insert(entry.version);
                }
            }
        }
        readable
    }
}
