//! Knows a file under another name: through a link, or after it has been moved.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io::Read;
use std::path::Path;

use super::blob::prefix_hashes;
use super::find::file_at;
use super::log_names::{earlier_stems, file_name, is_rotation, stem, unnumbered};
use super::{FileStatus, LoadedFile, LoadedFiles, SourceFile};
use crate::error::{At, Result};
use crate::source::context::ReadContext;
use crate::source::resolver::Pins;
use crate::source::web::is_http;
use crate::table::record::Input;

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

/// Finds among the files those that were loaded under another name. Must be called where blocking is allowed.
pub(in crate::source) fn find_moves(
    files: &mut [SourceFile],
    loaded: &LoadedFiles,
    context: &ReadContext,
) -> Result<()> {
    let may_have_moved = |file: &SourceFile| {
        let has_path = file.location.as_deref().is_some_and(|location| !is_http(location));
        // A rotated log may start with all of the one whose number it has taken, if that had only a header.
        let is_numbered = || unnumbered(&file.name).is_some();
        has_path && file.status != FileStatus::Unchanged && (!file.is_loaded_in_part() || is_numbered())
    };
    if !files.iter().any(may_have_moved) {
        return Ok(());
    }
    let mut entries = loaded.all()?;
    entries.retain(|entry| !entry.has_moved && !is_http(&entry.location));
    let mut search = MoveSearch::new(&entries, files, context);
    for file in files.iter_mut().filter(|file| may_have_moved(file)) {
        search.recognise(file).at(&file.name)?;
    }
    for file in files.iter_mut().filter(|file| file.status == FileStatus::Resent) {
        // What was loaded from its path lives on under another, so this is a file of its own.
        if let Some(previous) = &file.previous
            && let Some(new_name) = search.moved.get(&previous.relative_path)
        {
            file.succeeds_a_log = is_rotation(&previous.location, new_name);
            file.status = FileStatus::New;
            file.previous = None;
        }
    }
    Ok(())
}

/// The sets hold the paths from the table of loaded files.
struct MoveSearch<'a> {
    context: &'a ReadContext,
    by_size: HashMap<u64, Vec<&'a LoadedFile>>,
    by_stem: HashMap<&'a str, Vec<&'a LoadedFile>>,
    /// Those that a file at their own path starts with.
    in_place: HashSet<String>,
    /// Those whose paths have another file now.
    displaced: HashSet<String>,
    /// Those that have been found elsewhere, with their new names.
    moved: HashMap<String, String>,
}

/// What has become of the path that a file was loaded from.
#[derive(PartialEq)]
enum OldPath {
    /// It has no file, or one with other content.
    Vacated,
    LeadsToSameFile,
    HasCopy,
}

/// A loaded file that another starts with.
struct EarlierContent<'a> {
    entry: &'a LoadedFile,
    status: FileStatus,
    was_compressed_since: bool,
}

impl<'a> MoveSearch<'a> {
    fn new(entries: &'a [LoadedFile], files: &[SourceFile], context: &'a ReadContext) -> Self {
        let loaded_as = |is_in_place: bool| {
            let files = files.iter().filter(|file| file.is_loaded_in_part() == is_in_place);
            files
                .filter_map(|file| Some(file.previous.as_ref()?.relative_path.clone()))
                .collect()
        };
        let mut search = Self {
            context,
            by_size: HashMap::new(),
            by_stem: HashMap::new(),
            in_place: loaded_as(true),
            displaced: loaded_as(false),
            moved: HashMap::new(),
        };
        for entry in entries {
            search.by_size.entry(entry.size).or_default().push(entry);
            search.by_stem.entry(stem(&entry.location)).or_default().push(entry);
        }
        search
    }

    fn recognise(&mut self, file: &mut SourceFile) -> Result<()> {
        for found in self.earlier_contents(file)? {
            let entry = found.entry;
            let is_unchanged = found.status == FileStatus::Unchanged;
            // A replay has only the files that had new rows at the time, whatever has become of the others.
            if is_unchanged && matches!(self.context.resolver.pins, Pins::Replay(_)) {
                continue;
            }
            let old_path = self.old_path(entry, file)?;
            if old_path == OldPath::HasCopy {
                continue;
            }
            // In an upsert the order of files matters, so old bytes that were written anew set their keys back.
            let is_by_rotation = found.was_compressed_since || unnumbered(&file.name).is_some();
            let was_written_anew = !is_by_rotation && (file.local_path().is_none() || file.stamp != entry.stamp);
            if self.context.upserts && is_unchanged && was_written_anew && old_path == OldPath::Vacated {
                continue;
            }
            tracing::info!("{} is the file that was loaded as {}", file.name, entry.location);
            if let Some(own) = file.previous.replace(entry.clone()) {
                self.in_place.remove(&own.relative_path);
                self.displaced.insert(own.relative_path);
            }
            file.status = found.status;
            file.was_compressed_since = found.was_compressed_since;
            file.has_moved = old_path == OldPath::Vacated;
            if file.has_moved {
                self.moved.insert(entry.relative_path.clone(), file.name.clone());
            }
            break;
        }
        Ok(())
    }

