//! Quarantined rows: one Parquet file for each commit that has any. Only `erase` changes the files. A commit that
//! retries or dismisses some of their rows says so in its record.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch, StringArray, UInt64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, Schema, UInt64Type};
use datafusion::prelude::{DataFrame, Expr, ident, lit};
use futures::TryStreamExt;

use super::log::Log;
use super::record::{ClosedRejects, CommitRecord};
use super::standing::{CommitStanding, UndoneCommits};
use super::write::Staging;
use super::{Rows, Table, Version};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::batches::batch_column;
use crate::exec::columns::Columns;
use crate::exec::materialize::{scan_buffers, spill_buffer};
use crate::exec::rejects::Rejects;
use crate::exec::run::stream_rows;
use crate::exec::source::scan_source;
use crate::options::Keys;
use crate::parquet::read::{ParquetFile, ParquetSource};
use crate::parquet::write::{ParquetWriter, writer_budget};
use crate::sql::plan_condition;
use crate::storage::Location;
use crate::types;
use crate::types::names::working;

const STATUS: &str = "status";
const POSITION: &str = "position";

pub(super) const FOLDER: &str = "_limno/rejects";
/// The reason of the blank row that `erase` leaves in the place of a reject, so that the others keep their positions.
pub(super) const ERASED_REASON: &str = "erased";

/// Writes the file that a commit will refer to, and gives its name.
pub(super) async fn store(rejects: &Rejects, staging: &Staging, id: &str) -> Result<Option<String>> {
    if rejects.count == 0 {
        return Ok(None);
    }
    let table = &staging.table;
    let name = table.own_name(&format!("{FOLDER}/{id}.parquet"));
    staging.note(&name);
    write_file(rejects, &staging.session, table, &name).await?;
    Ok(Some(name))
}

pub(super) async fn write_file(rejects: &Rejects, session: &Session, table: &Location, name: &str) -> Result<()> {
    let mut writer = ParquetWriter::new(
        table.store().clone(),
        table.child(name)?,
        Rejects::schema(),
        writer_budget(session, 1),
    )?;
    for part in &rejects.parts {
        let mut batches = part.read(None);
        while let Some(batch) = batches.try_next().await? {
            writer.write(batch).await.at(table)?;
        }
    }
    writer.finish().await.map(drop).at(table)
}

/// What has become of a rejected row.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RejectStatus {
    Open,
    Retried,
    Dismissed,
    /// Its source has been loaded again in its place.
    Superseded,
    /// The commit that quarantined it has been undone.
    Reverted,
}

impl RejectStatus {
    pub fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Retried => "retried",
            Self::Dismissed => "dismissed",
            Self::Superseded => "superseded",
            Self::Reverted => "reverted",
        }
    }

    /// The record of giving this status to some rejects, which must be in order.
    pub fn given_to(self, rejects: impl IntoIterator<Item = RejectId>) -> Vec<ClosedRejects> {
        let mut by_version: BTreeMap<Version, Vec<Range<u64>>> = BTreeMap::new();
        for RejectId { version, position } in rejects {
            let ranges = by_version.entry(version).or_default();
            match ranges.last_mut() {
                Some(last) if last.end == position => last.end += 1,
                _ => ranges.push(position..position + 1),
            }
        }
        let closed = by_version.into_iter().map(|(version, rows)| ClosedRejects {
            version,
            status: self.name().into(),
            rows,
        });
        closed.collect()
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct RejectId {
    /// The version that quarantined it.
    pub version: Version,
    /// Among that version's rejects.
    pub position: u64,
}

/// One rejected row.
#[derive(Debug, Clone)]
pub(crate) struct RejectedRow {
    pub id: RejectId,
    pub source: String,
    pub line: Option<u64>,
    pub reason: String,
    pub raw: Vec<u8>,
}

impl RejectedRow {
    /// The rows of a batch with the columns of [`Rejects::schema`]. Each has the id that `id_of` gives for its index.
    pub fn in_batch(batch: &RecordBatch, id_of: impl Fn(usize) -> RejectId) -> Result<Vec<Self>> {
        let column = |name: &str, data_type| Ok::<_, Error>(cast(batch_column(batch, name)?, &data_type)?);
        let sources = column("source", DataType::Utf8)?;
        let reasons = column("reason", DataType::Utf8)?;
        let lines = column("line", DataType::UInt64)?;
        let texts = column("raw", DataType::Binary)?;
        let bytes = column("raw_bytes", DataType::Binary)?;
        let row = |index: usize| {
            let raw = if bytes.is_valid(index) { &bytes } else { &texts };
            Self {
                id: id_of(index),
                source: sources.as_string::<i32>().value(index).into(),
                line: lines
                    .is_valid(index)
                    .then(|| lines.as_primitive::<UInt64Type>().value(index)),
                reason: reasons.as_string::<i32>().value(index).into(),
                raw: raw.as_binary::<i32>().value(index).into(),
            }
        };
        Ok((0..batch.num_rows()).map(row).collect())
    }
}

/// The rejects of the commits that led to a version, and what later commits did with them.
pub(crate) struct RejectHistory<'a> {
    table: &'a Table,
    /// Oldest first, each with its version as a constant.
    files: Vec<ParquetFile>,
    closed: BTreeMap<Version, Vec<ClosedRejects>>,
    /// The newest full refresh, which supersedes all rejects before it.
    refreshed: Option<Version>,
    /// What the commits so far have overwritten.
    overwrites: HashSet<OverwrittenRows>,
    /// The versions whose rows a later load has replaced.
    overwritten: HashSet<Version>,
    /// Those of them that a later load with the same --replace-where has superseded.
    replaced_parts: HashSet<Version>,
}

