//! Files as a source: which of them are new, and how far they were loaded.

use std::collections::HashSet;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::context::ReadContext;
use super::files::{self, Document, LoadedFiles, SourceFile, Status};
use super::findings::Findings;
use super::format;
use super::interface::{NewRows, ReadProgress, Source};
use super::resolver::Pins;
use crate::error::{Error, Result, some_of};
use crate::storage::redact;
use crate::table::record::Input;
use crate::text::counted;

/// All the files that a job names. They are one source, so that their types are chosen together.
pub(super) struct FileSource {
    /// What to call them in a message.
    name: String,
    files: Vec<SourceFile>,
    context: Arc<ReadContext>,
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
        let shared = context.clone();
        let files = tokio::task::spawn_blocking(move || compare(files, &shared)).await??;
        Ok(Self {
            name: name.into(),
            files,
            context: context.clone(),
        })
    }

    async fn files_to_load(&self) -> Result<Vec<SourceFile>> {
        let mut files = Vec::new();
        for file in &self.files {
            tracing::debug!("{}: {:?}", file.name, file.status);
            files.push(match (file.status, self.context.skips_loaded()) {
                (Status::Unchanged, true) => continue,
                (_, true) => file.clone(),
                (_, false) if file.blob.is_none() => files::fetch(&file.reference, None, &self.context).await?,
                (_, false) => SourceFile {
                    status: Status::New,
                    ..file.clone()
                },
            });
        }
        Ok(files)
    }

    /// Says which files are left out, and which are not loaded for the first time.
    fn report(&self, to_load: &[SourceFile], findings: &mut Findings) {
        let named = |wanted: fn(Status) -> bool| -> Vec<&String> {
            to_load
                .iter()
                .filter(|file| wanted(file.status))
                .map(|file| &file.name)
                .collect()
        };
        let skipped = (self.files.len() - to_load.len()) as u64;
        if skipped > 0 {
            findings
                .notes
                .push(format!("passed over {} already loaded", counted(skipped, "file")));
        }
        let grown = named(|status| matches!(status, Status::Grown(_)));
        if !grown.is_empty() {
            let names = some_of(&grown, 5);
            findings.notes.push(format!(
                "grown since the last load, so only the new rows were read: {names}"
            ));
        }
        let replaced = named(|status| status == Status::Replaced);
        if !replaced.is_empty() {
            let names = some_of(&replaced, 5);
            findings
                .warnings
                .push(format!("replaced since the last load, so loaded as new: {names}"));
        }
    }
}

impl Source for FileSource {
    fn identity<'a>(&'a self) -> BoxFuture<'a, Result<Vec<Input>>> {
        Box::pin(async move { Ok(progress_after(self.files.clone(), self.context.clone()).await?.inputs) })
    }

    fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    fn read_new<'a>(
        &'a self,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<NewRows>>> {
        Box::pin(async move {
            let files = self.files_to_load().await?;
            self.report(&files, findings);
            let (packed, shared) = (files.clone(), context.clone());
            let unpacked = tokio::task::spawn_blocking(move || unpack(packed, &shared)).await;
            let (documents, found) = unpacked.map_err(|_| Error::data(format!("{} is damaged", self.name)))??;
            findings.merge(found);
            let parts = format::read_documents(&documents, context, findings).await?;
            Ok(Some(NewRows::new(parts, progress_after(files, context.clone()))))
        })
    }
}

/// The files that a reference names now, or in a replay named then.
async fn find(reference: &str, context: &ReadContext) -> Result<Vec<SourceFile>> {
    let Pins::Replay(pins) = &context.resolver.pins else {
        return files::find(reference, context).await;
    };
    let mut files = Vec::new();
    for pin in pins.iter().filter(|pin| pin.reference == redact(reference)) {
        files.push(files::recover(pin, context).await?);
    }
    Ok(files)
}

/// Sets each file's status. It may block.
fn compare(mut files: Vec<SourceFile>, context: &ReadContext) -> Result<Vec<SourceFile>> {
    let loaded = LoadedFiles::of(context);
    if context.options.follow {
        files::keep_finished(&mut files, &loaded, context.options.interval()?);
    }
    for file in &mut files {
        file.compare(&loaded)?;
    }
    Ok(files)
}

/// The documents in the files, out of their archives and compression. It may block.
fn unpack(files: Vec<SourceFile>, context: &ReadContext) -> Result<(Vec<Document>, Findings)> {
    let mut findings = Findings::default();
    let mut documents = Vec::new();
    for file in files {
        let Some(blob) = file.blob else { continue };
        let loaded = match file.status {
            Status::Grown(loaded) => loaded,
            _ => 0,
        };
        let document = Document {
            folders: file.folders,
            loaded,
            ..Document::new(file.name, blob)
        };
        documents.extend(document.unpack(context, &mut findings)?);
    }
    Ok((documents, findings))
}

/// What a commit that has loaded these files stores about them.
async fn progress_after(files: Vec<SourceFile>, context: Arc<ReadContext>) -> Result<ReadProgress> {
    let hash_all = move || {
        let mut progress = ReadProgress::default();
        for file in &files {
            let (input, entry) = file.account(&context)?;
            progress.inputs.push(input);
            if let Some((key, loaded)) = entry {
                progress.entries.insert(key, serde_json::to_value(loaded)?);
            }
        }
        Ok(progress)
    };
    tokio::task::spawn_blocking(hash_all).await?
}
