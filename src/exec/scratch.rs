//! Rows in a cluster's scratch folder, as Arrow files that any of its machines can read.

use arrow::array::RecordBatch;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use object_store::ObjectStoreExt;
use serde::{Deserialize, Serialize};

use super::batches::size_of;
use super::remote::RemoteTask;
use super::serialize::{decode, encode};
use super::{Batches, Session};
use crate::error::{Error, Result};
use crate::storage::{Location, Object};

const FILE_BYTES: usize = 16 << 20;

/// One such file.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct ScratchFile {
    file: Object,
    pub rows: usize,
}

impl ScratchFile {
    pub fn read(&self, columns: Option<Vec<usize>>) -> Batches {
        let Object { store, path, .. } = self.file.clone();
        let batches = async move {
            let batches = decode(&store.get(&path).await?.bytes().await?, columns)?;
            Ok::<_, Error>(futures::stream::iter(batches).map(Ok))
        };
        batches.try_flatten_stream().boxed()
    }
}

/// Stores rows in a folder.
#[derive(Serialize, Deserialize)]
pub(crate) struct WriteScratch(pub Location);

impl RemoteTask for WriteScratch {
    const NAME: &'static str = "store";
    type Output = Vec<ScratchFile>;

    async fn run(self, _: &Session, attempt: &str, mut rows: Batches) -> Result<Vec<ScratchFile>> {
        let mut files = Vec::new();
        loop {
            let mut batches = Vec::new();
            let mut size = 0;
            while size < FILE_BYTES
                && let Some(batch) = rows.try_next().await?
            {
                size += size_of(&batch)?;
                batches.push(batch);
            }
            if !batches.is_empty() {
                let name = format!("{attempt}-{}.arrow", files.len());
                self.0.write(&name, encode(&batches)?).await?;
                let rows = batches.iter().map(RecordBatch::num_rows).sum();
                files.push(ScratchFile {
                    file: self.0.object(self.0.child(&name)?),
                    rows,
                });
            }
            if size < FILE_BYTES {
                return Ok(files);
            }
        }
    }
}
