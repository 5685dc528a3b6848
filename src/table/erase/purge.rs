//! Takes the erased values out of the files that stay: the log, and all under `_limno/`.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use bytes::Bytes;
use serde_json::Value;

use super::checkpoints::edit_checkpoint;
use super::journal::EraseJournal;
use super::kinds::StoredKind;
use super::lines::listed_name;
use super::log_files::{LogEditor, LogPass};
use super::plan::ErasePlan;
use super::redact::Redactor;
use super::rejects::RejectFile;
use super::remembered::ReplacedChanges;
use super::search::RowSearch;
use crate::error::{At, Error, Result};
use crate::storage::Location;
use crate::table::Version;
use crate::table::announcement::is_of_erase;
use crate::table::branches::name_on_main_line;
use crate::table::merge::FORMATS_KEY;
use crate::table::progress::{APPLICATION, Progress};
use crate::table::remembered;

/// Whether files are written, or only found out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum PurgeMode {
    Survey,
    Write,
}

pub(super) struct Purge<'a> {
    plan: &'a ErasePlan,
    search: &'a RowSearch,
    mode: PurgeMode,
    /// The files to go through.
    names: Vec<String>,
    staying: BTreeSet<String>,
    /// As [`LogEditor::partitions`].
    partitions: HashSet<(String, String)>,
    /// The progress files of the versions that stay readable.
    progress_in_use: HashSet<String>,
    new_changes: ReplacedChanges,
    pub new_paths: BTreeMap<String, String>,
    /// The files that it has changed or deleted, or would.
    pub changed: BTreeSet<String>,
    /// The progress files that keep an erased value, because a source would be loaded again without it.
    pub kept: Vec<String>,
}

impl<'a> Purge<'a> {
    /// `readable` has, for each line, its versions that stay readable.
    pub async fn new(
        plan: &'a ErasePlan,
        search: &'a RowSearch,
        readable: &[BTreeSet<Version>],
        journal: &EraseJournal,
        mode: PurgeMode,
    ) -> Result<Self> {
        let table = &plan.main().location;
        let list = async || -> Result<Vec<String>> {
            let listed = table.list("").await?;
            let names = listed.iter().map(|meta| table.name_of(&meta.location).to_string());
            Ok(names.filter(|name| !plan.doomed.contains(name)).collect())
        };
        // Whatever the log of the first listing names was written before the second began.
        let names = list().await?;
        let mut staying: BTreeSet<String> = list().await?.into_iter().collect();
        let outside = plan.lines.iter().flat_map(|line| line.newest.needs());
        staying.extend(outside.filter(|name| !search.positions.contains_key(name)));
        let mut partitions = HashSet::new();
        let current = plan.lines.iter().flat_map(|line| line.newest.files.iter());
        for file in current.filter(|file| staying.contains(&listed_name(file, table))) {
            let values = file.partition_values.iter();
            partitions.extend(values.filter_map(|(column, value)| Some((column.clone(), value.clone()?))));
        }
        Ok(Self {
            partitions,
            plan,
            search,
            mode,
            names,
            staying,
            progress_in_use: progress_in_use(plan, readable).await?,
            new_changes: ReplacedChanges::default(),
            new_paths: journal.new_paths.clone(),
            changed: BTreeSet::new(),
            kept: Vec::new(),
        })
    }

