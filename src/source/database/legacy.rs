//! Progress of PostgreSQL that is stored under the text of its URL's path and its query, with no identity.

use super::identity::{SourceIdentity, SourceRelation, address_of};
use super::interface::Database;
use super::query::{DatabaseSystem, SourceQuery};
use crate::error::Result;
use crate::source::context::ReadContext;
use crate::storage::postgres::is_postgres;
use crate::table::log::Log;
use crate::table::{AsOf, Table};
use crate::types::names::same_name;

pub(super) const LEGACY_PREFIX: &str = "postgres:";

/// How far back to look for the servers that a table was loaded from.
const MOST_COMMITS: usize = 100;

/// `postgres:PATH:SELECT:CURSOR`.
pub(super) struct LegacyKey<'a> {
    path: &'a str,
    select: &'a str,
    cursor: &'a str,
}

impl<'a> LegacyKey<'a> {
    pub fn parse(key: &'a str) -> Option<Self> {
        let (path, rest) = key.strip_prefix(LEGACY_PREFIX)?.split_once(':')?;
        let (select, cursor) = rest.rsplit_once(':')?;
        Some(Self { path, select, cursor })
    }

    /// Whether the URL left the database to a variable or a parameter.
    pub fn lacks_database(&self) -> bool {
        matches!(self.path, "" | "/")
    }

    /// Whether it may be the key of this source, in any spelling.
    pub async fn names(&self, url: &str, source: &SourceIdentity, database: &mut dyn Database) -> Result<bool> {
        let named = percent_encoding::percent_decode_str(self.path).decode_utf8_lossy();
        // A pooler may have a name of its own for a database.
        let is_in_url = url::Url::parse(url).is_ok_and(|url| url.path() == self.path);
        let same_database = self.lacks_database() || is_in_url || named.strip_prefix('/') == Some(source.database());
        let same_cursor = same_name(self.cursor.trim().trim_matches(['"', '`']), &source.cursor);
        if source.server.system != DatabaseSystem::Postgres || !same_database || !same_cursor {
            return Ok(false);
        }
        let query = SourceQuery::of_sql(self.select, DatabaseSystem::Postgres);
        Ok(match (&source.relation, &query.table) {
            (SourceRelation::Query(plain), _) => *plain == query.plain,
            (SourceRelation::Table(table), Some(parts)) => database.resolve_table(parts).await?.as_ref() == Some(table),
            (SourceRelation::Table(_), None) => false,
        })
    }
}

/// Such a table has intervals in the style of its server, and so have the hashes in its progress.
pub(super) fn has_legacy_progress(context: &ReadContext) -> bool {
    context
        .progress
        .entries()
        .keys()
        .any(|key| key.starts_with(LEGACY_PREFIX))
}

/// Whether the table's last loads from PostgreSQL all came from this address, as far as its log still tells.
pub(super) async fn was_loaded_only_from(address: &str, context: &ReadContext) -> Result<bool> {
    let Some(location) = &context.target else {
        return Ok(true);
    };
    let table = Table::open_at(&context.session, location, &AsOf::Latest).await?;
    let log = Log::of(location);
    for version in (0..=table.version).rev().take(MOST_COMMITS) {
        let Some(entry) = log.entry(version).await? else { break };
        let inputs = entry.record.iter().flat_map(|record| &record.inputs);
        let urls = inputs.filter_map(|input| input.location.split(" (").next());
        let addresses: Vec<String> = urls
            .filter(|url| is_postgres(url))
            .map(|url| address_of(url, DatabaseSystem::Postgres))
            .collect();
        if !addresses.is_empty() {
            return Ok(addresses.iter().all(|other| other == address));
        }
    }
    Ok(true)
}
