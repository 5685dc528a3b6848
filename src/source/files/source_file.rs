//! A file that a source names, and how it compares with what the table has loaded.

use std::collections::{BTreeMap, BTreeSet};

use super::loaded::relative_path;
use super::log_names::is_rotation;
use super::{Blob, Document, LoadedFile, LoadedFiles, folders};
use crate::error::{At, Error, Result};
use crate::source::context::ReadContext;
use crate::source::{OnResend, ReadOptions};
use crate::storage::redact;
use crate::table::record::Input;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FileStatus {
    New,
    Unchanged,
    /// It begins with the so many bytes that were loaded.
    Grown(u64),
    /// It has come again with other content.
    Resent,
}

#[derive(Debug, Clone)]
pub(crate) struct SourceFile {
    /// As the job names it, which may be as a folder or a glob.
    pub reference: String,
    /// What to call it.
    pub name: String,
    /// What the source column holds for its rows.
    pub source: String,
    /// Its absolute path or URL. Standard input has none.
    pub location: Option<String>,
    /// Absent if its server said that it has not changed.
    pub blob: Option<Blob>,
    pub stamp: Option<String>,
    /// Known for a local file. An object in a cloud appears whole.
    pub modified: Option<chrono::DateTime<chrono::Utc>>,
    pub folders: Vec<(String, Option<String>)>,
    /// What was loaded from URLs that may be its own with other credentials. Only its content can tell.
    pub loaded_elsewhere: Vec<LoadedFile>,
    pub status: FileStatus,
    /// What was loaded of it, unless it is new.
    pub previous: Option<LoadedFile>,
    /// Whether that was under a path which it has left.
    pub has_moved: bool,
    /// Whether that was before it was compressed, so that its status is that of its decompressed bytes.
    pub was_compressed_since: bool,
    /// Whether what was loaded from its path has been rotated.
    pub succeeds_a_log: bool,
    /// If the source does not name it, the path of the source's log that it is named after.
    pub rotated_from: Option<String>,
    /// If it counts as loaded because it is a copy of the start of a log, the path of that.
    pub copy_of: Option<String>,
    /// Whether its server says that another page follows it.
    pub has_next_page: bool,
}

impl SourceFile {
    pub fn new(reference: &str, name: String, location: Option<String>, blob: Option<Blob>) -> Self {
        Self {
            reference: reference.into(),
            source: name.clone(),
            name,
            location,
            blob,
            stamp: None,
            modified: None,
            folders: Vec::new(),
            loaded_elsewhere: Vec::new(),
            status: FileStatus::New,
            previous: None,
            has_moved: false,
            was_compressed_since: false,
            succeeds_a_log: false,
            rotated_from: None,
            copy_of: None,
            has_next_page: false,
        }
    }

    pub fn has_bytes(&self) -> bool {
        self.blob.as_ref().is_some_and(|blob| blob.size > 0)
    }

    /// Whether it starts with what was loaded of it.
    pub fn is_loaded_in_part(&self) -> bool {
        matches!(self.status, FileStatus::Unchanged | FileStatus::Grown(_))
    }

    /// Whether it has grown, or has taken the place of a file that was rotated.
    pub fn is_known_to_grow(&self) -> bool {
        matches!(self.status, FileStatus::Grown(_)) || (self.status == FileStatus::New && self.succeeds_a_log)
    }

    /// The entry for the path that it has left, if it has left one.
    pub fn entry_left_behind(&self) -> Option<LoadedFile> {
        let mut left = self.previous.clone().filter(|_| self.has_moved)?;
        left.has_moved = true;
        left.sources = None;
        left.last_source = None;
        // The next log is another file, even if it starts with the same rows.
        if is_rotation(&left.location, &self.name) {
            left.size = 0;
            left.hash.clear();
        }
        Some(left)
    }

    /// Takes from its name the `key=value` folders that have one of these keys.
    pub fn with_folders(mut self, keys: &[String]) -> Self {
        self.folders = folders::in_path(&self.name);
        self.folders.retain(|(key, _)| keys.contains(key));
        self
    }

