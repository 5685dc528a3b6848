//! Branches: lines of commits that start from a version of a table, and that its readers do not see.
//!
//! A branch is a tag on its base with a folder of its own, which has its log and every file that it writes.

use std::collections::HashSet;

use chrono::{DateTime, Utc};
use futures::TryStreamExt;
use object_store::ObjectMeta;
use serde::Serialize;

use super::log::{Log, millisecond_text};
use super::progress::{self, Progress};
use super::tags::{self, BranchMark, StoredName, Tag};
use super::{AsOf, Table, Version, announcement};
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::storage::{BRANCHES, BranchId, Location};

/// A line of commits beside a table's own. `TABLE@NAME` reads it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Branch {
    /// The name.
    pub name: String,
    /// The version of the table that it starts from. There is none if the table exists only on the branch.
    pub base: Option<Version>,
    /// Its newest version.
    pub version: Option<Version>,
    /// When it was made.
    #[serde(serialize_with = "millisecond_text")]
    pub created: DateTime<Utc>,
    /// What its author said of it.
    pub message: Option<String>,
}

impl Branch {
    fn of(stored: StoredName, base: Option<Version>, version: Option<Version>) -> Self {
        Self {
            name: stored.tag.name,
            base,
            version,
            created: stored.tag.created,
            message: stored.tag.message,
        }
    }
}

impl Table {
    /// The table's branches, by their bases.
    pub async fn branches(&self) -> Result<Vec<Branch>> {
        list(&self.location).await
    }

    /// Starts a branch from this version. No data is copied.
    pub async fn create_branch(&self, name: &str, message: Option<&str>) -> Result<Branch> {
        create(&self.session, &self.location, Some(self.version), name, message).await
    }

    /// Deletes a branch, and all its work that was not published.
    pub async fn drop_branch(&self, name: &str) -> Result<()> {
        remove(&self.location, name).await
    }
}

/// The table as seen from its branch of this name, which must exist.
pub(crate) async fn find(table: &Location, name: &str) -> Result<Location> {
    if table.branch().is_some_and(|own| own.name != name) {
        return Err(Error::usage(format!("{table} is another branch than `{name}`")).with_hint("name one branch"));
    }
    if let Some(branch) = tags::locate_branch(table, name).await? {
        return Ok(branch);
    }
    let table = table.main_line();
    let hint = match tags::read_name(&table, name).await? {
        Some(_) => format!("`{name}` is a tag; `limno branch create {table}@{name} NAME` starts a branch from it"),
        None => format!("`limno branch create {table} {name}` starts it, and `limno branch list {table}` shows all"),
    };
    Err(Error::not_found(format!("{table} has no branch `{name}`")).with_hint(hint))
}

/// The same, for a branch that is started from the newest version if it is missing.
pub(crate) async fn find_or_create(session: &Session, table: &Location, name: &str) -> Result<Location> {
    if table.branch().is_none() && tags::locate_branch(table, name).await?.is_none() {
        let created = create(session, table, Log::of(table).latest().await?, name, None).await;
        // Another process may have been quicker.
        if created.is_err() && tags::locate_branch(table, name).await?.is_none() {
            created?;
        }
    }
    find(table, name).await
}

/// Refuses a branch where a command works on a table and all its branches at once.
pub(super) fn require_main_line(table: &Location, command: &str) -> Result<()> {
    if table.branch().is_none() {
        return Ok(());
    }
    let problem = format!("{table} is a branch, and `{command}` is for a table with all its branches");
    Err(Error::usage(problem).with_hint(format!("name {}", table.main_line())))
}

/// The table as seen from each of its branches.
pub(super) async fn locations(table: &Location) -> Result<Vec<Location>> {
    let names = tags::list_names(table).await?;
    let branches = names.iter().filter_map(StoredName::branch_id);
    branches.map(|branch| table.on_branch(branch)).collect()
}

pub(crate) async fn list(table: &Location) -> Result<Vec<Branch>> {
    let mut branches = Vec::new();
    for stored in tags::list_names(table).await? {
        let Some(id) = stored.branch_id() else { continue };
        let base = id.base;
        let newest = Log::of(&table.on_branch(id)?).latest().await?;
        branches.push(Branch::of(stored, base, newest));
    }
    Ok(branches)
}

