//! MySQL and MariaDB. Queries are prepared, because only the binary protocol gives every digit of a FLOAT.

mod values;

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use arrow::datatypes::DataType;
use futures::future::{BoxFuture, ready};
use mysql_async::consts::ColumnType;
use mysql_async::prelude::Queryable;
use mysql_async::{Column, Conn, Row, Value};

use self::values::{converted, described, exact_value, marked_instant, take_mark};
use super::identity::{ServerIdentity, TableIdentity, address_of};
use super::interface::{CursorFilter, Database, DatabaseColumn, TakeRow};
use super::query::{DatabaseSystem, SourceQuery, alias, select_from};
use super::rank::{BoundValue, LowerBound};
use crate::error::{Error, Result};
use crate::source::context::ReadContext;
use crate::source::findings::Findings;
use crate::storage::mysql::{connect, quoted};
use crate::storage::server::{StatementGuard, within};

/// A server's own defaults may cut a result short, or show rows that are not committed.
const BEGIN: [&str; 3] = [
    "SET SESSION sql_select_limit = 18446744073709551615",
    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ",
    "START TRANSACTION READ ONLY",
];

const VARIABLES: &str = "SHOW VARIABLES WHERE Variable_name IN \
    ('server_uuid', 'server_uid', 'hostname', 'datadir', 'lower_case_table_names')";

/// MariaDB's hash of its network address and port, and the time at which it started.
const INSTANCE: &str = "SELECT CONCAT(@@server_uid, ' ', UNIX_TIMESTAMP() - VARIABLE_VALUE) \
    FROM information_schema.GLOBAL_STATUS WHERE VARIABLE_NAME = 'UPTIME'";

const BASE_TABLE: &str = "SELECT 1 FROM information_schema.TABLES \
    WHERE TABLE_SCHEMA = ? AND TABLE_NAME = ? AND TABLE_TYPE <> 'VIEW'";

pub(super) struct MysqlDatabase {
    guard: StatementGuard,
    connection: Conn,
    timeout: Duration,
    server: ServerIdentity,
    ignores_case: bool,
    select: String,
    columns: Vec<Column>,
    /// For each column, whether it is read as text.
    as_text: Vec<bool>,
    /// The `TIMESTAMP` columns that are not straight from a table. The server may compute those in local time.
    computed_instants: BTreeSet<usize>,
    /// Those of them that had a value in an hour that the clocks repeat.
    ambiguous_instants: BTreeSet<usize>,
}

impl MysqlDatabase {
    pub async fn open(url: &str, timeout: Duration) -> Result<Self> {
        let (mut connection, guard) = connect(url, timeout).await?;
        for statement in BEGIN {
            within(timeout, connection.query_drop(statement)).await?;
        }
        let variables: Vec<(String, Option<String>)> = within(timeout, connection.query(VARIABLES)).await?;
        let variables: HashMap<String, Option<String>> = variables.into_iter().collect();
        let variable = |name: &str| variables.get(name).cloned().flatten();
        let database: Option<Option<String>> = within(timeout, connection.query_first("SELECT DATABASE()")).await?;
        let ignores_case = variable("lower_case_table_names").is_some_and(|value| value != "0");
        let instance: Option<Option<String>> = match variable("server_uid") {
            Some(_) => within(timeout, connection.query_first(INSTANCE)).await?,
            None => None,
        };
        // MariaDB keeps no id with its data.
        let home = ["hostname", "datadir"].map(|name| variable(name).unwrap_or_default());
        let server = ServerIdentity {
            system: DatabaseSystem::Mysql,
            id: variable("server_uuid").unwrap_or_else(|| home.join(":")),
            is_id_in_data: variable("server_uuid").is_some(),
            instance: instance.flatten().unwrap_or_default(),
            address: address_of(url, DatabaseSystem::Mysql),
            database: folded(&database.flatten().unwrap_or_default(), ignores_case),
            search_path: String::new(),
        };
        Ok(Self {
            guard,
            connection,
            timeout,
            server,
            ignores_case,
            select: String::new(),
            columns: Vec::new(),
            as_text: Vec::new(),
            computed_instants: BTreeSet::new(),
            ambiguous_instants: BTreeSet::new(),
        })
    }

    async fn find_computed_instants(&mut self) -> Result<()> {
        for (index, column) in self.columns.iter().enumerate() {
            if column.column_type() == ColumnType::MYSQL_TYPE_TIMESTAMP {
                let table = (column.schema_str().into_owned(), column.org_table_str().into_owned());
                let found: Option<Row> = within(self.timeout, self.connection.exec_first(BASE_TABLE, table)).await?;
                self.computed_instants.extend(found.is_none().then_some(index));
            }
        }
        Ok(())
    }

