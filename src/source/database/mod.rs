//! A table or a query of a database: PostgreSQL, MySQL or SQLite.

mod batch;
mod cursor;
mod identity;
mod interface;
mod legacy;
mod mysql;
mod overlap;
mod postgres;
mod query;
mod rank;
mod sqlite;
mod stored;
mod ties;
mod value;

use std::sync::Arc;

use futures::future::BoxFuture;
use serde_json::Value;

use self::batch::{ReceivedRows, RowReceiver};
use self::cursor::{Cursor, CursorColumn};
use self::identity::{SourceIdentity, SourceRelation};
use self::interface::{Database, DatabaseColumn, with_distinct_names};
use self::legacy::{LegacyKey, has_legacy_progress};
use self::mysql::MysqlDatabase;
use self::postgres::PostgresDatabase;
use self::query::{DatabaseSystem, SourceQuery};
use self::sqlite::SqliteDatabase;
use self::stored::{CursorSearch, StoredCursor};
use self::value::DatabaseRow;
use super::context::ReadContext;
use super::findings::Findings;
use super::interface::{NewRows, ReadProgress, Source};
use crate::error::{At, Result};
use crate::exec::operators::fingerprint::fingerprint_of;
use crate::storage::redact;
use crate::types;

pub(super) fn source(url: &str) -> Option<Box<dyn Source>> {
    let system = DatabaseSystem::of(url)?;
    let url = url.into();
    Some(Box::new(DatabaseSource { url, system }))
}

struct DatabaseSource {
    url: String,
    system: DatabaseSystem,
}

impl Source for DatabaseSource {
    fn read_new<'a>(
        &'a self,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<NewRows>>> {
        Box::pin(async move {
            let mut load = self.open(context).await?;
            let new_rows = match &context.options.cursor {
                Some(column) => load.read_by_cursor(column, findings).await?,
                None => load.read_whole(findings).await?,
            };
            load.database.close(findings).await.at(&load.name)?;
            Ok(new_rows)
        })
    }
}

impl DatabaseSource {
    async fn open<'a>(&'a self, context: &'a ReadContext) -> Result<DatabaseLoad<'a>> {
        let (url, options) = (self.url.as_str(), &context.options);
        let timeout = options.timeout_duration()?;
        let query = match &options.source_table {
            Some(table) => SourceQuery::of_table(table, self.system),
            None => SourceQuery::of_sql(options.query.as_deref().unwrap_or_default(), self.system),
        };
        let what = options.source_table.as_deref().unwrap_or("query");
        let name = format!("{} ({what})", redact(url));
        let mut database: Box<dyn Database> = match self.system {
            DatabaseSystem::Postgres => {
                Box::new(PostgresDatabase::open(url, timeout, has_legacy_progress(context)).await?)
            }
            DatabaseSystem::Mysql => Box::new(MysqlDatabase::open(url, timeout).await?),
            DatabaseSystem::Sqlite => {
                Box::new(SqliteDatabase::open(url, context.resolver.resolve(url), timeout).await?)
            }
        };
        let columns = database.describe(&query.select).await;
        let columns = columns.and_then(with_distinct_names).at(&name)?;
        let table = match &query.table {
            Some(parts) => database.resolve_table(parts).await.at(&name)?,
            None => None,
        };
        let identity = SourceIdentity {
            server: database.server().clone(),
            relation: table.map_or(SourceRelation::Query(query.plain), SourceRelation::Table),
            cursor: String::new(),
        };
        Ok(DatabaseLoad {
            url,
            name,
            context,
            database,
            columns: columns.into(),
            identity,
        })
    }
}

/// One read of a source, in one transaction.
struct DatabaseLoad<'a> {
    url: &'a str,
    /// What to call it in messages and commits.
    name: String,
    context: &'a ReadContext,
    database: Box<dyn Database>,
    columns: Arc<[DatabaseColumn]>,
    identity: SourceIdentity,
}

