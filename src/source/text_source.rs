//! Text files as a source of batches: one partition here, or on a cluster many, each with a stretch of the text.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use super::chunks::{BadRowPolicy, Parsed};
use super::context::ReadContext;
use super::files::{Document, Window};
use super::findings::Findings;
use super::interface::{Format, SourceRows, TextCounts, TextReadState};
use super::stretches::{TextToCut, cut_remotely};
use super::{InputFormat, cells, json};
use crate::error::{At, Result, some_of};
use crate::exec::counts::CountRegistry;
use crate::exec::rejects::RejectWriter;
use crate::exec::source::{BatchSource, ScanRequest, SourcePartition, scan_source};
use crate::exec::{Batches, Session};
use crate::sync::lock;

/// Rows of cells: delimited text and workbooks.
pub(super) struct CellFormat;

impl Format for CellFormat {
    fn kinds(&self) -> &'static [InputFormat] {
        &[InputFormat::Csv, InputFormat::Excel]
    }

    fn by_signature(&self, start: &[u8]) -> Option<InputFormat> {
        start
            .starts_with(&[0xD0, 0xCF, 0x11, 0xE0])
            .then_some(InputFormat::Excel)
    }

    fn read<'a>(
        &self,
        documents: Vec<Document>,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<SourceRows>>> {
        Box::pin(async move {
            let Some(reader) = cells::open(documents, context, findings).await? else {
                return Ok(None);
            };
            let schema = reader.schema.clone();
            let guessed = reader.guessed;
            let reader = TextReader::Cells(Arc::new(reader));
            reader.into_rows(schema, guessed, context).await.map(Some)
        })
    }
}

pub(super) struct JsonFormat;

impl Format for JsonFormat {
    fn kinds(&self) -> &'static [InputFormat] {
        &[InputFormat::Json, InputFormat::Jsonl]
    }

    fn by_appearance(&self, extension: &str, start: &[u8]) -> Option<InputFormat> {
        // Without the marks and zeros of other encodings, enough of the start is ASCII to know JSON by.
        let mut letters = start.iter().filter(|byte| byte.is_ascii_graphic());
        match (extension, letters.next(), letters.next()) {
            ("jsonl" | "ndjson", ..) => Some(InputFormat::Jsonl),
            ("json", ..) | (_, Some(b'{'), Some(b'"' | b'}')) | (_, Some(b'['), Some(b'{' | b']')) => {
                Some(InputFormat::Json)
            }
            _ => None,
        }
    }

    fn read<'a>(
        &self,
        documents: Vec<Document>,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<SourceRows>>> {
        Box::pin(async move {
            let Some(reader) = json::open(documents, context, findings).await? else {
                return Ok(None);
            };
            let schema = reader.schema.clone();
            let guessed = reader.guessed;
            let reader = TextReader::Json(Arc::new(reader));
            Ok(Some(SourceRows {
                may_lack_columns: guessed,
                ..reader.into_rows(schema, guessed, context).await?
            }))
        })
    }
}

/// All that it takes to turn some files into rows.
#[derive(Serialize, Deserialize)]
pub(super) enum TextReader {
    Cells(Arc<cells::CellReader>),
    Json(Arc<json::JsonReader>),
}

impl TextReader {
    fn documents(&self) -> Vec<&Document> {
        match self {
            Self::Cells(reader) => reader.documents(),
            Self::Json(reader) => reader.documents(),
        }
    }

