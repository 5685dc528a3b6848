//! Whether a file is still being written.

use std::cell::LazyCell;
use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use super::{LoadedFiles, SourceFile};

/// Leaves out the files that have changed lately, or that are new or changed and still open for writing.
pub(in crate::source) fn keep_finished(files: &mut Vec<SourceFile>, loaded: &LoadedFiles, interval: Duration) {
    let quiet_time = interval.clamp(Duration::from_secs(1), Duration::from_secs(10));
    let open = LazyCell::new(open_for_writing);
    files.retain(|file| {
        let (Some(modified), Some(location)) = (file.modified, &file.location) else {
            return true;
        };
        let known = loaded.at(location).unwrap_or_default();
        if known.iter().any(|loaded| loaded.stamp == file.stamp) {
            return true;
        }
        let age = (chrono::Utc::now() - modified).abs().to_std().unwrap_or_default();
        let is_open = || std::fs::canonicalize(location).is_ok_and(|path| open.contains(&path));
        // Its writer may have finished, and closed it, since it was listed.
        let is_as_listed = || {
            let now = std::fs::metadata(location).and_then(|metadata| metadata.modified());
            now.is_ok_and(|now| now == modified.into())
        };
        age >= quiet_time && !is_open() && is_as_listed()
    });
}

/// The files that processes on this machine have open for writing, as far as the system tells. Only Linux does.
fn open_for_writing() -> HashSet<PathBuf> {
    let entries = |folder: PathBuf| std::fs::read_dir(folder).into_iter().flatten().flatten();
    let descriptors = entries("/proc".into()).flat_map(|process| entries(process.path().join("fd")));
    // The link for a descriptor has the permissions with which it was opened.
    let writing =
        descriptors.filter(|descriptor| descriptor.metadata().is_ok_and(|link| !link.permissions().readonly()));
    writing
        .filter_map(|descriptor| std::fs::read_link(descriptor.path()).ok())
        .collect()
}
