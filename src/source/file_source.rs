//! Files as a source: which of them are new, and how far they were loaded.

use std::collections::{BTreeSet, HashSet};
use std::io::Write;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::context::ReadContext;
use super::files::{self, Blob, Document, FileStatus, LoadedFile, LoadedFiles, SourceFile};
use super::findings::Findings;
use super::interface::{NewRows, ReadProgress, Source};
use super::resolver::Pins;
use super::{OnResend, format};
use crate::error::{Error, Result, some_of};
use crate::storage::redact;
use crate::table::record::Input;
use crate::text::counted;

/// All the files that a job names. They are one source, so that their types are chosen together.
pub(super) struct FileSource {
    /// What to call them in a message.
    name: String,
    files: Vec<SourceFile>,
    /// Whether files were left out because they are still being written.
    pub lacks_unfinished_files: bool,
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

/// A file, with what is to be loaded of it.
struct FileLoad {
    file: SourceFile,
    /// Absent if the file was not opened.
    documents: Option<Vec<Document>>,
}

impl FileLoad {
    fn is_passed_over(&self) -> bool {
        self.file.previous.is_some() && self.documents.as_ref().is_none_or(Vec::is_empty)
    }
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
        let source = Self {
            name: name.into(),
            files,
            lacks_unfinished_files: false,
            context: context.clone(),
        };
        tokio::task::spawn_blocking(move || source.compared()).await?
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
        Ok(Self {
            name: name.into(),
            files,
            lacks_unfinished_files: false,
            context: context.clone(),
        })
    }

