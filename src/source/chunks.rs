//! From text to batches: one thread cuts whole rows into chunks, every core parses, and the results come
//! out in order.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::compute::{concat_batches, filter_record_batch};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use futures::StreamExt;
use futures::stream::BoxStream;

use super::reject_limit::RejectLimit;
use crate::error::{Error, Result};
use crate::exec::operators::counter::BadRowAction;
use crate::exec::rejects::RejectWriter;
use crate::text::conflicting_format::ConflictingFormat;
use crate::text::date::DateFormat;
use crate::text::number::{Number, NumberStyle};
use crate::text::reading::{Assumption, ReadRemarks, Reading, trim};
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
    let work = Arc::new(work);
    in_tasks(threads, produce, move |item| {
        let work = work.clone();
        SpawnedTask::spawn(async move { work(item) })
    })
}

/// Runs `produce` on a thread that may block, and starts a task for each of its items, a few at a time.
pub(super) fn in_tasks<C: Send + 'static, T: Send + 'static>(
    threads: usize,
    produce: impl FnOnce(Emit<C>) -> Result<()> + Send + 'static,
    start: impl Fn(C) -> SpawnedTask<Result<T>> + Send + 'static,
) -> BoxStream<'static, Result<T>> {
    let started = async move {
        let (sender, mut receiver) = tokio::sync::mpsc::channel(threads * 2);
        let producer = tokio::task::spawn_blocking(move || produce(&mut |item| sender.blocking_send(item).is_ok()));
        let results = futures::stream::poll_fn(move |context| receiver.poll_recv(context)).map(move |item| {
            let task = start(item);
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

/// What `work` makes of each item, on so many threads that may block. Must be called where blocking is allowed.
pub(super) fn map_on_threads<I: Sync, T: Send>(
    threads: usize,
    items: &[I],
    work: impl Fn(&I) -> T + Sync,
) -> Result<Vec<T>> {
    let runtime = tokio::runtime::Handle::current();
    let mut shares = items.chunks(items.len().div_ceil(threads.max(1)).max(1));
    let work_on = |share: &[I]| {
        let _entered = runtime.enter();
        share.iter().map(&work).collect::<Vec<T>>()
    };
    std::thread::scope(|scope| {
        let own = shares.next().unwrap_or_default();
        let others: Vec<_> = shares.map(|share| scope.spawn(|| work_on(share))).collect();
        let mut results = work_on(own);
        for other in others {
            results.extend(other.join().map_err(|_| Error::data("the input is damaged"))?);
        }
        Ok(results)
    })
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
    /// An option that would let it through.
    pub hint: Option<&'static str>,
    /// Whether it is a row of the table with a wrong value, as a label or a note is not.
    pub is_like_data: bool,
    /// Whether it is among a few bad rows that end its file.
    pub may_be_footer: bool,
}

impl BadRow {
    pub fn new(line: u64, reason: String, raw: Vec<u8>) -> Self {
        Self {
            line,
            reason,
            raw,
            doubts_guess: false,
            hint: None,
            is_like_data: false,
            may_be_footer: false,
        }
    }

    /// The options that would let it through, or leave it out.
    pub fn remedies(&self) -> Option<String> {
        let footer = self
            .may_be_footer
            .then_some("--skip-footer passes over last rows that are no data");
        let remedies: Vec<&str> = footer.into_iter().chain(self.hint).collect();
        (!remedies.is_empty()).then(|| remedies.join("; "))
    }
}

/// Something to tell of rows that were loaded.
#[derive(Debug)]
pub(super) struct RowWarning {
    /// Only the first warning on each topic is given.
    pub topic: String,
    /// Counted as that of a bad row is.
    pub line: Option<u64>,
    pub text: String,
}

impl RowWarning {
    pub fn of_assumptions(column: &str, remarks: &ReadRemarks) -> Vec<Self> {
        let warning = |(assumption, value): &(Assumption, String)| Self {
            topic: format!("{column} {assumption:?}"),
            line: None,
            text: format!("column `{column}`: {}", assumption.describe(value)),
        };
        remarks.assumptions.iter().map(warning).collect()
    }
}

/// A place in a text, by the bytes and the lines before it.
#[derive(Debug, Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct TextPosition {
    pub offset: u64,
    pub lines: u64,
}

/// The option under which a value would fit its column, if there is one.
pub(super) fn misfit_hint(text: &[u8], reading: &Reading) -> Option<&'static str> {
    let text = trim(text);
    let is_local_time = |format: &DateFormat| format.parse(text).is_some_and(|moment| moment.offset.is_none());
    let is_in_style = |style: &NumberStyle| style.to_plain(text, &mut Vec::new()).and_then(Number::parse).is_some();
    if let Some(rival) = reading.rival.as_ref().filter(|rival| rival.reads(text)) {
        Some(match rival {
            ConflictingFormat::Numbers(_) => {
                "its file writes numbers unlike earlier loads: --decimal and --thousands say how"
            }
            ConflictingFormat::Dates(_) => {
                "its file writes dates unlike earlier loads: --day-first or --month-first says how"
            }
        })
    } else if reading.data_type.is_numeric()
        && !is_in_style(&reading.numbers)
        && NumberStyle::KNOWN.iter().any(is_in_style)
    {
        Some("its marks are not those of the column's other numbers: --decimal and --thousands say what they are")
    } else if reading.data_type == types::timestamp()
        && reading.zone.is_none()
        && reading.dates.iter().any(is_local_time)
    {
        Some("it names no zone: --timezone says where it is")
    } else if matches!(reading.data_type, DataType::Timestamp(..)) && has_nanoseconds(text) {
        Some("a timestamp holds microseconds: --types COLUMN=string keeps every digit")
    } else {
        None
    }
}

fn has_nanoseconds(text: &[u8]) -> bool {
    let is_long_fraction = |part: &[u8]| part[0] == b'.' && part[1..].iter().all(u8::is_ascii_digit);
    text.contains(&b':') && text.windows(8).any(is_long_fraction)
}

/// Why a value does not fit its column.
pub(super) fn misfit(column: &str, text: &[u8], reading: &Reading) -> String {
    let value = excerpt(&String::from_utf8_lossy(text));
    if reading.is_ambiguous(text) {
        return format!(
            "column `{column}`: `{value}` has one meaning in the table's format, and another in its file's"
        );
    }
    let mut wanted = types::name(&reading.result_type());
    if let Some(format) = reading.dates.first().filter(|_| reading.data_type.is_temporal()) {
        wanted = format!(
            "{wanted} ({}{})",
            format.text(),
            reading.zone.map(|zone| format!(", {zone}")).unwrap_or_default()
        );
    }
    let why = if reading.is_skipped_time(text) {
        ": the clocks skip that time"
    } else {
        ""
    };
    format!("column `{column}`: `{value}` does not fit the type {wanted}{why}")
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
    pub warnings: Vec<RowWarning>,
}

impl Parsed {
    /// Moves the rows of several chunks into one batch, which is that of the last.
    pub fn join(chunks: &mut [Self]) -> Result<()> {
        let [first, _, ..] = &*chunks else { return Ok(()) };
        let schema = first.batch.schema();
        let mut batch = concat_batches(&schema, chunks.iter().map(|chunk| &chunk.batch))?;
        let empty = RecordBatch::new_empty(schema);
        for chunk in chunks.iter_mut().rev() {
            chunk.batch = std::mem::replace(&mut batch, empty.clone());
        }
        Ok(())
    }
}

/// A batch of the rows that are not `bad`.
pub(super) fn good_rows(
    schema: &SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
    bad: impl IntoIterator<Item = usize>,
) -> Result<RecordBatch> {
    let batch = convert::assemble(schema, columns, rows)?;
    let mut bad = bad.into_iter().peekable();
    if bad.peek().is_none() {
        return Ok(batch);
    }
    let mut keep = vec![true; rows];
    for row in bad {
        keep[row] = false;
    }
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
