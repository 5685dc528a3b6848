//! Rotated logs: those that have left a source by their new names, and the copies that rotating makes on the way.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::{BufRead, BufReader, Read};

use super::blob::prefix_hashes;
use super::find::file_at;
use super::loaded::relative_path;
use super::log_names::{earlier_stems, file_name, is_rotation, stem, uncompressed, unnumbered};
use super::{FileStatus, LoadedFile, LoadedFiles, SourceFile};
use crate::error::{At, Result};
use crate::source::context::ReadContext;
use crate::source::include::FileFilter;

/// The local files that the source does not name, and that one of its loaded files may have become. Must be called
/// where blocking is allowed.
pub(in crate::source) fn rotated_beside(
    files: &[SourceFile],
    loaded: &LoadedFiles,
    context: &ReadContext,
) -> Result<Vec<SourceFile>> {
    let mut by_folder: BTreeMap<&str, HashMap<&str, &SourceFile>> = BTreeMap::new();
    for file in files {
        if let Some((folder, name)) = file.local_path().and_then(|path| path.rsplit_once('/')) {
            by_folder.entry(folder).or_default().insert(name, file);
        }
    }
    let mut found = Vec::new();
    for (folder, listed) in by_folder {
        let resent = listed.iter().filter(|(_, file)| file.status == FileStatus::Resent);
        let resent: HashMap<&str, &SourceFile> = resent.map(|(name, file)| (stem(name), *file)).collect();
        for name in unlisted_names(folder, &listed) {
            let numbered_of = unnumbered(&name).and_then(|log| listed.get(log));
            let Some(log) = numbered_of.or_else(|| earlier_stems(&name).find_map(|stem| resent.get(stem))) else {
                continue;
            };
            if loaded.at(log.local_path().unwrap_or_default())?.is_empty() {
                continue;
            }
            let location = format!("{folder}/{name}");
            let file = tokio::runtime::Handle::current().block_on(file_at(&location, context))?;
            let Some(mut file) = file.filter(SourceFile::has_bytes) else {
                continue;
            };
            file.name = format!("{}{name}", &log.name[..log.name.len() - file_name(&log.name).len()]);
            file.source = context.resolver.as_in_job(&file.name);
            file.reference.clone_from(&log.reference);
            file.folders.clone_from(&log.folders);
            file.rotated_from.clone_from(&log.location);
            file.compare(loaded, context)?;
            found.push(file);
        }
    }
    Ok(found)
}

fn unlisted_names(folder: &str, listed: &HashMap<&str, &SourceFile>) -> Vec<String> {
    let entries = std::fs::read_dir(format!("{folder}/")).into_iter().flatten().flatten();
    let mut names: Vec<String> = entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .collect();
    names.retain(|name| !listed.contains_key(name.as_str()) && FileFilter::default().admits(name));
    names.sort();
    names
}

/// Of the files from [`rotated_beside`], keeps those that have proved to be the source's. Must be called where
/// blocking is allowed.
pub(in crate::source) fn drop_strangers(files: &mut Vec<SourceFile>, loaded: &LoadedFiles) -> Result<()> {
    let mut strangers = HashSet::new();
    for file in files.iter() {
        let Some(from) = &file.rotated_from else { continue };
        let log = files.iter().find(|log| log.location.as_ref() == Some(from));
        let last_load = loaded.at(from)?.into_iter().next();
        if let (Some(log), Some(last_load)) = (log, last_load)
            && !belongs_to(file, log, &last_load)?
        {
            strangers.insert(file.location.clone());
        }
    }
    files.retain(|file| !strangers.contains(&file.location));
    Ok(())
}

fn belongs_to(file: &SourceFile, log: &SourceFile, last_load: &LoadedFile) -> Result<bool> {
    if unnumbered(&file.name).is_none() {
        let was_the_log = file.has_moved && file.previous.as_ref() == Some(last_load);
        // Any other is the backup of a file that was sent again.
        let after_stem = file_name(&file.name).strip_prefix(stem(&log.name)).unwrap_or_default();
        let has_number = after_stem.contains(|letter: char| letter.is_ascii_digit());
        return Ok(was_the_log && (has_number || file.status != FileStatus::Unchanged));
    }
    if file.is_loaded_in_part() {
        return Ok(true);
    }
    // It may have been started and rotated between two loads.
    let loaded_at = last_load.stamp.as_deref().map(chrono::DateTime::parse_from_rfc3339);
    let is_newer = loaded_at
        .and_then(Result::ok)
        .zip(file.modified)
        .is_some_and(|(loaded, modified)| modified >= loaded);
    // A new log starts as the old one did, if no more than the header of that was loaded.
    Ok(is_newer && (!log.is_loaded_in_part() || starts_as_loaded(file, last_load).at(&file.name)?))
}

