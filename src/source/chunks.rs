//! From text to batches: one thread cuts whole rows into chunks, every core parses, and the results come
//! out in order.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use futures::StreamExt;
use futures::stream::BoxStream;

use super::reject_limit::RejectLimit;
use crate::error::{Error, Result};
use crate::exec::operators::counter::BadRowAction;
use crate::exec::rejects::RejectWriter;
use crate::text::reading::Reading;
use crate::text::{counted, excerpt};
use crate::types::{self, convert};

/// Hands over one item, and says whether anybody still wants more.
pub(super) type Emit<'a, T> = &'a mut dyn FnMut(T) -> bool;

/// Runs `produce` on a thread that may block, and `work` on each of its items on the session's threads.
pub(super) fn in_parallel<C: Send + 'static, T: Send + 'static>(
    threads: usize,
    produce: impl FnOnce(Emit<C>) -> Result<()> + Send + 'static,
    work: impl Fn(C) -> Result<T> + Send + Sync + 'static,
) -> BoxStream<'static, Result<T>> {
    let started = async move {
        let (sender, mut receiver) = tokio::sync::mpsc::channel(threads * 2);
        let producer = tokio::task::spawn_blocking(move || produce(&mut |item| sender.blocking_send(item).is_ok()));
        let work = Arc::new(work);
        let results = futures::stream::poll_fn(move |context| receiver.poll_recv(context)).map(move |item| {
            let work = work.clone();
            let task = SpawnedTask::spawn(async move { work(item) });
            async { task.join().await? }
        });
        let ending = async {
            producer
                .await
                .unwrap_or_else(|_| Err(Error::data("the input is damaged")))
                .err()
                .map(Err)
        };
        results
            .buffered(threads * 4)
            .chain(futures::stream::once(ending).filter_map(std::future::ready))
    };
    futures::stream::once(started).flatten().boxed()
}

/// A row that cannot be loaded.
#[derive(Debug)]
pub(super) struct BadRow {
    /// Counted from the start of its chunk, from 1.
    pub line: u64,
    pub reason: String,
    pub raw: Vec<u8>,
    /// Whether a decision made from a sample may be at fault instead.
    pub doubts_guess: bool,
}

/// Why a value does not fit its column.
pub(super) fn misfit(column: &str, text: &[u8], reading: &Reading) -> String {
    let mut wanted = types::name(&reading.result_type());
    if let Some(format) = reading.dates.first().filter(|_| reading.data_type.is_temporal()) {
        wanted = format!(
            "{wanted} ({}{})",
            format.text(),
            reading.zone.map(|zone| format!(", {zone}")).unwrap_or_default()
        );
    }
    format!(
        "column `{column}`: `{}` does not fit the type {wanted}",
        excerpt(&String::from_utf8_lossy(text))
    )
}

/// What one chunk held.
pub(super) struct Parsed {
    pub document: usize,
    /// The lines before it, if it is the first of its document.
    pub lines_before: Option<u64>,
    pub lines: u64,
    pub batch: RecordBatch,
    pub bad: Vec<BadRow>,
    /// Rows with no value in them, which are passed over.
    pub blank: u64,
}

/// A batch of the rows that are not `bad`.
pub(super) fn good_rows(
    schema: &SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
    bad: impl IntoIterator<Item = usize>,
) -> Result<RecordBatch> {
    let (batch, mut bad) = (convert::assemble(schema, columns, rows)?, bad.into_iter().peekable());
    if bad.peek().is_none() {
        return Ok(batch);
    }
    let mut keep = vec![true; rows];
    bad.for_each(|row| keep[row] = false);
    Ok(filter_record_batch(&batch, &BooleanArray::from(keep))?)
}

/// What to do with bad rows.
#[derive(Debug, Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(crate) struct BadRowPolicy {
    pub quarantine: bool,
    pub most: Option<RejectLimit>,
}

const HINT: &str = "correct the row, or set bad rows aside with --on-bad-row quarantine";

impl BadRowPolicy {
    pub fn action(&self, source: &str) -> BadRowAction {
        if self.quarantine {
            BadRowAction::Quarantine { source: source.into() }
        } else {
            BadRowAction::Fail {
                place: source.into(),
                hint: HINT.into(),
            }
        }
    }

    /// Quarantines a row, or fails. Its place is a source, a word such as "line", and a number.
    pub fn reject(
        &self,
        rejects: &mut RejectWriter,
        (source, unit, number): (&str, &str, u64),
        reason: &str,
        raw: &[u8],
    ) -> Result<()> {
        let error = || Error::data(reason).at(format_args!("{source}, {unit} {number}"));
        if !self.quarantine {
            return Err(error().with_hint(HINT));
        }
        rejects.push(source, Some(number), reason, raw)?;
        self.check(rejects.count()).map_err(|limit| error().at(limit))
    }

    /// Fails if the rejects so far are more than a count allows.
    pub fn check(&self, rejected: u64) -> Result<()> {
        match self.most {
            Some(RejectLimit::Count(most)) if rejected > most => Err(Error::data(format!(
                "more than {} would be quarantined (--max-rejects)",
                counted(most, "row")
            ))),
            _ => Ok(()),
        }
    }

    /// Fails if the rejects of a whole load are more than a count or a share allows. `read` includes them.
    pub fn check_total(&self, rejected: u64, read: u64) -> Result<()> {
        match self.most {
            Some(RejectLimit::Percent(most)) if rejected as f64 * 100.0 > most * read as f64 => {
                let rows = counted(read, "row");
                Err(Error::data(format!(
                    "{rejected} of {rows} would be quarantined, which is more than {most}% (--max-rejects)"
                )))
            }
            _ => self.check(rejected),
        }
    }
}
