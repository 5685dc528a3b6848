//! Whether a file is still being written.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{FileStatus, SourceFile};

/// A file that is still being added to after so long is a log, rather than a delivery.
const LOG_AGE: Duration = Duration::from_secs(10);

/// What can be seen of the writers of local files.
#[derive(Default)]
pub(in crate::source) struct Writers {
    /// How long a finished file has been unchanged.
    quiet_time: Duration,
    /// A descriptor of each file that is open for writing.
    open: OnceCell<HashMap<PathBuf, PathBuf>>,
}

impl Writers {
    /// For a command that looks at its files at this interval.
    pub fn new(interval: Duration) -> Self {
        Self {
            quiet_time: interval.clamp(Duration::from_secs(1), Duration::from_secs(10)),
            ..Self::default()
        }
    }

    /// Whether it is new or changed, and has changed lately or is still open for writing.
    pub fn is_busy(&self, file: &SourceFile) -> bool {
        let (Some(modified), Some(location)) = (file.modified, &file.location) else {
            return false;
        };
        let is_as_loaded = file.previous.as_ref().is_some_and(|loaded| loaded.stamp == file.stamp);
        if is_as_loaded && file.status == FileStatus::Unchanged {
            return false;
        }
        let age = (chrono::Utc::now() - modified).abs().to_std().unwrap_or_default();
        // Its writer may have finished, and closed it, since it was listed.
        let is_as_listed = || {
            let now = std::fs::metadata(location).and_then(|metadata| metadata.modified());
            now.is_ok_and(|now| now == modified.into())
        };
        age < self.quiet_time || self.is_open(file) || !is_as_listed()
    }

    pub fn is_open(&self, file: &SourceFile) -> bool {
        self.descriptor(file).is_some()
    }

    /// Whether a busy file has been there for some time, and is only ever added to, as far as the system tells.
    pub fn is_log(&self, file: &SourceFile) -> bool {
        let born = file
            .local_path()
            .and_then(|path| std::fs::metadata(path).ok()?.created().ok());
        let is_old = born.is_some_and(|born| born.elapsed().is_ok_and(|age| age >= LOG_AGE));
        is_old && self.descriptor(file).is_none_or(appends)
    }

    fn descriptor(&self, file: &SourceFile) -> Option<&Path> {
        let path = std::fs::canonicalize(file.local_path()?).ok()?;
        self.open.get_or_init(open_for_writing).get(&path).map(PathBuf::as_path)
    }
}

/// The files that processes on this machine have open for writing, as far as the system tells. Only Linux does.
fn open_for_writing() -> HashMap<PathBuf, PathBuf> {
    let entries = |folder: PathBuf| std::fs::read_dir(folder).into_iter().flatten().flatten();
    let descriptors = entries("/proc".into()).flat_map(|process| entries(process.path().join("fd")));
    // The link for a descriptor has the permissions with which it was opened.
    let writing =
        descriptors.filter(|descriptor| descriptor.metadata().is_ok_and(|link| !link.permissions().readonly()));
    writing
        .filter_map(|descriptor| Some((std::fs::read_link(descriptor.path()).ok()?, descriptor.path())))
        .collect()
}

/// Whether a descriptor in `/proc` was opened for appending.
fn appends(descriptor: &Path) -> bool {
    const O_APPEND: u32 = 0o2000;
    let info = std::fs::read_to_string(descriptor.to_string_lossy().replace("/fd/", "/fdinfo/")).unwrap_or_default();
    let flags = info.lines().find_map(|line| line.strip_prefix("flags:"));
    flags.is_some_and(|flags| u32::from_str_radix(flags.trim(), 8).is_ok_and(|flags| flags & O_APPEND != 0))
}
