//! What every write mode answers.

use datafusion::prelude::{DataFrame, Expr, ident, lit};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use serde_json::Value;

use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::operators::fingerprint::fingerprint_of;
use crate::pipeline::job::Job;
use crate::table::Table;
use crate::table::commit::{BaseVersion, Change};
use crate::table::layout::TableLayout;
use crate::table::write::Staging;
use crate::text::counted;

/// How the rows of one write become a change to a table. A value serves one attempt, and is asked in this order.
pub(crate) trait WriteMode: Send + Sync {
    /// Adds to the rows, as they leave the steps, the columns that the mode needs.
    fn prepare_rows(&self, rows: DataFrame) -> Result<DataFrame> {
        Ok(rows)
    }

    /// The table whose schema and partitioning the rows must fit. Without one, they bring their own.
    fn table_to_extend(&self) -> Option<&Table>;

    /// Whether a column that the source lacks keeps its values, rather than becoming null.
    fn keeps_missing_columns(&self) -> bool {
        false
    }

    /// Text in the rows that the mode cannot take, which says why, and null in the others.
    fn bad_row_reason(&self, _rows: &DataFrame) -> Result<Option<Expr>> {
        Ok(None)
    }

    /// The rows that are to enter the table, which are the ones that the rules check.
    fn select_rows<'a>(&'a mut self, rows: DataFrame, _layout: &'a TableLayout) -> BoxFuture<'a, Result<DataFrame>> {
        ready(Ok(rows)).boxed()
    }

    /// The table's rows that stay beside `incoming`, which a rule such as `unique` must see too.
    fn rows_kept(&self, incoming: &DataFrame) -> Result<Option<DataFrame>>;

    /// Writes the data files, and puts them and the files that they replace in `change`.
    fn write<'a>(&'a mut self, rows: DataFrame, change: &'a mut Change) -> BoxFuture<'a, Result<()>>;

    /// Sets the operation, its parameters and its metrics, once the record has its counts. Gives the start of the
    /// summary, if the steps do not say it all.
    fn describe(&self, change: &mut Change, source: &str) -> Result<Option<String>>;

    /// Whether a change that keeps the layout of `table` is worth a commit.
    fn changes_anything<'a>(&'a self, change: &'a Change, table: &'a Table) -> BoxFuture<'a, Result<bool>>;
}

/// What the mode of a load works with.
pub(crate) struct ModeContext<'a> {
    pub job: &'a Job,
    pub base: BaseVersion,
    pub staging: &'a Staging,
    /// The values in the source column of the files whose earlier rows are to go.
    pub resent_files: Vec<String>,
}

impl ModeContext<'_> {
    pub(super) fn table(&self) -> Option<&Table> {
        self.base.table.as_ref()
    }

    /// True in the table's rows that came from a file which is now sent again.
    pub(super) fn is_resent(&self) -> Result<Option<Expr>> {
        let (Some(table), Some(column)) = (self.table(), &self.job.read.source_column) else {
            return Ok(None);
        };
        if self.resent_files.is_empty() {
            return Ok(None);
        }
        let column = table.frame()?.field(column).map_err(|_| {
            Error::data(format!(
                "the table has no column `{column}`, so the old rows of a file cannot be found"
            ))
            .with_hint("--on-resend replace needs the --source-column to reach the table under that name")
        })?;
        Ok(Some(
            ident(column.name()).in_list(self.resent_files.iter().map(lit).collect(), false),
        ))
    }

    /// Whether the change touches a file, quarantines a row, or moves on in a source.
    pub(super) fn changes_files_or_progress(&self, change: &Change) -> bool {
        let record = &change.record;
        let read_something = record.rows_read > 0 || record.inputs.iter().any(|input| input.unrepeatable);
        let advances = read_something && change.progress_update.changes(&self.base.progress);
        !change.adds.is_empty() || !change.removes.is_empty() || change.rejects.count > 0 || advances
    }

    /// Whether a change that replaces rows gives other rows, or is made from other files.
    pub(super) async fn replaces_anything(&self, change: &Change, table: &Table) -> Result<bool> {
        // Loading other files is a change even if their rows are the same, since they must not be appended later.
        let entries = &change.progress_update.entries;
        let same_sources = entries.iter().all(|(key, entry)| self.base.progress.has(key, entry));
        let sorts = self.job.steps.iter().any(|(step, _)| step.name() == "sort");
        Ok(self.job.read.force || sorts || !same_sources || rows_differ(change, table, self.staging).await?)
    }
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
