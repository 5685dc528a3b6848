//! What every write mode answers.

use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;
use serde_json::Value;

use crate::error::Result;
use crate::exec::Session;
use crate::exec::operators::fingerprint::fingerprint_of;
use crate::table::Table;
use crate::table::commit::{BaseVersion, Change};
use crate::table::write::Staging;
use crate::text::counted;

/// How the rows of one write become a change to a table. A value serves one attempt, and is asked in this order.
pub(crate) trait WriteMode: Send + Sync {
    /// The table whose schema and partitioning the rows must fit. Without one, they bring their own.
    fn table_to_extend(&self) -> Option<&Table>;

    /// Whether a column that the source lacks keeps its values, rather than becoming null.
    fn keeps_missing_columns(&self) -> bool {
        false
    }

    /// Those of the incoming rows that count, which are the ones that the rules check.
    fn select_rows<'a>(&'a self, rows: DataFrame, _session: &'a Session) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move { Ok(rows) })
    }

    /// The table's rows that stay beside `incoming`, which a rule such as `unique` must see too.
    fn rows_kept(&self, incoming: &DataFrame) -> Result<Option<DataFrame>>;

    /// Writes the data files, and puts them and the files that they replace in `change`.
    fn write<'a>(
        &'a mut self,
        rows: DataFrame,
        change: &'a mut Change,
        staging: &'a Staging,
    ) -> BoxFuture<'a, Result<()>>;

    /// Sets the operation, its parameters and its metrics, once the record has its counts. Gives the start of the
    /// summary, if the steps do not say it all.
    fn describe(&self, change: &mut Change, source: &str) -> Option<String>;

    /// Whether a change that keeps the layout of `table` is worth a commit.
    fn changes_anything<'a>(
        &'a self,
        change: &'a Change,
        table: &'a Table,
        staging: &'a Staging,
    ) -> BoxFuture<'a, Result<bool>>;
}

/// Makes it Delta's `WRITE` operation, in one of its modes `Append` and `Overwrite`.
pub(super) fn describe_as_write(change: &mut Change, mode: &str) {
    change.operation = "WRITE";
    change.parameters.insert("mode", mode.into());
    let partition_by = Value::from(change.layout.partition_by());
    change.parameters.insert("partitionBy", partition_by.to_string());
}

/// `3 rows from a.csv`.
pub(super) fn rows_from(change: &Change, source: &str) -> String {
    format!("{} from {source}", counted(change.record.rows_read, "row"))
}

/// Whether it adds rows or rejects, or moves on in a source.
pub(super) fn adds_anything(change: &Change, base: &BaseVersion) -> bool {
    let record = &change.record;
    let read_something = record.rows_read > 0 || record.inputs.iter().any(|input| input.unrepeatable);
    let advances = read_something && change.progress_update.changes(&base.progress);
    !change.adds.is_empty() || change.rejects.count > 0 || advances
}

/// Whether the files that it adds hold other rows than those that it removes.
pub(super) async fn rows_differ(change: &Change, table: &Table, staging: &Staging) -> Result<bool> {
    let old = table.with_files(change.removes.clone());
    let new = change.applied_to(None, staging);
    if old.count().await? != new.count().await? {
        return Ok(true);
    }
    let old = fingerprint_of(&staging.session, &old.frame()?).await?;
    let new = fingerprint_of(&staging.session, &new.frame()?).await?;
    Ok(old != new)
}