    fn statement(&self, rows: CursorFilter) -> String {
        // A table is read by the names of its columns, which needs no WITH.
        let table = SourceQuery::of_sql(&self.select, DatabaseSystem::Mysql).table;
        let name = |index: usize| match table {
            Some(_) => quoted(&self.columns[index].name_str()),
            None => alias(index),
        };
        let exact = |index: usize| {
            let value = exact_value(&self.columns[index], &name(index))?;
            let is_computed = self.computed_instants.contains(&index);
            Some(if is_computed {
                marked_instant(&value, &name(index))
            } else {
                value
            })
        };
        let count = self.columns.len();
        if rows.is_none() && (0..count).all(|index| exact(index).is_none()) {
            return self.select.clone();
        }
        let values: Vec<String> = (0..count).map(|index| exact(index).unwrap_or(name(index))).collect();
        let select = match &table {
            Some(parts) => format!(
                "SELECT {} FROM {}",
                values.join(", "),
                DatabaseSystem::Mysql.quoted(parts)
            ),
            None => select_from(&values.join(", "), &self.select, count),
        };
        match rows {
            Some(bound) => format!("{select} WHERE {}", self.condition(bound, &name(bound.column))),
            None => select,
        }
    }

    /// A zero date counts as a null.
    fn condition(&self, bound: &LowerBound, name: &str) -> String {
        let is_instant = self.columns[bound.column].column_type() == ColumnType::MYSQL_TYPE_TIMESTAMP;
        let is_unset = format!("{name} IS NULL OR {name} = 0");
        match &bound.value {
            BoundValue::Number(least) => format!("{name} >= {least} OR {name} IS NULL"),
            // The first test can use an index, and holds in any zone. The second is exact.
            BoundValue::Time(least) if is_instant => format!(
                "({name} >= '{}' AND UNIX_TIMESTAMP({name}) >= {}) OR {is_unset}",
                (*least - chrono::TimeDelta::hours(15)).format("%F %T"),
                least.timestamp()
            ),
            BoundValue::Time(least) => format!("{name} >= '{}' OR {is_unset}", least.format("%F %T%.6f")),
        }
    }
}

fn folded(name: &str, ignores_case: bool) -> String {
    if ignores_case { name.to_lowercase() } else { name.into() }
}

impl Database for MysqlDatabase {
    fn server(&self) -> &ServerIdentity {
        &self.server
    }

    fn resolve_table<'a>(&'a mut self, parts: &'a [String]) -> BoxFuture<'a, Result<Option<TableIdentity>>> {
        let table = |database: &str, name: &str| TableIdentity {
            database: folded(database, self.ignores_case),
            name: folded(name, self.ignores_case),
        };
        Box::pin(ready(Ok(match parts {
            [name] => Some(table(&self.server.database, name)),
            [database, name] => Some(table(database, name)),
            _ => None,
        })))
    }

    fn describe<'a>(&'a mut self, select: &'a str) -> BoxFuture<'a, Result<Vec<DatabaseColumn>>> {
        Box::pin(async move {
            let statement = within(self.timeout, self.connection.prep(select)).await?;
            self.select = select.into();
            self.columns = statement.columns().to_vec();
            self.as_text = vec![false; self.columns.len()];
            self.find_computed_instants().await?;
            Ok(self.columns.iter().map(described).collect())
        })
    }

    /// Dates that are wanted as text are read as text, which keeps those that the calendar lacks.
    fn choose_types<'a>(
        &'a mut self,
        columns: &'a [DatabaseColumn],
        _: CursorFilter<'a>,
        context: &'a ReadContext,
        _: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Vec<DataType>>> {
        let chosen = |column: &DatabaseColumn| {
            let name = context.spelt(&column.name);
            match context.declared_or_text(&name).or(context.expected_type(&name)) {
                Some(DataType::Utf8) if column.data_type.is_temporal() => DataType::Utf8,
                _ => column.type_in_table(context),
            }
        };
        let types: Vec<DataType> = columns.iter().map(chosen).collect();
        self.as_text = types.iter().map(|chosen| *chosen == DataType::Utf8).collect();
        Box::pin(ready(Ok(types)))
    }

    fn read<'a>(&'a mut self, rows: CursorFilter<'a>, take: TakeRow<'a>) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let statement = self.statement(rows);
            let mut result = within(self.timeout, self.connection.exec_iter(statement, ())).await?;
            if result.columns_ref().len() != self.columns.len() {
                return Err(Error::storage("the columns changed while they were read").with_hint("load it again"));
            }
            while let Some(row) = within(self.timeout, result.next()).await? {
                let mut values = row.unwrap_raw();
                for index in &self.computed_instants {
                    if values[*index].as_mut().is_some_and(take_mark) {
                        self.ambiguous_instants.insert(*index);
                    }
                }
                let values = values.into_iter().map(|value| value.unwrap_or(Value::NULL));
                let columns = self.columns.iter().zip(&self.as_text);
                let convert =
                    |(value, (column, as_text)): (Value, (&Column, &bool))| converted(value, column, *as_text);
                take(values.zip(columns).map(convert).collect())?;
            }
            Ok(())
        })
    }

    fn close<'a>(mut self: Box<Self>, findings: &'a mut Findings) -> BoxFuture<'a, Result<()>> {
        self.guard.release();
        for index in &self.ambiguous_instants {
            findings.warn(format!(
                "column `{}` has times in an hour that the server's clocks repeat; if the query or view computes them, as MAX does, they may be an hour off; compute with UNIX_TIMESTAMP of the stored column instead",
                self.columns[*index].name_str()
            ));
        }
        Box::pin(async move {
            within(self.timeout, self.connection.query_drop("ROLLBACK")).await?;
            within(self.timeout, self.connection.disconnect()).await
        })
    }
}
