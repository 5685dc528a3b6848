//! Files as a source: which of them are new, and how far they were loaded.

use std::collections::HashSet;
use std::io::Write;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::context::ReadContext;
use super::file_loads::{must_open, progress_after, report, sources_to_replace, unpack};
use super::files::{self, Blob, Document, FileStatus, LoadedFiles, SourceFile};
use super::findings::Findings;
use super::format;
use super::interface::{NewRows, Source};
use super::outdated::OutdatedRows;
use super::resolver::Pins;
use super::unfinished::{GrowingFiles, wait_for_writers};
use crate::error::{Error, Result, some_of};
use crate::storage::redact;
use crate::table::record::Input;

/// All the files that a job names. They are one source, so that their types are chosen together.
#[derive(Clone)]
pub(super) struct FileSource {
    /// What to call them in a message.
    name: String,
    files: Vec<SourceFile>,
    /// Whether files were left out, or cut short, because they are still being written.
    pub lacks_unfinished_files: bool,
    /// Whether all the files are taken to grow, as they are under `--follow`.
    pub all_grow: bool,
    /// A warning for each line that is left to a later load.
    pub held_back: Vec<String>,
    /// A note for each file that is left out as a copy.
    copies: Vec<String>,
    context: Arc<ReadContext>,
}

/// Text that is read as if it were a file, and leaves no progress.
pub(crate) struct TextFile {
    pub name: String,
    /// What the source column holds for its rows.
    pub source: String,
    /// The keys of those `key=value` folders in its name that are columns.
    pub folder_keys: Vec<String>,
    pub text: Vec<u8>,
}

impl FileSource {
    /// Finds the files, and compares each with what the table has loaded.
    pub async fn list(name: &str, references: &[&String], context: &Arc<ReadContext>) -> Result<Self> {
        let mut files = Vec::new();
        for reference in references {
            files.extend(find(reference, context).await?);
        }
        let mut seen = HashSet::new();
        files.retain(|file| seen.insert(file.location.clone().unwrap_or_else(|| file.name.clone())));
        let source = Self::new(name, files, context);
        tokio::task::spawn_blocking(move || source.compared()).await?
    }

    fn new(name: &str, files: Vec<SourceFile>, context: &Arc<ReadContext>) -> Self {
        Self {
            name: name.into(),
            files,
            lacks_unfinished_files: false,
            all_grow: false,
            held_back: Vec::new(),
            copies: Vec::new(),
            context: context.clone(),
        }
    }

    /// The source without the unfinished records that may have caused `error`, if it has any.
    pub async fn without_open_records(&self, error: &Error) -> Result<Option<Self>> {
        let (mut source, error) = (self.clone(), error.clone());
        let hold_back = move || {
            let growing = GrowingFiles::new(&source.context, source.all_grow);
            let warnings = growing.hold_back_records(&mut source.files, &error)?;
            let has_changed = !warnings.is_empty();
            source.held_back.extend(warnings);
            Ok(has_changed.then_some(source))
        };
        tokio::task::spawn_blocking(hold_back).await?
    }

    /// Whether it names every file that the table has loaded, and each still has what was loaded of it.
    pub fn has_all_loaded(&self) -> Result<bool> {
        let named = self
            .files
            .iter()
            .filter(|file| file.is_loaded_in_part() && file.rotated_from.is_none());
        let paths: HashSet<&String> = named
            .filter_map(|file| Some(&file.previous.as_ref()?.relative_path))
            .collect();
        let loaded = LoadedFiles::of(&self.context).all()?;
        Ok(loaded
            .iter()
            .all(|entry| entry.has_moved || paths.contains(&entry.relative_path)))
    }

    /// How many of them were loaded under a path that they have left.
    pub fn moved_files(&self) -> usize {
        self.files.iter().filter(|file| file.has_moved).count()
    }

    pub fn of_texts(name: &str, texts: &[TextFile], context: &Arc<ReadContext>) -> Result<Self> {
        let mut files = Vec::new();
        for text in texts {
            let blob = Blob::spool(&context.session, |file| Ok(file.write_all(&text.text)?))?;
            let mut file = SourceFile::new(&text.name, text.name.clone(), None, Some(blob));
            file.source.clone_from(&text.source);
            files.push(file.with_folders(&text.folder_keys));
        }
        Ok(Self::new(name, files, context))
    }

