//! Whether a file is still being written.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{LoadedFiles, SourceFile};

/// Leaves out the files that have changed lately, or that are new or changed and still open for writing.
pub(crate) fn keep_finished(files: &mut Vec<SourceFile>, memory: &LoadedFiles, interval: Duration) {
    let (quiet, open) = (
        interval.clamp(Duration::from_secs(1), Duration::from_secs(10)),
        std::cell::LazyCell::new(open_for_writing),
    );
    files.retain(|file| {
        let (Some(modified), Some(location)) = (file.modified, &file.location) else {
            return true;
        };
        let known = memory
            .recall(location)
            .is_ok_and(|known| known.iter().any(|loaded| loaded.stamp == file.stamp));
        // Its writer may have finished, and closed it, since it was listed.
        let as_listed = || {
            std::fs::metadata(location)
                .and_then(|now| now.modified())
                .is_ok_and(|now| now == modified.into())
        };
        known
            || ((chrono::Utc::now() - modified)
                .abs()
                .to_std()
                .is_ok_and(|age| age >= quiet)
                && !open.contains(Path::new(location))
                && as_listed())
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
