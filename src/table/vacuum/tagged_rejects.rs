//! The rows that were quarantined on the way to a tagged version, which are stored nowhere else.

use std::collections::{BTreeSet, HashSet};
use std::ops::RangeInclusive;

use crate::table::Version;
use crate::table::log::LogEntry;

/// All that `rejects` reads for the tagged versions.
#[derive(Default)]
pub(super) struct TaggedRejects {
    pub files: HashSet<String>,
    /// For each tag, from the checkpoint before its first rejects on. Those commits name the files, and say which rows
    /// are closed.
    versions: Vec<RangeInclusive<Version>>,
}

impl TaggedRejects {
    /// `entries` are all of the log, in order. The commits that a restore undid are left out.
    pub fn of(entries: &[LogEntry], tagged: &BTreeSet<Version>, checkpoints: &BTreeSet<Version>) -> Self {
        let mut rejects = Self::default();
        for &tag in tagged {
            let mut newest_in_effect = tag;
            let mut first = None;
            for entry in entries.iter().rev() {
                let Some(record) = entry.record.as_ref().filter(|_| entry.version <= newest_in_effect) else {
                    continue;
                };
                newest_in_effect = record.restored.unwrap_or(newest_in_effect);
                if let Some(file) = &record.rejects {
                    rejects.files.insert(file.clone());
                    first = Some(entry.version);
                }
            }
            let start = first.map(|first| checkpoints.range(..=first).next_back().copied().unwrap_or(0));
            rejects.versions.extend(start.map(|start| start..=tag));
        }
        rejects
    }

    pub fn needs_entry(&self, version: Version) -> bool {
        self.versions.iter().any(|run| run.contains(&version))
    }
}
