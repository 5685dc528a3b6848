//! Finds the files that a source names: a path, a folder, a glob, a URL, or standard input.

mod arrival;
mod blob;
mod document;
mod folders;
mod http;
mod writers;

use globset::{GlobBuilder, GlobMatcher};
use object_store::{ObjectMeta, ObjectStoreExt};

pub(super) use self::arrival::{LoadedFiles, SourceFile, Status};
pub(super) use self::blob::{Blob, Fetched};
pub(super) use self::document::{Document, Window};
pub(super) use self::folders::Folders;
pub(super) use self::writers::keep_finished;
use super::ReadOptions;
use super::context::ReadContext;
use crate::error::{At, Error, Result};
use crate::storage::{Location, redact};
use crate::sync::lock;
use crate::table::record::Input;

pub(super) fn glob(pattern: &str) -> Result<GlobMatcher> {
    let glob = GlobBuilder::new(pattern).literal_separator(true).build();
    Ok(glob.map_err(|error| Error::usage(error.to_string()))?.compile_matcher())
}

/// Which of the files in a folder or an archive are data.
struct Filter(Vec<GlobMatcher>);

impl Filter {
    fn new(options: &ReadOptions) -> Result<Self> {
        options
            .include
            .iter()
            .map(|pattern| glob(pattern))
            .collect::<Result<_>>()
            .map(Self)
    }

    fn admits(&self, path: &str) -> bool {
        let name = path.rsplit('/').next().unwrap_or(path);
        let hidden = |part: &str| {
            (part.starts_with(['.', '_']) && !part.contains('=') && part != ".." && part != ".")
                || part.starts_with("~$")
        };
        let unfinished = [".tmp", ".part", ".partial", ".crdownload", ".swp"]
            .iter()
            .any(|suffix| name.ends_with(suffix));
        !path.split('/').any(hidden)
            && !unfinished
            && (self.0.is_empty()
                || self
                    .0
                    .iter()
                    .any(|pattern| pattern.is_match(name) || pattern.is_match(path)))
    }
}

pub(super) fn is_http(reference: &str) -> bool {
    reference.starts_with("http://") || reference.starts_with("https://")
}

/// The files, by name. A folder or a glob may have none.
pub(super) async fn find(reference: &str, context: &ReadContext) -> Result<Vec<SourceFile>> {
    if is_http(reference) {
        let known = LoadedFiles::of(context)
            .recall(&redact(reference))?
            .into_iter()
            .next()
            .and_then(|loaded| loaded.stamp);
        return Ok(vec![fetch(reference, known, context).await?]);
    }
    let locate = |text: &str| context.session.locate(&context.resolver.resolve(text));
    let is_pipe =
        std::fs::metadata(context.resolver.resolve(reference)).is_ok_and(|found| !found.is_file() && !found.is_dir());
    if reference == "-" || is_pipe {
        return Ok(vec![drain(reference, context).await?]);
    }
    let place = locate(reference)?;
    if let Some(meta) = head(&place).await? {
        return Ok(vec![arrival(reference, &place, &meta)]);
    }
    let is_folder = place.local_path().is_some_and(|path| path.is_dir());
    let (place, pattern) = match reference.find(['*', '?', '[', '{']).filter(|_| !is_folder) {
        None => (place, None),
        Some(wild) => match reference[..wild].rfind('/') {
            Some(slash) => (locate(&reference[..=slash])?, Some(&reference[slash + 1..])),
            None => (locate(".")?, Some(reference)),
        },
    };
    if place.local_path().is_some_and(|path| !path.is_dir()) {
        return Err(missing(&context.resolver.resolve(reference), &place));
    }
    let mut found = match pattern {
        Some(pattern) if !pattern.contains('/') && !pattern.contains("**") => {
            place
                .store()
                .list_with_delimiter(Some(place.path()))
                .await
                .at(&place)?
                .objects
        }
        _ => place.list("").await?,
    };
    found.sort_by(|a, b| a.location.cmp(&b.location));
    let (pattern, filter) = (pattern.map(glob).transpose()?, Filter::new(&context.options)?);
    let tables: std::collections::HashSet<&str> = found
        .iter()
        .filter_map(|meta| Some(&meta.location.as_ref()[..meta.location.as_ref().find("/_delta_log/")? + 1]))
        .collect();
    let wanted = |meta: &&ObjectMeta| {
        let path = place.name_of(&meta.location);
        let in_table = tables.iter().any(|table| meta.location.as_ref().starts_with(table))
            || context
                .target
                .as_ref()
                .is_some_and(|table| meta.location.prefix_matches(table.path()));
        // A pattern may also name folders, as `year=*` does.
        let matches = |pattern: &GlobMatcher| {
            std::path::Path::new(path)
                .ancestors()
                .any(|part| !part.as_os_str().is_empty() && pattern.is_match(part))
        };
        !in_table
            && meta.size > 0
            && (filter.admits(path) || (path.ends_with(".zip") && pattern.is_some() && Filter(Vec::new()).admits(path)))
            && pattern.as_ref().is_none_or(matches)
    };
    Ok(found
        .iter()
        .filter(wanted)
        .map(|meta| arrival(reference, &place, meta))
        .collect())
}

