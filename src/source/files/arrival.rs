//! Exactly once: tells a file that is new from one that was loaded, has grown, or was replaced.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::Blob;
use crate::error::{At, Result};
use crate::source::context::ReadContext;
use crate::table::record::Input;

const PREFIX: &str = "file:";

/// What a table's progress holds for a file, under its absolute path or URL.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct LoadedFile {
    size: u64,
    /// Its time of modification, or its ETag. While this and the size stay, its content is not looked at.
    pub stamp: Option<String>,
    hash: String,
    /// Its path from the table, by which it is known again after both have moved.
    route: String,
}

/// The files that a table has loaded.
pub(crate) struct LoadedFiles<'a> {
    context: &'a ReadContext,
    by_route: HashMap<&'a str, &'a str>,
}

impl<'a> LoadedFiles<'a> {
    pub fn of(context: &'a ReadContext) -> Self {
        let entries = context
            .progress
            .entries()
            .into_iter()
            .filter(|(key, _)| key.starts_with(PREFIX));
        Self {
            context,
            by_route: entries
                .filter_map(|(key, entry)| Some((entry.get("route")?.as_str()?, key)))
                .collect(),
        }
    }

    /// A file may be known by its path and by its route at once. The entry with more of it is the later one.
    pub fn recall(&self, location: &str) -> Result<Vec<LoadedFile>> {
        let (key, route) = (format!("{PREFIX}{location}"), route(self.context, location));
        let keys = [
            Some(key.as_str()),
            self.by_route.get(route.as_str()).copied().filter(|other| *other != key),
        ];
        let mut known: Vec<LoadedFile> = keys
            .into_iter()
            .flatten()
            .filter_map(|key| self.context.progress.get(key).transpose())
            .collect::<Result<_>>()?;
        known.sort_by_key(|loaded| std::cmp::Reverse(loaded.size));
        Ok(known)
    }
}

fn route(context: &ReadContext, location: &str) -> String {
    context
        .target
        .as_ref()
        .map_or_else(|| location.into(), |table| table.relative_path_to(location))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    New,
    Unchanged,
    /// It begins with the so many bytes that were loaded.
    Grown(u64),
    Replaced,
}

/// A file that a source names.
#[derive(Debug, Clone)]
pub(crate) struct SourceFile {
    /// As the job names it, which may be as a folder or a glob.
    pub reference: String,
    /// What to call it.
    pub name: String,
    /// Its absolute path or URL. Standard input has none.
    pub location: Option<String>,
    /// Absent if its server said that it has not changed.
    pub blob: Option<Blob>,
    pub stamp: Option<String>,
    /// Known for a local file. An object in a cloud appears whole.
    pub modified: Option<chrono::DateTime<chrono::Utc>>,
    pub folders: Vec<(String, Option<String>)>,
    pub status: Status,
    /// What was loaded, if it is unchanged.
    pub same_as: Option<LoadedFile>,
}

impl SourceFile {
    pub fn new(reference: &str, name: String, location: Option<String>, blob: Option<Blob>) -> Self {
        Self {
            reference: reference.into(),
            name,
            location,
            blob,
            stamp: None,
            modified: None,
            folders: Vec::new(),
            status: Status::New,
            same_as: None,
        }
    }

    /// Sets its status. Must be called where blocking is allowed.
    pub fn compare(&mut self, memory: &LoadedFiles) -> Result<()> {
        let Some(location) = &self.location else { return Ok(()) };
        for loaded in memory.recall(location)? {
            let stamped = self.stamp.is_some() && self.stamp == loaded.stamp;
            self.status = match &self.blob {
                None if stamped => Status::Unchanged,
                Some(blob) if blob.size == loaded.size && (stamped || blob.hash().at(&self.name)? == loaded.hash) => {
                    Status::Unchanged
                }
                Some(blob)
                    if blob.size > loaded.size && blob.prefix(loaded.size).hash().at(&self.name)? == loaded.hash =>
                {
                    Status::Grown(loaded.size)
                }
                _ => Status::Replaced,
            };
            if self.status != Status::Replaced {
                self.same_as = Some(loaded).filter(|_| self.status == Status::Unchanged);
                break;
            }
        }
        Ok(())
    }

    /// Its record for a commit, and its entry in the progress. Must be called where blocking is allowed.
    pub fn account(&self, context: &ReadContext) -> Result<(Input, Option<(String, LoadedFile)>)> {
        let location = self.location.clone().unwrap_or_else(|| self.name.clone());
        let loaded = match (&self.same_as, &self.blob) {
            (None, Some(blob)) => LoadedFile {
                size: blob.size,
                stamp: self.stamp.clone(),
                hash: blob.hash().at(&self.name)?,
                route: route(context, &location),
            },
            (same, _) => same
                .clone()
                .ok_or_else(|| crate::error::Error::internal("a file was neither fetched nor known"))?,
        };
        let input = Input {
            reference: crate::storage::redact(&self.reference),
            size: Some(loaded.size),
            hash: Some(loaded.hash.clone()),
            folders: self.folders.clone(),
            unrepeatable: self.location.is_none(),
            location: location.clone(),
            ..Input::default()
        };
        Ok((
            input,
            self.location.as_ref().map(|_| (format!("{PREFIX}{location}"), loaded)),
        ))
    }
}
