//! Keeps computed rows for reading again: in memory while the limit allows, then on disk.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNode;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::DataFrame;
use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use super::expr::varies;
use super::plan::row_by_row;
use super::remote::run_frame_remotely;
use super::run::for_each_partition;
use super::scratch::{ScratchFile, WriteScratch};
use super::source::{BatchSource, ScanRequest, SourcePartition, scan_source, source_of};
use super::spill::{SpillFile, SpillWriter};
use super::{Batches, Session};
use crate::error::Result;

/// A run of consecutive rows.
#[derive(Clone, Serialize, Deserialize)]
enum Segment {
    Memory(#[serde(with = "crate::exec::serialize::inline")] RecordBatch),
    #[serde(skip)]
    Disk(SpillFile, usize),
    ScratchFile(ScratchFile),
}

impl Segment {
    fn rows(&self) -> usize {
        match self {
            Self::Memory(batch) => batch.num_rows(),
            Self::Disk(_, rows) => *rows,
            Self::ScratchFile(file) => file.rows,
        }
    }
}

pub(super) struct Materialized {
    schema: SchemaRef,
    segments: Vec<Segment>,
    _memory: Vec<MemoryReservation>,
}

impl Materialized {
    pub fn of(batch: RecordBatch) -> Self {
        Self {
            schema: batch.schema(),
            segments: vec![Segment::Memory(batch)],
            _memory: Vec::new(),
        }
    }
}

impl fmt::Debug for Materialized {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} materialized segments", self.segments.len())
    }
}

impl BatchSource for Materialized {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn estimated_rows(&self) -> Option<usize> {
        Some(self.segments.iter().map(Segment::rows).sum())
    }