impl<'a> RejectHistory<'a> {
    /// The commits that a restore undid are left out.
    pub async fn of(table: &'a Table) -> Result<Self> {
        let mut history = Self {
            table,
            files: Vec::new(),
            closed: BTreeMap::new(),
            refreshed: None,
            overwrites: HashSet::new(),
            overwritten: HashSet::new(),
            replaced_parts: HashSet::new(),
        };
        let mut entries = Log::of(&table.location).entries((0..=table.version).rev());
        let mut undone = UndoneCommits::default();
        while let Some(entry) = entries.try_next().await? {
            let standing = undone.standing_of(&entry);
            let Some(record) = entry.record else { continue };
            match standing {
                CommitStanding::InEffect => history.add(entry.version, record).await?,
                CommitStanding::Reverted => history.add_file(entry.version, record.rejects).await?,
                CommitStanding::Restored => {}
            }
        }
        history.files.reverse();
        Ok(history)
    }

    /// Takes in a commit that is older than those so far.
    async fn add(&mut self, version: Version, record: CommitRecord) -> Result<()> {
        if record.full_refresh {
            self.refreshed.get_or_insert(version);
        }
        let own = record.job.as_ref().and_then(OverwrittenRows::by);
        if self.overwrites.contains(&OverwrittenRows::All)
            || own.as_ref().is_some_and(|own| self.overwrites.contains(own))
        {
            self.overwritten.insert(version);
        }
        if matches!(&own, Some(part @ OverwrittenRows::Where(_)) if self.overwrites.contains(part)) {
            self.replaced_parts.insert(version);
        }
        self.overwrites.extend(own);
        for closed in record.closed_rejects {
            self.closed.entry(closed.version).or_default().push(closed);
        }
        self.add_file(version, record.rejects).await
    }

    async fn add_file(&mut self, version: Version, name: Option<String>) -> Result<()> {
        // A vacuum removes old rejects.
        if let Some(name) = name
            && let Some(meta) = self.table.location.head(&name).await?
        {
            let mut file = ParquetFile::at(&self.table.location, &name, meta.size)?;
            file.constants = vec![("version".into(), Some(version.to_string()))];
            self.files.push(file);
        }
        Ok(())
    }

    /// Whether a later load has read the source of a reject again, in the place of the load that it is from.
    pub fn is_overwritten(&self, reject: RejectId) -> bool {
        self.overwritten.contains(&reject.version)
    }

    pub fn status_of(&self, reject: RejectId) -> &str {
        let covers = |closed: &&ClosedRejects| {
            let next = closed.rows.partition_point(|range| range.end <= reject.position);
            closed
                .rows
                .get(next)
                .is_some_and(|range| range.contains(&reject.position))
        };
        match self.closed.get(&reject.version).into_iter().flatten().find(covers) {
            Some(closed) => &closed.status,
            None if self.replaced_parts.contains(&reject.version) => RejectStatus::Superseded.name(),
            None if self.refreshed.is_some_and(|refreshed| reject.version < refreshed) => {
                RejectStatus::Superseded.name()
            }
            None => RejectStatus::Open.name(),
        }
    }

    /// The rejects that match a condition, oldest first: the open ones, or `all`, which then have their status.
    pub async fn rows(&self, condition: Option<&str>, all: bool) -> Result<Rows> {
        let session = &self.table.session;
        let all_are_open = self.closed.is_empty() && self.refreshed.is_none() && self.replaced_parts.is_empty();
        let frame = if condition.is_none() && !all && all_are_open {
            self.as_stored()?.filter(is_not_erased())?
        } else {
            let chosen = self.chosen(condition, all).await?.without_working()?;
            if all { chosen } else { chosen.drop_columns(&[STATUS])? }
        };
        Ok(Rows::new(session, frame))
    }

