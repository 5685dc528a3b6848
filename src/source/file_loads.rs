//! What one load takes of each file, what it says of that, and the progress that it leaves.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::OnResend;
use super::context::ReadContext;
use super::files::{Document, FileStatus, LoadedFile, LoadedFiles, SourceFile};
use super::findings::Findings;
use super::interface::ReadProgress;
use super::outdated::OutdatedLine;
use crate::error::{At, Error, Result, some_of};
use crate::table::record::Input;
use crate::text::counted;

/// A file, with what is to be loaded of it.
pub(super) struct FileLoad {
    file: SourceFile,
    /// Absent if the file was not opened.
    pub documents: Option<Vec<Document>>,
    /// Its first new record, if some of that was loaded before.
    pub continued: Option<OutdatedLine>,
}

impl FileLoad {
    fn is_passed_over(&self) -> bool {
        self.file.previous.is_some() && self.documents.as_ref().is_none_or(Vec::is_empty)
    }
}

pub(super) fn must_open(file: &SourceFile, context: &ReadContext) -> bool {
    !context.skips_loaded() || !file.is_loaded(&context.options)
}

/// Takes the files out of their archives and compression, and leaves out the parts that were loaded. It may block.
pub(super) fn unpack(files: Vec<SourceFile>, context: &ReadContext) -> Result<(Vec<FileLoad>, Findings)> {
    let mut findings = Findings::default();
    if context.skips_loaded() && !context.keeps_resent() {
        findings.warnings.extend(warning_of_emptied_files(context)?);
    }
    let mut loads = Vec::new();
    for file in files {
        tracing::debug!("{}: {:?}", file.name, file.status);
        if file.has_next_page {
            findings.warn(format!(
                "{} has more pages, which were not read; --next-page link reads them all",
                file.name
            ));
        }
        let Some(blob) = file.blob.clone().filter(|_| must_open(&file, context)) else {
            loads.push(FileLoad {
                file,
                documents: None,
                continued: None,
            });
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
        let mut continued = None;
        if let [only] = &mut documents[..] {
            continued = only.resume(&file, context).at(&file.name)?;
        }
        loads.push(FileLoad {
            file,
            documents: Some(documents),
            continued: continued.map(|record| OutdatedLine(Arc::new(record))),
        });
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
pub(super) fn report(loads: &[FileLoad], context: &ReadContext, findings: &mut Findings) -> Result<()> {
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
pub(super) fn sources_to_replace(loads: &[FileLoad], context: &ReadContext) -> Result<Vec<String>> {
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
pub(super) fn progress_after(loads: &[FileLoad], context: &ReadContext) -> Result<ReadProgress> {
    let mut progress = ReadProgress::default();
    // A path that one file has left may be another's now, whose entry then takes the place of this one.
    for left in loads.iter().filter_map(|load| load.file.entry_left_behind()) {
        progress.entries.insert(left.key(), serde_json::to_value(&left)?);
    }
    for load in loads {
        let file = &load.file;
        if !load.is_passed_over() {
            let first = load.documents.iter().flatten().next();
            progress.inputs.push(Input {
                start: first.map(|document| document.loaded).filter(|start| *start > 0),
                continues: load.continued.as_ref().map(|line| line.file_hash().into()),
                ..file.input(context)?
            });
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
