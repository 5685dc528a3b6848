//! Which of a table's commits still count, after the restores and reverts that came later.

use std::collections::HashSet;

use super::Version;
use super::log::LogEntry;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CommitStanding {
    InEffect,
    Reverted,
    /// A restore has gone back to before it.
    Restored,
}

/// What the commits that were shown so far have undone.
#[derive(Default)]
pub(super) struct UndoneCommits {
    newest_in_effect: Option<Version>,
    reverted: HashSet<Version>,
}

impl UndoneCommits {
    /// The commits must come newest first.
    pub fn standing_of(&mut self, entry: &LogEntry) -> CommitStanding {
        if self.newest_in_effect.is_some_and(|newest| entry.version > newest) {
            return CommitStanding::Restored;
        }
        if self.reverted.contains(&entry.version) {
            return CommitStanding::Reverted;
        }
        if let Some(record) = &entry.record {
            self.newest_in_effect = record.restored.or(self.newest_in_effect);
            self.reverted.extend(record.reverted);
        }
        CommitStanding::InEffect
    }
}