    /// The loaded files that it could be, the likeliest first. Only a file that is named after one, as a rotated log is,
    /// is taken for one that has also grown or been compressed.
    fn earlier_contents(&self, file: &SourceFile) -> Result<Vec<EarlierContent<'a>>> {
        let Some(blob) = &file.blob else { return Ok(Vec::new()) };
        let least = if let FileStatus::Grown(own) = file.status {
            own + 1
        } else {
            1
        };
        let own_path = file.previous.as_ref().map(|own| &own.relative_path);
        let is_free = |entry: &&LoadedFile| {
            let path = &entry.relative_path;
            entry.size >= least
                && own_path != Some(path)
                && !self.moved.contains_key(path)
                && file.has_folders_of(&entry.location)
        };
        let has_made_way = |entry: &&LoadedFile| {
            let is_renamed = file_name(&entry.location) != file_name(&file.name);
            self.displaced.contains(&entry.relative_path)
                || (is_renamed && !self.in_place.contains(&entry.relative_path))
        };
        let namesakes = earlier_stems(&file.name).filter_map(|stem| self.by_stem.get(stem));
        let namesakes: Vec<&LoadedFile> = namesakes
            .flatten()
            .copied()
            .filter(has_made_way)
            .filter(is_free)
            .collect();
        let same_size = self
            .by_size
            .get(&blob.size)
            .into_iter()
            .flatten()
            .copied()
            .filter(is_free);
        let mut candidates: Vec<&LoadedFile> = same_size.chain(namesakes.iter().copied()).collect();
        candidates.retain(|entry| entry.size <= blob.size);
        let mut found = Vec::new();
        if !candidates.is_empty() {
            found.extend(starting(candidates, blob.open()?, false)?);
        }
        if !namesakes.is_empty() && blob.compression()?.is_some() {
            // One that is damaged, or still being written, is left to its reader.
            found.extend(starting(namesakes, blob.open_decompressed()?, true).unwrap_or_default());
        }
        let folder = |path: &str| Path::new(path).parent().map(Path::to_path_buf);
        let own_folder = file.location.as_deref().and_then(folder);
        found.sort_by_key(|found| {
            (
                std::cmp::Reverse(found.entry.size),
                folder(&found.entry.location) != own_folder,
            )
        });
        Ok(found)
    }

    fn old_path(&self, entry: &LoadedFile, file: &SourceFile) -> Result<OldPath> {
        // What the path has now says nothing of what it had when a commit went on from it.
        let went_on = |pin: &Input| {
            Some(&pin.location) == file.location.as_ref() && (pin.start.is_some() || pin.continues.is_some())
        };
        if let Pins::Replay(pins) = &self.context.resolver.pins {
            let has_moved = pins.iter().any(went_on);
            return Ok(if has_moved { OldPath::Vacated } else { OldPath::HasCopy });
        }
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
            if !self.displaced.contains(&entry.relative_path) && old.status_by_content(entry)? != FileStatus::Resent {
                return Ok(OldPath::HasCopy);
            }
        }
        Ok(OldPath::Vacated)
    }
}

/// Those of the `entries` that `bytes` start with.
fn starting(
    entries: Vec<&LoadedFile>,
    bytes: impl Read,
    was_compressed_since: bool,
) -> Result<Vec<EarlierContent<'_>>> {
    // A hash for one byte more shows that it has grown.
    let lengths: BTreeSet<u64> = entries.iter().flat_map(|entry| [entry.size, entry.size + 1]).collect();
    let lengths = Vec::from_iter(lengths);
    let hashes: HashMap<u64, String> = lengths.iter().copied().zip(prefix_hashes(bytes, &lengths)?).collect();
    let mut found = Vec::new();
    for entry in entries
        .into_iter()
        .filter(|entry| hashes.get(&entry.size) == Some(&entry.hash))
    {
        let has_grown = hashes.contains_key(&(entry.size + 1));
        found.push(EarlierContent {
            entry,
            status: if has_grown {
                FileStatus::Grown(entry.size)
            } else {
                FileStatus::Unchanged
            },
            was_compressed_since,
        });
    }
    Ok(found)
}