    /// The open rejects that match a condition, oldest first.
    pub async fn open_rows(&self, condition: Option<&str>) -> Result<Vec<RejectedRow>> {
        let mut batches = stream_rows(&self.table.session, &self.chosen(condition, false).await?).await?;
        let mut rows = Vec::new();
        while let Some(batch) = batches.try_next().await? {
            let versions = batch_column(&batch, "version")?.as_primitive::<Int64Type>();
            let positions = batch_column(&batch, &working(POSITION))?.as_primitive::<UInt64Type>();
            rows.extend(RejectedRow::in_batch(&batch, |index| RejectId {
                version: versions.value(index).cast_unsigned(),
                position: positions.value(index),
            })?);
        }
        rows.sort_by_key(|row| (row.id.version, row.id.position));
        Ok(rows)
    }

    fn as_stored(&self) -> Result<DataFrame> {
        let mut fields = vec![types::field("version", DataType::Int64)];
        fields.extend(Rejects::schema().fields().iter().cloned());
        let source = ParquetSource {
            schema: Arc::new(Schema::new(fields)),
            files: self.files.clone(),
            rows: None,
        };
        scan_source(&self.table.session, source)
    }

    async fn chosen(&self, condition: Option<&str>, all: bool) -> Result<DataFrame> {
        let mut frame = self.with_status().await?.filter(is_not_erased())?;
        if let Some(condition) = condition {
            let condition = plan_condition(&self.table.session, condition, &frame).at("--where")?;
            frame = frame.filter(condition)?;
        }
        if !all {
            frame = frame.filter(ident(STATUS).eq(lit(RejectStatus::Open.name())))?;
        }
        Ok(frame)
    }

    /// All the rejects, each with its status and its position.
    async fn with_status(&self) -> Result<DataFrame> {
        let session = &self.table.session;
        let stored = self.as_stored()?;
        let mut fields = stored.schema().fields().to_vec();
        fields.push(types::field(STATUS, DataType::Utf8));
        fields.push(types::field(working(POSITION), DataType::UInt64));
        let schema = Arc::new(Schema::new(fields));
        let mut buffer = spill_buffer(session);
        let mut counts: BTreeMap<Version, u64> = BTreeMap::new();
        let mut batches = stream_rows(session, &stored).await?;
        while let Some(batch) = batches.try_next().await? {
            let mut statuses = Vec::new();
            let mut positions = Vec::new();
            for version in batch_column(&batch, "version")?.as_primitive::<Int64Type>().values() {
                let version = version.cast_unsigned();
                let position = counts.entry(version).or_default();
                statuses.push(self.status_of(RejectId {
                    version,
                    position: *position,
                }));
                positions.push(*position);
                *position += 1;
            }
            let mut columns = batch.columns().to_vec();
            columns.push(Arc::new(StringArray::from(statuses)));
            columns.push(Arc::new(UInt64Array::from(positions)));
            buffer.push(RecordBatch::try_new(schema.clone(), columns)?)?;
        }
        scan_buffers(session, schema, vec![buffer])
    }
}

fn is_not_erased() -> Expr {
    ident("reason").not_eq(lit(ERASED_REASON))
}

/// The rows that a load has taken the place of.
#[derive(PartialEq, Eq, Hash)]
enum OverwrittenRows {
    All,
    Where(String),
}

impl OverwrittenRows {
    /// A partial refresh and an upsert that deletes missing keys count as taking the place of all.
    fn by(job: &Keys) -> Option<Self> {
        if let Some(condition) = job.get("replace-where") {
            return Some(Self::Where(condition.to_string()));
        }
        let overwrites = match job.get("mode") {
            Some(mode) => mode == "overwrite" || job.contains_key("delete-missing"),
            None => ["sql", "calendar", "refresh-by"]
                .iter()
                .any(|key| job.contains_key(*key)),
        };
        overwrites.then_some(Self::All)
    }
}

impl Table {
    /// The rows that were quarantined on the way to this version and are still open, oldest first: `version`,
    /// `source`, `line`, `reason`, `raw`, and `raw_bytes` where the row was not valid text. Those of commits that a
    /// restore undid are left out.
    pub async fn rejects(&self) -> Result<Rows> {
        RejectHistory::of(self).await?.rows(None, false).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbouring_rejects_are_recorded_as_one_range() {
        let ids = [(1, 0), (1, 1), (1, 5), (3, 6)].map(|(version, position)| RejectId { version, position });
        let closed = RejectStatus::Dismissed.given_to(ids);
        let ranges: Vec<_> = closed
            .iter()
            .map(|closed| (closed.version, format!("{:?}", closed.rows)))
            .collect();
        assert_eq!(ranges, [(1, "[0..2, 5..6]".into()), (3, "[6..7]".to_string())]);
    }
}
