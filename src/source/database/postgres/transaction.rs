//! The one transaction of a load. Behind a pooler, it leaves nothing on the connection for the next client.

use std::time::Duration;

use tokio_postgres::{Client, SimpleQueryMessage};

use crate::error::{Error, Result};
use crate::storage::postgres::{WATCH_CLIENT, connect};
use crate::storage::server::{StatementGuard, quoted, within};

/// How to begin, and how to go on after a statement was refused.
struct TransactionStyle {
    begin: &'static str,
    recover: &'static str,
    /// Makes a setting outlast `recover`, if anything can.
    keep: Option<&'static str>,
}

/// The first is PostgreSQL's. A server that only speaks its protocol may refuse it.
///
/// A snapshot for the whole transaction would be older than its locks, and so would show a table as empty if that had
/// been truncated and filled meanwhile.
const STYLES: [TransactionStyle; 2] = [
    TransactionStyle {
        begin: "BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY; SET LOCAL DateStyle = ISO; \
            SET LOCAL extra_float_digits = 3; SET LOCAL bytea_output = hex; SAVEPOINT limno",
        recover: "ROLLBACK TO SAVEPOINT limno",
        keep: Some("SAVEPOINT limno"),
    },
    TransactionStyle {
        begin: "BEGIN READ ONLY",
        recover: "ROLLBACK; BEGIN READ ONLY",
        keep: None,
    },
];

/// The driver keeps the statements with which it looks up types, under names that the next client would use too.
const OWN_STATEMENTS: &str = "SELECT name FROM pg_catalog.pg_prepared_statements \
    WHERE NOT from_sql AND name ~ '^s[0-9]+$' AND prepare_time >= pg_catalog.now()";

/// If it is dropped before it has ended, its statement is cancelled, and a pooler discards the connection.
pub(super) struct ReadTransaction {
    /// It is dropped first, while a pooler still knows the client.
    guard: StatementGuard,
    pub client: Client,
    pub timeout: Duration,
    /// Absent on a server that has no transactions.
    style: Option<&'static TransactionStyle>,
}

impl ReadTransaction {
    pub async fn begin(url: &str, timeout: Duration) -> Result<Self> {
        let (client, guard) = connect(url, timeout).await?;
        let mut transaction = Self {
            guard,
            client,
            timeout,
            style: None,
        };
        for style in &STYLES {
            if transaction.try_rows(style.begin).await?.is_some() {
                transaction.style = Some(style);
                break;
            }
            transaction.try_rows("ROLLBACK").await?;
        }
        transaction.try_setting(WATCH_CLIENT).await?;
        Ok(transaction)
    }

    /// Runs a `SET LOCAL`, which the server may refuse.
    pub async fn try_setting(&self, set: &str) -> Result<()> {
        if let Some(keep) = self.style.and_then(|style| style.keep) {
            self.try_rows(&format!("{set}; {keep}")).await?;
        }
        Ok(())
    }

    /// Gives nothing if the server refuses the work, and the transaction goes on.
    pub async fn attempt<T>(&self, work: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<Option<T>> {
        match within(self.timeout, async { Ok::<_, Error>(work.await) }).await? {
            Ok(answer) => Ok(Some(answer)),
            Err(error) if error.as_db_error().is_none() => Err(error.into()),
            Err(error) => {
                tracing::debug!("going on without a statement: {}", Error::from(error));
                if let Some(style) = self.style {
                    within(self.timeout, self.client.batch_execute(style.recover)).await?;
                }
                Ok(None)
            }
        }
    }

    /// The first value of each row.
    async fn try_rows(&self, sql: &str) -> Result<Option<Vec<String>>> {
        let first = |message: SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => row.try_get(0).ok()?.map(String::from),
            _ => None,
        };
        let messages = self.attempt(self.client.simple_query(sql)).await?;
        Ok(messages.map(|messages| messages.into_iter().filter_map(first).collect()))
    }

    /// Empty if the server does not tell.
    pub async fn try_value(&self, sql: &str) -> Result<String> {
        let values = self.try_rows(sql).await?;
        Ok(values.and_then(|mut values| values.pop()).unwrap_or_default())
    }

    pub async fn end(&self) -> Result<()> {
        for name in self.try_rows(OWN_STATEMENTS).await?.unwrap_or_default() {
            self.try_rows(&format!("DEALLOCATE {}", quoted(&name))).await?;
        }
        // A commit would keep what a query has done to the session's settings.
        within(self.timeout, async {
            Ok::<_, Error>(self.client.batch_execute("ROLLBACK").await.ok())
        })
        .await?;
        self.guard.release();
        Ok(())
    }
}