impl DatabaseLoad<'_> {
    async fn read_by_cursor(&mut self, column: &str, findings: &mut Findings) -> Result<Option<NewRows>> {
        let (columns, context) = (self.columns.clone(), self.context);
        let column = CursorColumn::find(column, &columns, self.database.as_mut(), context).await?;
        self.identity.cursor = column.name().to_lowercase();
        let search = CursorSearch {
            url: self.url,
            source: &self.identity,
            column: &column,
            database: self.database.as_mut(),
            context,
            findings,
        };
        let chosen = search.choose().await.at(&self.name)?;
        let resumed = column.resume(chosen.position, self.database.as_mut()).await;
        let mut cursor = resumed.at(&self.name)?;
        if let Some(value) = &cursor.now.value {
            tracing::info!(
                "asking {} for the rows whose {} is from {value}",
                self.name,
                column.name()
            );
        }
        let rows = self.receive(Some(&mut cursor), findings).await?;
        if let Some(overlap) = chosen.overlap.filter(|_| rows.count > 0) {
            overlap.check(&rows.frame, context).await.at(&self.name)?;
        }
        if cursor.counts_rows() {
            findings.warn(format!(
                "the columns of {} have changed, so its rows with the cursor's last value or none are taken as loaded by their number alone; if some were replaced meanwhile, load once with --force --mode upsert --keys COLUMNS",
                self.name
            ));
        }
        if let Some(value) = cursor.now.value.as_ref().filter(|_| !cursor.has_reached_boundary) {
            findings.warn(format!(
                "{} has no row at or past its cursor, {value}; if its values have started again, --force loads them",
                self.name
            ));
        }
        if rows.count == 0 && context.adds_rows && !chosen.was_named && !cursor.has_new_columns {
            return Ok(None);
        }
        let stored = StoredCursor {
            source: Some(self.identity.clone()),
            position: cursor.now,
        };
        Ok(Some(self.with_progress(
            rows,
            chosen.key,
            serde_json::to_value(stored)?,
        )))
    }

    /// With no cursor, the rows are only passed over if they are all as they were.
    async fn read_whole(&mut self, findings: &mut Findings) -> Result<Option<NewRows>> {
        let context = self.context;
        let rows = self.receive(None, findings).await?;
        let fingerprint: Value = fingerprint_of(&context.session, &rows.frame).await?.hash.into();
        let key = self.key_of_fingerprint(&fingerprint).await.at(&self.name)?;
        if context.skips_loaded() && !context.upserts {
            if context.progress.has(&key, &fingerprint) {
                return Ok(None);
            }
            findings.warnings.push(format!(
                "without --cursor, every row of {} is appended, whether it was loaded before or not",
                self.name
            ));
        }
        Ok(Some(self.with_progress(rows, key, fingerprint)))
    }

    /// A legacy key serves for as long as the rows stay as they were.
    async fn key_of_fingerprint(&mut self, fingerprint: &Value) -> Result<String> {
        let own_key = self.identity.key();
        let entries = self.context.progress.entries();
        if entries.contains_key(own_key.as_str()) {
            return Ok(own_key);
        }
        for (key, last) in entries {
            if last == fingerprint
                && let Some(legacy) = LegacyKey::parse(key)
                && legacy.names(self.url, &self.identity, self.database.as_mut()).await?
            {
                return Ok(key.into());
            }
        }
        Ok(own_key)
    }

    async fn receive(&mut self, mut cursor: Option<&mut Cursor>, findings: &mut Findings) -> Result<ReceivedRows> {
        let bound = cursor.as_ref().and_then(|cursor| cursor.bound.clone());
        let choosing = self
            .database
            .choose_types(&self.columns, bound.as_ref(), self.context, findings);
        let types = choosing.await.at(&self.name)?;
        let names = self.columns.iter().map(|column| column.name.clone());
        let mut receiver = RowReceiver::new(&self.name, types::schema(names.zip(types)), self.context);
        // The errors of a bad row name their place themselves.
        let mut has_bad_row = false;
        let mut take = |row: DatabaseRow| {
            if cursor.as_mut().is_some_and(|cursor| !cursor.is_new(&row)) {
                return Ok(());
            }
            receiver.push(row).inspect_err(|_| has_bad_row = true)
        };
        let outcome = self.database.read(bound.as_ref(), &mut take).await;
        if has_bad_row { outcome } else { outcome.at(&self.name) }?;
        receiver.finish()
    }

    fn with_progress(&self, rows: ReceivedRows, key: String, entry: Value) -> NewRows {
        let progress = ReadProgress::of_server(self.name.clone(), key, entry, rows.rejects);
        NewRows::typed(rows.frame, progress)
    }
}
