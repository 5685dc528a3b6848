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

use super::batches::size_of;
use super::expr::varies;
use super::plan::row_by_row;
use super::remote::run_frame_remotely;
use super::run::for_each_partition;
use super::scratch::{Store, Stored};
use super::source::{Feed, Lane, Request, feed_of, scan_source};
use super::spill::{Spool, Spooled};
use super::{Batches, Session};
use crate::error::Result;

/// A run of consecutive rows.
#[derive(Clone, Serialize, Deserialize)]
enum Piece {
    Memory(#[serde(with = "crate::exec::serialize::inline")] RecordBatch),
    #[serde(skip)]
    Disk(Spooled, usize),
    Stored(Stored),
}

impl Piece {
    fn rows(&self) -> usize {
        match self {
            Self::Memory(batch) => batch.num_rows(),
            Self::Disk(_, rows) => *rows,
            Self::Stored(file) => file.rows,
        }
    }
}

pub(super) struct Held {
    schema: SchemaRef,
    pieces: Vec<Piece>,
    _memory: Vec<MemoryReservation>,
}

impl Held {
    pub fn of(batch: RecordBatch) -> Self {
        Self {
            schema: batch.schema(),
            pieces: vec![Piece::Memory(batch)],
            _memory: Vec::new(),
        }
    }
}

impl fmt::Debug for Held {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} held pieces", self.pieces.len())
    }
}

impl Feed for Held {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn estimated_rows(&self) -> Option<usize> {
        Some(self.pieces.iter().map(Piece::rows).sum())
    }

    fn lanes(self: Arc<Self>, request: Request) -> Result<Vec<Arc<dyn Lane>>> {
        let share = self.estimated_rows().unwrap_or(0).div_ceil(request.lanes).max(65_536);
        let (mut shares, mut before) = (vec![Vec::new(); request.lanes], 0);
        for piece in &self.pieces {
            shares[((before + piece.rows() / 2) / share).min(request.lanes - 1)].push(piece.clone());
            before += piece.rows();
        }
        let lane = |pieces| {
            Arc::new(HeldLane {
                pieces,
                columns: request.columns.clone(),
                held: Some(self.clone()),
            }) as Arc<dyn Lane>
        };
        Ok(shares
            .into_iter()
            .filter(|pieces| !pieces.is_empty())
            .map(lane)
            .collect())
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct HeldLane {
    pieces: Vec<Piece>,
    columns: Vec<usize>,
    /// Has the claim on the memory.
    #[serde(skip)]
    held: Option<Arc<Held>>,
}

#[cfg(feature = "cluster")]
impl HeldLane {
    /// The bytes of its rows that are on this machine.
    pub fn local_bytes(&self) -> usize {
        let bytes = |piece: &Piece| match piece {
            Piece::Memory(batch) => size_of(batch).unwrap_or(usize::MAX).max(1),
            Piece::Disk(..) => usize::MAX,
            Piece::Stored(_) => 0,
        };
        self.pieces.iter().map(bytes).fold(0, usize::saturating_add)
    }
}

impl Lane for HeldLane {
    fn open(&self) -> Batches {
        let (held, columns) = (self.held.clone(), self.columns.clone());
        let read = move |piece| match (piece, &held) {
            (Piece::Memory(batch), _) => futures::stream::iter([batch.project(&columns).map_err(Into::into)]).boxed(),
            (Piece::Disk(spooled, _), _) => spooled.read(Some(columns.clone())),
            (Piece::Stored(file), _) => file.read(Some(columns.clone())),
        };
        futures::stream::iter(self.pieces.clone()).flat_map(read).boxed()
    }
}

/// Takes rows one batch at a time.
pub(crate) struct Holder {
    session: Session,
    memory: MemoryReservation,
    pieces: Vec<Piece>,
    /// Once memory is full, the file being written and its rows.
    spilling: Option<(Spool, usize)>,
}

impl Holder {
    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        const ROWS_IN_A_FILE: usize = 4 << 20;
        let (session, size) = (&self.session, batch.get_array_memory_size());
        // Held rows cannot be evicted later, so they leave most of the limit to sorts and joins.
        if self.spilling.is_none()
            && session.memory_reserved() + size <= session.memory_limit() / 4
            && self.memory.try_grow(size).is_ok()
        {
            self.pieces.push(Piece::Memory(batch));
            return Ok(());
        }
        let (spool, rows) = self.spilling.get_or_insert_default();
        spool.push(&batch)?;
        *rows += batch.num_rows();
        if *rows >= ROWS_IN_A_FILE {
            self.pieces.push(Piece::Disk(spool.finish()?, std::mem::take(rows)));
        }
        Ok(())
    }
}

/// A frame that reads one batch.
pub(crate) fn scan_batch(session: &Session, batch: RecordBatch) -> Result<DataFrame> {
    scan_source(session, Held::of(batch))
}

/// Computes a frame now, and gives one that reads the result.
pub(crate) async fn materialize(session: &Session, frame: &DataFrame) -> Result<DataFrame> {
    if let Some(folder) = session.scratch().filter(|_| session.remote().is_some())
        && let Some(lanes) = run_frame_remotely(session, frame, &Store(folder.clone())).await?
    {
        let pieces = lanes.into_iter().flatten().map(Piece::Stored).collect();
        return scan_source(
            session,
            Held {
                schema: frame.schema().inner().clone(),
                pieces,
                _memory: Vec::new(),
            },
        );
    }
    let fill = |_, lane: Batches| {
        lane.try_fold(spill_buffer(session), |mut holder, batch| {
            std::future::ready(holder.push(batch).map(|()| holder))
        })
    };
    scan_buffers(
        session,
        frame.schema().inner().clone(),
        for_each_partition(session, frame, fill).await?,
    )
}

pub(crate) fn spill_buffer(session: &Session) -> Holder {
    Holder {
        session: session.clone(),
        memory: session.reservation("held rows"),
        pieces: Vec::new(),
        spilling: None,
    }
}

/// The rows of these holders, one after another.
pub(crate) fn scan_buffers(session: &Session, schema: SchemaRef, holders: Vec<Holder>) -> Result<DataFrame> {
    let mut held = Held {
        schema,
        pieces: Vec::new(),
        _memory: Vec::new(),
    };
    for Holder {
        memory,
        pieces,
        spilling,
        ..
    } in holders
    {
        held.pieces.extend(pieces);
        held.pieces.extend(
            spilling
                .map(|(mut spool, rows)| spool.finish().map(|spooled| Piece::Disk(spooled, rows)))
                .transpose()?,
        );
        held._memory.push(memory);
    }
    scan_source(session, held)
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
    let unsettled = |plan: &LogicalPlan| {
        let costly = matches!(plan, LogicalPlan::TableScan(scan) if feed_of(scan).is_some_and(|feed| !feed.is_cheap()));
        Ok(costly || !row_by_row(plan) || plan.expressions().iter().any(varies))
    };
    if frame.logical_plan().exists(unsettled)? {
        materialize(session, &frame).await
    } else {
        Ok(frame)
    }
}
