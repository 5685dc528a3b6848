//! Finds the files that a source names: a path, a folder, a glob, a URL, or standard input.

use std::collections::HashSet;
use std::path::Path;

use globset::GlobMatcher;
use object_store::{ObjectMeta, ObjectStoreExt};

use super::{Blob, SourceFile, buckets, folders, http};
use crate::error::{At, Error, Result};
use crate::source::context::ReadContext;
use crate::source::include::{FileFilter, glob};
use crate::source::web::is_http;
use crate::storage::{Location, redact};
use crate::sync::lock;
use crate::table::record::Input;

/// The files, by name. A folder or a glob may have none.
pub(in crate::source) async fn find(reference: &str, context: &ReadContext) -> Result<Vec<SourceFile>> {
    if is_http(reference) {
        return Ok(vec![http::find(reference, context).await?]);
    }
    let path = context.resolver.resolve(reference);
    let is_pipe = std::fs::metadata(&path).is_ok_and(|found| !found.is_file() && !found.is_dir());
    if reference == "-" || is_pipe {
        return Ok(vec![drain(reference, context).await?]);
    }
    let place = context.session.locate(&path)?;
    // Some tools mark a folder in a bucket with an empty object of the folder's name.
    if let Some(meta) = head(&place).await?
        && !(reference.ends_with('/') && place.local_path().is_none())
        && !(meta.size == 0 && buckets::has_keys_under(&place).await?)
    {
        return Ok(vec![found_file(reference, &place, &meta)]);
    }
    let is_folder = place.local_path().is_some_and(|path| path.is_dir())
        || (split_glob(reference).is_some() && buckets::has_keys_under(&place).await?);
    let (folder, pattern) = match split_glob(reference).filter(|_| !is_folder) {
        Some((folder, pattern)) => (
            context.session.locate(&context.resolver.resolve(folder))?,
            Some(pattern),
        ),
        None => (place, None),
    };
    if folder.local_path().is_some_and(|path| !path.is_dir()) {
        return Err(missing(&path, &folder));
    }
    let found = list_data_files(&folder, pattern, context).await?;
    if found.is_empty() && pattern.is_none() {
        buckets::check_is_folder(reference, &folder, context).await?;
    }
    Ok(found.iter().map(|meta| found_file(reference, &folder, meta)).collect())
}

/// The folder before the first wildcard, and the pattern below it.
fn split_glob(reference: &str) -> Option<(&str, &str)> {
    let wildcard = reference.find(['*', '?', '[', '{'])?;
    Some(match reference[..wildcard].rfind('/') {
        Some(slash) => reference.split_at(slash + 1),
        None => (".", reference),
    })
}

/// The files in a folder that match, but for those that are empty, hidden or part of a table.
async fn list_data_files(folder: &Location, pattern: Option<&str>, context: &ReadContext) -> Result<Vec<ObjectMeta>> {
    let is_flat = pattern.is_some_and(|pattern| !pattern.contains('/') && !pattern.contains("**"));
    let mut found = if is_flat {
        let listed = folder.store().list_with_delimiter(Some(folder.path())).await;
        listed.at(folder)?.objects
    } else {
        folder.list("").await?
    };
    found.sort_by(|a, b| a.location.cmp(&b.location));
    let pattern = pattern.map(glob).transpose()?;
    let filter = FileFilter::new(&context.options.include)?;
    let table_of = |meta: &ObjectMeta| Some(format!("{}/", meta.location.as_ref().split_once("/_delta_log/")?.0));
    let tables: HashSet<String> = found.iter().filter_map(table_of).collect();
    found.retain(|meta| {
        let path = folder.name_of(&meta.location);
        let in_target = context.target.iter().any(|table| table.holds(folder, &meta.location));
        let in_table = in_target || tables.iter().any(|table| meta.location.as_ref().starts_with(table));
        // For an archive that a pattern names, --include chooses among the members.
        let is_named_archive = path.ends_with(".zip") && pattern.is_some() && FileFilter::default().admits(path);
        let matches = pattern
            .as_ref()
            .is_none_or(|pattern| matches_file_or_folder(pattern, path));
        let is_marker = meta.size == 0 || path.is_empty();
        !in_table && !is_marker && matches && (filter.admits(path) || is_named_archive)
    });
    Ok(found)
}

/// A pattern may also name folders, as `year=*` does.
fn matches_file_or_folder(pattern: &GlobMatcher, path: &str) -> bool {
    let mut parts = Path::new(path).ancestors();
    parts.any(|part| !part.as_os_str().is_empty() && pattern.is_match(part))
}

