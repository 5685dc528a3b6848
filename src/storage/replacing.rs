//! A local file that takes the place of another is open to no more people than that one was.

use std::fs::{self, File, Metadata};
use std::io;
use std::path::{Path, PathBuf};

/// As many as Linux follows.
const MOST_LINKS: usize = 40;

/// The file that a write to `path` replaces or makes. A symbolic link stays, even if its file is not there yet.
pub(super) fn behind_links(mut path: PathBuf) -> io::Result<PathBuf> {
    for _ in 0..MOST_LINKS {
        let Ok(target) = fs::read_link(&path) else {
            return Ok(path);
        };
        path.pop();
        path.push(target);
    }
    Err(io::Error::other("its symbolic links lead in a circle"))
}

/// Makes the new file `path`, with the owner, group and permissions of `replaced` if that exists.
pub(crate) fn create_like(path: &Path, replaced: &Path) -> io::Result<File> {
    match fs::metadata(replaced) {
        Ok(old) if old.is_file() => create_with_access(path, &old),
        Ok(_) => Err(io::Error::other(format!(
            "{} is a folder, a pipe or a device, and only a file can be replaced",
            replaced.display()
        ))),
        Err(_) => File::create_new(path),
    }
}

#[cfg(unix)]
fn create_with_access(path: &Path, old: &Metadata) -> io::Result<File> {
    use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};

    // Whoever opens it now could read it later, so it starts closed.
    let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let has_same_group = fchown(&file, None, Some(old.gid())).is_ok();
    let mut mode = old.mode() & 0o777;
    if !has_same_group {
        // The other group gets only what everyone had.
        mode &= 0o707 | (mode << 3);
    }
    // Some file systems have no permissions, and only root can give a file away.
    _ = file.set_permissions(fs::Permissions::from_mode(mode));
    _ = fchown(&file, Some(old.uid()), None);
    Ok(file)
}

#[cfg(not(unix))]
fn create_with_access(path: &Path, _: &Metadata) -> io::Result<File> {
    File::create_new(path)
}
