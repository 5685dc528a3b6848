//! Tags: names for versions, each one small file that is created if absent.
//!
//! A branch has such a file too, so that the two share one set of names.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::format::{StoredFormat, read_stored};
use super::log::millisecond_text;
use super::{AsOf, Table, Version, announcement};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::{BranchId, Location};

pub(super) const FOLDER: &str = "_limno/tags";

/// A name for a version. `vacuum` keeps all that a tagged version needs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tag {
    /// The name.
    pub name: String,
    /// The version that it names.
    pub version: Version,
    /// When the tag was made.
    #[serde(serialize_with = "millisecond_text")]
    pub created: DateTime<Utc>,
    /// What its author said of it.
    pub message: Option<String>,
}

impl Tag {
    pub(super) fn new(name: &str, version: Version, message: Option<&str>) -> Self {
        Self {
            name: name.into(),
            version,
            created: Utc::now(),
            message: message.map(Into::into),
        }
    }
}

/// The file of a tag or a branch.
#[derive(Serialize, Deserialize)]
pub(super) struct StoredName {
    #[serde(flatten)]
    pub tag: Tag,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub branch: Option<BranchMark>,
}

/// What the file of a branch has, and that of a tag lacks.
#[derive(Serialize, Deserialize)]
pub(super) struct BranchMark {
    pub token: String,
    pub base: Option<Version>,
}

impl StoredName {
    pub fn branch_id(&self) -> Option<BranchId> {
        self.branch.as_ref().map(|mark| BranchId {
            name: self.tag.name.clone(),
            base: mark.base,
            token: mark.token.clone(),
        })
    }

    fn text(&self) -> Result<String> {
        // A reader of format 1 would take a branch for a tag on its base.
        let format = match self.branch {
            Some(_) => StoredFormat::Two,
            None => StoredFormat::One,
        };
        Ok(format!("{:#}\n", format.encode(self)?))
    }

    fn into_tag(self, table: &Location) -> Result<Tag> {
        let name = &self.tag.name;
        if self.branch.is_some() {
            let table = table.main_line();
            let hint = format!("{table}@{name} reads it, and `limno branch drop {table} {name}` frees the name");
            return Err(Error::data(format!("`{name}` is a branch of {table}, not a tag")).with_hint(hint));
        }
        Ok(self.tag)
    }
}

/// Refuses a name that could leave the folder of tags, or that after an `@` would mean something else.
pub(crate) fn check_name(name: &str) -> Result<()> {
    if matches!(name.parse(), Ok(AsOf::Tag(_))) {
        return Ok(());
    }
    let rule = "a name has up to 128 letters, digits, dots, hyphens and underscores, starts with a letter or digit, and reads neither as a version nor as a time";
    Err(Error::usage(format!("`{name}` cannot be a tag or a branch")).with_hint(rule))
}

fn file_name(name: &str) -> Result<String> {
    check_name(name).map(|()| format!("{FOLDER}/{name}.json"))
}

/// Refuses to give a name to a version that only a branch has.
pub(super) fn refuse_branch(table: &Location) -> Result<()> {
    let Some(branch) = table.branch() else { return Ok(()) };
    let hint = format!("`limno branch publish {} {}` first", table.main_line(), branch.name);
    Err(Error::usage(format!(
        "{table} is a branch, and tags and branches start from the main line"
    ))
    .with_hint(hint))
}

pub(super) async fn read_name(table: &Location, name: &str) -> Result<Option<StoredName>> {
    read_stored(table, &file_name(name)?).await
}

/// The table as seen from its branch of this name, if it has one.
pub(crate) async fn locate_branch(table: &Location, name: &str) -> Result<Option<Location>> {
    let branch = read_name(table, name).await?.and_then(|stored| stored.branch_id());
    branch.map(|branch| table.on_branch(branch)).transpose()
}

/// Stores a name unless it is taken, and then gives what has it.
pub(super) async fn create_name(table: &Location, stored: &StoredName) -> Result<Option<StoredName>> {
    let name = &stored.tag.name;
    if table.create(&file_name(name)?, stored.text()?).await? {
        return Ok(None);
    }
    let taken = read_name(table, name).await?;
    let vanished = || {
        Error::new(
            ErrorKind::Conflict,
            format!("another process is changing the name `{name}`"),
        )
    };
    taken.map(Some).ok_or_else(vanished)
}

pub(crate) async fn read(table: &Location, name: &str) -> Result<Option<Tag>> {
    let stored = read_name(table, name).await?;
    stored.map(|stored| stored.into_tag(table)).transpose()
}

