//! A lock file: the exact versions of several tables, small and readable enough for git.

use std::path::Path;

use futures::TryStreamExt;
use object_store::ObjectStoreExt;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use xxhash_rust::xxh3::Xxh3;

use super::copy::copy_version;
use crate::document::{Document, inline, write_section};
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::operators::fingerprint::fingerprint_of;
use crate::storage::Location;
use crate::table::format::{StoredFormat, decode};
use crate::table::record::Input;
use crate::table::{AsOf, Table, Version, tags};

/// The tables behind an analysis, each at one version.
#[derive(Debug, Clone)]
pub struct Snapshot {
    pub(crate) session: Session,
    file: Location,
    pub(crate) folder: Location,
    tables: Vec<Pinned>,
}

/// One table of a snapshot.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Pinned {
    /// What queries call it.
    pub name: String,
    /// A path from the lock file's folder, or a URL.
    pub location: String,
    /// The identifier that the table got when it was created.
    pub id: String,
    /// The version.
    pub version: Version,
    /// The tag that keeps it from being vacuumed.
    pub tag: String,
    /// Its number of rows.
    pub rows: u64,
    /// A hash of its content, whatever the order of its rows and the layout of its files.
    pub fingerprint: String,
    /// A hash of the bytes of its files.
    pub files: String,
    /// Each column's name and type.
    pub schema: Vec<String>,
}

/// Whether one table is still what a snapshot says.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// The table's name in the snapshot.
    pub name: String,
    /// Its pinned version.
    pub version: Version,
    /// Whether it is.
    pub verified: bool,
    /// If not, why.
    pub problem: Option<String>,
}

#[derive(Deserialize)]
struct LockFile {
    table: Vec<Pinned>,
}

impl Pinned {
    async fn of(table: &Table, name: &str, location: String, tag: String) -> Result<Self> {
        let content = fingerprint_of(&table.session, &table.frame()?).await?;
        let mut names: Vec<String> = table.needs().collect();
        names.sort();
        let mut hash = Xxh3::new();
        for name in names {
            let mut bytes = table
                .location
                .store()
                .get(&table.location.child(&name)?)
                .await
                .at(table)?
                .into_stream();
            while let Some(piece) = bytes.try_next().await.at(table.location.describe(&name))? {
                hash.update(&piece);
            }
        }
        let schema = table
            .columns()
            .iter()
            .map(|column| format!("{}: {}", column.name, column.data_type))
            .collect();
        let id = table.id().into();
        let files = format!("xxh3:{:032x}", hash.digest128());
        Ok(Self {
            name: name.into(),
            location,
            id,
            version: table.version,
            tag,
            rows: content.rows,
            fingerprint: content.hash,
            files,
            schema,
        })
    }
}

impl Snapshot {
    fn at(session: &Session, file: &Path) -> Result<Self> {
        let place = session.locate(&file.to_string_lossy())?;
        let folder = place
            .local_path()
            .and_then(|path| Some(path.parent()?.to_string_lossy().into_owned()));
        let folder = session.locate(
            &folder.ok_or_else(|| Error::usage(format!("a lock file is a local file, which {place} is not")))?,
        )?;
        Ok(Self {
            session: session.clone(),
            file: place,
            folder,
            tables: Vec::new(),
        })
    }

    /// Tags each table's version, and writes the lock file. One that is there is replaced, and its tags stay, since
    /// an older copy of it may be in git.
    pub async fn create(session: &Session, file: impl AsRef<Path>, tables: &[(&str, &Table)]) -> Result<Self> {
        let mut snapshot = Self::at(session, file.as_ref())?;
        crate::types::names::refuse_repeats(tables.iter().map(|(name, _)| *name))
            .map_err(|_| Error::usage("two tables have the same name"))?;
        // A name is a folder in an export.
        if let Some((name, _)) = tables.iter().find(|(name, _)| !is_plain(name)) {
            return Err(Error::usage(format!("`{name}` cannot name a table")).with_hint("use letters, digits, _ and -"));
        }
        let stem: String = file
            .as_ref()
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .chars()
            .filter(char::is_ascii_alphanumeric)
            .take(40)
            .collect();
        let earlier = Self::open(session, &file)
            .map(|earlier| earlier.tables)
            .unwrap_or_default();
        let id = rand::random::<u32>();
        for (name, table) in tables {
            let same = earlier
                .iter()
                .find(|pinned| pinned.id == table.id() && pinned.version == table.version);
            let tag = same.map_or_else(
                || format!("snapshot-{stem}-{id:08x}-v{}", table.version),
                |same| same.tag.clone(),
            );
            let location = snapshot.folder.relative_path_to(&table.location.canonical());
            snapshot.tables.push(Pinned::of(table, name, location, tag).await?);
        }
        let message = format!("pinned by {}", file.as_ref().file_name().unwrap_or_default().display());
        for ((_, table), pinned) in tables.iter().zip(&snapshot.tables) {
            table.add_tag(&pinned.tag, Some(&message)).await?;
        }
        snapshot.write().await?;
        Ok(snapshot)
    }

    pub(crate) async fn write(&self) -> Result<()> {
        let mut text = format!(
            "# The exact data behind an analysis. `limno snapshot verify` checks it.\nformat = {}\n",
            StoredFormat::One.number()
        );
        for pinned in &self.tables {
            let Value::Object(mut keys) = serde_json::to_value(pinned)? else {
                continue;
            };
            keys.shift_remove("schema");
            write_section("table", &keys, &mut text);
            text.push_str("schema = [\n");
            for column in &pinned.schema {
                text.push_str(&format!("    {},\n", inline(&column.as_str().into())));
            }
            text.push_str("]\n");
        }
        self.file
            .store()
            .put(self.file.path(), text.into())
            .await
            .map(drop)
            .at(&self.file)
    }