    /// Sets each file's status. It may block.
    fn compared(mut self) -> Result<Self> {
        let context = self.context.clone();
        let loaded = LoadedFiles::of(&context);
        let is_replay = matches!(context.resolver.pins, Pins::Replay(_));
        for file in &mut self.files {
            file.compare(&loaded, &context)?;
        }
        // Where a file that comes again replaces its rows or is refused, what stands beside it is a backup.
        if context.skips_loaded() && context.keeps_resent() && !is_replay {
            let beside = files::rotated_beside(&self.files, &loaded, &context)?;
            self.files.extend(beside);
        }
        files::drop_links(&mut self.files);
        if context.adds_rows {
            files::find_moves(&mut self.files, &loaded, &context)?;
            files::drop_strangers(&mut self.files, &loaded)?;
            // The last rows of a rotated log come before those of the next.
            self.files.sort_by_key(|file| !file.has_moved);
        }
        if is_replay || context.target.is_none() {
            return Ok(self);
        }
        self.copies = files::set_copies_aside(&mut self.files, &context)?;
        if context.options.follow {
            self.lacks_unfinished_files = wait_for_writers(&mut self.files, &context)?;
        }
        if context.skips_loaded() || context.creates_table {
            self.held_back = GrowingFiles::new(&context, false).hold_back_headers(&mut self.files)?;
        }
        Ok(self)
    }

    async fn new_rows(&self, context: &Arc<ReadContext>, findings: &mut Findings) -> Result<NewRows> {
        let mut files = self.files.clone();
        for file in files
            .iter_mut()
            .filter(|file| file.blob.is_none() && must_open(file, context))
        {
            let fetched = files::fetch(&file.reference, None, context).await?;
            // It may have changed between the two requests.
            if fetched.stamp != file.stamp {
                file.status = FileStatus::Resent;
            }
            file.stamp = fetched.stamp;
            file.blob = fetched.blob;
        }
        let shared = context.clone();
        let unpacked = tokio::task::spawn_blocking(move || unpack(files, &shared)).await;
        let (loads, found) = unpacked.map_err(|_| Error::data(format!("{} is damaged", self.name)))??;
        report(&loads, context, findings)?;
        findings.merge(found);
        findings.notes.extend(self.copies.iter().cloned());
        findings.warnings.extend(self.held_back.iter().cloned());
        let continued = loads.iter().filter_map(|load| load.continued.clone());
        let outdated = continued.map(OutdatedRows::Line).collect();
        let resent = sources_to_replace(&loads, context)?;
        let documents: Vec<Document> = loads
            .iter()
            .filter_map(|load| load.documents.clone())
            .flatten()
            .collect();
        let hashed = files::hash_remotely(&documents, context);
        let parts = format::read_documents(&documents, context, findings).await?;
        if parts.is_empty() && !resent.is_empty() {
            let error = Error::data(format!("{} came again with nothing in it", some_of(&resent, 5)));
            return Err(error.with_hint("a file that has only its header removes its rows"));
        }
        let context = context.clone();
        let progress = async {
            hashed.await?;
            tokio::task::spawn_blocking(move || progress_after(&loads, &context)).await?
        };
        let mut rows = NewRows::new(parts, progress);
        rows.resent = resent;
        rows.outdated = outdated;
        Ok(rows)
    }
}

impl Source for FileSource {
    fn identity<'a>(&'a self) -> BoxFuture<'a, Result<Vec<Input>>> {
        let files = self.files.clone();
        let context = self.context.clone();
        let hash_all = move || {
            files
                .iter()
                .map(|file| file.input(&context))
                .collect::<Result<Vec<Input>>>()
        };
        Box::pin(async move { tokio::task::spawn_blocking(hash_all).await? })
    }

    fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    fn has_grown(&self, _: &ReadContext) -> bool {
        self.files
            .iter()
            .any(|file| matches!(file.status, FileStatus::Grown(_)))
    }

    fn had_other_columns<'a>(&'a self, context: &'a Arc<ReadContext>) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            let mut grown = self.files.clone();
            grown.retain(|file| matches!(file.status, FileStatus::Grown(_)));
            let shared = context.clone();
            let (loads, _) = tokio::task::spawn_blocking(move || unpack(grown, &shared)).await??;
            for line in loads.iter().flat_map(|load| &load.continued) {
                if line.changes_columns(context).await {
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }

    fn read_new<'a>(
        &'a self,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<NewRows>>> {
        Box::pin(async move { self.new_rows(context, findings).await.map(Some) })
    }
}

/// The files that a reference names now, or in a replay named then.
async fn find(reference: &str, context: &ReadContext) -> Result<Vec<SourceFile>> {
    let Pins::Replay(pins) = &context.resolver.pins else {
        let mut files = files::find(reference, context).await?;
        for file in &mut files {
            file.source = context.resolver.as_in_job(&file.name);
        }
        return Ok(files);
    };
    let mut files = Vec::new();
    for pin in pins.iter().filter(|pin| pin.reference == redact(reference)) {
        files.push(files::recover(pin, context).await?);
    }
    Ok(files)
}
