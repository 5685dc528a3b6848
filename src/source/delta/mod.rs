//! Another Delta table as a source. An append takes only the rows that it has gained since the last.

mod additions;
mod commits;

use std::sync::Arc;

use futures::TryStreamExt;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};

pub(crate) use self::additions::rows_added;
use self::additions::{ReplacingCommit, TableAdditions, Unloaded};
use self::commits::Publication;
pub(crate) use self::commits::{CommitsSince, changes_rows, commit_id, has_lost_commit, published_as};
use super::context::ReadContext;
use super::findings::Findings;
use super::interface::{NewRows, ReadProgress, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::redact;
use crate::table::file::except;
use crate::table::log::Log;
use crate::table::progress::{Progress, ProgressEntries};
use crate::table::record::Input;
use crate::table::{Table, Version};

/// Starts the key of the last version that was loaded, which goes on with the source's id.
const VERSION_PREFIX: &str = "table:";
/// Starts the key of a [`LoadedTable`], which goes on with the source's path from the table that loads it.
const PLACE_PREFIX: &str = "table-at:";

pub(crate) fn input_of(reference: &str, table: &Table) -> Input {
    Input {
        reference: redact(reference),
        location: table.location.canonical(),
        table_id: Some(table.id().into()),
        version: Some(table.version),
        ..Input::default()
    }
}

/// The version of the table with this id that was last loaded, if one was.
pub(crate) fn loaded_version(progress: &Progress, id: &str) -> Result<Option<Version>> {
    progress.get(&format!("{VERSION_PREFIX}{id}"))
}

/// The table that was last loaded from a place.
#[derive(Serialize, Deserialize)]
struct LoadedTable {
    id: String,
    version: Version,
    /// The id of that version's commit.
    commit: Option<String>,
}

pub(super) struct TableSource {
    /// As the job names it.
    pub reference: String,
    pub table: Table,
}

impl Source for TableSource {
    fn identity<'a>(&'a self) -> BoxFuture<'a, Result<Vec<Input>>> {
        Box::pin(async move { Ok(vec![input_of(&self.reference, &self.table)]) })
    }

    fn read_new<'a>(
        &'a self,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<NewRows>>> {
        Box::pin(async move {
            let Some(unloaded) = self.unloaded(context, findings).await? else {
                return Ok(None);
            };
            let progress = ReadProgress {
                inputs: self.identity().await?,
                entries: self.progress_after(context).await?,
                ..ReadProgress::default()
            };
            let mut rows = NewRows::typed(unloaded.rows, progress);
            rows.outdated = unloaded.outdated;
            Ok(Some(rows))
        })
    }

    fn has_grown(&self, context: &ReadContext) -> bool {
        let loaded = context.progress.get::<Version>(&self.version_key());
        loaded.is_ok_and(|loaded| loaded.is_some_and(|loaded| loaded < self.table.version))
    }

    fn had_other_columns<'a>(&'a self, context: &'a Arc<ReadContext>) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            let Some(loaded) = context.progress.get::<Version>(&self.version_key())? else {
                return Ok(false);
            };
            let CommitsSince::Known(commits) = CommitsSince::of(&self.table, Some(loaded)).await? else {
                return Ok(false);
            };
            Ok(commits
                .iter()
                .flat_map(|commit| &commit.record)
                .any(|record| record.starts_over))
        })
    }
}

impl TableSource {
    fn version_key(&self) -> String {
        format!("{VERSION_PREFIX}{}", self.table.id())
    }

    fn place(&self, context: &ReadContext) -> String {
        let location = self.table.location.main_line().canonical();
        match &context.target {
            Some(target) => target.relative_path_to(&location),
            None => location,
        }
    }

    fn place_key(&self, context: &ReadContext) -> String {
        format!("{PLACE_PREFIX}{}", self.place(context))
    }

    async fn progress_after(&self, context: &ReadContext) -> Result<ProgressEntries> {
        let table = &self.table;
        let mut entries = ProgressEntries::from([(self.version_key(), table.version.into())]);
        // Progress that names no place is left so while it stands still, since a new entry would be worth a commit.
        let stands_still = context.progress.has(&self.version_key(), &table.version.into());
        let has_place = context.progress.get::<LoadedTable>(&self.place_key(context))?.is_some();
        if context.target.is_some() && (has_place || !stands_still) {
            let loaded = LoadedTable {
                id: table.id().into(),
                version: table.version,
                commit: commit_id(&table.location, table.version).await?,
            };
            entries.insert(self.place_key(context), serde_json::to_value(loaded)?);
        }
        Ok(entries)
    }

    /// The rows to load, unless there are none that are new.
    async fn unloaded(&self, context: &ReadContext, findings: &mut Findings) -> Result<Option<Unloaded>> {
        let table = &self.table;
        let mut all = Unloaded::all_of(table)?;
        if !context.skips_loaded() {
            return Ok(Some(all));
        }
        let loaded = context.progress.get::<Version>(&self.version_key())?;
        let published = self.publication(loaded, context).await?;
        let loaded = published
            .map(|commit| commit.diverged_after.unwrap_or(commit.version))
            .or(loaded);
        // An upsert can take rows that it has seen before, so it need not know which are new.
        if let Some(problem) = self.break_in_history(loaded, context).await? {
            if !context.upserts {
                return Err(self.stop(&problem));
            }
            findings.warnings.push(self.warning(&problem));
            return Ok(Some(all));
        }
        let Some(loaded) = loaded else {
            return Ok(Some(all));
        };
        if table.version <= loaded {
            return Ok(None);
        }
        if !context.upserts {
            return self.added_since(loaded, published).await;
        }
        match CommitsSince::of(table, Some(loaded)).await? {
            CommitsSince::Undone(version) => findings.warnings.push(self.warning(&undone(version, loaded))),
            CommitsSince::Known(commits) => {
                for commit in commits.iter().filter_map(ReplacingCommit::of) {
                    if has_files(&table.with_files(commit.removes.clone())).await? {
                        all.outdated.extend(commit.outdated_rows(table, loaded)?);
                    } else {
                        findings.warnings.push(self.warning(&vacuumed(loaded)));
                    }
                }
            }
            CommitsSince::Unknown => {}
        }
        Ok(Some(all))
    }