    /// Reads a lock file.
    pub fn open(session: &Session, file: impl AsRef<Path>) -> Result<Self> {
        let mut snapshot = Self::at(session, file.as_ref())?;
        let document = Document::read(file.as_ref(), &[]).map_err(|error| error.with_kind(ErrorKind::Data))?;
        snapshot.tables = decode::<LockFile>(document.root().keys.clone().into())
            .at(&snapshot.file)?
            .table;
        if snapshot.tables.iter().all(|pinned| is_plain(&pinned.name)) {
            Ok(snapshot)
        } else {
            Err(Error::data("it is damaged: a table has an impossible name").at(&snapshot.file))
        }
    }

    /// What it pins.
    pub fn tables(&self) -> &[Pinned] {
        &self.tables
    }

    /// Opens one of its tables at the pinned version.
    pub async fn table(&self, name: &str) -> Result<Table> {
        let pinned = self.tables.iter().find(|pinned| pinned.name.eq_ignore_ascii_case(name));
        let pinned = pinned.ok_or_else(|| {
            Error::unknown("table", name, self.tables.iter().map(|pinned| pinned.name.as_str())).at(&self.file)
        })?;
        let location = self.session.locate(&self.folder.resolve_relative(&pinned.location))?;
        if Table::open_at(&self.session, &location, &AsOf::Latest).await?.id() != pinned.id {
            return Err(Error::new(
                ErrorKind::Check,
                format!("{location} has been recreated: it is another table than the one that was pinned"),
            ));
        }
        Table::open_at(&self.session, &location, &AsOf::Version(pinned.version)).await
    }

    pub(crate) fn pins(&self) -> Vec<Input> {
        let input = |pinned: &Pinned| Input {
            reference: pinned.name.clone(),
            location: self.folder.resolve_relative(&pinned.location),
            table_id: Some(pinned.id.clone()),
            version: Some(pinned.version),
            ..Input::default()
        };
        self.tables.iter().map(input).collect()
    }

    /// Reads every pinned table again, and says of each whether it is the same.
    pub async fn verify(&self) -> Vec<Verdict> {
        let mut verdicts = Vec::new();
        for pinned in &self.tables {
            let found = async {
                Pinned::of(
                    &self.table(&pinned.name).await?,
                    &pinned.name,
                    pinned.location.clone(),
                    pinned.tag.clone(),
                )
                .await
            };
            let problem = match found.await {
                Err(error) => Some(error.to_string()),
                Ok(found) if found.schema != pinned.schema => Some("its schema differs".into()),
                Ok(found) if found.rows != pinned.rows => {
                    Some(format!("it has {} rows, not {}", found.rows, pinned.rows))
                }
                Ok(found) if found.fingerprint != pinned.fingerprint => Some("its content has been altered".into()),
                Ok(found) => (found.files != pinned.files)
                    .then(|| "a data file has been altered, though its rows read the same".into()),
            };
            verdicts.push(Verdict {
                name: pinned.name.clone(),
                version: pinned.version,
                verified: problem.is_none(),
                problem,
            });
        }
        verdicts
    }

    /// Copies the pinned versions and the lock file into a new or empty folder, where they need nothing else.
    pub async fn export(&self, folder: impl AsRef<Path>) -> Result<Self> {
        let copy = self.copy_tables(folder.as_ref()).await?;
        copy.write().await?;
        Ok(copy)
    }

    /// Gives the snapshot of the copies. Its lock file is written last, so a folder that has that is complete.
    pub(crate) async fn copy_tables(&self, folder: &Path) -> Result<Self> {
        let file_name = self.file.path().filename().unwrap_or("limno.lock");
        let mut copy = Self::at(&self.session, &folder.join(file_name))?;
        if !copy.folder.list("").await?.is_empty() {
            return Err(Error::data(format!("{} is not empty", folder.display())).with_hint("export into a new folder"));
        }
        if let Some(Verdict {
            name,
            problem: Some(problem),
            ..
        }) = self.verify().await.into_iter().find(|verdict| !verdict.verified)
        {
            return Err(Error::new(ErrorKind::Check, format!("table `{name}`: {problem}")));
        }
        for pinned in &self.tables {
            let table = self.table(&pinned.name).await?;
            let target = self.session.locate(&copy.folder.resolve_relative(&pinned.name))?;
            copy_version(&table, &target).await?;
            Table::open_at(&self.session, &target, &AsOf::Version(pinned.version))
                .await?
                .add_tag(&pinned.tag, None)
                .await?;
            copy.tables.push(Pinned {
                location: pinned.name.clone(),
                ..pinned.clone()
            });
        }
        Ok(copy)
    }

    /// Removes its tags, which leaves the pinned versions to the next vacuum. The lock file stays.
    pub async fn release(&self) -> Result<()> {
        for pinned in &self.tables {
            let table = self.session.locate(&self.folder.resolve_relative(&pinned.location))?;
            if tags::read(&table, &pinned.tag)
                .await?
                .is_some_and(|tag| tag.version == pinned.version)
            {
                tags::remove(&table, &pinned.tag).await?;
            }
        }
        Ok(())
    }
}

fn is_plain(name: &str) -> bool {
    !name.is_empty()
        && name
            .chars()
            .all(|letter| letter.is_alphanumeric() || matches!(letter, '_' | '-'))
}
