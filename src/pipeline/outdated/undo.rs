//! The change that takes the rows of half-written lines out, on which the load of the whole lines is then computed.

use arrow::array::RecordBatch;
use futures::FutureExt;

use super::history::{LoadHistory, LoadIdentity};
use super::keyed::RestoredKeys;
use super::trace::{Trace, may_pass};
use crate::error::{Error, Result};
use crate::exec::materialize::scan_batch;
use crate::pipeline::plan::PreparedCommit;
use crate::source::{OutdatedRows, PathResolver, SourceListing};
use crate::table::Table;
use crate::table::commit::{BaseVersion, Change};
use crate::table::record::ReplacedRows;
use crate::table::rejects::{RejectId, RejectStatus};
use crate::table::rewrite::{FoundRows, prepend_change, replace_rows};
use crate::table::write::Staging;
use crate::text::counted;

pub(in crate::pipeline) struct Undo<'a> {
    table: &'a Table,
    staging: &'a Staging,
    /// All that has been done so far, as one change to `table`.
    change: Change,
    /// What removing the rows alone has done.
    removal: Change,
    found: FoundRows,
    replaced: Vec<ReplacedRows>,
    superseded: Vec<RejectId>,
    /// The rows that the lines had taken the place of in the table.
    old_rows: Vec<RecordBatch>,
    /// Those that they had taken the place of in their loads. They have been through the steps.
    pub displaced: Vec<RecordBatch>,
    warnings: Vec<String>,
}

impl<'a> Undo<'a> {
    /// Finds the rows and writes the files. Rows that cannot be found stay, with a warning, so that the load goes on.
    pub async fn of(
        outdated: &[OutdatedRows],
        listing: &SourceListing,
        resolver: &PathResolver,
        table: &'a Table,
        staging: &'a Staging,
    ) -> Result<Self> {
        let mut undo = Self {
            table,
            staging,
            change: Change::new("WRITE", &table.layout),
            removal: Change::new("WRITE", &table.layout),
            found: FoundRows::none(table),
            replaced: Vec::new(),
            superseded: Vec::new(),
            old_rows: Vec::new(),
            displaced: Vec::new(),
            warnings: Vec::new(),
        };
        let mut newest = table.clone();
        newest.session = staging.session.clone();
        for rows in outdated {
            match undo.find(rows, listing, resolver, &newest).boxed().await {
                Err(error) if !may_pass(&error) => undo.warn(rows, "what was made of it then is not replaced", &error),
                found => found?,
            }
        }
        undo.displaced.retain(|rows| rows.num_rows() > 0);
        undo.write().boxed().await?;
        Ok(undo)
    }

    fn warn(&mut self, rows: &OutdatedRows, consequence: &str, error: &Error) {
        self.warnings.push(format!(
            "{} was loaded while it was still being written, and {consequence}: {error}; \
             `limno run --full-refresh` or --mode overwrite builds the table again",
            rows.name()
        ));
    }

