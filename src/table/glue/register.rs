//! Gives a table a name in Glue, and keeps the columns there as they are in the table.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::definition::{ID_PARAMETER, VERSION_PARAMETER, hadoop_path, table_input};
use super::lookup::require_delta;
use crate::error::{Error, ErrorKind, Result};
use crate::storage::{GLUE, GlueCatalog, GlueEntry, GlueName};
use crate::table::format::{StoredFormat, read_stored};
use crate::table::{Table, Version, branches};

/// The file that lists a table's names, so that a write by path finds them.
pub(in crate::table) const REGISTRATIONS: &str = "_limno/glue.json";
const MOST_TRIES: u32 = 8;

/// What `catalog register` has done.
#[derive(Serialize)]
pub(crate) struct GlueRegistered {
    /// The name in Glue.
    pub table: String,
    pub location: String,
    pub version: Version,
    /// Whether Glue had no such name before.
    pub created: bool,
    pub dry_run: bool,
    pub warnings: Vec<String>,
}

#[derive(Default, Clone, PartialEq, Serialize, Deserialize)]
struct Registrations {
    /// Where the table was. A copy of it elsewhere has no names.
    location: String,
    names: Vec<Registration>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Registration {
    name: GlueName,
    /// A hash of the schema that Glue was last given.
    schema: String,
}

impl Registrations {
    async fn read(table: &Table) -> Result<Self> {
        let location = table.location.canonical();
        let stored: Option<Self> = read_stored(&table.location, REGISTRATIONS).await?;
        Ok(stored.filter(|stored| stored.location == location).unwrap_or(Self {
            location,
            names: Vec::new(),
        }))
    }