    /// Sets its status by what was loaded from its path. Must be called where blocking is allowed.
    pub fn compare(&mut self, loaded: &LoadedFiles, context: &ReadContext) -> Result<()> {
        let Some(location) = &self.location else { return Ok(()) };
        let mut candidates = loaded.at(location)?;
        let at_own_path = candidates.first().filter(|first| !first.has_moved).cloned();
        self.succeeds_a_log = candidates.iter().any(LoadedFile::was_rotated);
        candidates.retain(|loaded| !loaded.was_rotated());
        if let Some(target) = self.link_target() {
            candidates.extend(loaded.at(&target)?);
        }
        candidates.extend(self.loaded_elsewhere.iter().cloned());
        // Of several that it begins with, the longest is the latest.
        candidates.sort_by_key(|loaded| std::cmp::Reverse(loaded.size));
        // An ETag is made of the content. A time can be set to anything, which only an append overlooks.
        let trusts_stamp = self.modified.is_none() || (context.skips_loaded() && !context.upserts);
        for candidate in candidates {
            let is_as_stamped = trusts_stamp && self.stamp.is_some() && self.stamp == candidate.stamp;
            self.status = match &self.blob {
                None if is_as_stamped => FileStatus::Unchanged,
                Some(blob) if is_as_stamped && blob.size == candidate.size => FileStatus::Unchanged,
                _ => self.status_by_content(&candidate)?,
            };
            if self.status != FileStatus::Resent {
                self.previous = Some(candidate);
                return Ok(());
            }
        }
        self.status = at_own_path.as_ref().map_or(FileStatus::New, |_| FileStatus::Resent);
        self.previous = at_own_path;
        Ok(())
    }

    /// What it would be if it were the file that was `loaded`. Must be called where blocking is allowed.
    pub fn status_by_content(&self, loaded: &LoadedFile) -> Result<FileStatus> {
        let Some(blob) = self.blob.as_ref().filter(|blob| blob.size >= loaded.size) else {
            return Ok(FileStatus::Resent);
        };
        Ok(if blob.prefix(loaded.size).hash().at(&self.name)? != loaded.hash {
            FileStatus::Resent
        } else if blob.size == loaded.size {
            FileStatus::Unchanged
        } else {
            FileStatus::Grown(loaded.size)
        })
    }

    /// The absolute path of a local file.
    pub fn local_path(&self) -> Option<&str> {
        self.location.as_deref().filter(|_| self.modified.is_some())
    }

    /// The file that it leads to, if it is a symbolic link with the same `key=value` folders.
    fn link_target(&self) -> Option<String> {
        let path = std::path::Path::new(self.local_path()?);
        let target = path.is_symlink().then(|| path.canonicalize().ok())??;
        let target = target.to_string_lossy().into_owned();
        self.has_folders_of(&target).then_some(target)
    }

    /// Whether the columns that its folders give would be the same at another path.
    pub fn has_folders_of(&self, path: &str) -> bool {
        let others = folders::in_path(path);
        self.folders.iter().all(|folder| others.contains(folder))
    }

    /// Whether it is known without opening it that it has nothing to load under these options.
    pub fn is_loaded(&self, options: &ReadOptions) -> bool {
        let Some(previous) = self.previous.as_ref().filter(|_| self.status == FileStatus::Unchanged) else {
            return false;
        };
        match previous.parts {
            Some(_) => previous.choices.contains(&choice_of(options)),
            None => options.json_path.is_none() && options.range.is_none(),
        }
    }

    /// Whether a part of it was loaded just as it is now. Must be called where blocking is allowed.
    pub fn has_loaded(&self, document: &Document, context: &ReadContext) -> Result<bool> {
        let Some(previous) = self.kept_load(context).filter(|_| context.skips_loaded()) else {
            return Ok(false);
        };
        match &previous.parts {
            None => Ok(self.status == FileStatus::Unchanged && document.part.is_empty()),
            Some(parts) => match parts.get(&document.part) {
                Some(hash) => Ok(*hash == document.blob.hash().at(&document.name)?),
                None => Ok(false),
            },
        }
    }

    /// Whether this load takes the place of the rows that it gave before.
    pub fn replaces_old_rows(&self, context: &ReadContext) -> bool {
        let comes_again = self.status == FileStatus::Resent || (context.options.force && self.previous.is_some());
        comes_again && context.adds_rows && context.options.on_resend == Some(OnResend::Replace)
    }