pub(crate) async fn create(
    session: &Session,
    table: &Location,
    base: Option<Version>,
    name: &str,
    message: Option<&str>,
) -> Result<Branch> {
    tags::refuse_branch(table)?;
    let stored = StoredName {
        tag: Tag::new(name, base.unwrap_or(0), message),
        branch: Some(BranchMark {
            token: format!("{:012x}", rand::random::<u64>() >> 16),
            base,
        }),
    };
    if let Some(taken) = tags::create_name(table, &stored).await? {
        let kind = if taken.branch.is_some() { "branch" } else { "tag" };
        return Err(Error::data(format!("{table} has a {kind} `{name}` already")).with_hint("choose another name"));
    }
    // As with a tag, either a vacuum sees the name, or this sees what the vacuum does.
    if let Some(base) = base
        && let Err(error) = check_base(session, table, base).await
    {
        tags::remove(table, name).await?;
        return Err(error);
    }
    Ok(Branch::of(stored, base, base))
}

/// No vacuum takes the newest version, so only an older one costs a look at its files.
async fn check_base(session: &Session, table: &Location, base: Version) -> Result<()> {
    announcement::refuse_announced(table, base).await?;
    if Log::of(table).latest().await? != Some(base) {
        Table::open_at(session, table, &AsOf::Version(base)).await?;
    }
    Ok(())
}

/// The name goes first, so that no branch is ever seen without some of its files.
pub(crate) async fn remove(table: &Location, name: &str) -> Result<()> {
    let table = table.main_line();
    let found = find(&table, name).await;
    if found.is_ok() {
        tags::remove(&table, name).await?;
    }
    let listed = table.list(BRANCHES).await?;
    let abandoned = abandoned_files(&table, &listed).await?;
    let mut files: Vec<String> = abandoned
        .iter()
        .map(|meta| table.name_of(&meta.location).into())
        .collect();
    files.retain(|file| BranchId::of_file(file).is_some_and(|(branch, _)| branch.name == name));
    match found {
        // A drop that was cut short is finished.
        Err(error) if error.kind() != ErrorKind::NotFound || files.is_empty() => return Err(error),
        _ => table.delete(&files).await?,
    }
    table.remove_empty_folders(&files);
    Ok(())
}

/// Those of the files that were `found` in a table's folder that belong to branches which have been dropped.
pub(super) async fn abandoned_files<'a>(table: &Location, found: &'a [ObjectMeta]) -> Result<Vec<&'a ObjectMeta>> {
    let names = tags::list_names(table).await?;
    let live: Vec<BranchId> = names.iter().filter_map(StoredName::branch_id).collect();
    let is_abandoned = |meta: &&ObjectMeta| {
        BranchId::of_file(table.name_of(&meta.location)).is_some_and(|(branch, _)| !live.contains(&branch))
    };
    Ok(found.iter().filter(is_abandoned).collect())
}

/// What a vacuum must leave to a table's branches, beside their own folders.
#[derive(Default)]
pub(super) struct BranchNeeds {
    /// The versions that they start from, which are kept as tagged ones are.
    pub bases: Vec<Version>,
    /// The files that their own commits name, which a restore may have taken from an older version.
    pub files: HashSet<String>,
}

impl BranchNeeds {
    pub async fn of(table: &Location) -> Result<Self> {
        let mut needs = Self::default();
        for location in locations(table).await? {
            let Some(branch) = location.branch() else { continue };
            needs.bases.extend(branch.base);
            let log = Log::of(&location);
            let mut entries = log.entries(log.list(branch.first_version()).await?.commits.into_iter());
            let mut progress_ids = HashSet::new();
            while let Some(entry) = entries.try_next().await? {
                needs.files.extend(entry.adds.iter().flat_map(|file| file.needs(table)));
                progress_ids.extend(entry.transaction(progress::APPLICATION));
            }
            for id in progress_ids {
                // Publishing copies some of these files to the same names in the table's own folder.
                let names = Progress::read(&location, id).await?.files();
                needs.files.extend(names.map(|name| name_on_main_line(&name).into()));
            }
        }
        Ok(needs)
    }
}

/// What a file would be called if it had not been written on a branch.
pub(super) fn name_on_main_line(name: &str) -> &str {
    BranchId::of_file(name).map_or(name, |(_, inside)| inside)
}
