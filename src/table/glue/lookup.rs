//! From a name in Glue to a table's folder.

use serde::Serialize;

use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::storage::{GLUE, GlueCatalog, GlueEntry, GlueName, Location, glue_database, redact};
use crate::table::log::Log;
use crate::table::{AsOf, tags};

/// A table in a listing of a database.
#[derive(Serialize)]
pub(crate) struct GlueTable {
    pub name: String,
    /// The name by which commands take it.
    pub table: String,
    pub format: String,
    pub location: Option<String>,
}

/// The tables of `glue://DATABASE`, in any format, by name.
pub(crate) async fn list_glue_tables(session: &Session, url: &str) -> Result<Vec<GlueTable>> {
    let database = glue_database(url)?;
    let entries = GlueCatalog(session.aws_client(GLUE)?).entries(&database).await?;
    let listed = |entry: &GlueEntry| GlueTable {
        name: entry.name().into(),
        table: format!("glue://{database}/{}", entry.name()),
        format: entry.format(),
        location: entry.location().as_deref().map(redact),
    };
    let mut tables: Vec<GlueTable> = entries.iter().map(listed).collect();
    tables.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(tables)
}

/// The table and the version that `glue://DATABASE/TABLE` means, with any `@BRANCH` and `@VERSION` after it.
pub(in crate::table) async fn locate_in_glue(session: &Session, reference: &str) -> Result<(Location, AsOf)> {
    let (name, suffix) = split(reference)?;
    let catalog = GlueCatalog(session.aws_client(GLUE)?);
    let Some(table) = find(session, &catalog, &name).await? else {
        catalog.database_location(&name.database).await.at(&name)?;
        return Err(not_registered(&name));
    };
    let Some(suffix) = suffix else {
        return Ok((table, AsOf::Latest));
    };
    let (first, version) = suffix
        .split_once('@')
        .map_or((suffix, None), |(first, rest)| (first, Some(rest)));
    let branch = match tags::check_name(first) {
        Ok(()) => tags::locate_branch(&table, first).await?,
        Err(_) => None,
    };
    Ok(match (branch, version) {
        (Some(branch), None) => (branch, AsOf::Latest),
        (Some(branch), Some(version)) => (branch, version.parse()?),
        (None, _) => (table, suffix.parse()?),
    })
}

/// The folder of a table that a job is to write. One that Glue lacks goes into its database's folder, as with Spark.
/// The session knows it by its name from here on, and its first commit registers it.
pub(in crate::table) async fn locate_glue_target(session: &Session, reference: &str) -> Result<Location> {
    let (name, suffix) = split(reference)?;
    let catalog = GlueCatalog(session.aws_client(GLUE)?);
    if let Some(table) = find(session, &catalog, &name).await? {
        return Ok(table);
    }
    let folder = catalog.database_location(&name.database).await.at(&name)?;
    let Some(folder) = folder.filter(|_| suffix.is_none()) else {
        return Err(not_registered(&name).with_hint(format!(
            "write the table at a URL and then `limno catalog register URL {name}`, or give the database a location"
        )));
    };
    let place = format!("{}/{}", folder.trim_end_matches('/'), name.table);
    let table = locate_folder(session, &name, &place)?;
    if Log::of(&table).exists().await? {
        let error = Error::usage(format!(
            "{name} is not in Glue, but there is a table where it would go, at {place}"
        ));
        return Err(error.with_hint(format!("if that is the one, `limno catalog register {place} {name}`")));
    }
    session.new_glue_tables().insert(name.clone(), place);
    Ok(table.with_glue_name(name))
}

fn split(reference: &str) -> Result<(GlueName, Option<&str>)> {
    match reference.split_once('@') {
        Some((url, suffix)) if !suffix.contains('/') => Ok((GlueName::parse(url)?, Some(suffix))),
        _ => Ok((GlueName::parse(reference)?, None)),
    }
}

/// Glue is asked each time, so that a process which keeps running follows a name to its new place.
async fn find(session: &Session, catalog: &GlueCatalog, name: &GlueName) -> Result<Option<Location>> {
    let place = match catalog.entry(name).await? {
        Some(entry) => Some(delta_location(name, &entry)?),
        None => session.new_glue_tables().get(name).cloned(),
    };
    let Some(place) = place else { return Ok(None) };
    tracing::info!("{name} is at {}", redact(&place));
    Ok(Some(locate_folder(session, name, &place)?.with_glue_name(name.clone())))
}

fn locate_folder(session: &Session, name: &GlueName, place: &str) -> Result<Location> {
    if !place.contains("://") && !std::path::Path::new(place).is_absolute() {
        return Err(Error::data(format!(
            "Glue puts {name} at `{place}`, which is no URL and no absolute path"
        )));
    }
    session.locate(place).at(name)
}

/// Refuses an entry that is not of a Delta table.
pub(super) fn require_delta(name: &GlueName, entry: &GlueEntry) -> Result<()> {
    if entry.is_delta() {
        return Ok(());
    }
    let error = Error::unsupported(format!(
        "{name} is not a Delta table: its format in Glue is {}",
        entry.format()
    ));
    Err(match entry.location() {
        Some(place) => error.with_hint(format!("its files are at {place}; a Delta table needs another name")),
        None => error,
    })
}

fn delta_location(name: &GlueName, entry: &GlueEntry) -> Result<String> {
    require_delta(name, entry)?;
    entry.location().ok_or_else(|| {
        Error::data(format!("Glue has no location for {name}"))
            .with_hint(format!("give it one: limno catalog register URL {name} --force"))
    })
}

fn not_registered(name: &GlueName) -> Error {
    Error::not_found(format!("there is no table at {name}")).with_hint(format!(
        "`limno catalog list glue://{}` lists the tables, and `limno catalog register` adds one",
        name.database
    ))
}
