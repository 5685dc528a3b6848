//! On a cluster, finds the rows whose keys may occur twice, by a shuffle of nothing but hashes and row numbers.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, FieldRef};
use datafusion::prelude::{DataFrame, ident};
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::bloom::{hashes, key_filters};
use super::row_numbers::{ROW, mark_rows};
use crate::error::Result;
use crate::exec::batches::batch_columns;
use crate::exec::columns::{Columns, all_names};
use crate::exec::extension::{self, BatchProcessor, Operator, PartitionContext};
use crate::exec::materialize::{scan_buffers, scan_scratch, spill_buffer};
use crate::exec::remote::{RemoteTask, is_worth_a_job, run_remotely, shuffled};
use crate::exec::run::stream_rows;
use crate::exec::scratch::{ScratchFile, WriteScratch};
use crate::exec::{Batches, Session};
use crate::storage::Location;
use crate::types;
use crate::types::names::working;

const HASH: &str = "__limno_key_hash";

/// A numbered frame without most of the rows whose keys occur once.
pub(super) async fn with_repeated_keys(session: &Session, numbered: DataFrame, keys: &[String]) -> Result<DataFrame> {
    let Some(folder) = session.scratch().filter(|_| is_worth_a_job(&numbered)) else {
        return Ok(numbered);
    };
    let hashed = extension::apply_operator(numbered.clone(), Arc::new(KeyHashes(keys.to_vec())))?;
    let plan = shuffled(session, &hashed.select([ident(ROW), ident(HASH)])?, ident(HASH)).await?;
    let Some(found) = run_remotely(session, plan, &FindRepeats(folder.clone())).await? else {
        return Ok(numbered);
    };
    let rows: usize = found.iter().map(|repeats| repeats.rows_seen).sum();
    let files: Vec<ScratchFile> = found.into_iter().flat_map(|repeats| repeats.files).collect();
    let repeated: usize = files.iter().map(|file| file.rows).sum();
    tracing::debug!("{repeated} of {rows} rows may share their keys");
    if repeated > rows / 2 {
        return Ok(numbered);
    }
    let names = all_names(&numbered);
    let candidates = scan_scratch(session, types::schema([(ROW, DataType::UInt64)]), files)?;
    let mark = working("may_repeat");
    let marked = mark_rows(session, numbered, candidates, &mark).await?;
    marked.filter(ident(mark))?.only(&names)
}

/// Adds a hash of these columns.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct KeyHashes(Vec<String>);

impl Operator for KeyHashes {
    fn reads(&self) -> Vec<String> {
        self.0.clone()
    }

    fn adds(&self) -> Vec<FieldRef> {
        vec![types::field(HASH, DataType::UInt64)]
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(move |batch: RecordBatch| {
            let hashes = hashes(&batch_columns(&batch, &self.0)?, batch.num_rows())?;
            context.extend(&batch, [Arc::new(UInt64Array::from(hashes)) as ArrayRef])
        }))
    }
}

/// Stores in a folder the numbers of the rows whose hashes may occur twice in their partition.
#[derive(Serialize, Deserialize)]
pub(crate) struct FindRepeats(Location);

#[derive(Serialize, Deserialize)]
pub(crate) struct FoundRepeats {
    rows_seen: usize,
    files: Vec<ScratchFile>,
}

impl RemoteTask for FindRepeats {
    const NAME: &'static str = "find repeated keys";
    type Output = FoundRepeats;

    async fn run(self, session: &Session, attempt: &str, mut rows: Batches) -> Result<FoundRepeats> {
        let mut buffer = spill_buffer(session);
        let mut rows_seen = 0;
        while let Some(batch) = rows.try_next().await? {
            rows_seen += batch.num_rows();
            buffer.push(batch)?;
        }
        let schema = types::schema([(ROW, DataType::UInt64), (HASH, DataType::UInt64)]);
        let hashed = scan_buffers(session, schema, vec![buffer])?;
        let [_, twice] = key_filters(session, &hashed, &[HASH.into()]).await?;
        let repeats = twice.filter_rows(hashed, true)?.select([ident(ROW)])?;
        let numbers = stream_rows(session, &repeats).await?;
        let files = WriteScratch(self.0).run(session, attempt, numbers).await?;
        Ok(FoundRepeats { rows_seen, files })
    }
}
