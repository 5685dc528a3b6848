//! Rows in a cluster's scratch folder, as Arrow files that any of its machines can read.

use arrow::array::RecordBatch;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use object_store::ObjectStoreExt;
use object_store::local::LocalFileSystem;
use serde::{Deserialize, Serialize};

use super::batches::size_of;
use super::remote::RemoteTask;
use super::serialize::{decode, encode};
use super::{Batches, Session};
use crate::error::{At, Error, Result};
use crate::storage::{Location, Object};

pub(super) const FILE_BYTES: usize = 16 << 20;

/// Writes a whole file or none, without waiting for the disk: nothing reads a scratch file after a crash.
pub(crate) async fn write_unsynced(folder: &Location, name: &str, content: Vec<u8>) -> Result<()> {
    if folder.local_path().is_none() {
        return folder.write(name, content).await;
    }
    let written = LocalFileSystem::new().put(&folder.child(name)?, content.into()).await;
    written.map(drop).at(folder.describe(name))
}

/// One such file.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct ScratchFile {
    file: Object,
    pub rows: usize,
}

impl ScratchFile {
    pub async fn write(folder: &Location, stem: &str, batches: &[RecordBatch]) -> Result<Self> {
        let name = format!("{stem}.arrow");
        write_unsynced(folder, &name, encode(batches)?).await?;
        Ok(Self {
            file: folder.object(folder.child(&name)?),
            rows: batches.iter().map(RecordBatch::num_rows).sum(),
        })
    }

    pub fn read(&self, columns: Option<Vec<usize>>) -> Batches {
        let Object { store, path, .. } = self.file.clone();
        let rows = self.rows;
        let batches = async move {
            let batches = decode(&store.get(&path).await?.bytes().await?, columns)?;
            if batches.iter().map(RecordBatch::num_rows).sum::<usize>() != rows {
                return Err(Error::storage(format!("the scratch file {path} is incomplete")));
            }
            Ok(futures::stream::iter(batches).map(Ok))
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
                let stem = format!("{attempt}-{}", files.len());
                files.push(ScratchFile::write(&self.0, &stem, &batches).await?);
            }
            if size < FILE_BYTES {
                return Ok(files);
            }
        }
    }
}
