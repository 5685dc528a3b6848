//! Works through the chunks of many files, in order. One thread cuts the large files, and each run of small ones is
//! read by whichever thread then works on it.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::chunks::{Emit, in_tasks};
use super::files::Document;
use crate::error::{At, Result};

/// A run of small files is about so many chunks long.
const CHUNKS_IN_A_RUN: u64 = 4;
/// However short a file is, it counts as this share of a chunk.
const LEAST_SHARE: u64 = 16;

/// A file of text that can be cut into chunks of whole rows.
pub(super) trait ChunkedFile: Send + Sync + 'static {
    type Chunk: Send + 'static;

    fn document(&self) -> &Document;

    /// About how long its text is, if that is known without reading it.
    fn known_length(&self) -> Option<u64>;

    /// Emits its chunks, and gives whether more are wanted. It is the file at position `index`.
    fn cut(&self, index: usize, chunk_bytes: usize, emit: Emit<Self::Chunk>) -> Result<bool>;
}

enum ReadingTask<C> {
    Chunk(C),
    SmallFiles(Range<usize>),
}

/// What `work` makes of each chunk. `join` may rearrange the results of a run of small files.
pub(super) fn map_chunks<F: ChunkedFile, T: Send + 'static>(
    files: Arc<Vec<F>>,
    chunk_bytes: usize,
    threads: usize,
    work: impl Fn(F::Chunk) -> Result<T> + Send + Sync + 'static,
    join: fn(&mut [T]) -> Result<()>,
) -> BoxStream<'static, Result<T>> {
    let (to_cut, work) = (files.clone(), Arc::new(work));
    let start = move |task: ReadingTask<F::Chunk>| {
        let (files, work) = (files.clone(), work.clone());
        let run = match task {
            ReadingTask::Chunk(chunk) => return SpawnedTask::spawn(async move { Ok(vec![work(chunk)]) }),
            ReadingTask::SmallFiles(run) => run,
        };
        let is_local = files[run.clone()].iter().all(|file| file.document().blob.is_local());
        let read_run = move || {
            let mut results = Vec::new();
            let read = work_on_run(&files, run, chunk_bytes, &*work, &mut results);
            join(&mut results)?;
            Ok(results.into_iter().map(Ok).chain(read.err().map(Err)).collect())
        };
        if is_local {
            SpawnedTask::spawn(async move { read_run() })
        } else {
            SpawnedTask::spawn_blocking(read_run)
        }
    };
    let results = in_tasks(threads, move |emit| list_tasks(&to_cut, chunk_bytes, emit), start);
    results.map_ok(futures::stream::iter).try_flatten().boxed()
}

/// The results before an error stay, since their bad rows come first.
fn work_on_run<F: ChunkedFile, T>(
    files: &[F],
    run: Range<usize>,
    chunk_bytes: usize,
    work: &impl Fn(F::Chunk) -> Result<T>,
    results: &mut Vec<T>,
) -> Result<()> {
    for index in run {
        let mut worked = Ok(());
        let cut = files[index].cut(index, chunk_bytes, &mut |chunk| {
            worked = work(chunk).map(|result| results.push(result));
            worked.is_ok()
        });
        worked?;
        cut.at(&files[index].document().name)?;
    }
    Ok(())
}

fn list_tasks<F: ChunkedFile>(files: &[F], chunk_bytes: usize, emit: Emit<ReadingTask<F::Chunk>>) -> Result<()> {
    let chunk = chunk_bytes as u64;
    let weight = |file: &F| {
        let length = file.known_length().filter(|length| *length <= chunk);
        length.map(|length| length.max(chunk / LEAST_SHARE))
    };
    let mut index = 0;
    while let Some(file) = files.get(index) {
        let mut total = 0;
        let fits = |weight: &u64| {
            total += weight;
            total <= CHUNKS_IN_A_RUN * chunk
        };
        let small = files[index..].iter().map_while(weight).take_while(fits).count();
        let wants_more = if small > 0 {
            emit(ReadingTask::SmallFiles(index..index + small))
        } else {
            file.cut(index, chunk_bytes, &mut |chunk| emit(ReadingTask::Chunk(chunk)))
                .at(&file.document().name)?
        };
        if !wants_more {
            break;
        }
        index += small.max(1);
    }
    Ok(())
}
