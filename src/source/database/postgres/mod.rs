//! PostgreSQL, and the servers that speak its protocol.

mod fetch;
mod transaction;
mod wire;

use std::time::Duration;

use arrow::datatypes::DataType;
use futures::TryStreamExt;
use futures::future::{BoxFuture, ready};
use tokio_postgres::Column;
use tokio_postgres::types::{Kind, Type};

use self::fetch::{PostgresColumn, copied_rows, copy_statement, holds_addresses, plain_rows};
use self::transaction::ReadTransaction;
use super::identity::{ServerIdentity, TableIdentity, address_of};
use super::interface::{CursorFilter, Database, DatabaseColumn, LegacyText, TakeRow};
use super::query::{DatabaseSystem, alias, aliases};
use super::rank::BoundValue;
use crate::error::Result;
use crate::source::context::ReadContext;
use crate::source::findings::Findings;
use crate::storage::postgres::arrow_type;
use crate::storage::server::{quoted, within};

const QUALIFIED_NAME: &str = "SELECT pg_catalog.format('%I.%I', n.nspname, c.relname) \
    FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace \
    WHERE c.oid = pg_catalog.to_regclass($1)";

pub(super) struct PostgresDatabase {
    transaction: ReadTransaction,
    server: ServerIdentity,
    select: String,
    columns: Vec<PostgresColumn>,
    lacks_copy: bool,
    /// Absent if it is the default.
    interval_style: Option<String>,
}

impl PostgresDatabase {
    /// Unless it `keeps_interval_style`, intervals come in the default style, which every server reads alike.
    pub async fn open(url: &str, timeout: Duration, keeps_interval_style: bool) -> Result<Self> {
        let transaction = ReadTransaction::begin(url, timeout).await?;
        if !keeps_interval_style {
            transaction.try_setting("SET LOCAL IntervalStyle = postgres").await?;
        }
        let ask = |sql| transaction.try_value(sql);
        let interval_style = Some(ask("SHOW IntervalStyle").await?).filter(|style| style != "postgres");
        let id = ask("SELECT system_identifier FROM pg_catalog.pg_control_system()").await?;
        let mut database = ask("SELECT current_database()").await?;
        if database.is_empty() {
            database = url::Url::parse(url).map(|url| url.path().into()).unwrap_or_default();
        }
        let server = ServerIdentity {
            system: DatabaseSystem::Postgres,
            is_id_in_data: !id.is_empty(),
            id,
            instance: ask("SELECT extract(epoch FROM pg_catalog.pg_postmaster_start_time())").await?,
            address: address_of(url, DatabaseSystem::Postgres),
            database,
            search_path: ask("SELECT pg_catalog.current_schemas(false)").await?,
        };
        Ok(Self {
            transaction,
            server,
            select: String::new(),
            columns: Vec::new(),
            lacks_copy: false,
            interval_style,
        })
    }

    fn filtered(&self, rows: CursorFilter) -> String {
        let select = &self.select;
        let Some(bound) = rows else { return select.clone() };
        let least = match &bound.value {
            BoundValue::Number(number) => number.clone(),
            BoundValue::Time(time) => format!("'{}'", time.format("%FT%T%.6fZ")),
        };
        let own_name = &self.columns[bound.column].name;
        // Not every server of this protocol takes a list of aliases.
        let (source, name) = match self.columns.iter().filter(|column| column.name == *own_name).count() {
            1 => ("source".into(), quoted(own_name)),
            _ => (format!("source({})", aliases(self.columns.len())), alias(bound.column)),
        };
        format!("SELECT * FROM (\n{select}\n) AS {source} WHERE {name} >= {least} OR {name} IS NULL")
    }
}

impl Database for PostgresDatabase {
    fn server(&self) -> &ServerIdentity {
        &self.server
    }

