//! Knows a file under another name: through a link, or after it has been moved.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::find::{file_at, is_http};
use super::{FileStatus, LoadedFile, LoadedFiles, SourceFile};
use crate::error::Result;
use crate::source::context::ReadContext;
use crate::source::resolver::Pins;

/// What all the paths to one local file share.
#[cfg(unix)]
fn file_id(path: &str) -> Option<String> {
    use std::os::unix::fs::MetadataExt;
    let metadata = std::fs::metadata(path).ok().filter(|metadata| metadata.ino() != 0)?;
    Some(format!("{}:{}", metadata.dev(), metadata.ino()))
}

#[cfg(not(unix))]
fn file_id(path: &str) -> Option<String> {
    Some(std::fs::canonicalize(path).ok()?.display().to_string())
}

/// Of several paths to one file, keeps the one that the table knows best, and rather the file than a link to it.
/// Paths whose `key=value` folders give other values count as other files.
pub(in crate::source) fn drop_links(files: &mut Vec<SourceFile>) {
    let mut by_id: HashMap<String, Vec<usize>> = HashMap::new();
    for (index, file) in files.iter().enumerate() {
        if let Some(id) = file.local_path().and_then(file_id) {
            by_id.entry(id).or_default().push(index);
        }
    }
    let mut dropped = HashSet::new();
    for mut paths in by_id.into_values().filter(|paths| paths.len() > 1) {
        paths.sort_by_key(|index| preference(&files[*index]));
        for (rank, index) in paths.iter().enumerate() {
            let own = &files[*index].folders;
            let covers =
                |better: &usize| own.is_empty() || files[*better].folders.is_empty() || files[*better].folders == *own;
            if paths[..rank]
                .iter()
                .filter(|better| !dropped.contains(*better))
                .any(covers)
            {
                dropped.insert(*index);
            }
        }
    }
    let kept = std::mem::take(files).into_iter().enumerate();
    files.extend(kept.filter(|(index, _)| !dropped.contains(index)).map(|(_, file)| file));
}

/// Less is better.
fn preference(file: &SourceFile) -> impl Ord + use<> {
    let loaded_bytes = match (file.status, &file.previous) {
        (FileStatus::Unchanged | FileStatus::Grown(_), Some(previous)) => previous.size,
        _ => 0,
    };
    let is_link = file
        .local_path()
        .is_some_and(|path| Path::new(path).canonicalize().is_ok_and(|real| real != Path::new(path)));
    (std::cmp::Reverse(loaded_bytes), is_link, file.status == FileStatus::New)
}

/// Finds among the new and resent files those that were loaded under another name. Must be called where blocking is
/// allowed.
pub(in crate::source) fn find_moves(
    files: &mut [SourceFile],
    loaded: &LoadedFiles,
    context: &ReadContext,
) -> Result<()> {
    let is_unknown = |file: &SourceFile| {
        let has_path = file.location.as_deref().is_some_and(|location| !is_http(location));
        has_path && matches!(file.status, FileStatus::New | FileStatus::Resent)
    };
    if !files.iter().any(is_unknown) {
        return Ok(());
    }
    let mut search = MoveSearch {
        context,
        by_size: HashMap::new(),
        displaced: Vec::new(),
        moved: HashSet::new(),
    };
    // A replay has only the files that were found new at the time, whatever has become of the others.
    if !matches!(context.resolver.pins, Pins::Replay(_)) {
        for entry in loaded
            .all()?
            .into_iter()
            .filter(|entry| !entry.has_moved && !is_http(&entry.location))
        {
            search.by_size.entry(entry.size).or_default().push(entry);
        }
    }
    let resent = files.iter().filter(|file| file.status == FileStatus::Resent);
    search.displaced = resent.filter_map(|file| file.previous.clone()).collect();
    for file in files.iter_mut().filter(|file| is_unknown(file)) {
        search.recognise(file)?;
    }
    for file in files.iter_mut().filter(|file| file.status == FileStatus::Resent) {
        // What was loaded from its path lives on under another, so this is a file of its own.
        if file
            .previous
            .as_ref()
            .is_some_and(|previous| search.moved.contains(&previous.relative_path))
        {
            file.status = FileStatus::New;
            file.previous = None;
        }
    }
    Ok(())
}

struct MoveSearch<'a> {
    context: &'a ReadContext,
    by_size: HashMap<u64, Vec<LoadedFile>>,
    /// The loaded files whose paths have other content now.
    displaced: Vec<LoadedFile>,
    /// The paths from the table of the loaded files that have been found elsewhere.
    moved: HashSet<String>,
}

/// What has become of the path that a file was loaded from.
#[derive(PartialEq)]
enum OldPath {
    /// It has no file, or one with other content.
    Vacated,
    LeadsToSameFile,
    HasCopy,
}

impl MoveSearch<'_> {
    fn recognise(&mut self, file: &mut SourceFile) -> Result<()> {
        let size = file.blob.as_ref().map_or(0, |blob| blob.size);
        let same_size = self.by_size.get(&size).into_iter().flatten();
        let rotated = self.displaced.iter().filter(|entry| is_rotation_of(file, entry));
        let candidates: Vec<&LoadedFile> = same_size.chain(rotated).collect();
        for entry in candidates {
            let is_own = file
                .previous
                .as_ref()
                .is_some_and(|own| own.relative_path == entry.relative_path);
            if is_own || self.moved.contains(&entry.relative_path) || !file.has_folders_of(&entry.location) {
                continue;
            }
            let status = file.status_by_content(entry)?;
            if status == FileStatus::Resent {
                continue;
            }
            let old_path = self.old_path(entry, file)?;
            if old_path == OldPath::HasCopy {
                continue;
            }
            // In an upsert the order of files matters, so old bytes that were written anew set their keys back.
            let was_written_anew = file.local_path().is_none() || file.stamp != entry.stamp;
            if self.context.upserts
                && status == FileStatus::Unchanged
                && was_written_anew
                && old_path == OldPath::Vacated
            {
                continue;
            }
            tracing::info!("{} is the file that was loaded as {}", file.name, entry.location);
            file.status = status;
            file.previous = Some(entry.clone());
            file.has_moved = old_path == OldPath::Vacated;
            if file.has_moved {
                self.moved.insert(entry.relative_path.clone());
            }
            break;
        }
        Ok(())
    }

    fn old_path(&self, entry: &LoadedFile, file: &SourceFile) -> Result<OldPath> {
        // The table and its files may have been copied together, and then the path from the table is what counts.
        let from_table = self
            .context
            .target
            .as_ref()
            .map(|table| table.resolve_relative(&entry.relative_path));
        for location in from_table.iter().chain([&entry.location]) {
            let old = tokio::runtime::Handle::current().block_on(file_at(location, self.context))?;
            let Some(old) = old else { continue };
            if file
                .local_path()
                .and_then(file_id)
                .is_some_and(|id| file_id(location) == Some(id))
            {
                return Ok(OldPath::LeadsToSameFile);
            }
            if old.status_by_content(entry)? != FileStatus::Resent {
                return Ok(OldPath::HasCopy);
            }
        }
        Ok(OldPath::Vacated)
    }
}

/// Whether a file is named as a log is when it makes way for the next: `app.log.1` or `app-0131.log` for `app.log`.
/// Only such a file is taken for one that has both grown and moved.
fn is_rotation_of(file: &SourceFile, entry: &LoadedFile) -> bool {
    let stem = Path::new(&entry.location)
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy();
    let name = file.name.rsplit('/').next().unwrap_or_default();
    name.strip_prefix(stem.as_ref())
        .is_some_and(|rest| rest.starts_with(['.', '-', '_']))
}
