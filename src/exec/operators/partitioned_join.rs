//! A join whose sides may be too large for memory. Both are split into parts by the hash of their keys, and each pair
//! of parts is joined on its own. That costs far less than the sort which a join otherwise falls back on.

use std::fmt;
use std::sync::{Arc, Mutex};

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use arrow::datatypes::SchemaRef;
use datafusion::common::{JoinType, NullEquality};
use datafusion::prelude::DataFrame;
use futures::{StreamExt, TryStreamExt};

use super::bloom::hashes;
use super::join::{alike, join};
use crate::error::Result;
use crate::exec::batches::{batch_columns, size_of};
use crate::exec::materialize::{SpillBuffer, scan_buffers, spill_buffer};
use crate::exec::plan::most_rows;
use crate::exec::run::{count_rows, first_rows, for_each_partition, stream_rows};
use crate::exec::source::{BatchSource, ScanRequest, SourcePartition, projecting, scan_source};
use crate::exec::{Batches, Session};
use crate::sync::lock;

/// Each part of each side may keep a file open.
const MOST_PARTS: usize = 100;

/// Like [`join`], on keys that have the same names on both sides and whose nulls match. `right` must be repeatable,
/// and not much smaller than `left`.
pub(crate) async fn partitioned_join(
    session: &Session,
    left: DataFrame,
    right: DataFrame,
    keys: &[String],
    kind: JoinType,
) -> Result<DataFrame> {
    let on = alike(keys);
    let joined = |left, right| join(left, right, &on, kind, NullEquality::NullEqualsNull, None);
    let whole = joined(left.clone(), right.clone())?;
    let count = part_count(session, &left, &right, keys).await?;
    if count == 1 {
        return Ok(whole);
    }
    tracing::info!("joining in {count} parts, since the rows do not fit in memory");
    let lefts = split_by_key(session, &left, keys, count).await?;
    let rights = split_by_key(session, &right, keys, count).await?;
    let parts = lefts
        .into_iter()
        .zip(rights)
        .map(|(left, right)| joined(left, right))
        .collect::<Result<_>>()?;
    scan_source(
        session,
        SequentialParts {
            session: session.clone(),
            schema: whole.schema().inner().clone(),
            parts,
        },
    )
}

async fn part_count(session: &Session, left: &DataFrame, right: &DataFrame, keys: &[String]) -> Result<usize> {
    /// What a hash table takes for each row.
    const ENTRY_BYTES: usize = 32;
    let hashes_alike = |key: &String| {
        let types = [left, right].map(|side| {
            side.schema()
                .field_with_unqualified_name(key)
                .map(|key| key.data_type())
        });
        matches!(types, [Ok(ours), Ok(theirs)] if ours == theirs && !ours.is_nested())
    };
    if session.remote().is_some() || !keys.iter().all(hashes_alike) {
        return Ok(1);
    }
    let rows = match most_rows(right) {
        Some(rows) => rows,
        None => count_rows(session, right).await? as usize,
    };
    let sample = first_rows(session, right, 1024).await?;
    let bytes = rows.saturating_mul(size_of(&sample)? / sample.num_rows().max(1) + ENTRY_BYTES);
    let budget = session.memory_limit() / 8;
    if bytes <= budget {
        return Ok(1);
    }
    let part_bytes = (budget / session.threads()).max(1);
    Ok(bytes.div_ceil(part_bytes).min(MOST_PARTS))
}

/// The rows in `count` frames, with equal keys in the same one.
async fn split_by_key(session: &Session, frame: &DataFrame, keys: &[String], count: usize) -> Result<Vec<DataFrame>> {
    let buffers: Arc<Vec<Mutex<SpillBuffer>>> =
        Arc::new((0..count).map(|_| Mutex::new(spill_buffer(session))).collect());
    let work = |_, partition: Batches| {
        let (buffers, keys) = (buffers.clone(), keys.to_vec());
        partition.try_for_each(move |batch| std::future::ready(split_batch(&batch, &keys, &buffers)))
    };
    for_each_partition(session, frame, work).await?;
    let scan = |buffer: &Mutex<SpillBuffer>| {
        scan_buffers(
            session,
            frame.schema().inner().clone(),
            vec![std::mem::replace(&mut *lock(buffer), spill_buffer(session))],
        )
    };
    buffers.iter().map(scan).collect()
}

fn split_batch(batch: &RecordBatch, keys: &[String], buffers: &[Mutex<SpillBuffer>]) -> Result<()> {
    let mut picks = vec![Vec::new(); buffers.len()];
    for (row, hash) in (0..).zip(hashes(&batch_columns(batch, keys)?, batch.num_rows())?) {
        let part = ((hash >> 32) * buffers.len() as u64) >> 32;
        picks[part as usize].push(row);
    }
    for (rows, buffer) in picks.into_iter().zip(buffers).filter(|(rows, _)| !rows.is_empty()) {
        let part = take_record_batch(batch, &UInt32Array::from(rows))?;
        lock(buffer).push(part)?;
    }
    Ok(())
}

/// The rows of several frames, of which each partition computes only one at a time.
struct SequentialParts {
    session: Session,
    schema: SchemaRef,
    parts: Vec<DataFrame>,
}

impl fmt::Debug for SequentialParts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} parts in turn", self.parts.len())
    }
}

impl BatchSource for SequentialParts {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn is_cheap(&self) -> bool {
        false
    }

    fn partitions(self: Arc<Self>, request: ScanRequest) -> Result<Vec<Arc<dyn SourcePartition>>> {
        let partition = |parts: &[DataFrame]| {
            let (session, parts) = (self.session.clone(), parts.to_vec());
            projecting(&request.columns, move || {
                let session = session.clone();
                let rows = move |part: DataFrame| {
                    let session = session.clone();
                    async move { stream_rows(&session, &part).await }
                };
                futures::stream::iter(parts.clone()).then(rows).try_flatten().boxed()
            })
        };
        Ok(self
            .parts
            .chunks(self.parts.len().div_ceil(request.partitions))
            .map(partition)
            .collect())
    }
}
