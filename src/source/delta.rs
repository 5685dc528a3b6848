//! Another Delta table as a source. An append takes only the rows that it has gained since the last.

use std::sync::Arc;

use datafusion::prelude::DataFrame;
use futures::TryStreamExt;
use futures::future::BoxFuture;

use super::context::ReadContext;
use super::findings::Findings;
use super::interface::{NewRows, ReadProgress, Source};
use crate::error::{Error, Result};
use crate::table::log::{Log, LogEntry};
use crate::table::record::Input;
use crate::table::{Table, Version};

pub(crate) fn input_of(reference: &str, table: &Table) -> Input {
    let reference = crate::storage::redact(reference);
    Input {
        reference,
        location: table.location.canonical(),
        table_id: Some(table.id().into()),
        version: Some(table.version),
        ..Input::default()
    }
}

pub(super) struct TableSource {
    /// As the job names it.
    pub reference: String,
    pub table: Table,
}

impl Source for TableSource {
    fn identity<'a>(&'a self) -> BoxFuture<'a, Result<Vec<Input>>> {
        Box::pin(async move { Ok(vec![input_of(&self.reference, &self.table)]) })
    }

    fn read_new<'a>(
        &'a self,
        context: &'a Arc<ReadContext>,
        _: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<NewRows>>> {
        Box::pin(async move {
            let Some(frame) = unloaded(&self.table, context).await? else {
                return Ok(None);
            };
            let progress = ReadProgress {
                inputs: self.identity().await?,
                entries: [(key(&self.table), self.table.version.into())].into(),
                ..ReadProgress::default()
            };
            Ok(Some(NewRows::typed(frame, progress)))
        })
    }
}

/// Its key in the progress of the table that loads it.
fn key(table: &Table) -> String {
    format!("table:{}", table.id())
}

/// The rows to load, unless there are none that are new.
async fn unloaded(table: &Table, context: &ReadContext) -> Result<Option<DataFrame>> {
    let Some(loaded) = context
        .progress
        .get::<Version>(&key(table))?
        .filter(|_| context.skips_loaded())
    else {
        return table.frame().map(Some);
    };
    if table.version <= loaded {
        return Ok(None);
    }
    // An upsert can take rows that it has seen before, so it need not know which are new.
    if context.upserts {
        return table.frame().map(Some);
    }
    let entries: Vec<LogEntry> = Log::of(&table.location)
        .entries(loaded + 1..=table.version)
        .try_collect()
        .await?;
    let hint = "load it with --mode overwrite or --mode upsert; --force appends all its rows again";
    if entries.len() as u64 != table.version - loaded {
        return Err(Error::data(format!(
            "the log of {} no longer says what happened after version {loaded}, which was the last loaded",
            table.location
        ))
        .with_hint(hint));
    }
    if let Some(entry) = entries
        .iter()
        .find(|entry| entry.removes.iter().any(|file| file.data_change))
    {
        let problem = format!(
            "version {} of {} changed or removed rows, so an append cannot tell which are new since version {loaded}",
            entry.version, table.location
        );
        return Err(Error::data(problem).with_hint(hint));
    }
    let added: Vec<_> = entries
        .into_iter()
        .flat_map(|entry| entry.adds)
        .filter(|file| file.data_change)
        .collect();
    if added.is_empty() {
        Ok(None)
    } else {
        table.with_files(added).frame().map(Some)
    }
}
