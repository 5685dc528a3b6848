//! How a step, a rule or a query reaches the other tables and files that it names.

use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::Table;
use crate::error::{ErrorKind, Result};
use crate::exec::Session;
use crate::sql::ParsedQuery;
use crate::types::names::same_name;

/// Resolves names, and notes what it handed out so that the commit can record it.
pub(crate) trait Catalog: Send + Sync {
    fn table<'a>(&'a self, reference: &'a str) -> BoxFuture<'a, Result<Table>>;

    /// The rows of a table or a file.
    fn frame<'a>(&'a self, reference: &'a str) -> BoxFuture<'a, Result<DataFrame>>;
}

/// Plans a query. Its tables are `this`, the `names` that the user gave, or paths.
pub(crate) async fn plan(
    query: &ParsedQuery,
    names: &[(String, String)],
    this: Option<DataFrame>,
    session: &Session,
    catalog: &dyn Catalog,
) -> Result<DataFrame> {
    let mut frames = Vec::new();
    for table in &query.tables {
        let path = names
            .iter()
            .find(|(name, _)| same_name(name.trim(), &table.name))
            .map_or(&table.name, |(_, path)| path);
        frames.push(match (&this, &table.as_of) {
            (Some(this), None) if table.name.eq_ignore_ascii_case("this") => this.clone(),
            (_, Some(as_of)) => catalog.table(&format!("{path}@{as_of}")).await?.frame()?,
            (_, None) => catalog.frame(path).await.map_err(|error| match error.kind() {
                ErrorKind::NotFound if *path == table.name && !path.contains(['/', '.']) => {
                    error.with_hint(if this.is_some() {
                        "the rows so far are `this`; a path goes in quotes"
                    } else {
                        "name it with --table NAME=PATH, or put its path in quotes"
                    })
                }
                _ => error,
            })?,
        });
    }
    query.plan(session, frames).await
}
