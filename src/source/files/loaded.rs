//! What a table's progress holds of the files that it has loaded.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::source::context::ReadContext;
use crate::storage::respell_bucket;
use crate::table::progress::Progress;

const PREFIX: &str = "file:";

/// A file as it was when it was last loaded. It is stored under its absolute path or URL.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LoadedFile {
    /// The absolute path or URL under which this was found.
    #[serde(skip)]
    pub location: String,
    pub size: u64,
    /// Its time of modification, or its ETag.
    pub stamp: Option<String>,
    pub hash: String,
    /// Its path from the table, by which it is known again after both have moved.
    #[serde(rename = "route")]
    pub relative_path: String,
    /// The sheets, members or JSON paths that were loaded, each with the hash of its bytes. Without them, all of the
    /// file counts as loaded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parts: Option<BTreeMap<String, String>>,
    /// The choices of parts under which nothing of this content is left to load.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub choices: BTreeSet<String>,
    /// The values that its rows have in the source column, if all of them have one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sources: Option<BTreeSet<String>>,
    /// The one of them that its last rows have, if there are several.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_source: Option<String>,
    /// Whether it has gone on under another path, so that other content at this one is another file.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_moved: bool,
}

impl LoadedFile {
    /// Whether it has made way for the next log. Its content is then known under its new path only.
    pub fn was_rotated(&self) -> bool {
        self.has_moved && self.hash.is_empty()
    }

    /// What its last rows have in the source column, if that is known.
    pub fn last_source(&self) -> Option<&String> {
        self.last_source.as_ref().or_else(|| self.sources.as_ref()?.first())
    }

    /// Its key in the progress.
    pub fn key(&self) -> String {
        format!("{PREFIX}{}", self.location)
    }
}

/// The files that a table has loaded.
pub(crate) struct LoadedFiles<'a> {
    context: &'a ReadContext,
    /// The absolute locations, by the paths from the table.
    by_relative_path: HashMap<Cow<'a, str>, Vec<&'a str>>,
}

impl<'a> LoadedFiles<'a> {
    pub fn of(context: &'a ReadContext) -> Self {
        let mut by_relative_path: HashMap<Cow<str>, Vec<&str>> = HashMap::new();
        for (key, entry) in context.progress.entries() {
            if let (Some(location), Some(path)) = (key.strip_prefix(PREFIX), entry["route"].as_str()) {
                by_relative_path.entry(respell_bucket(path)).or_default().push(location);
            }
        }
        Self {
            context,
            by_relative_path,
        }
    }

    /// What was loaded from a location: first under its absolute path, then under the same path from the table.
    pub fn at(&self, location: &str) -> Result<Vec<LoadedFile>> {
        let mut found = Vec::from_iter(self.get(location)?);
        let others = self
            .by_relative_path
            .get(relative_path(self.context, location).as_str());
        for other in others.into_iter().flatten().filter(|other| **other != location) {
            found.extend(self.get(other)?);
        }
        Ok(found)
    }

    pub fn all(&self) -> Result<Vec<LoadedFile>> {
        let mut locations: Vec<&str> = self.by_relative_path.values().flatten().copied().collect();
        locations.sort_unstable();
        locations
            .into_iter()
            .filter_map(|location| self.get(location).transpose())
            .collect()
    }

    fn get(&self, location: &str) -> Result<Option<LoadedFile>> {
        let loaded = self
            .context
            .progress
            .get::<LoadedFile>(&format!("{PREFIX}{location}"))?;
        Ok(loaded.map(|loaded| LoadedFile {
            location: location.into(),
            ..loaded
        }))
    }
}

/// Whether some sheets or members of the file at an absolute path or URL have been loaded.
pub(crate) fn has_loaded_parts(progress: &Progress, location: &str) -> Result<bool> {
    let loaded = progress.get::<LoadedFile>(&format!("{PREFIX}{location}"))?;
    Ok(loaded.is_some_and(|loaded| loaded.parts.is_some()))
}

pub(super) fn relative_path(context: &ReadContext, location: &str) -> String {
    match &context.target {
        Some(table) => table.relative_path_to(location),
        None => location.into(),
    }
}