    /// If what was last loaded was a branch: the commit that has published it since.
    async fn publication(&self, loaded: Option<Version>, context: &ReadContext) -> Result<Option<Publication>> {
        let Some(loaded) = loaded else { return Ok(None) };
        let at_place = context.progress.get::<LoadedTable>(&self.place_key(context))?;
        let commit = at_place.and_then(|at_place| at_place.commit);
        published_as(&self.table.location, loaded, commit.as_deref()).await
    }

    /// Why the table does not go on from the one that was loaded from its place, if that is so.
    async fn break_in_history(&self, loaded: Option<Version>, context: &ReadContext) -> Result<Option<String>> {
        let at_place = context.progress.get::<LoadedTable>(&self.place_key(context))?;
        let Some(loaded) = loaded else {
            let is_rebuilt = at_place.is_some() || self.was_loaded_by_the_log(context).await?;
            return Ok(is_rebuilt.then(|| "was deleted and built again since it was last loaded".into()));
        };
        let same_load = at_place.filter(|at_place| at_place.id == self.table.id() && at_place.version == loaded);
        let commit = same_load.and_then(|at_place| at_place.commit);
        let was_put_back = has_lost_commit(&self.table.location, loaded, commit.as_deref()).await?;
        let problem = format!(
            "no longer has version {loaded}, the last loaded, as if it was put back from a backup or that was on a branch"
        );
        Ok(was_put_back.then_some(problem))
    }

    /// Whether the log of the target has a load from this place, for progress that names only ids.
    async fn was_loaded_by_the_log(&self, context: &ReadContext) -> Result<bool> {
        let progress = context.progress.entries();
        let Some(target) = &context.target else {
            return Ok(false);
        };
        let loaded_ids: Vec<&str> = progress
            .keys()
            .filter_map(|key| key.strip_prefix(VERSION_PREFIX))
            .collect();
        if loaded_ids.is_empty() {
            return Ok(false);
        }
        let place = self.place(context);
        let log = Log::of(target);
        let mut entries = log.entries((0..=log.latest().await?.unwrap_or(0)).rev());
        while let Some(entry) = entries.try_next().await? {
            for input in entry.record.iter().flat_map(|record| &record.inputs) {
                if input.location == place && loaded_ids.contains(&input.table_id.as_deref().unwrap_or_default()) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// The rows of a branch that was `published` since have been loaded from there.
    async fn added_since(&self, loaded: Version, published: Option<Publication>) -> Result<Option<Unloaded>> {
        let mut commits = match CommitsSince::of(&self.table, Some(loaded)).await? {
            CommitsSince::Known(commits) => commits,
            CommitsSince::Undone(version) => {
                let problem = undone(version, loaded);
                let way_on = "`limno restore` this table too, to before it loaded the rows that were undone";
                return Err(self.stop(&problem).with_hint(format!("{way_on}; or {WAYS_ON}")));
            }
            CommitsSince::Unknown => {
                let problem = format!("no longer has in its log what happened after version {loaded}, the last loaded");
                return Err(self.stop(&problem));
            }
        };
        commits.retain(|commit| published.is_none_or(|published| published.version != commit.version));
        let additions = TableAdditions::of(commits)
            .map_err(|version| self.stop(&format!("changed or removed rows in version {version}")))?;
        let needed = additions.files_to_read();
        if needed.is_empty() {
            return Ok(None);
        }
        if !has_files(&self.table.with_files(except(&needed, &self.table.files))).await? {
            return Err(self.stop(&vacuumed(loaded)));
        }
        additions.unloaded(&self.table, loaded).await.map(Some)
    }

    fn warning(&self, problem: &str) -> String {
        let source = &self.table.location;
        format!("{source} {problem}; the rows that it has lost stay in this table until --full-refresh")
    }

    fn stop(&self, problem: &str) -> Error {
        let source = &self.table.location;
        Error::data(format!(
            "{source} {problem}, so an append cannot tell which of its rows are new"
        ))
        .with_hint(WAYS_ON)
    }
}

async fn has_files(table: &Table) -> Result<bool> {
    match table.check_files().await {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        checked => checked.map(|()| true),
    }
}

fn vacuumed(loaded: Version) -> String {
    format!("was compacted and vacuumed since version {loaded}, the last loaded")
}

fn undone(restore: Version, loaded: Version) -> String {
    format!("was restored in version {restore} to before version {loaded}, the last loaded")
}

const WAYS_ON: &str = "`limno run --full-refresh` or `limno ingest --mode overwrite` builds this table again from the \
    source; --mode upsert matches rows by their keys; --force appends all the rows again";