fn missing(reference: &str, place: &Location) -> Error {
    let error = Error::not_found(format!("there is no file, folder or table at {}", redact(reference)));
    let Some(path) = place.local_path() else { return error };
    let beside: Vec<String> = path
        .parent()
        .and_then(|folder| folder.read_dir().ok())
        .into_iter()
        .flatten()
        .flatten()
        .take(1000)
        .map(|entry| entry.file_name().to_string_lossy().into())
        .collect();
    let near = Error::unknown(
        "file",
        &path.file_name().unwrap_or_default().to_string_lossy(),
        beside.iter().map(String::as_str),
    );
    near.hint()
        .filter(|hint| hint.starts_with("did you mean"))
        .map_or(error.clone(), |hint| error.with_hint(hint))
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

fn arrival(reference: &str, place: &Location, meta: &ObjectMeta) -> SourceFile {
    let inside = place.name_of(&meta.location);
    let (name, location) = match inside {
        "" => (place.to_string(), place.canonical()),
        _ => (
            place.describe(inside).trim_start_matches("./").into(),
            format!("{}/{inside}", place.canonical().trim_end_matches('/')),
        ),
    };
    let stamp = meta
        .e_tag
        .clone()
        .filter(|_| place.local_path().is_none())
        .unwrap_or_else(|| meta.last_modified.to_rfc3339());
    SourceFile {
        modified: Some(meta.last_modified).filter(|_| place.local_path().is_some()),
        stamp: Some(stamp),
        folders: folders::in_path(inside),
        ..SourceFile::new(reference, name, Some(location), Some(Blob::found(place, meta)))
    }
}

/// Downloads a file, unless its server says that it still has the ETag `known`.
pub(super) async fn fetch(url: &str, known: Option<String>, context: &ReadContext) -> Result<SourceFile> {
    let mut fetched = lock(&context.resolver.fetched.0).get(url).cloned();
    if fetched.is_none() {
        fetched = http::download(
            &context.session,
            url,
            known.as_deref(),
            context.options.timeout_duration()?,
        )
        .await?;
        lock(&context.resolver.fetched.0).extend(fetched.clone().map(|fetched| (url.into(), fetched)));
    }
    let (blob, stamp) = fetched.map_or((None, known), |(blob, tag)| (Some(blob), tag));
    Ok(SourceFile {
        stamp,
        ..SourceFile::new(url, redact(url), Some(redact(url)), blob)
    })
}

/// Copies standard input or a pipe to a temporary file, since types must hold for all of it.
async fn drain(reference: &str, context: &ReadContext) -> Result<SourceFile> {
    let name = if reference == "-" { "standard input" } else { reference };
    let known = lock(&context.resolver.fetched.0).get(reference).cloned();
    let (session, path) = (context.session.clone(), context.resolver.resolve(reference));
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
pub(super) async fn recover(input: &Input, context: &ReadContext) -> Result<SourceFile> {
    let gone = |why: &str| Error::not_found(format!("its source {} {why}", input.location));
    let mut arrival = if is_http(&input.location) {
        fetch(&input.location, None, context).await?
    } else {
        let place = context.session.locate(&input.location)?;
        arrival(
            &input.reference,
            &place,
            &head(&place).await?.ok_or_else(|| gone("is gone"))?,
        )
    };
    let blob = arrival
        .blob
        .take()
        .zip(input.size)
        .filter(|(blob, size)| blob.size >= *size)
        .map(|(blob, size)| blob.prefix(size));
    let hashed = blob.clone().ok_or_else(|| gone("has changed since"))?;
    if Some(tokio::task::spawn_blocking(move || hashed.hash()).await??) != input.hash {
        return Err(gone("has changed since"));
    }
    Ok(SourceFile {
        blob,
        stamp: None,
        folders: input.folders.clone(),
        ..arrival
    })
}
