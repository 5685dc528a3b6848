//! Chooses, among the files in a table's folder, those that are dead.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;

use chrono::{DateTime, Utc};
use object_store::ObjectMeta;

use crate::storage::Location;
use crate::table::record::RECORDS;
use crate::table::{progress, rejects, remembered};

/// The names and sizes of those `found` files that are not `needed`, and that were either `committed` or left by a writer
/// before `cutoff`. On a disk, two names that links lead to one file count as one.
pub(super) fn dead_files(
    table: &Location,
    found: &[ObjectMeta],
    needed: &HashSet<String>,
    committed: &HashSet<String>,
    cutoff: DateTime<Utc>,
) -> BTreeMap<String, u64> {
    let names = found.iter().map(|meta| table.name_of(&meta.location));
    let inner_tables: HashSet<&str> = names
        .filter_map(|name| Some(&name[..=name.find("/_delta_log/")?]))
        .collect();
    let needed_paths: HashSet<PathBuf> = needed.iter().filter_map(|name| table.real_path(name)).collect();
    let folder = table.local_path();
    let mut dead = BTreeMap::new();
    for meta in found {
        let name = table.name_of(&meta.location);
        if needed.contains(name) {
            continue;
        }
        let real_path = table.real_path(name);
        if real_path.as_ref().is_some_and(|path| needed_paths.contains(path)) {
            continue;
        }
        let is_behind_link = real_path
            .zip(folder.as_ref())
            .is_some_and(|(path, folder)| path != folder.join(name));
        let is_another_tables = inner_tables.iter().any(|inner| name.starts_with(inner));
        // A young file that no commit knows may be a running writer's.
        let is_left_over = is_ours(name) && meta.last_modified < cutoff && !is_another_tables && !is_behind_link;
        if committed.contains(name) || is_left_over {
            dead.insert(name.to_string(), meta.size);
        }
    }
    dead
}

/// Whether a file is of a kind that Delta's writers or limno leave behind. Anything else in the folder is the user's.
fn is_ours(name: &str) -> bool {
    let (folder, file) = name.rsplit_once('/').unwrap_or(("", name));
    let hidden = |part: &str| part.starts_with(['_', '.']) && !part.contains('=') && part != "_change_data";
    let unfinished = file.starts_with('.') && file.ends_with(".tmp");
    let data = file.ends_with(".parquet") || (file.starts_with("deletion_vector_") && file.ends_with(".bin"));
    unfinished
        || folder.starts_with(crate::exec::session::SCRATCH)
        || [progress::FOLDER, rejects::FOLDER, remembered::FOLDER, RECORDS].contains(&folder)
        || (data && !name.split('/').any(hidden))
}

#[cfg(test)]
mod tests {
    use super::is_ours;

    #[test]
    fn files_of_the_user_are_never_candidates() {
        for name in [
            "a.parquet",
            "_day=1/a.parquet",
            "_change_data/c.parquet",
            "ab/deletion_vector_1.bin",
        ] {
            assert!(is_ours(name), "{name}");
        }
        for name in [
            "notes.txt",
            "_backup/a.parquet",
            ".hidden.parquet",
            "_limno/tags/v.json",
        ] {
            assert!(!is_ours(name), "{name}");
        }
    }
}