    /// Notes that Glue has the table's schema under this name, or else that the name is the table's no longer.
    async fn note(table: &Table, name: &GlueName, is_registered: bool) -> Result<()> {
        let before = Self::read(table).await?;
        let mut after = before.clone();
        after.names.retain(|known| known.name != *name);
        after.names.extend(is_registered.then(|| Registration {
            name: name.clone(),
            schema: schema_hash(table),
        }));
        if after == before {
            return Ok(());
        }
        let stored = StoredFormat::Two.encode(&after)?;
        table.location.write(REGISTRATIONS, stored.to_string()).await
    }
}

fn schema_hash(table: &Table) -> String {
    let metadata = &table.layout.metadata;
    let text = format!("{}\n{}", metadata.schema_string, metadata.partition_columns.join("\n"));
    format!("{:016x}", xxh3_64(text.as_bytes()))
}

/// The entries that a table may be written to, besides one that is of the table already.
#[derive(Clone, Copy, PartialEq)]
enum WritableEntries {
    OnlyOwn,
    Absent,
    AnyDelta,
}

enum EntryUpdate {
    Created,
    Updated,
    /// The entry is not there, or is of another table.
    Refused(Option<GlueEntry>),
}

impl Table {
    /// Creates an entry in Glue for this table, or brings its own up to date. `force` takes over another Delta table's.
    pub(crate) async fn register_in_glue(&self, name: &GlueName, force: bool) -> Result<GlueRegistered> {
        branches::require_main_line(&self.location, "catalog register")?;
        let claim = if force {
            WritableEntries::AnyDelta
        } else {
            WritableEntries::Absent
        };
        let update = update_entry(self, name, claim).await?;
        if let EntryUpdate::Refused(entry) = update {
            if let Some(entry) = &entry {
                require_delta(name, entry)?;
            }
            let place = entry.and_then(|entry| entry.location()).unwrap_or("no location".into());
            let error = Error::usage(format!("{name} names another table already, at {place}"));
            return Err(error.with_hint("choose another name, or add --force to point it at this table"));
        }
        Registrations::note(self, name, true).await?;
        let mut warnings = Vec::new();
        if self.location.local_path().is_some() {
            warnings.push(format!(
                "{} is a local folder, which Athena and other machines cannot read",
                self.location.canonical()
            ));
        }
        Ok(GlueRegistered {
            table: name.to_string(),
            location: hadoop_path(&self.location),
            version: self.version,
            created: matches!(update, EntryUpdate::Created),
            dry_run: self.session.is_dry_run(),
            warnings,
        })
    }
}

async fn update_entry(table: &Table, name: &GlueName, claim: WritableEntries) -> Result<EntryUpdate> {
    let catalog = GlueCatalog(table.session.aws_client(GLUE)?);
    let mut table = table.clone();
    for attempt in 0..MOST_TRIES {
        let old = catalog.entry(name).await?;
        let may_write = match &old {
            Some(old) => old.is_delta() && (claim == WritableEntries::AnyDelta || is_entry_of(&table, old)),
            None => claim != WritableEntries::OnlyOwn,
        };
        if !may_write {
            return Ok(EntryUpdate::Refused(old));
        }
        if old.as_ref().is_some_and(|old| is_ahead_of(&table, old))
            && let Some(newest) = Table::newest(&table.session, &table.location).await?
        {
            table = newest;
        }
        let done = if old.is_some() {
            EntryUpdate::Updated
        } else {
            EntryUpdate::Created
        };
        if table.session.is_dry_run() {
            return catalog.database_location(&name.database).await.map(|_| done);
        }
        if catalog
            .put(name, table_input(name, &table, old.as_ref()), old.as_ref())
            .await?
        {
            tracing::info!("{name} has the columns of version {}", table.version);
            return Ok(done);
        }
        tokio::time::sleep(Duration::from_millis(25 << attempt).mul_f64(rand::random())).await;
    }
    Err(
        Error::new(ErrorKind::Conflict, format!("others kept changing {name} first"))
            .with_hint("it is safe to run this again"),
    )
}

fn is_entry_of(table: &Table, entry: &GlueEntry) -> bool {
    let location = entry.location().and_then(|place| table.session.locate(&place).ok());
    location.is_some_and(|location| location.canonical() == table.location.canonical())
}

/// Whether a writer of a later version has been there first.
fn is_ahead_of(table: &Table, entry: &GlueEntry) -> bool {
    let version = entry
        .parameter(VERSION_PARAMETER)
        .and_then(|version| version.parse::<Version>().ok());
    entry.parameter(ID_PARAMETER) == Some(table.id()) && version > Some(table.version)
}

/// Gives the table's schema to those of its entries in Glue that lack it, and returns a warning for each failure.
/// An entry that another engine made counts once a write under its name has changed the schema.
pub(in crate::table) async fn follow_schema(table: &Table, has_new_schema: bool) -> Vec<String> {
    let registered = match Registrations::read(table).await {
        Ok(registered) => registered.names,
        Err(error) => {
            return vec![format!(
                "cannot tell whether {} has a name in Glue: {error}",
                table.location
            )];
        }
    };
    let outdated = registered
        .into_iter()
        .filter(|known| known.schema != schema_hash(table));
    let mut names: Vec<GlueName> = outdated.map(|known| known.name).collect();
    let is_new = |name: &GlueName| table.session.new_glue_tables().contains_key(name);
    if let Some(name) = table.location.glue_name()
        && (has_new_schema || is_new(name))
        && !names.contains(name)
    {
        names.push(name.clone());
    }
    let mut warnings = Vec::new();
    for name in names {
        let claim = if is_new(&name) {
            WritableEntries::Absent
        } else {
            WritableEntries::OnlyOwn
        };
        let remedy = format!("limno catalog register {} {name}", table.location.canonical());
        match follow_in(table, &name, claim).await {
            Ok(true) => {}
            Ok(false) => warnings.push(format!(
                "{name} is gone or names another table, and no longer follows this one; `{remedy}` registers it again"
            )),
            Err(error) => warnings.push(format!(
                "{table} is committed, but {name} does not have its columns: {error}; `{remedy}` tries again"
            )),
        }
    }
    warnings
}

/// Registers a new table whose first commit is on a branch, since the branch could not be found otherwise.
pub(in crate::table) async fn register_for_branch(branch: &Table) -> Vec<String> {
    let name = branch.location.glue_name();
    if !name.is_some_and(|name| branch.session.new_glue_tables().contains_key(name)) {
        return Vec::new();
    }
    let table = Table {
        location: branch.location.main_line(),
        ..branch.clone()
    };
    follow_schema(&table, true).await
}

/// Gives whether the name is still the table's.
async fn follow_in(table: &Table, name: &GlueName, claim: WritableEntries) -> Result<bool> {
    let is_registered = !matches!(update_entry(table, name, claim).await?, EntryUpdate::Refused(_));
    table.session.new_glue_tables().remove(name);
    Registrations::note(table, name, is_registered).await?;
    Ok(is_registered)
}
