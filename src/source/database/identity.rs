//! What a source is, by the server's own account, and whether two sources are one.

use std::fmt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::query::DatabaseSystem;
use crate::storage::server::url_settings;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct ServerIdentity {
    pub system: DatabaseSystem,
    /// What stays when the server moves. A copy of the server may have it too. Empty if the server does not tell.
    pub id: String,
    /// Whether the id is kept with the data, so that another id means other data.
    pub is_id_in_data: bool,
    /// With the id, what no copy has; it may change at a restart. Empty if the server does not tell.
    pub instance: String,
    /// Where it was reached.
    pub address: String,
    /// The connection's database.
    pub database: String,
    /// Where the server looks for a table whose schema is not named.
    pub search_path: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ServerMatch {
    Same,
    /// It has moved or been rebuilt, or else it is a copy or a replacement. Only its rows can tell.
    Likely,
    Other,
}

impl ServerIdentity {
    pub fn compare(&self, other: &Self) -> ServerMatch {
        let same_address = self.address == other.address;
        let same_instance = !self.instance.is_empty() && self.instance == other.instance;
        let lacks_id = self.id.is_empty() || other.id.is_empty();
        let ids_decide = self.is_id_in_data && other.is_id_in_data;
        match (self.id == other.id, same_address) {
            (true, true) => ServerMatch::Same,
            (same_id, _) if same_instance && (same_id || lacks_id) => ServerMatch::Same,
            (true, false) if !lacks_id => ServerMatch::Likely,
            (false, true) if !ids_decide => ServerMatch::Likely,
            _ => ServerMatch::Other,
        }
    }
}

/// The host and port that a URL names, or else the variables of its client.
pub(super) fn address_of(url: &str, system: DatabaseSystem) -> String {
    let (host_variable, port_variable, usual_port) = match system {
        DatabaseSystem::Postgres => ("PGHOST", "PGPORT", "5432"),
        _ => ("MYSQL_HOST", "MYSQL_TCP_PORT", "3306"),
    };
    let settings = url_settings(url).unwrap_or_default();
    let setting = |names: &[&str], variable: &str| {
        let last_of = |wanted: &&str| settings.iter().rfind(|(name, _)| name == wanted);
        let given = names.iter().find_map(last_of).map(|(_, value)| value.clone());
        given.or_else(|| std::env::var(variable).ok())
    };
    let host = setting(&["socket", "hostaddr", "host", "service"], host_variable).unwrap_or("localhost".into());
    let port = setting(&["port"], port_variable).unwrap_or(usual_port.into());
    format!("{host}:{port}")
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct TableIdentity {
    pub database: String,
    /// With its schema, where the system has schemas.
    pub name: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum SourceRelation {
    Table(TableIdentity),
    /// In its plain form.
    Query(String),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct SourceIdentity {
    pub server: ServerIdentity,
    pub relation: SourceRelation,
    /// The cursor's column in lower case, or nothing.
    pub cursor: String,
}

impl SourceIdentity {
    pub fn database(&self) -> &str {
        match &self.relation {
            SourceRelation::Table(table) => &table.database,
            SourceRelation::Query(_) => &self.server.database,
        }
    }

    pub fn is_query(&self) -> bool {
        matches!(self.relation, SourceRelation::Query(_))
    }

    /// The names in a query mean what the search path makes of them.
    pub fn search_path(&self) -> &str {
        if self.is_query() { &self.server.search_path } else { "" }
    }

    /// A key for the table's progress.
    pub fn key(&self) -> String {
        let server = &self.server;
        let place = if server.id.is_empty() {
            &server.address
        } else {
            &server.id
        };
        let parts = serde_json::json!([place, self.database(), self.search_path(), self.relation, self.cursor]);
        format!("{KEY_PREFIX}{:016x}", xxh3_64(parts.to_string().as_bytes()))
    }
}

pub(super) const KEY_PREFIX: &str = "database:";

impl fmt::Display for SourceIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.relation {
            SourceRelation::Table(table) => write!(f, "{}", table.name)?,
            SourceRelation::Query(query) => write!(f, "`{}`", crate::text::excerpt(query))?,
        }
        if !self.database().is_empty() {
            write!(f, " in {}", self.database())?;
        }
        write!(f, " at {}, by {}", self.server.address, self.cursor)
    }
}