    /// The earlier load of it, if its rows stay in the table.
    fn kept_load(&self, context: &ReadContext) -> Option<&LoadedFile> {
        self.previous
            .as_ref()
            .filter(|_| context.adds_rows && !self.replaces_old_rows(context))
    }

    /// Its length and its hash. Must be called where blocking is allowed.
    fn content(&self) -> Result<(u64, String)> {
        let has_same_bytes = self.status == FileStatus::Unchanged && !self.was_compressed_since;
        match (&self.previous, &self.blob) {
            (Some(previous), _) if has_same_bytes => Ok((previous.size, previous.hash.clone())),
            (_, Some(blob)) => Ok((blob.size, blob.hash().at(&self.name)?)),
            _ => Err(Error::internal("a file was neither fetched nor known")),
        }
    }

    /// It as a commit records it. Must be called where blocking is allowed.
    pub fn input(&self, context: &ReadContext) -> Result<Input> {
        let (size, hash) = self.content()?;
        Ok(Input {
            reference: redact(&self.reference),
            location: self.location.clone().unwrap_or_else(|| self.name.clone()),
            size: Some(size),
            hash: Some(hash),
            folders: self.folders.clone(),
            source: context.options.source_column.as_ref().map(|_| self.source.clone()),
            unrepeatable: self.location.is_none(),
            ..Input::default()
        })
    }

    /// Its entry in the progress once `documents` have been loaded from it, which are absent if it was not opened.
    /// Must be called where blocking is allowed.
    pub fn entry(&self, documents: Option<&[Document]>, context: &ReadContext) -> Result<Option<LoadedFile>> {
        let Some(location) = &self.location else {
            return Ok(None);
        };
        let kept = self.kept_load(context);
        let (size, hash) = self.content()?;
        let mut entry = LoadedFile {
            location: location.clone(),
            size,
            hash,
            stamp: self.stamp.clone(),
            relative_path: relative_path(context, location),
            has_moved: false,
            ..kept.cloned().unwrap_or_default()
        };
        // Where all is read again, a file that was only touched must not look like a change.
        if let Some(previous) = self
            .previous
            .as_ref()
            .filter(|_| self.status == FileStatus::Unchanged && !context.skips_loaded())
        {
            entry.stamp.clone_from(&previous.stamp);
        }
        let Some(documents) = documents else {
            return Ok(Some(entry));
        };
        if self.status != FileStatus::Unchanged {
            entry.choices.clear();
        }
        entry.parts = self.parts_after(documents, kept)?;
        if entry.parts.is_some() {
            entry.choices.insert(choice_of(&context.options));
        }
        if !documents.is_empty() {
            let before = kept.map_or(Some(BTreeSet::new()), |kept| kept.sources.clone());
            entry.sources = before.filter(|_| context.options.source_column.is_some());
            if let Some(sources) = &mut entry.sources {
                sources.extend(documents.iter().map(|document| document.source.clone()));
            }
            let has_others = entry.sources.as_ref().is_none_or(|sources| sources.len() > 1);
            let has_column = context.options.source_column.is_some();
            entry.last_source = (has_column && has_others && documents.len() == 1).then(|| documents[0].source.clone());
        }
        Ok(Some(entry))
    }

    fn parts_after(
        &self,
        documents: &[Document],
        kept: Option<&LoadedFile>,
    ) -> Result<Option<BTreeMap<String, String>>> {
        let mut parts = kept.and_then(|kept| kept.parts.clone()).unwrap_or_default();
        if let Some(whole) = kept.filter(|kept| kept.parts.is_none() && self.status == FileStatus::Unchanged) {
            parts.insert(String::new(), whole.hash.clone());
        }
        if matches!(documents, [only] if only.part.is_empty()) && parts.keys().all(String::is_empty) {
            return Ok(None);
        }
        for document in documents {
            parts.insert(document.part.clone(), document.blob.hash().at(&document.name)?);
        }
        Ok(Some(parts))
    }
}

/// The options that choose among the parts of a file.
fn choice_of(options: &ReadOptions) -> String {
    serde_json::json!([options.include, options.sheet, options.range, options.json_path]).to_string()
}