    fn parse(&self, threads: usize) -> BoxStream<'static, Result<Parsed>> {
        match self {
            Self::Cells(reader) => reader.clone().read(threads),
            Self::Json(reader) => reader.clone().read(threads),
        }
    }

    /// For each document that is too large for one of so many shares, its rows, if they can be cut. It may block.
    fn large_windows(&self, count: usize) -> Result<Vec<Option<Window>>> {
        let documents = self.documents();
        let share = share_size(documents.iter().map(|document| document.blob.size).sum(), count);
        let window = |(index, document): (usize, &&Document)| match self {
            _ if document.blob.size <= share => Ok(None),
            Self::Cells(reader) => reader.window(index).at(&document.name),
            Self::Json(reader) => reader.window(index).at(&document.name),
        };
        documents.iter().enumerate().map(window).collect()
    }

    /// Readers of consecutive shares of about the same size, for a cluster.
    async fn shares(self: Arc<Self>, session: &Session, count: usize) -> Result<Vec<Arc<Self>>> {
        let reader = self.clone();
        let large = tokio::task::spawn_blocking(move || reader.large_windows(count)).await??;
        let documents = self.documents();
        let size = |index: usize, window: Option<Window>| window.map_or(documents[index].blob.size, |rows| rows.length);
        let share = share_size((0..large.len()).map(|index| size(index, large[index])).sum(), count);
        let mut texts = Vec::new();
        let mut before = 0;
        for (index, window) in large.iter().enumerate() {
            if let Some(rows) = *window {
                let offsets = (share - before % share..rows.length).step_by(share as usize);
                texts.push(TextToCut {
                    name: documents[index].name.clone(),
                    blob: documents[index].blob.clone(),
                    cells: match &*self {
                        Self::Cells(reader) => Some(Arc::new(reader.share(&[(index, None)])?)),
                        Self::Json(_) => None,
                    },
                    rows,
                    cuts: offsets.map(|offset| rows.start + offset).collect(),
                });
            }
            before += size(index, *window);
        }
        let mut cut = cut_remotely(session, &texts).await?.unwrap_or_default().into_iter();
        let mut shares = vec![Vec::new(); count];
        let mut before = 0;
        for (index, window) in large.iter().enumerate() {
            let windows = window.and_then(|_| cut.next()).unwrap_or_default();
            let mut windows: Vec<_> = windows.into_iter().map(Some).collect();
            windows.resize(windows.len().max(1), None);
            for window in windows {
                let middle = before + size(index, window) / 2;
                shares[((middle / share) as usize).min(count - 1)].push((index, window));
                before += size(index, window);
            }
        }
        shares.retain(|pieces| !pieces.is_empty());
        shares.iter().map(|pieces| self.share(pieces)).collect()
    }

    fn share(&self, pieces: &[(usize, Option<Window>)]) -> Result<Arc<Self>> {
        Ok(Arc::new(match self {
            Self::Cells(reader) => Self::Cells(Arc::new(reader.share(pieces)?)),
            Self::Json(reader) => Self::Json(Arc::new(reader.share(pieces)?)),
        }))
    }

    pub async fn into_rows(self, schema: SchemaRef, guessed: bool, context: &ReadContext) -> Result<SourceRows> {
        let session = &context.session;
        let read_state = Arc::<TextReadState>::default();
        let readers = match session.remote().map(|remote| remote.partitions()) {
            Some(partitions) => Arc::new(self).shares(session, partitions).await?,
            None => vec![Arc::new(self)],
        };
        let threads = session.threads().div_ceil(readers.len().max(1));
        let source = TextSource {
            schema,
            readers,
            threads,
            bad_row_policy: context.options.bad_row_policy(),
            read_state: read_state.clone(),
        };
        Ok(SourceRows {
            read_state: Some(read_state),
            guessed,
            ..SourceRows::typed(scan_source(session, source)?)
        })
    }
}

fn share_size(bytes: u64, count: usize) -> u64 {
    bytes.div_ceil(count as u64).max(1 << 20)
}

struct TextSource {
    schema: SchemaRef,
    readers: Vec<Arc<TextReader>>,
    threads: usize,
    bad_row_policy: BadRowPolicy,
    read_state: Arc<TextReadState>,
}

impl fmt::Debug for TextSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let documents = self.readers.iter().flat_map(|reader| reader.documents());
        f.write_str(&some_of(
            &documents.map(|document| &document.name).collect::<Vec<_>>(),
            3,
        ))
    }
}

impl BatchSource for TextSource {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn is_cheap(&self) -> bool {
        false
    }