    /// Sets each file's status. It may block.
    fn compared(mut self) -> Result<Self> {
        let context = self.context.clone();
        let loaded = LoadedFiles::of(&context);
        if context.options.follow {
            let listed = self.files.len();
            files::keep_finished(&mut self.files, &loaded, context.options.interval()?);
            self.lacks_unfinished_files = self.files.len() < listed;
        }
        for file in &mut self.files {
            file.compare(&loaded, &context)?;
        }
        files::drop_links(&mut self.files);
        if context.adds_rows {
            files::find_moves(&mut self.files, &loaded, &context)?;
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
        let resent = sources_to_replace(&loads, context)?;
        let documents: Vec<Document> = loads
            .iter()
            .filter_map(|load| load.documents.clone())
            .flatten()
            .collect();
        let parts = format::read_documents(&documents, context, findings).await?;
        if parts.is_empty() && !resent.is_empty() {
            let error = Error::data(format!("{} came again with nothing in it", some_of(&resent, 5)));
            return Err(error.with_hint("a file that has only its header removes its rows"));
        }
        let context = context.clone();
        let progress = async { tokio::task::spawn_blocking(move || progress_after(&loads, &context)).await? };
        let mut rows = NewRows::new(parts, progress);
        rows.resent = resent;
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

fn must_open(file: &SourceFile, context: &ReadContext) -> bool {
    !context.skips_loaded() || !file.is_loaded(&context.options)
}

/// Takes the files out of their archives and compression, and leaves out the parts that were loaded. It may block.
fn unpack(files: Vec<SourceFile>, context: &ReadContext) -> Result<(Vec<FileLoad>, Findings)> {
    let mut findings = Findings::default();
    if context.skips_loaded() && context.options.on_resend.is_some_and(|action| action != OnResend::Keep) {
        findings.warnings.extend(warning_of_emptied_files(context)?);
    }
    let mut loads = Vec::new();
    for file in files {
        tracing::debug!("{}: {:?}", file.name, file.status);
        let Some(blob) = file.blob.clone().filter(|_| must_open(&file, context)) else {
            loads.push(FileLoad { file, documents: None });
            continue;
        };
        let mut whole = Document::new(file.name.clone(), blob);
        whole.source.clone_from(&file.source);
        whole.folders.clone_from(&file.folders);
        if let (FileStatus::Grown(loaded), true) = (file.status, context.skips_loaded()) {
            whole.loaded = loaded;
        }
        let mut documents = Vec::new();
        for document in whole.unpack(context, &mut findings)? {
            if !file.has_loaded(&document, context)? {
                documents.push(document);
            }
        }
        let documents = Some(documents);
        loads.push(FileLoad { file, documents });
    }
    Ok((loads, findings))
}

/// A file with no bytes is taken for one that is yet to be written, so it is no resend. It may block.
fn warning_of_emptied_files(context: &ReadContext) -> Result<Option<String>> {
    let is_empty = |path: &String| std::fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() == 0);
    let loaded = LoadedFiles::of(context).all()?;
    let had_bytes = loaded.into_iter().filter(|file| file.size > 0 && !file.has_moved);
    let emptied: Vec<String> = had_bytes.map(|file| file.location).filter(is_empty).collect();
    let warning = "loaded before and now without any bytes, so the old rows stay";
    Ok((!emptied.is_empty()).then(|| format!("{warning}: {}", some_of(&emptied, 5))))
}

/// Says which files are left out, and which are not loaded for the first time. Fails if one may not come again.
fn report(loads: &[FileLoad], context: &ReadContext, findings: &mut Findings) -> Result<()> {
    if !context.skips_loaded() {
        return Ok(());
    }
    let names = |wanted: &dyn Fn(&FileLoad) -> bool| {
        let names: Vec<&String> = loads
            .iter()
            .filter(|load| wanted(load))
            .map(|load| &load.file.name)
            .collect();
        (!names.is_empty()).then(|| some_of(&names, 5))
    };
    let passed_over = loads.iter().filter(|load| load.is_passed_over()).count() as u64;
    if passed_over > 0 {
        findings
            .notes
            .push(format!("passed over {} already loaded", counted(passed_over, "file")));
    }
    if let Some(names) = names(&|load| load.file.has_moved) {
        findings
            .notes
            .push(format!("loaded before under another name: {names}"));
    }
    if let Some(names) = names(&|load| matches!(load.file.status, FileStatus::Grown(_))) {
        findings.notes.push(format!(
            "grown since the last load, so only the new rows were read: {names}"
        ));
    }
    let has_unknown_parts = |load: &FileLoad| {
        load.file
            .previous
            .as_ref()
            .is_some_and(|previous| previous.parts.is_none())
    };
    if context.options.sheet.is_some()
        && let Some(names) = names(&|load| load.is_passed_over() && has_unknown_parts(load))
    {
        findings.notes.push(format!(
            "it is not recorded which sheet was loaded; --force loads this one: {names}"
        ));
    }
    let Some(names) = names(&|load| load.file.status == FileStatus::Resent && !load.is_passed_over()) else {
        return Ok(());
    };
    match context.options.on_resend.unwrap_or(OnResend::Keep) {
        OnResend::Keep => findings
            .warnings
            .push(format!("replaced since the last load, so loaded as new: {names}")),
        OnResend::Replace => findings
            .notes
            .push(format!("sent again, so the old rows were removed: {names}")),
        OnResend::Fail => {
            let error = Error::data(format!("loaded before with other content (--on-resend fail): {names}"));
            return Err(error.with_hint(
                "put the old file back; or --on-resend keep adds its rows, and replace also removes the old ones",
            ));
        }
    }
    Ok(())
}

/// The values in the source column of the rows that resent files replace.
fn sources_to_replace(loads: &[FileLoad], context: &ReadContext) -> Result<Vec<String>> {
    let files = loads.iter().map(|load| &load.file);
    let resent: Vec<&SourceFile> = files.filter(|file| file.replaces_old_rows(context)).collect();
    if resent.is_empty() {
        return Ok(Vec::new());
    }
    let replaced: Vec<&LoadedFile> = resent.iter().filter_map(|file| file.previous.as_ref()).collect();
    let mut others = LoadedFiles::of(context).all()?;
    others.retain(|other| !replaced.iter().any(|entry| entry.relative_path == other.relative_path));
    let mut values = BTreeSet::new();
    for (file, entry) in resent.iter().zip(&replaced) {
        let refuse = |why: &str| {
            let error = Error::data(format!(
                "{} came again, and its old rows cannot be found: {why}",
                file.name
            ));
            error.with_hint(
                "`limno run --full-refresh` or `limno ingest --mode overwrite` builds the table again from the files \
                 that are there; --on-resend keep leaves the old rows",
            )
        };
        let sources = entry
            .sources
            .as_ref()
            .ok_or_else(|| refuse("they were loaded without --source-column"))?;
        // A link to it, or its own entry from before the table was moved, has its hash.
        let shares_a_value = |other: &&LoadedFile| {
            other.hash != entry.hash
                && other
                    .sources
                    .as_ref()
                    .is_some_and(|theirs| !theirs.is_disjoint(sources))
        };
        if let Some(other) = others.iter().find(shares_a_value) {
            return Err(refuse(&format!(
                "those of {} have the same name in the source column",
                other.location
            )));
        }
        values.extend(sources.iter().cloned());
    }
    Ok(values.into_iter().collect())
}

/// What a commit that has made these loads stores about the files. It may block.
fn progress_after(loads: &[FileLoad], context: &ReadContext) -> Result<ReadProgress> {
    let mut progress = ReadProgress::default();
    // A path that one file has left may be another's now, whose entry then takes the place of this one.
    for file in loads.iter().map(|load| &load.file).filter(|file| file.has_moved) {
        if let Some(mut left) = file.previous.clone() {
            left.has_moved = true;
            left.sources = None;
            progress.entries.insert(left.key(), serde_json::to_value(&left)?);
        }
    }
    for load in loads {
        let file = &load.file;
        if !load.is_passed_over() {
            progress.inputs.push(file.input(context)?);
        }
        let is_as_recorded = file
            .previous
            .as_ref()
            .is_some_and(|previous| previous.stamp == file.stamp);
        if load.documents.is_none() && is_as_recorded && !file.has_moved {
            continue;
        }
        let Some(mut entry) = file.entry(load.documents.as_deref(), context)? else {
            continue;
        };
        progress.entries.insert(entry.key(), serde_json::to_value(&entry)?);
        // What was read through a link is read under the file's other path too.
        let is_linked = |previous: &&LoadedFile| !file.has_moved && previous.relative_path != entry.relative_path;
        if let Some(linked) = file.previous.as_ref().filter(is_linked) {
            entry.location.clone_from(&linked.location);
            entry.relative_path.clone_from(&linked.relative_path);
            progress.entries.insert(entry.key(), serde_json::to_value(&entry)?);
        }
    }
    Ok(progress)
}
