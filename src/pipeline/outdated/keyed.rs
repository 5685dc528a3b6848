//! Where a half-written line was merged by its key, which may be cut short too: sets that key back to before the load.

use arrow::array::RecordBatch;
use datafusion::prelude::DataFrame;
use futures::FutureExt;

use super::history::{LoadHistory, LoadIdentity};
use super::trace::{LoadedLine, Trace, in_types_of};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::materialize::scan_batch;
use crate::exec::operators::fingerprint::fingerprint_of;
use crate::exec::operators::retype::align;
use crate::exec::run::collect_rows;
use crate::source::OutdatedRows;
use crate::table::rewrite::{FoundRows, equals_one_of, hashes_of};
use crate::table::{Table, Version};
use crate::types::names::find;

/// What takes the place of the rows that have some keys.
#[derive(Default)]
pub(super) struct RestoredKeys {
    /// The hashes of the keys.
    pub keys: Vec<String>,
    /// The rows that they had before the load.
    pub old_rows: Option<RecordBatch>,
    /// The whole lines with those keys that were loaded with the half-written one, to be merged again in this order.
    pub changes: Vec<RecordBatch>,
}

impl Trace<'_> {
    /// Adds to `found` the rows that have the line's keys, unless a later load has changed those.
    pub async fn set_keys_back(&mut self, line: &LoadedLine, found: &mut FoundRows) -> Result<RestoredKeys> {
        let (history, table) = (self.history, self.table);
        let rows = scan_batch(self.session(), line.rows.clone())?;
        let names = rows.resolve(&history.load.job.write.keys)?;
        if names.iter().any(|name| self.unknown.contains(name)) {
            return Err(Error::unsupported("its key cannot be computed again"));
        }
        let keys = collect_rows(self.session(), &rows.only(&names)?).await?;
        if keys.num_rows() == 0 {
            return Ok(RestoredKeys::default());
        }
        let now = fingerprint_of(self.session(), &self.rows_with(&keys, table)?).await?;
        if let Some(next) = history.later.iter().find(|commit| !commit.job.is_in_place()) {
            let then = self.rows_with(&keys, &self.table_at(next.version - 1).await?)?;
            if fingerprint_of(self.session(), &then).await? != now {
                return Ok(RestoredKeys::default());
            }
        }
        let mut set_back = RestoredKeys {
            keys: hashes_of(&keys)?.iter().map(|hash| format!("{hash:032x}")).collect(),
            ..RestoredKeys::default()
        };
        if let Some(version) = self
            .version_before(&keys, line.mixes_rows, &mut set_back)
            .boxed()
            .await?
        {
            let old = self.rows_with(&keys, &self.table_at(version).await?)?;
            if fingerprint_of(self.session(), &old).await? == now {
                return Ok(set_back);
            }
            set_back.old_rows = Some(collect_rows(self.session(), &old).await?);
        }
        found.add_all(&in_types_of(&table.layout.schema, &keys, &[])?).await?;
        Ok(set_back)
    }

    /// The rows of a version that have one of the keys, in the columns of the newest.
    fn rows_with(&self, keys: &RecordBatch, version: &Table) -> Result<DataFrame> {
        let schema = self.table.schema();
        if version
            .layout
            .schema
            .fields()
            .iter()
            .any(|field| find(&schema, field.name()).is_none())
        {
            return Err(Error::unsupported("the table has other columns by now"));
        }
        let has_key = equals_one_of(&in_types_of(&version.layout.schema, keys, &[])?)?;
        align(version.frame()?.filter(has_key)?, &schema)
    }

    /// The last version in which no half-written line had changed the keys, if the table had rows by then. Notes the
    /// changes that came with such lines since.
    async fn version_before(
        &mut self,
        keys: &RecordBatch,
        mixes_rows: bool,
        set_back: &mut RestoredKeys,
    ) -> Result<Option<Version>> {
        let mut earlier: Option<LoadHistory> = None;
        let mut end = match self.outdated {
            OutdatedRows::Line(line) => line.bytes().start,
            OutdatedRows::OfTable(_) => 0,
        };
        loop {
            let history = earlier.as_ref().unwrap_or(self.history);
            let (load, start) = (&history.load, history.input.start.unwrap_or(0));
            // Any other load refuses two rows with one key. That of a table reads all its rows each time.
            let takes_repeats =
                mixes_rows || !load.job.write.order_by.is_empty() || load.job.write.sequence_by.is_some();
            if let OutdatedRows::Line(line) = self.outdated
                && takes_repeats
                && start < end
                && let Some(frame) = self.listing.read_again(line, start..end).boxed().await?.frame
            {
                let rows = self.run_steps(load, frame).await?.frame;
                let has_key = equals_one_of(&in_types_of(rows.schema().as_arrow(), keys, &[])?)?;
                set_back
                    .changes
                    .insert(0, collect_rows(self.session(), &rows.filter(has_key)?).await?);
            }
            let before = load.version.checked_sub(1).filter(|_| !load.record.full_refresh);
            let mut replaced = load.record.replaced.iter();
            let had_same_key = replaced.any(|rows| rows.keys.iter().any(|key| set_back.keys.contains(key)));
            let Some(hash) = history.input.continues.clone().filter(|_| had_same_key) else {
                return Ok(before);
            };
            // The line was loaded more than once on its way, so the version before has an earlier form of it.
            let as_then = self.table_at(load.version.saturating_sub(1)).await?;
            earlier = LoadHistory::of(LoadIdentity::File(&hash), &as_then).await?;
            if earlier.is_none() {
                return Ok(before);
            }
            end = start;
        }
    }
}