    fn partitions(self: Arc<Self>, request: ScanRequest) -> Result<Vec<Arc<dyn SourcePartition>>> {
        let rows_each = self
            .estimated_rows()
            .unwrap_or(0)
            .div_ceil(request.partitions)
            .max(65_536);
        let mut partitions = vec![Vec::new(); request.partitions];
        let mut before = 0;
        for segment in &self.segments {
            let middle_row = before + segment.rows() / 2;
            let partition = (middle_row / rows_each).min(request.partitions - 1);
            partitions[partition].push(segment.clone());
            before += segment.rows();
        }
        let partition = |segments| {
            Arc::new(MaterializedPartition {
                segments,
                columns: request.columns.clone(),
                materialized: Some(self.clone()),
            }) as Arc<dyn SourcePartition>
        };
        Ok(partitions
            .into_iter()
            .filter(|segments| !segments.is_empty())
            .map(partition)
            .collect())
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct MaterializedPartition {
    segments: Vec<Segment>,
    columns: Vec<usize>,
    /// Keeps the memory reserved.
    #[serde(skip)]
    materialized: Option<Arc<Materialized>>,
}

#[cfg(feature = "cluster")]
impl MaterializedPartition {
    /// The bytes of its rows that are on this machine.
    pub fn local_bytes(&self) -> usize {
        let bytes = |segment: &Segment| match segment {
            Segment::Memory(batch) => super::batches::size_of(batch).unwrap_or(usize::MAX).max(1),
            Segment::Disk(..) => usize::MAX,
            Segment::ScratchFile(_) => 0,
        };
        self.segments.iter().map(bytes).fold(0, usize::saturating_add)
    }
}

impl SourcePartition for MaterializedPartition {
    fn open(&self) -> Batches {
        let materialized = self.materialized.clone();
        let columns = self.columns.clone();
        let read = move |segment| match (segment, &materialized) {
            (Segment::Memory(batch), _) => futures::stream::iter([batch.project(&columns).map_err(Into::into)]).boxed(),
            (Segment::Disk(spilled, _), _) => spilled.read(Some(columns.clone())),
            (Segment::ScratchFile(file), _) => file.read(Some(columns.clone())),
        };
        futures::stream::iter(self.segments.clone()).flat_map(read).boxed()
    }
}

/// Grows `memory` if rows of this size may stay in memory. They cannot be evicted later, so they leave most of the
/// limit to sorts and joins.
pub(super) fn reserve_for_rows(session: &Session, memory: &MemoryReservation, size: usize) -> bool {
    session.memory_reserved() + size <= session.memory_limit() / 4 && memory.try_grow(size).is_ok()
}

/// Takes rows one batch at a time.
pub(crate) struct SpillBuffer {
    session: Session,
    memory: MemoryReservation,
    segments: Vec<Segment>,
    /// Once memory is full, the file being written and its rows.
    spilling: Option<(SpillWriter, usize)>,
}

impl SpillBuffer {
    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        const ROWS_IN_A_FILE: usize = 4 << 20;
        if self.spilling.is_none() && reserve_for_rows(&self.session, &self.memory, batch.get_array_memory_size()) {
            self.segments.push(Segment::Memory(batch));
            return Ok(());
        }
        let (spill, rows) = self.spilling.get_or_insert_default();
        spill.push(&batch)?;
        *rows += batch.num_rows();
        if *rows >= ROWS_IN_A_FILE {
            self.segments.push(Segment::Disk(spill.finish()?, std::mem::take(rows)));
        }
        Ok(())
    }
}

/// A frame that reads one batch.
pub(crate) fn scan_batch(session: &Session, batch: RecordBatch) -> Result<DataFrame> {
    scan_source(session, Materialized::of(batch))
}

/// Computes a frame now, and gives one that reads the result.
pub(crate) async fn materialize(session: &Session, frame: &DataFrame) -> Result<DataFrame> {
    if let Some(folder) = session.scratch().filter(|_| session.remote().is_some())
        && let Some(partitions) = run_frame_remotely(session, frame, &WriteScratch(folder.clone())).await?
    {
        return scan_scratch(session, frame.schema().inner().clone(), partitions.concat());
    }
    let fill = |_, partition: Batches| {
        partition.try_fold(spill_buffer(session), |mut buffer, batch| {
            std::future::ready(buffer.push(batch).map(|()| buffer))
        })
    };
    let buffers = for_each_partition(session, frame, fill).await?;
    scan_buffers(session, frame.schema().inner().clone(), buffers)
}

/// The rows of these files, one after another.
pub(crate) fn scan_scratch(session: &Session, schema: SchemaRef, files: Vec<ScratchFile>) -> Result<DataFrame> {
    let materialized = Materialized {
        schema,
        segments: files.into_iter().map(Segment::ScratchFile).collect(),
        _memory: Vec::new(),
    };
    scan_source(session, materialized)
}

pub(crate) fn spill_buffer(session: &Session) -> SpillBuffer {
    SpillBuffer {
        session: session.clone(),
        memory: session.reservation("materialized rows"),
        segments: Vec::new(),
        spilling: None,
    }
}

/// The rows of these buffers, one after another.
pub(crate) fn scan_buffers(session: &Session, schema: SchemaRef, buffers: Vec<SpillBuffer>) -> Result<DataFrame> {
    let mut materialized = Materialized {
        schema,
        segments: Vec::new(),
        _memory: Vec::new(),
    };
    for SpillBuffer {
        memory,
        segments,
        spilling,
        ..
    } in buffers
    {
        materialized.segments.extend(segments);
        if let Some((mut spill, rows)) = spilling {
            materialized.segments.push(Segment::Disk(spill.finish()?, rows));
        }
        materialized._memory.push(memory);
    }
    scan_source(session, materialized)
}

/// Computes a sorted frame now, since a plan drops a sort that nothing above it asks for.
pub(crate) async fn materialize_if_sorted(session: &Session, frame: DataFrame) -> Result<DataFrame> {
    if frame
        .logical_plan()
        .exists(|plan| Ok(matches!(plan, LogicalPlan::Sort(_))))?
    {
        materialize(session, &frame).await
    } else {
        Ok(frame)
    }
}

/// A frame that is cheap to read many times, and gives the same rows in the same places each time.
pub(crate) async fn make_repeatable(session: &Session, frame: DataFrame) -> Result<DataFrame> {
    let needs_keeping = |plan: &LogicalPlan| {
        let costly =
            matches!(plan, LogicalPlan::TableScan(scan) if source_of(scan).is_some_and(|source| !source.is_cheap()));
        Ok(costly || !row_by_row(plan) || plan.expressions().iter().any(varies))
    };
    if frame.logical_plan().exists(needs_keeping)? {
        materialize(session, &frame).await
    } else {
        Ok(frame)
    }
}
