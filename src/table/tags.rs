//! Tags: names for versions, each one small file that is created if absent.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::log::millisecond_text;
use super::record::{encode, read_stored};
use super::{AsOf, Table, Version, announcement};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::Location;

const FOLDER: &str = "_limno/tags";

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

/// Refuses a name that could leave the folder of tags, or that after an `@` would mean something else.
pub(crate) fn check_name(name: &str) -> Result<()> {
    if matches!(name.parse(), Ok(AsOf::Tag(_))) {
        return Ok(());
    }
    let rule = "a tag has up to 128 letters, digits, dots, hyphens and underscores, starts with a letter or digit, and reads neither as a version nor as a time";
    Err(Error::usage(format!("`{name}` cannot be a tag")).with_hint(rule))
}

fn file_name(name: &str) -> Result<String> {
    check_name(name).map(|()| format!("{FOLDER}/{name}.json"))
}

pub(crate) async fn read(table: &Location, name: &str) -> Result<Option<Tag>> {
    read_stored(table, &file_name(name)?).await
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

pub(crate) async fn list(table: &Location) -> Result<Vec<Tag>> {
    let mut tags = Vec::new();
    for name in names(table).await? {
        tags.extend(read(table, &name).await?);
    }
    tags.sort_by(|a, b| (a.version, &a.name).cmp(&(b.version, &b.name)));
    Ok(tags)
}

pub(crate) async fn remove(table: &Location, name: &str) -> Result<()> {
    table.delete(&[file_name(name)?]).await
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
        remove(&self.location, name).await
    }

    async fn put_tag(&self, name: &str, message: Option<&str>, if_taken: IfTaken) -> Result<Tag> {
        let table = &self.location;
        let file = file_name(name)?;
        let tag = Tag {
            name: name.into(),
            version: self.version,
            created: Utc::now(),
            message: message.map(Into::into),
        };
        let content = format!("{:#}\n", encode(&tag)?);
        self.check_safe_from_vacuum().await?;
        let replaced = match if_taken {
            IfTaken::Move => table.read(&file).await?,
            IfTaken::Refuse => None,
        };
        if replaced.is_some() {
            table.write(&file, content).await?;
        } else if !table.create(&file, content).await? {
            let taken = find(table, name).await?;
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
        Ok(tag)
    }

    async fn check_safe_from_vacuum(&self) -> Result<()> {
        let announcements = announcement::list(&self.location).await?;
        if announcements
            .iter()
            .any(|announced| announced.versions.contains(&self.version))
        {
            return Err(Error::not_found(format!("{self} is being vacuumed"))
                .with_hint("if that vacuum was interrupted, run it again to finish it"));
        }
        self.check_files().await?;
        Self::load(&self.session, &self.location, self.version).await.map(drop)
    }
}