/// Whether it starts with what was loaded, also if it has been compressed since.
fn starts_as_loaded(file: &SourceFile, loaded: &LoadedFile) -> Result<bool> {
    let Some(blob) = &file.blob else { return Ok(false) };
    if file.status_by_content(loaded)? != FileStatus::Resent {
        return Ok(true);
    }
    if blob.compression()?.is_none() {
        return Ok(false);
    }
    // One that is still being compressed is looked at again by the next load.
    let hashes = prefix_hashes(blob.open_decompressed()?, &[loaded.size]).unwrap_or_default();
    Ok(hashes.first() == Some(&loaded.hash))
}

/// Leaves out the copies that stand beside their originals while a log is rotated: `app.log.1` until `app.log` is
/// truncated, and `app.log.1.gz` until `app.log.1` is removed. Gives a note for each. Must be called where blocking is
/// allowed.
pub(in crate::source) fn set_copies_aside(files: &mut Vec<SourceFile>, context: &ReadContext) -> Result<Vec<String>> {
    let paths = files.iter().filter_map(|file| Some((file.local_path()?, file)));
    let by_path: HashMap<&str, &SourceFile> = paths.collect();
    let mut copies = Vec::new();
    for (index, file) in files.iter().enumerate() {
        let Some(path) = file
            .local_path()
            .filter(|_| file.status != FileStatus::Unchanged && !file.has_moved)
        else {
            continue;
        };
        let Some(log) = unnumbered(path) else { continue };
        let originals = [uncompressed(path), log].into_iter().filter(|other| *other != path);
        for original in originals.filter_map(|other| by_path.get(other)) {
            if is_younger(file, original) && is_start_of(file, original).at(&file.name)? {
                copies.push((index, (*original).clone()));
                break;
            }
        }
    }
    let mut notes = Vec::new();
    for (index, original) in copies.into_iter().rev() {
        let file = &mut files[index];
        notes.push(format!("passed over {}, a copy of {}", file.name, original.name));
        if !count_as_loaded(file, &original, context)? {
            files.remove(index);
        }
    }
    Ok(notes)
}

/// A copy that lacks the last rows of its original could not be told later from what was loaded of that.
fn count_as_loaded(copy: &mut SourceFile, original: &SourceFile, context: &ReadContext) -> Result<bool> {
    let (Some(location), Some(blob), Some(whole)) = (&copy.location, &copy.blob, &original.blob) else {
        return Ok(false);
    };
    let is_compressed = uncompressed(location) != location;
    if !context.skips_loaded() || is_compressed || blob.size >= whole.size || !is_rotation(&original.name, location) {
        return Ok(false);
    }
    copy.previous = Some(LoadedFile {
        location: location.clone(),
        relative_path: relative_path(context, location),
        size: blob.size,
        hash: blob.hash().at(&copy.name)?,
        ..LoadedFile::default()
    });
    copy.status = FileStatus::Unchanged;
    copy.copy_of.clone_from(&original.location);
    Ok(true)
}

/// A log that was renamed is older than the one in its place, and a copy is younger.
fn is_younger(file: &SourceFile, other: &SourceFile) -> bool {
    let born = |file: &SourceFile| std::fs::metadata(file.local_path()?).ok()?.created().ok();
    match (born(file), born(other)) {
        (Some(own), Some(others)) => own >= others,
        _ => file.modified >= other.modified,
    }
}

/// Whether `original` starts with all that can be read of `copy`, which may be compressed only in part so far.
fn is_start_of(copy: &SourceFile, original: &SourceFile) -> Result<bool> {
    let (Some(copy), Some(original)) = (&copy.blob, &original.blob) else {
        return Ok(false);
    };
    let mut copy = BufReader::with_capacity(64 << 10, copy.open_decompressed()?);
    let mut original = original.open()?;
    let mut theirs = Vec::new();
    while let Ok(own @ [_, ..]) = copy.fill_buf() {
        theirs.clear();
        let length = original.by_ref().take(own.len() as u64).read_to_end(&mut theirs)?;
        if own != theirs {
            return Ok(false);
        }
        copy.consume(length);
    }
    Ok(true)
}