    fn resolve_table<'a>(&'a mut self, parts: &'a [String]) -> BoxFuture<'a, Result<Option<TableIdentity>>> {
        Box::pin(async move {
            let (transaction, name) = (&self.transaction, DatabaseSystem::Postgres.quoted(parts));
            let found = async { transaction.client.query_opt(QUALIFIED_NAME, &[&name]).await };
            let row = transaction.attempt(found).await?.flatten();
            Ok(row.and_then(|row| row.try_get(0).ok()).map(|name| TableIdentity {
                database: self.server.database.clone(),
                name,
            }))
        })
    }

    fn describe<'a>(&'a mut self, select: &'a str) -> BoxFuture<'a, Result<Vec<DatabaseColumn>>> {
        Box::pin(async move {
            let statement = within(self.transaction.timeout, self.transaction.client.prepare(select)).await?;
            let in_style = |column| described(column, self.interval_style.as_deref());
            let columns: Vec<DatabaseColumn> = statement.columns().iter().map(in_style).collect();
            let own = |(own, column): (&Column, &DatabaseColumn)| PostgresColumn {
                name: own.name().into(),
                own_type: own.type_().clone(),
                data_type: column.data_type.clone(),
            };
            self.columns = statement.columns().iter().zip(&columns).map(own).collect();
            self.select = select.into();
            Ok(columns)
        })
    }

    fn choose_types<'a>(
        &'a mut self,
        columns: &'a [DatabaseColumn],
        _: CursorFilter<'a>,
        context: &'a ReadContext,
        _: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Vec<DataType>>> {
        let types = columns.iter().map(|column| column.type_in_table(context));
        Box::pin(ready(Ok(types.collect())))
    }

    /// By binary COPY, or by the plain query if the server refuses that.
    fn read<'a>(&'a mut self, rows: CursorFilter<'a>, take: TakeRow<'a>) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let select = self.filtered(rows);
            let copy = copy_statement(&select, &self.columns);
            let (transaction, columns) = (&self.transaction, self.columns.clone());
            let (client, timeout) = (&transaction.client, transaction.timeout);
            let copied = transaction.attempt(client.copy_out(&copy)).await?;
            self.lacks_copy = copied.is_none();
            let mut rows = match copied {
                Some(copied) => copied_rows(copied, columns),
                None => plain_rows(within(timeout, client.simple_query_raw(&select)).await?, columns),
            };
            while let Some(row) = within(timeout, rows.try_next()).await? {
                take(row)?;
            }
            Ok(())
        })
    }

    fn close<'a>(self: Box<Self>, findings: &'a mut Findings) -> BoxFuture<'a, Result<()>> {
        if self.lacks_copy {
            findings.note("a server without COPY");
        }
        Box::pin(async move { self.transaction.end().await })
    }
}

fn described(column: &Column, interval_style: Option<&str>) -> DatabaseColumn {
    let (own, modifier) = (column.type_(), column.type_modifier());
    let style = interval_style.filter(|_| shows_interval(own)).unwrap_or_default();
    let server_type = format!("{}({modifier}){style}", own.name());
    DatabaseColumn {
        is_decimal: *own == Type::NUMERIC,
        legacy_text: match own {
            _ if holds_addresses(own) => LegacyText::WithMask,
            _ if shows_time_zone(own) => LegacyText::InUtc,
            _ => LegacyText::Same,
        },
        ..DatabaseColumn::new(column.name(), arrow_type(own, modifier), server_type)
    }
}

fn shows_interval(of: &Type) -> bool {
    match of.kind() {
        Kind::Array(inner) | Kind::Domain(inner) | Kind::Range(inner) | Kind::Multirange(inner) => {
            shows_interval(inner)
        }
        Kind::Composite(fields) => fields.iter().any(|field| shows_interval(field.type_())),
        _ => *of == Type::INTERVAL,
    }
}

/// Whether it is read as text that may have instants within it.
fn shows_time_zone(of: &Type) -> bool {
    match of.kind() {
        Kind::Array(inner) | Kind::Domain(inner) => shows_time_zone(inner),
        Kind::Range(inner) | Kind::Multirange(inner) => *inner == Type::TIMESTAMPTZ,
        kind => matches!(kind, Kind::Composite(_) | Kind::Pseudo),
    }
}