    fn table(&self) -> &'a Location {
        &self.plan.main().location
    }

    /// Does all that needs the erased values. Each file is replaced at once, and in any order.
    pub async fn redact(&mut self) -> Result<()> {
        let plan = self.plan;
        if self.mode == PurgeMode::Write {
            let extras = self
                .names
                .iter()
                .filter(|name| StoredKind::of(name) == StoredKind::LogExtra);
            let extras: Vec<String> = extras.cloned().collect();
            self.table().delete(&extras).await?;
            self.changed.extend(extras);
            self.new_changes = ReplacedChanges::write(&plan.changes, plan.main()).await?;
        }
        for name in self.names.clone() {
            self.redact_file(&name).await.at(self.table().describe(&name))?;
        }
        Ok(())
    }

    async fn redact_file(&mut self, name: &str) -> Result<()> {
        match StoredKind::of(name) {
            StoredKind::LogText | StoredKind::Checkpoint | StoredKind::Sidecar => {
                self.edit_log_file(name, LogPass::Redact).await
            }
            StoredKind::Rejects => self.blank_rejects(name).await,
            StoredKind::Announcement if is_of_erase(name) => Ok(()),
            kind @ (StoredKind::Progress | StoredKind::Record | StoredKind::Name | StoredKind::Announcement) => {
                self.edit_json_file(name, kind).await
            }
            // These are deleted whole, or replaced as the files of a version are.
            StoredKind::Rows
            | StoredKind::LogExtra
            | StoredKind::RememberedChanges
            | StoredKind::StoredBase
            | StoredKind::Iceberg
            | StoredKind::Unfinished => Ok(()),
            StoredKind::Harmless | StoredKind::Unknown => Ok(()),
        }
    }

    /// Gives files their new paths in the log. It comes after [`Self::redact`].
    pub async fn rename(&mut self) -> Result<()> {
        if self.new_paths.is_empty() {
            return Ok(());
        }
        for pass in [LogPass::Rename, LogPass::DropOldPaths] {
            for name in self.names.clone() {
                if matches!(
                    StoredKind::of(&name),
                    StoredKind::LogText | StoredKind::Checkpoint | StoredKind::Sidecar
                ) {
                    self.edit_log_file(&name, pass).await.at(self.table().describe(&name))?;
                }
            }
        }
        Ok(())
    }

    async fn replace(&mut self, name: &str, content: Option<impl Into<Bytes>>) -> Result<()> {
        let Some(content) = content.map(Into::into) else {
            return Ok(());
        };
        self.changed.insert(name.into());
        match self.mode {
            PurgeMode::Survey => Ok(()),
            PurgeMode::Write => self.table().write(name, content).await,
        }
    }

    async fn edit_log_file(&mut self, name: &str, pass: LogPass) -> Result<()> {
        let table = self.table();
        let Some(bytes) = table.read(name).await? else {
            return Ok(());
        };
        let mut editor = LogEditor {
            table,
            values: &self.search.values,
            staying: &self.staying,
            partitions: &self.partitions,
            new_paths: &mut self.new_paths,
        };
        let kind = StoredKind::of(name);
        if kind == StoredKind::LogText {
            let text = editor.edit_text(&bytes, pass)?;
            return self.replace(name, text).await;
        }
        // A survey tries the last pass, to find all that will change before anything does.
        let pass = if self.mode == PurgeMode::Survey {
            LogPass::Rename
        } else {
            pass
        };
        let content = edit_checkpoint(bytes.clone(), &mut editor, pass)?;
        if kind == StoredKind::Sidecar && content.as_ref().is_some_and(|content| content.len() != bytes.len()) {
            let error = Error::unsupported("this part of a checkpoint (v2Checkpoint) cannot be rewritten at its size");
            return Err(error.with_hint("let the engine that wrote it clean the log up to a newer checkpoint"));
        }
        self.replace(name, content).await
    }

    async fn blank_rejects(&mut self, name: &str) -> Result<()> {
        let findings = self.plan.rejects.get(name);
        let Some(findings) = findings.filter(|found| !found.positions.is_empty() || found.has_text_to_redact) else {
            return Ok(());
        };
        self.changed.insert(name.into());
        if self.mode == PurgeMode::Write {
            let table = self.plan.main();
            RejectFile { table, name }
                .blank(&findings.positions, &self.search.values)
                .await?;
        }
        Ok(())
    }

    async fn edit_json_file(&mut self, name: &str, kind: StoredKind) -> Result<()> {
        let Some(bytes) = self.table().read(name).await? else {
            return Ok(());
        };
        let before: Value = serde_json::from_slice(&bytes)?;
        let mut content = before.clone();
        let redactor = Redactor {
            values: &self.search.values,
            new_paths: &self.new_paths,
        };
        if kind == StoredKind::Record {
            redactor.record(&mut content);
        }
        for (key, value) in content.as_object_mut().into_iter().flatten() {
            match (kind, key.as_str()) {
                (StoredKind::Name, "message") | (StoredKind::Announcement, "files") => _ = redactor.data(value),
                (StoredKind::Progress, "data_file") => _ = redactor.paths(value),
                (StoredKind::Progress, "entries") => {
                    if let Some(changes) = self.new_changes.in_entry(value.get(remembered::KEY))? {
                        value[remembered::KEY] = changes;
                    }
                    let redacted = redacted_entries(value, &redactor);
                    if !self.progress_in_use.contains(name_on_main_line(name)) {
                        *value = redacted;
                    } else if redacted != *value {
                        self.kept.push(name.into());
                    }
                }
                _ => {}
            }
        }
        self.replace(name, (content != before).then(|| content.to_string()))
            .await
    }
}

/// The entries of a progress file without the erased values in the names of sources and in cursors.
fn redacted_entries(entries: &Value, redactor: &Redactor) -> Value {
    let mut redacted = serde_json::Map::new();
    for (key, mut entry) in entries.as_object().cloned().unwrap_or_default() {
        if key != remembered::KEY && key != FORMATS_KEY {
            redactor.options(&mut entry);
        }
        redacted.insert(redactor.values.redacted(&key).unwrap_or(key), entry);
    }
    redacted.into()
}

async fn progress_in_use(plan: &ErasePlan, readable: &[BTreeSet<Version>]) -> Result<HashSet<String>> {
    let mut names = HashSet::new();
    for (line, readable) in plan.lines.iter().zip(readable) {
        for table in line.current() {
            names.extend(table.progress().await?.files());
        }
        let mut ids = BTreeSet::new();
        let mut id = None;
        for entry in &line.entries {
            id = entry.transaction(APPLICATION).or(id);
            ids.extend(id.filter(|_| readable.contains(&entry.version)));
        }
        for id in ids {
            names.extend(Progress::read(&line.newest.location, id).await?.files());
        }
    }
    Ok(names)
}
