//! How the names in a job lead to files and tables.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::files::Fetched;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::storage::{Location, STORE_SCHEMES, is_database, is_glue, redact};
use crate::sync::lock;
use crate::table::record::Input;
use crate::table::{AsOf, Table, tags};

#[derive(Clone, Default)]
pub(crate) struct PathResolver {
    /// What relative paths start from, if not the current folder.
    pub folder: Option<PathBuf>,
    /// The branch that is read in the tables that have it.
    pub branch: Option<String>,
    pub pins: Pins,
    /// In the replay of an archive, where it has the bytes of each pinned file, by their hash.
    pub copies: Arc<HashMap<String, String>>,
    pub fetched: Arc<Fetched>,
    pub awaited: Arc<AwaitedInputs>,
}

/// The inputs that are no mistake although they have nothing to read: an empty inbox, and the tables made from one.
#[derive(Default)]
pub(crate) struct AwaitedInputs {
    /// The canonical locations of the tables that a pipeline has had no rows for.
    tables: HashSet<String>,
    /// How the job names those that it has come across.
    met: Mutex<Vec<String>>,
}

impl AwaitedInputs {
    pub fn has_table(&self, location: &Location) -> bool {
        self.tables.contains(&location.main_line().canonical())
    }

    pub(super) fn note(&self, reference: &str) {
        lock(&self.met).push(redact(reference));
    }

    pub(super) fn has_met(&self, reference: &str) -> bool {
        lock(&self.met).contains(&redact(reference))
    }

    /// Whether an error says no more than that one of them has nothing to read.
    pub fn explains(&self, error: &Error) -> bool {
        let message = error.to_string();
        error.kind() == ErrorKind::NotFound && lock(&self.met).iter().any(|reference| message.ends_with(reference))
    }
}

impl PathResolver {
    pub fn resolve(&self, reference: &str) -> String {
        if let Some(path) = reference.strip_prefix("sqlite:").filter(|path| !path.is_empty()) {
            return format!("sqlite:{}", self.resolve(path.strip_prefix("//").unwrap_or(path)));
        }
        match self
            .folder
            .as_ref()
            .filter(|_| !reference.contains("://") && reference != "-")
        {
            Some(folder) => folder.join(reference).to_string_lossy().into(),
            None => reference.into(),
        }
    }

    /// The inverse of [`Self::resolve`], for a name that a relative reference has led to.
    pub fn as_in_job(&self, name: &str) -> String {
        let folder = self
            .folder
            .as_ref()
            .map(|folder| folder.strip_prefix(".").unwrap_or(folder));
        let name_in_folder = Path::new(name.trim_start_matches("./")).strip_prefix(folder.unwrap_or(Path::new("")));
        match name_in_folder {
            Ok(inside) if folder.is_some() && !name.contains("://") => inside.to_string_lossy().into(),
            _ => name.into(),
        }
    }

    /// Takes these tables, by their canonical locations, for empty rather than missing.
    pub fn awaiting(self, tables: HashSet<String>) -> Self {
        let awaited = Arc::new(AwaitedInputs {
            tables,
            met: Mutex::default(),
        });
        Self { awaited, ..self }
    }

    /// A table as it is to be read: on the run's branch, if it has that and no other is named.
    pub async fn on_branch(&self, table: Location) -> Result<Location> {
        let is_file = || table.local_path().is_some_and(|path| path.is_file());
        match self.branch.as_ref().filter(|_| table.branch().is_none() && !is_file()) {
            Some(name) => Ok(tags::locate_branch(&table, name).await?.unwrap_or(table)),
            None => Ok(table),
        }
    }

    /// Opens an input table, at its pinned version if it has one. Gives nothing if `reference` names no table.
    pub async fn table(&self, session: &Session, reference: &str) -> Result<Option<Table>> {
        let named = match &self.pins {
            Pins::None => None,
            Pins::Snapshot(pins) => pins.iter().find(|pin| pin.reference.eq_ignore_ascii_case(reference)),
            Pins::Replay(pins) => pins.iter().find(|pin| pin.reference == redact(reference)),
        };
        if let Some(pin) = named.filter(|pin| pin.version.is_some()) {
            return open_pinned(session, pin).await.map(Some);
        }
        if matches!(self.pins, Pins::Replay(_)) || !may_be_table(reference) {
            return Ok(None);
        }
        let (mut location, as_of) = Table::locate(session, &self.resolve(reference)).await?;
        if as_of == AsOf::Latest {
            if let Pins::Snapshot(pins) = &self.pins
                && let Some(pin) = pins.iter().find(|pin| pin.location == location.canonical())
            {
                return open_pinned(session, pin).await.map(Some);
            }
            location = self.on_branch(location).await?;
            if !Table::exists(&location).await? {
                if self.awaited.has_table(&location) {
                    self.awaited.note(reference);
                } else if is_glue(reference) {
                    // It cannot be a name of files, so this says what is missing.
                    Table::resolve(&location, &as_of).await?;
                }
                return Ok(None);
            }
        }
        Table::open_at(session, &location, &as_of).await.map(Some)
    }
}

async fn open_pinned(session: &Session, pin: &Input) -> Result<Table> {
    let as_of = pin.version.map_or(AsOf::Latest, AsOf::Version);
    let table = Table::open_at(session, &session.locate(&pin.location)?, &as_of).await?;
    if Some(table.id()) != pin.table_id.as_deref() {
        let Input {
            location, reference, ..
        } = pin;
        let problem = format!("{location} is not the table that `{reference}` was pinned to: it has been recreated");
        return Err(Error::new(ErrorKind::Check, problem));
    }
    Ok(table)
}

/// Inputs that must be read as they were, rather than as they are.
#[derive(Debug, Clone, Default)]
pub(crate) enum Pins {
    #[default]
    None,
    /// A lock file's tables, known by name or by location.
    Snapshot(Vec<Input>),
    /// Everything that a commit read, known by how its job names it.
    Replay(Vec<Input>),
}

/// A table is in a folder or an object store, perhaps under a name in Glue, and never behind a server of another kind.
fn may_be_table(reference: &str) -> bool {
    match reference.split_once("://") {
        Some((scheme, _)) => is_glue(reference) || STORE_SCHEMES.contains(&scheme.to_lowercase().as_str()),
        None => reference != "-" && !is_database(reference),
    }
}
