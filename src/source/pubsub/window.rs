//! The messages that a table has loaded lately, by which it knows one that is delivered again.
//!
//! Each commit's messages are one entry of the progress, under a numbered key that is used again once it is free. A
//! progress file can then leave out the entries that have not changed.

use std::collections::{BTreeMap, HashSet};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use crate::error::{Error, Result};
use crate::table::progress::{Progress, ProgressEntries};

/// Longer than the ten minutes for which a subscription may hold back a redelivery.
const WINDOW_SECONDS: i64 = 15 * 60;
/// Nothing can be delivered again while no load runs, so a pause between commits counts for no more than this.
const LONGEST_STEP_SECONDS: i64 = 60;
/// A commit leaves the window early once those after it have so many messages.
const MOST_DIGESTS: usize = 1_000_000;

const DIGEST_BYTES: usize = 12;

pub(super) type MessageDigest = [u8; DIGEST_BYTES];

/// An id is unique only within its topic, and a subscription can be made again on another. So the data counts too.
pub(super) fn digest(message_id: &str, data: &[u8]) -> MessageDigest {
    let hash = xxh3_128_with_seed(message_id.as_bytes(), xxh3_64(data)).to_le_bytes();
    std::array::from_fn(|byte| hash[byte])
}

/// The messages of one commit.
#[derive(Serialize, Deserialize)]
struct CommittedMessages {
    /// In seconds since 1970.
    time: i64,
    /// The seconds of loading up to it. Each commit adds at least one.
    clock: i64,
    /// In Base64, one after another.
    digests: String,
}

impl CommittedMessages {
    fn count(&self) -> usize {
        self.digests.len() / 4 * 3 / DIGEST_BYTES
    }
}

pub(super) struct RedeliveryWindow {
    /// What the keys have before their numbers.
    prefix: String,
    commits: BTreeMap<String, CommittedMessages>,
}

impl RedeliveryWindow {
    pub fn read(prefix: String, progress: &Progress) -> Result<Self> {
        let mut commits = BTreeMap::new();
        for key in progress.entries().into_keys().filter(|key| key.starts_with(&prefix)) {
            if let Some(commit) = progress.get::<Option<CommittedMessages>>(key)?.flatten() {
                commits.insert(key.to_string(), commit);
            }
        }
        Ok(Self { prefix, commits })
    }

    pub fn digests(&self) -> Result<HashSet<MessageDigest>> {
        let mut digests = HashSet::new();
        for (key, commit) in &self.commits {
            let bytes = BASE64_STANDARD.decode(&commit.digests);
            let bytes = bytes.map_err(|_| Error::data(format!("the table's progress is damaged at `{key}`")))?;
            digests.extend(bytes.as_chunks::<DIGEST_BYTES>().0.iter().copied());
        }
        Ok(digests)
    }

    /// The entries that add a commit at `time`, and that drop those which it pushes out of the window.
    pub fn with(&self, digests: &HashSet<MessageDigest>, time: i64) -> Result<ProgressEntries> {
        let mut newest_first: Vec<(&String, &CommittedMessages)> = self.commits.iter().collect();
        newest_first.sort_by_key(|(_, commit)| std::cmp::Reverse(commit.clock));
        let clock = newest_first.first().map_or(0, |(_, last)| {
            last.clock + (time - last.time).clamp(1, LONGEST_STEP_SECONDS)
        });
        let mut entries = ProgressEntries::new();
        let mut newer = digests.len();
        for (key, commit) in newest_first {
            if clock - commit.clock > WINDOW_SECONDS || newer >= MOST_DIGESTS {
                entries.insert(key.clone(), Value::Null);
            }
            newer += commit.count();
        }
        // Writers that race choose the same key, so only one of them commits.
        let mut keys = (0..=self.commits.len()).map(|number| format!("{}{number}", self.prefix));
        let key = keys.find(|key| !self.commits.contains_key(key)).unwrap_or_default();
        let digests = BASE64_STANDARD.encode(digests.iter().flatten().copied().collect::<Vec<u8>>());
        entries.insert(key, serde_json::to_value(CommittedMessages { time, clock, digests })?);
        Ok(entries)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window(progress: &Progress) -> RedeliveryWindow {
        RedeliveryWindow::read("s#".into(), progress).unwrap()
    }

    /// The progress after commits of `size` messages each, `step` seconds apart.
    fn after(commits: i64, step: i64, size: u64) -> Progress {
        (0..commits).fold(Progress::default(), |progress, commit| {
            let message = |number: u64| digest(&commit.to_string(), &number.to_le_bytes());
            let digests = (0..size).map(message).collect();
            progress.with(&window(&progress).with(&digests, commit * step).unwrap())
        })
    }

    #[test]
    fn the_window_holds_fifteen_minutes_of_loading_and_uses_its_keys_again() {
        for (step, kept) in [(10, 91), (86_400, 16)] {
            let progress = after(200, step, 1);
            let known = window(&progress).digests().unwrap();
            let expected = (200 - kept..200).map(|commit| digest(&commit.to_string(), &[0; 8]));
            assert_eq!(known, expected.collect());
            assert_eq!(progress.entries().len(), kept + 1);
        }
    }

    #[test]
    fn a_million_newer_messages_push_a_commit_out() {
        let half_a_million = |clock: i64| {
            let digests = "A".repeat(16 * 500_000);
            let commit = CommittedMessages {
                time: 0,
                clock,
                digests,
            };
            (format!("s#{clock}"), serde_json::to_value(commit).unwrap())
        };
        let progress = Progress::default().with(&(0..3).map(half_a_million).collect());
        let entries = window(&progress).with(&HashSet::new(), 0).unwrap();
        assert_eq!(Vec::from_iter(entries.keys()), ["s#0", "s#3"]);
        assert!(entries["s#0"].is_null());
    }
}