    async fn find(
        &mut self,
        outdated: &OutdatedRows,
        listing: &SourceListing,
        resolver: &PathResolver,
        table: &Table,
    ) -> Result<()> {
        let wanted = match outdated {
            OutdatedRows::Line(line) => LoadIdentity::File(line.file_hash()),
            OutdatedRows::OfTable(rows) => LoadIdentity::Table(rows.table.id(), rows.version),
        };
        let Some(history) = LoadHistory::of(wanted, table).await? else {
            return Ok(());
        };
        let mut trace = Trace {
            outdated,
            history: &history,
            listing,
            resolver,
            table,
            unknown: Vec::new(),
            superseded: self.superseded.clone(),
        };
        let line = trace.load_again().boxed().await?;
        self.superseded.clone_from(&trace.superseded);
        let Some(line) = line else { return Ok(()) };
        let mut found = self.found.clone();
        let mut set_back = None;
        if history.load.job.matches_keys() {
            match trace.set_keys_back(&line, &mut found).boxed().await {
                Err(error) if !may_pass(&error) => self.warn(outdated, "no row that it replaced is put back", &error),
                keys => set_back = Some(keys?),
            }
        }
        let set_back = match set_back {
            Some(set_back) => set_back,
            None if line.mixes_rows && line.admitted.num_rows() == line.rows.num_rows() => {
                let (made, lacking) = trace.effect_on_load().boxed().await?;
                trace.find(made, &mut found).boxed().await?;
                RestoredKeys {
                    changes: Vec::from_iter(lacking),
                    ..RestoredKeys::default()
                }
            }
            None => {
                trace.find(line.admitted, &mut found).boxed().await?;
                RestoredKeys::default()
            }
        };
        if found.count() > self.found.count() && table.layout.is_on("delta.appendOnly") {
            return Err(Error::unsupported("the table is append-only (delta.appendOnly)"));
        }
        let positions = found.positions_beyond(&self.found);
        if !positions.is_empty() || !set_back.keys.is_empty() {
            self.replaced.push(ReplacedRows {
                loaded_in: history.load.version,
                positions,
                keys: set_back.keys,
            });
        }
        self.found = found;
        self.superseded = trace.superseded;
        self.old_rows.extend(set_back.old_rows);
        self.displaced.extend(set_back.changes);
        Ok(())
    }

    /// The copies of other rows get files of their own, so that the next line does not have them copied again.
    async fn write(&mut self) -> Result<()> {
        let (staging, layout) = (self.staging, &self.table.layout);
        if self.found.count() > 0 {
            let no_rows = scan_batch(&staging.session, RecordBatch::new_empty(layout.schema.clone()))?;
            replace_rows(&self.found.selected(), no_rows, &mut self.removal, staging).await?;
            self.change = self.removal.clone();
        }
        for rows in std::mem::take(&mut self.old_rows) {
            let mut restoring = Change::new("WRITE", layout);
            restoring.adds = staging.write(layout, scan_batch(&staging.session, rows)?).await?;
            self.add(restoring).await?;
        }
        Ok(())
    }

    /// The table and its progress after all that has been done so far.
    pub fn applied_to(&self, base: &BaseVersion) -> BaseVersion {
        let mut table = self.change.applied_to(Some(self.table), self.staging);
        table.untyped_columns.clone_from(&self.table.untyped_columns);
        BaseVersion {
            table: Some(table),
            progress: base.progress.with(&self.change.progress_update.entries),
        }
    }

    /// Takes in a change that was computed on [`Self::applied_to`].
    pub async fn add(&mut self, mut next: Change) -> Result<()> {
        prepend_change(&self.change, &mut next, self.table, self.staging).await?;
        next.record.rows_read += self.change.record.rows_read;
        next.record.rows_written += self.change.record.rows_written;
        next.rejects.extend(std::mem::take(&mut self.change.rejects));
        self.change = next;
        Ok(())
    }

    /// Makes one commit of it and the load of the new rows.
    pub async fn finish(mut self, mut load: PreparedCommit) -> Result<PreparedCommit> {
        load.warnings.append(&mut self.warnings);
        let Some(change) = load.change.take() else {
            return Ok(load);
        };
        self.add(change).await?;
        let Self {
            mut change, removal, ..
        } = self;
        let removed = self.found.count();
        if removed > 0 {
            *change.metrics.entry("numDeletedRows").or_default() += removed;
            change.record.summary += &format!("; replaced {} loaded half-written", counted(removed, "row"));
            let copies: Vec<String> = removal.adds.iter().map(|file| file.path.clone()).collect();
            let has_all_copies = removal
                .adds
                .iter()
                .all(|copy| change.adds.iter().any(|file| file.key() == copy.key()));
            change.record.copies =
                Some(copies).filter(|_| has_all_copies && change.removes.len() == removal.removes.len());
        }
        self.superseded.sort_by_key(|reject| (reject.version, reject.position));
        load.changes_anything |= removed > 0 || !self.superseded.is_empty();
        change.record.closed_rejects = RejectStatus::Superseded.given_to(self.superseded);
        change.record.replaced = self.replaced;
        load.change = Some(change);
        Ok(load)
    }
}