pub(super) async fn find(table: &Location, name: &str) -> Result<Tag> {
    match read(table, name).await? {
        Some(tag) => Ok(tag),
        None => Err(
            Error::unknown("tag", name, names(table).await?.iter().map(String::as_str))
                .at(table)
                .with_kind(ErrorKind::NotFound),
        ),
    }
}

async fn names(table: &Location) -> Result<Vec<String>> {
    let files = table.list(FOLDER).await?;
    Ok(files
        .iter()
        .filter_map(|meta| meta.location.filename()?.strip_suffix(".json"))
        .filter(|name| check_name(name).is_ok())
        .map(Into::into)
        .collect())
}

/// The tags and the branches, by version.
pub(super) async fn list_names(table: &Location) -> Result<Vec<StoredName>> {
    let mut stored = Vec::new();
    for name in names(table).await? {
        stored.extend(read_name(table, &name).await?);
    }
    stored.sort_by(|a, b| (a.tag.version, &a.tag.name).cmp(&(b.tag.version, &b.tag.name)));
    Ok(stored)
}

/// On a branch, only those of the versions that it shares with the table.
pub(crate) async fn list(table: &Location) -> Result<Vec<Tag>> {
    let end = table.branch().map_or(Version::MAX, BranchId::first_version);
    let mut stored = list_names(table).await?;
    stored.retain(|stored| stored.branch.is_none() && stored.tag.version < end);
    Ok(stored.into_iter().map(|stored| stored.tag).collect())
}

pub(crate) async fn remove(table: &Location, name: &str) -> Result<()> {
    table.delete(&[file_name(name)?]).await
}

/// Fails if a branch has the name. A file that is damaged is taken for a tag's.
async fn refuse_name_of_branch(table: &Location, name: &str) -> Result<()> {
    match read_name(table, name).await {
        Ok(Some(stored)) => stored.into_tag(table).map(drop),
        Err(error) if error.kind() == ErrorKind::Storage => Err(error),
        _ => Ok(()),
    }
}

/// What to do with a name that another version has.
enum IfTaken {
    Refuse,
    Move,
}

impl Table {
    /// The table's tags, by version.
    pub async fn tags(&self) -> Result<Vec<Tag>> {
        list(&self.location).await
    }

    /// Names this version. If the name is another version's, that is an error.
    pub async fn add_tag(&self, name: &str, message: Option<&str>) -> Result<Tag> {
        self.put_tag(name, message, IfTaken::Refuse).await
    }

    /// Names this version, taking the name from another if need be.
    pub async fn move_tag(&self, name: &str, message: Option<&str>) -> Result<Tag> {
        self.put_tag(name, message, IfTaken::Move).await
    }

    /// Removes a tag, which leaves its version to the next vacuum. Even a tag whose file is damaged can be removed.
    pub async fn remove_tag(&self, name: &str) -> Result<()> {
        if self.location.head(&file_name(name)?).await?.is_none() {
            find(&self.location, name).await?;
        }
        refuse_name_of_branch(&self.location, name).await?;
        remove(&self.location, name).await
    }

    async fn put_tag(&self, name: &str, message: Option<&str>, if_taken: IfTaken) -> Result<Tag> {
        let table = &self.location;
        let file = file_name(name)?;
        refuse_branch(table)?;
        let stored = StoredName {
            tag: Tag::new(name, self.version, message),
            branch: None,
        };
        self.check_safe_from_vacuum().await?;
        let replaced = match if_taken {
            IfTaken::Move => table.read(&file).await?,
            IfTaken::Refuse => None,
        };
        if replaced.is_some() {
            refuse_name_of_branch(table, name).await?;
            table.write(&file, stored.text()?).await?;
        } else if let Some(taken) = create_name(table, &stored).await? {
            let taken = taken.into_tag(table)?;
            if taken.version == self.version {
                return Ok(taken);
            }
            return Err(Error::data(format!(
                "the tag `{name}` already names version {} of {table}",
                taken.version
            ))
            .with_hint("add --force to move it"));
        }
        // A vacuum announces its files and then reads the tags; this writes the tag and then reads the announcements.
        // So at least one of the two sees the other.
        if let Err(error) = self.check_safe_from_vacuum().await {
            match replaced {
                Some(content) => table.write(&file, content).await?,
                None => remove(table, name).await?,
            }
            return Err(error);
        }
        Ok(stored.tag)
    }

    async fn check_safe_from_vacuum(&self) -> Result<()> {
        announcement::refuse_announced(&self.location, self.version).await?;
        self.check_files().await?;
        Self::load(&self.session, &self.location, self.version).await.map(drop)
    }
}
