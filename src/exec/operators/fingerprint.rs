//! A hash of a table's content that depends neither on the order of its rows nor on its files.
//!
//! Lock files store it, so the bytes that are hashed must never change. `docs/storage.md` specifies them.

use datafusion::prelude::DataFrame;
use futures::TryStreamExt;
use xxhash_rust::xxh3::xxh3_128;

use crate::error::Result;
use crate::exec::remote::{RemoteTask, run_frame_remotely};
use crate::exec::run::for_each_partition;
use crate::exec::{Batches, Session};
use crate::types;
use crate::types::hash::{row_hashes, sized};

/// The content of a frame, reduced to what comparing it needs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    pub rows: u64,
    pub hash: String,
}

/// Counts rows, and adds up their hashes.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct SumHashes;

impl RemoteTask for SumHashes {
    const NAME: &'static str = "sum hashes";
    type Output = (u64, u128);

    async fn run(self, _: &Session, _: &str, rows: Batches) -> Result<(u64, u128)> {
        sum_hashes(rows).await
    }
}

async fn sum_hashes(rows: Batches) -> Result<(u64, u128)> {
    let add = |(rows, sum), batch: arrow::array::RecordBatch| async move {
        let hashes = row_hashes(batch.columns(), batch.num_rows())?;
        Ok((
            rows + hashes.len() as u64,
            hashes.into_iter().fold(sum, u128::wrapping_add),
        ))
    };
    rows.try_fold((0, 0), add).await
}

pub(crate) async fn fingerprint_of(session: &Session, frame: &DataFrame) -> Result<Fingerprint> {
    let partitions = match run_frame_remotely(session, frame, &SumHashes).await? {
        Some(partitions) => partitions,
        None => for_each_partition(session, frame, |_, rows| sum_hashes(rows)).await?,
    };
    let (rows, sum) = partitions.into_iter().fold((0_u64, 0_u128), |total, partition| {
        (total.0 + partition.0, total.1.wrapping_add(partition.1))
    });
    let mut bytes = Vec::new();
    for field in frame.schema().fields() {
        sized(field.name().as_bytes(), &mut bytes);
        sized(types::name(field.data_type()).as_bytes(), &mut bytes);
    }
    bytes.extend(rows.to_le_bytes());
    bytes.extend(sum.to_le_bytes());
    Ok(Fingerprint {
        rows,
        hash: format!("xxh3:{:032x}", xxh3_128(&bytes)),
    })
}
