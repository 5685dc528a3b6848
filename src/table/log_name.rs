//! The names of the files in `_delta_log`. A file whose name is not exactly one of Delta's is no part of the table.

use std::collections::{BTreeMap, BTreeSet};

use super::Version;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum LogFileKind {
    Commit,
    /// One part of a checkpoint, counted from 1.
    Checkpoint {
        part: u64,
        parts: u64,
    },
    /// A checksum, or the summary of several commits. The table is whole without it.
    Optional,
}

fn digits(text: &str, count: usize) -> Option<u64> {
    let is_padded = text.len() == count && text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|_| is_padded)
}

/// The version that a file's name starts with, and what the file is.
pub(super) fn parse(name: &str) -> Option<(Version, LogFileKind)> {
    let pieces: Vec<&str> = name.split('.').collect();
    let (version, rest) = pieces.split_first()?;
    let whole = LogFileKind::Checkpoint { part: 1, parts: 1 };
    let kind = match rest {
        ["json"] => LogFileKind::Commit,
        ["checkpoint", "parquet"] => whole,
        ["checkpoint", id, "json" | "parquet"] if id.len() == 36 && uuid::Uuid::try_parse(id).is_ok() => whole,
        ["checkpoint", part, parts, "parquet"] => {
            let parts = digits(parts, 10)?;
            let part = digits(part, 10).filter(|part| (1..=parts).contains(part))?;
            LogFileKind::Checkpoint { part, parts }
        }
        ["crc"] => LogFileKind::Optional,
        [last, "compacted", "json"] if digits(last, 20).is_some() => LogFileKind::Optional,
        _ => return None,
    };
    Some((digits(version, 20)?, kind))
}

/// The versions that have a checkpoint with all its parts.
pub(super) fn complete_checkpoints(files: &[(Version, LogFileKind)]) -> BTreeSet<Version> {
    let mut found: BTreeMap<(Version, u64), BTreeSet<u64>> = BTreeMap::new();
    for (version, kind) in files {
        if let LogFileKind::Checkpoint { part, parts } = kind {
            found.entry((*version, *parts)).or_default().insert(*part);
        }
    }
    found.retain(|(_, parts), present| present.len() as u64 == *parts);
    found.into_keys().map(|(version, _)| version).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(version: Version, ending: &str) -> Option<(Version, LogFileKind)> {
        parse(&format!("{version:020}.{ending}"))
    }

    #[test]
    fn only_exact_names_count() {
        assert_eq!(file(7, "json"), Some((7, LogFileKind::Commit)));
        assert_eq!(
            file(7, "00000000000000000009.compacted.json"),
            Some((7, LogFileKind::Optional))
        );
        for ending in [
            "json#1",
            "json.tmp",
            "checkpoint.parquet#1",
            "checkpoint.old.parquet",
            "checkpoint.1.2.parquet",
        ] {
            assert_eq!(file(7, ending), None, "{ending}");
        }
        for name in [
            "7.json",
            "+0000000000000000007.json",
            "_last_checkpoint",
            "_sidecars/a.parquet",
        ] {
            assert_eq!(parse(name), None, "{name}");
        }
    }

    #[test]
    fn a_checkpoint_needs_all_its_parts() {
        let files = [
            file(1, "checkpoint.parquet"),
            file(2, "checkpoint.0000000001.0000000002.parquet"),
            file(2, "checkpoint.0000000002.0000000003.parquet"),
            file(3, "checkpoint.0000000001.0000000002.parquet"),
            file(3, "checkpoint.0000000002.0000000002.parquet"),
            file(4, "checkpoint.0b9f1c3e-52aa-4c0e-9d57-6a1f0c2d8e44.json"),
        ];
        assert_eq!(complete_checkpoints(&files.map(Option::unwrap)), [1, 3, 4].into());
    }
}
