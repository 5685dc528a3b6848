//! How the names in a job lead to files and tables.

use std::path::PathBuf;
use std::sync::Arc;

use super::files::Fetched;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::storage::{STORE_SCHEMES, redact};
use crate::table::record::Input;
use crate::table::{AsOf, Table};

#[derive(Clone, Default)]
pub(crate) struct PathResolver {
    /// What relative paths start from, if not the current folder.
    pub folder: Option<PathBuf>,
    pub pins: Pins,
    pub fetched: Arc<Fetched>,
}

impl PathResolver {
    pub fn resolve(&self, reference: &str) -> String {
        match self
            .folder
            .as_ref()
            .filter(|_| !reference.contains("://") && reference != "-")
        {
            Some(folder) => folder.join(reference).to_string_lossy().into(),
            None => reference.into(),
        }
    }

    /// Opens an input table, at its pinned version if it has one. Gives nothing if `reference` names no table.
    pub async fn table(&self, session: &Session, reference: &str) -> Result<Option<Table>> {
        let pins = &self.pins;
        let named = match pins {
            Pins::None => None,
            Pins::Snapshot(pins) => pins.iter().find(|pin| pin.reference.eq_ignore_ascii_case(reference)),
            Pins::Replay(pins) => pins.iter().find(|pin| pin.reference == redact(reference)),
        };
        let pin = match (named, pins) {
            (Some(pin), _) if pin.version.is_some() => pin,
            (_, Pins::Replay(_)) => return Ok(None),
            _ if !may_be_table(reference) => {
                return Ok(None);
            }
            _ => {
                let (location, as_of) = Table::locate(session, &self.resolve(reference)).await?;
                let locked = if let Pins::Snapshot(pins) = pins {
                    pins.iter().find(|pin| pin.location == location.canonical())
                } else {
                    None
                };
                match locked.filter(|_| as_of == AsOf::Latest) {
                    Some(pin) => pin,
                    None if as_of == AsOf::Latest && !Table::exists(&location).await? => return Ok(None),
                    None => return Table::open_at(session, &location, &as_of).await.map(Some),
                }
            }
        };
        let table = Table::open_at(
            session,
            &session.locate(&pin.location)?,
            &pin.version.map_or(AsOf::Latest, AsOf::Version),
        )
        .await?;
        if Some(table.id()) != pin.table_id.as_deref() {
            let error = Error::new(
                ErrorKind::Check,
                format!(
                    "{} is not the table that `{}` was pinned to: it has been recreated",
                    pin.location, pin.reference
                ),
            );
            return Err(error);
        }
        Ok(Some(table))
    }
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

/// A table is in a folder or an object store, and never behind a server of another kind.
fn may_be_table(reference: &str) -> bool {
    match reference.split_once("://") {
        Some((scheme, _)) => STORE_SCHEMES.contains(&scheme.to_lowercase().as_str()),
        None => reference != "-",
    }
}