fn missing(reference: &str, place: &Location) -> Error {
    let error = Error::not_found(format!("there is no file, folder or table at {}", redact(reference)));
    let Some(path) = place.local_path() else { return error };
    let folder = path.parent().and_then(|folder| folder.read_dir().ok());
    let entries = folder.into_iter().flatten().flatten().take(1000);
    let beside: Vec<String> = entries
        .map(|entry| entry.file_name().to_string_lossy().into())
        .collect();
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let unknown = Error::unknown("file", &name, beside.iter().map(String::as_str));
    match unknown.hint() {
        Some(hint) if hint.starts_with("did you mean") => error.with_hint(hint),
        _ => error,
    }
}

async fn head(place: &Location) -> Result<Option<ObjectMeta>> {
    if place.path().as_ref().is_empty() || place.local_path().is_some_and(|path| !path.is_file()) {
        return Ok(None);
    }
    match place.store().head(place.path()).await {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        found => found.map(Some).at(place),
    }
}

/// The file at an absolute path, or at a URL of an object store, if there is one.
pub(super) async fn file_at(location: &str, context: &ReadContext) -> Result<Option<SourceFile>> {
    let place = context.session.locate(location)?;
    Ok(head(&place).await?.map(|meta| found_file(location, &place, &meta)))
}

/// A file that is at `place`, or inside it.
fn found_file(reference: &str, place: &Location, meta: &ObjectMeta) -> SourceFile {
    let inside = place.name_of(&meta.location);
    let (name, location) = match inside {
        "" => (place.to_string(), place.canonical()),
        _ => (
            place.describe(inside).trim_start_matches("./").into(),
            format!("{}/{inside}", place.canonical().trim_end_matches('/')),
        ),
    };
    let is_local = place.local_path().is_some();
    let e_tag = meta.e_tag.clone().filter(|_| !is_local);
    SourceFile {
        modified: is_local.then_some(meta.last_modified),
        stamp: Some(e_tag.unwrap_or_else(|| meta.last_modified.to_rfc3339())),
        folders: folders::in_path(inside),
        ..SourceFile::new(reference, name, Some(location), Some(Blob::found(place, meta)))
    }
}

/// Copies standard input or a pipe to a temporary file, since types must hold for all of it.
async fn drain(reference: &str, context: &ReadContext) -> Result<SourceFile> {
    let name = if reference == "-" { "standard input" } else { reference };
    let known = lock(&context.resolver.fetched.0).get(reference).cloned();
    let session = context.session.clone();
    let path = context.resolver.resolve(reference);
    let copy = move |file: &mut std::fs::File| match path.as_str() {
        "-" => Ok(std::io::copy(&mut std::io::stdin().lock(), file).map(drop)?),
        path => Ok(std::io::copy(&mut std::fs::File::open(path)?, file).map(drop)?),
    };
    let blob = match known {
        Some((blob, _)) => blob,
        None => tokio::task::spawn_blocking(move || Blob::spool(&session, copy))
            .await?
            .at(name)?,
    };
    lock(&context.resolver.fetched.0).insert(reference.into(), (blob.clone(), None));
    Ok(SourceFile::new(reference, name.into(), None, Some(blob)))
}

/// The very bytes that a commit was made from, or why they cannot be had.
pub(in crate::source) async fn recover(input: &Input, context: &ReadContext) -> Result<SourceFile> {
    let copy = input.hash.as_ref().and_then(|hash| context.resolver.copies.get(hash));
    let lost = |why: &str| Error::not_found(format!("its source {} {why}", copy.unwrap_or(&input.location)));
    let file = if let Some(copy) = copy {
        let blob = file_at(copy, context).await?.ok_or_else(|| lost("is gone"))?.blob;
        SourceFile::new(copy, input.location.clone(), Some(input.location.clone()), blob)
    } else if is_http(&input.location) {
        http::fetch(&input.location, None, context).await?
    } else {
        file_at(&input.location, context)
            .await?
            .ok_or_else(|| lost("is gone"))?
    };
    let blob = match (&file.blob, input.size) {
        (Some(blob), Some(size)) if blob.size >= size => blob.prefix(size),
        _ => return Err(lost("has changed since")),
    };
    let hashed = blob.clone();
    if Some(tokio::task::spawn_blocking(move || hashed.hash()).await??) != input.hash {
        return Err(lost("has changed since"));
    }
    Ok(SourceFile {
        reference: input.reference.clone(),
        source: input.source.clone().unwrap_or_else(|| file.name.clone()),
        blob: Some(blob),
        stamp: None,
        folders: input.folders.clone(),
        ..file
    })
}