    fn partitions(self: Arc<Self>, request: ScanRequest) -> Result<Vec<Arc<dyn SourcePartition>>> {
        let partition = |(index, reader): (usize, &Arc<TextReader>)| {
            Arc::new(TextPartition {
                reader: reader.clone(),
                place: (index, self.readers.len()),
                columns: request.columns.clone(),
                threads: self.threads,
                bad_row_policy: self.bad_row_policy,
                read_state: self.read_state.clone(),
            }) as Arc<dyn SourcePartition>
        };
        Ok(self.readers.iter().enumerate().map(partition).collect())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TextPartition {
    reader: Arc<TextReader>,
    /// Which partition it is, of how many.
    place: (usize, usize),
    columns: Vec<usize>,
    threads: usize,
    bad_row_policy: BadRowPolicy,
    #[serde(skip)]
    read_state: Arc<TextReadState>,
}

impl TextPartition {
    /// Notes that a job which read it elsewhere met bad data, for which a guess may be to blame.
    #[cfg(feature = "cluster")]
    pub fn doubt_guess(&self) {
        self.read_state.guess_failed.store(true, Ordering::Relaxed);
    }

    fn warn(&self, topic: &str, warning: impl FnOnce() -> String) {
        let mut warnings = lock(&self.read_state.warnings);
        if !warnings.contains_key(topic) {
            warnings.insert(topic.into(), warning());
        }
    }

    /// Passes on a chunk's warnings, and quarantines its bad rows or fails at the first.
    fn report(&self, parsed: &Parsed, lines_before: u64, rejects: &mut RejectWriter) -> Result<()> {
        if parsed.bad.is_empty() && parsed.warnings.is_empty() {
            return Ok(());
        }
        let name = self.reader.documents()[parsed.document].name.as_str();
        for warning in &parsed.warnings {
            let line = warning.line.map(|line| format!(", line {}", lines_before + line));
            self.warn(&warning.topic, || {
                format!("{name}{}: {}", line.unwrap_or_default(), warning.text)
            });
        }
        for bad in &parsed.bad {
            self.read_state
                .guess_failed
                .fetch_or(bad.doubts_guess, Ordering::Relaxed);
            let policy = BadRowPolicy {
                quarantine: self.bad_row_policy.quarantine && !bad.doubts_guess,
                ..self.bad_row_policy
            };
            let line = lines_before + bad.line;
            let remedies = bad.remedies();
            if let Err(error) = policy.reject(rejects, (name, "line", line), &bad.reason, &bad.raw) {
                let hints: Vec<&str> = remedies.as_deref().into_iter().chain(error.hint()).collect();
                return Err(if remedies.is_some() {
                    error.clone().with_hint(hints.join("; or "))
                } else {
                    error
                });
            }
            let described = || format!("{name}, line {line}: {}", bad.reason);
            let with_remedies = || {
                remedies
                    .iter()
                    .fold(described(), |text, remedies| format!("{text}; {remedies}"))
            };
            self.read_state.first_reject.get_or_init(with_remedies);
            if let Some(remedies) = &remedies {
                self.warn(remedies, with_remedies);
            }
        }
        Ok(())
    }
}

/// A partition that is being read.
struct PartitionScan {
    partition: TextPartition,
    chunks: BoxStream<'static, Result<Parsed>>,
    rejects: RejectWriter,
    /// The lines of the current document before the next chunk.
    lines: u64,
    counts: TextCounts,
}

impl PartitionScan {
    async fn next_batch(mut self) -> Result<Option<(RecordBatch, Self)>> {
        let Some(parsed) = self.chunks.try_next().await? else {
            let totals = self.counts.with_rejects(self.rejects.finish()?);
            self.partition
                .read_state
                .registry
                .report(0, self.partition.place, totals);
            return Ok(None);
        };
        let lines_before = parsed.lines_before.unwrap_or(self.lines);
        self.partition.report(&parsed, lines_before, &mut self.rejects)?;
        self.lines = lines_before + parsed.lines;
        self.counts.good_rows += parsed.batch.num_rows() as u64;
        self.counts.blank_rows += parsed.blank;
        self.counts.warnings += parsed.warnings.len() as u64;
        Ok(Some((parsed.batch.project(&self.partition.columns)?, self)))
    }
}

impl SourcePartition for TextPartition {
    fn open(&self) -> Batches {
        let scan = PartitionScan {
            partition: self.clone(),
            chunks: self.reader.parse(self.threads),
            rejects: RejectWriter::default(),
            lines: 0,
            counts: TextCounts::default(),
        };
        let batches = futures::stream::try_unfold(scan, PartitionScan::next_batch);
        batches
            .try_filter(|batch| std::future::ready(batch.num_rows() > 0))
            .boxed()
    }

    fn registry(&self) -> Option<&CountRegistry> {
        Some(&self.read_state.registry)
    }
}
