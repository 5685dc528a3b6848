//! What every kind of source provides, and every format of file.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use datafusion::prelude::DataFrame;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use serde_json::Value;

use super::InputFormat;
use super::context::ReadContext;
use super::files::Document;
use super::findings::Findings;
use super::outdated::OutdatedRows;
use crate::error::Result;
use crate::exec::counts::{CountRegistry, RowCounts};
use crate::exec::rejects::Rejects;
use crate::table::progress::{Progress, ProgressEntries};
use crate::table::record::Input;

/// Something that rows are loaded from: files, a table, a database or a stream.
pub(super) trait Source: Send + Sync {
    /// What it is at this moment, as a commit would record it. A server has no identity until it is read.
    fn identity<'a>(&'a self) -> BoxFuture<'a, Result<Vec<Input>>> {
        Box::pin(async move { Ok(Vec::new()) })
    }

    /// Whether it names nothing at all, as an empty folder does.
    fn is_empty(&self) -> bool {
        false
    }

    /// Whether it has gone on from what was loaded of it.
    fn has_grown(&self, _context: &ReadContext) -> bool {
        false
    }

    /// Whether a half-written line gave it other columns or types, when it was last loaded, than it has with that line
    /// complete.
    fn had_other_columns<'a>(&'a self, _context: &'a Arc<ReadContext>) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move { Ok(false) })
    }

    /// The rows that the progress in `context` does not cover. Nothing if it is known that there are none.
    fn read_new<'a>(
        &'a self,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<NewRows>>>;

    /// Ends the reading of a server that keeps track itself of what it has delivered. It acknowledges what `stored`,
    /// the table's committed progress, covers, and gives the rest back. Without `stored` it gives all back.
    fn acknowledge<'a>(&'a self, _stored: Option<&'a Progress>) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move { Ok(()) })
    }
}

/// A way to turn the bytes of files into rows.
pub(super) trait Format: Sync {
    /// The kinds of file that it reads. Their types are chosen together.
    fn kinds(&self) -> &'static [InputFormat];

    /// The kind of a file that starts with these bytes, if they leave no doubt.
    fn by_signature(&self, _start: &[u8]) -> Option<InputFormat> {
        None
    }

    /// The kind that a file with no signature most likely is. The extension is in lower case.
    fn by_appearance(&self, _extension: &str, _start: &[u8]) -> Option<InputFormat> {
        None
    }

    /// Whether it reads a file out of order, so that a compressed one must be unpacked first.
    fn needs_seeking(&self) -> bool {
        false
    }

    /// The rows of one or more documents. Nothing if all are empty.
    fn read<'a>(
        &self,
        documents: Vec<Document>,
        context: &'a Arc<ReadContext>,
        findings: &'a mut Findings,
    ) -> BoxFuture<'a, Result<Option<SourceRows>>>;
}

/// What a source has that its table has not loaded.
pub(super) struct NewRows {
    pub parts: Vec<SourceRows>,
    /// The values in the source column of the files whose earlier rows these replace.
    pub resent: Vec<String>,
    /// What was loaded of lines that these complete.
    pub outdated: Vec<OutdatedRows>,
    /// Awaited once the rows have been read, because reading a file also gives its hash.
    pub progress: Shared<BoxFuture<'static, Result<ReadProgress>>>,
}

impl NewRows {
    pub fn new(parts: Vec<SourceRows>, progress: impl Future<Output = Result<ReadProgress>> + Send + 'static) -> Self {
        Self {
            parts,
            resent: Vec::new(),
            outdated: Vec::new(),
            progress: progress.boxed().shared(),
        }
    }

    /// Rows whose progress is known already.
    pub fn typed(frame: DataFrame, progress: ReadProgress) -> Self {
        Self::new(vec![SourceRows::typed(frame)], std::future::ready(Ok(progress)))
    }

    /// Progress and rejects that are to be committed, although there is no row.
    pub fn without_rows(mut progress: ReadProgress) -> Self {
        progress.needs_commit = true;
        Self::new(Vec::new(), std::future::ready(Ok(progress)))
    }
}

/// What the commit that takes a source's rows stores about it.
#[derive(Clone, Default)]
pub(super) struct ReadProgress {
    pub inputs: Vec<Input>,
    /// How far it was read, under its keys in the table's progress.
    pub entries: ProgressEntries,
    /// The rows that were set aside before they reached a frame.
    pub rejects: Rejects,
    /// Whether it is committed even if no source has a row.
    pub needs_commit: bool,
}

impl ReadProgress {
    /// For a server, which cannot be asked for the same rows again.
    pub fn of_server(name: String, key: String, position: Value, rejects: Rejects) -> Self {
        Self::of_stream(name, [(key, position)].into(), rejects)
    }

    /// Likewise, with any number of entries.
    pub fn of_stream(name: String, entries: ProgressEntries, rejects: Rejects) -> Self {
        let input = Input {
            reference: name.clone(),
            location: name,
            unrepeatable: true,
            ..Input::default()
        };
        Self {
            inputs: vec![input],
            entries,
            rejects,
            needs_commit: false,
        }
    }
}

/// Rows that share a format and a schema.
pub(super) struct SourceRows {
    pub frame: DataFrame,
    /// For text, whose reading has more to tell than its rows.
    pub read_state: Option<Arc<TextReadState>>,
    /// Whether its types come from a sample.
    pub guessed: bool,
    /// Whether it may even have more columns than its sample showed.
    pub may_lack_columns: bool,
}

impl SourceRows {
    /// Rows that brought their own types.
    pub fn typed(frame: DataFrame) -> Self {
        Self {
            frame,
            read_state: None,
            guessed: false,
            may_lack_columns: false,
        }
    }

    /// Whether a row has shown that the guessed types were wrong.
    pub fn guess_failed(&self) -> bool {
        self.read_state
            .as_ref()
            .is_some_and(|state| state.guess_failed.load(Ordering::Relaxed))
    }
}

/// Shared between a lazy frame and whoever must know afterwards how reading it went.
#[derive(Debug, Default)]
pub(super) struct TextReadState {
    pub guess_failed: AtomicBool,
    /// Its totals are those of [`TextCounts`].
    pub registry: CountRegistry,
    /// The first warning on each topic.
    pub warnings: Mutex<BTreeMap<String, String>>,
    /// The place and the reason of the first bad row.
    pub first_reject: OnceLock<String>,
}

/// What reading text has counted.
#[derive(Debug, Default)]
pub(super) struct TextCounts {
    pub good_rows: u64,
    pub blank_rows: u64,
    pub warnings: u64,
}

impl TextCounts {
    /// In the form in which a cluster carries counts.
    pub fn with_rejects(&self, rejects: Rejects) -> RowCounts {
        RowCounts {
            rows: self.good_rows,
            flagged: vec![self.blank_rows, self.warnings],
            rejects,
        }
    }

    pub fn of(counts: &RowCounts) -> Self {
        match counts.flagged[..] {
            [blank_rows, warnings] => Self {
                good_rows: counts.rows,
                blank_rows,
                warnings,
            },
            _ => Self::default(),
        }
    }
}
