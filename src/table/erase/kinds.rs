//! The kinds of file under a table's folder, as far as they may hold values.
//!
//! Whatever else comes to be stored there needs a kind here and an arm in `Purge::redact_file`. Until it has them,
//! an erase names its files as out of reach.

use crate::exec::session::SCRATCH;
use crate::storage::{BRANCH_LOG, BranchId};
use crate::table::extra_columns::CHANGE_FOLDER;
use crate::table::log_name::{self, LogFileKind};
use crate::table::merge::STORED_BASES;
use crate::table::record::RECORDS;
use crate::table::{announcement, glue, iceberg, log, progress, rejects, remembered, tags};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum StoredKind {
    /// A data file or a change file.
    Rows,
    /// A commit, or a checkpoint in JSON.
    LogText,
    /// A checkpoint in Parquet, or a part of one.
    Checkpoint,
    /// A part of a checkpoint that its other parts know by its size.
    Sidecar,
    /// A checksum or a summary of the log, which is whole without it.
    LogExtra,
    Rejects,
    RememberedChanges,
    Progress,
    Record,
    /// A tag or a branch, with its message.
    Name,
    Announcement,
    /// The list of files of a branch's base.
    StoredBase,
    /// Iceberg metadata. A manifest has bounds and partition values.
    Iceberg,
    /// What a writer has not finished. It cannot be read, and may hold anything.
    Unfinished,
    /// It holds positions, counts or checksums, and no value.
    Harmless,
    /// Nothing that Delta or limno has written.
    Unknown,
}

impl StoredKind {
    pub fn of(name: &str) -> Self {
        let (name, log_folder) = BranchId::of_file(name).map_or((name, log::FOLDER), |(_, name)| (name, BRANCH_LOG));
        let (folder, file) = name.rsplit_once('/').unwrap_or(("", name));
        let in_log = name.strip_prefix(log_folder).and_then(|rest| rest.strip_prefix('/'));
        if (file.ends_with(".tmp") && (file.starts_with('.') || in_log.is_some())) || folder.starts_with(SCRATCH) {
            return Self::Unfinished;
        }
        if let Some(name) = in_log {
            return Self::in_log(name);
        }
        let is_hidden = |part: &str| part.starts_with(['_', '.']) && !part.contains('=');
        let is_visible = !name.trim_start_matches(CHANGE_FOLDER).split('/').any(is_hidden);
        match (folder, file.rsplit('.').next().unwrap_or_default()) {
            (rejects::FOLDER, "parquet") => Self::Rejects,
            (remembered::FOLDER, "parquet") => Self::RememberedChanges,
            (progress::FOLDER, "json") => Self::Progress,
            (RECORDS, "json") => Self::Record,
            (tags::FOLDER, "json") => Self::Name,
            (announcement::FOLDER, "json") => Self::Announcement,
            (STORED_BASES, "json") if log_folder == BRANCH_LOG => Self::StoredBase,
            _ if iceberg::is_iceberg_file(name) => Self::Iceberg,
            _ if name == glue::REGISTRATIONS => Self::Harmless,
            (_, "parquet") if is_visible => Self::Rows,
            (_, "bin") if file.starts_with("deletion_vector_") => Self::Harmless,
            (_, "crc") => Self::Harmless,
            _ => Self::Unknown,
        }
    }

    fn in_log(name: &str) -> Self {
        let is_parquet = name.ends_with(".parquet");
        match log_name::parse(name) {
            Some((_, LogFileKind::Optional)) => Self::LogExtra,
            Some(_) if is_parquet => Self::Checkpoint,
            Some(_) => Self::LogText,
            None if name.starts_with("_sidecars/") && is_parquet => Self::Sidecar,
            // Hadoop keeps a checksum beside each file, and refuses one that has changed.
            None if name.ends_with(".crc") => Self::LogExtra,
            None if name == "_last_checkpoint" => Self::Harmless,
            None => Self::Unknown,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::StoredKind::{self, *};

    #[test]
    fn a_branch_has_the_same_kinds_and_the_files_of_the_user_have_none() {
        for (name, kind) in [
            ("_day=1/a.parquet", Rows),
            ("_change_data/day=1/a.parquet", Rows),
            ("_limno/branches/b.v1.0a/a.parquet", Rows),
            ("_limno/branches/b.v1.0a/log/00000000000000000002.json", LogText),
            ("_limno/branches/b.v1.0a/_limno/rejects/a.parquet", Rejects),
            ("_delta_log/00000000000000000002.crc", LogExtra),
            ("log/00000000000000000002.json", Unknown),
            ("_backup/a.parquet", Unknown),
        ] {
            assert_eq!(StoredKind::of(name), kind, "{name}");
        }
    }
}
