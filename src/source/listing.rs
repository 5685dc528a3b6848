//! Takes a job's sources from their names to one frame: first what there is, then what is new, then its rows.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use datafusion::prelude::DataFrame;

use super::context::{Inference, ReadContext};
use super::delta::TableSource;
use super::file_source::{FileSource, TextFile};
use super::findings::{Findings, TextHeader};
use super::interface::{NewRows, ReadProgress, Source};
use super::opened::OpenedSources;
use super::outdated::OutdatedLine;
use super::typed::HostSource;
use super::web::{PagedSource, is_http};
use super::{InputFormat, database, kafka, kinesis, pubsub};
use crate::error::{Error, Result, some_of};
use crate::storage::redact;
use crate::sync::lock;
use crate::table::record::Input;

/// Gives a source if the URL is of its kind.
type ServerKind = fn(&str) -> Option<Box<dyn Source>>;

/// The kinds of server. What none of them takes is a table or files.
const SERVERS: &[ServerKind] = &[database::source, kafka::source, kinesis::source, pubsub::source];

/// The sources that a job names.
pub(crate) struct SourceListing {
    context: Arc<ReadContext>,
    /// What to call the sources together.
    pub name: String,
    /// The tables and the servers.
    pub(super) others: Vec<Arc<dyn Source>>,
    /// Replaced by one that has less, if a line is left to a later load.
    files: Mutex<Arc<FileSource>>,
    /// Whether files were left out because they are still being written.
    pub lacks_unfinished_files: bool,
    /// How many files were loaded under a path that they have left.
    pub moved_files: usize,
    last_opening: Mutex<ListingDetails>,
}

/// What opening the sources has shown, beyond their rows.
#[derive(Clone, Default)]
pub(crate) struct ListingDetails {
    /// For each document of cells, under the name that its rejects have as their source.
    pub headers: BTreeMap<String, TextHeader>,
    /// The values in the source column of the files whose old rows are replaced.
    pub resent: Vec<String>,
}

impl SourceListing {
    pub async fn of(references: &[String], context: ReadContext) -> Result<Self> {
        let context = Arc::new(context);
        let shown: Vec<String> = references.iter().map(|reference| redact(reference)).collect();
        let name = some_of(&shown, 3);
        let mut sources: Vec<Box<dyn Source>> = Vec::new();
        let mut servers = Vec::new();
        let mut files = Vec::new();
        let mut paged = Vec::new();
        for reference in references {
            if let Some(server) = SERVERS.iter().find_map(|kind| kind(reference)) {
                servers.push(server);
            } else if let Some(frame) = context.session.host_frame(reference) {
                sources.push(Box::new(HostSource {
                    reference: reference.clone(),
                    frame: frame.clone(),
                }));
            } else if context.options.next_page.is_some() && is_http(reference) {
                paged.push(reference.clone());
            } else if let Some(table) = context.resolver.table(&context.session, reference).await? {
                sources.push(Box::new(TableSource {
                    reference: reference.clone(),
                    table,
                }));
            } else if context.resolver.awaited.has_met(reference) {
                tracing::debug!("{} has nothing to read yet", redact(reference));
            } else if context.options.input_format == Some(InputFormat::Delta) {
                return Err(Error::not_found(format!("there is no table at {}", redact(reference))));
            } else {
                files.push(reference);
            }
        }
        sources.extend(servers);
        if !paged.is_empty() {
            sources.push(Box::new(PagedSource::new(paged)));
        }
        let files = FileSource::list(&name, &files, &context).await?;
        let listing = Self::new(name, sources, files, context);
        if listing.is_empty() && listing.context.target.is_none() {
            listing.context.resolver.awaited.note(&listing.name);
        }
        Ok(listing)
    }

    /// Texts in the place of a job's sources.
    pub fn of_texts(name: &str, texts: &[TextFile], context: ReadContext) -> Result<Self> {
        let context = Arc::new(context);
        let files = FileSource::of_texts(name, texts, &context)?;
        Ok(Self::new(name.into(), Vec::new(), files, context))
    }

    fn new(name: String, others: Vec<Box<dyn Source>>, files: FileSource, context: Arc<ReadContext>) -> Self {
        let lacks_unfinished_files = files.lacks_unfinished_files;
        let moved_files = files.moved_files();
        Self {
            context,
            name,
            others: others.into_iter().map(Arc::from).collect(),
            files: Mutex::new(Arc::new(files)),
            lacks_unfinished_files,
            moved_files,
            last_opening: Mutex::default(),
        }
    }

    fn files(&self) -> Arc<FileSource> {
        lock(&self.files).clone()
    }

    /// Takes all the files to grow, although the table that they are listed for has loaded none of them.
    pub fn expect_growth(&self) {
        Arc::make_mut(&mut lock(&self.files)).all_grow = true;
    }

    /// Leaves to a later load the last lines of growing files that have no end yet, and may have caused `error`. Gives
    /// whether there were any.
    pub async fn hold_back_lines(&self, error: &Error) -> Result<bool> {
        let Some(files) = self.files().without_open_records(error).await? else {
            return Ok(false);
        };
        *lock(&self.files) = Arc::new(files);
        Ok(true)
    }

    pub fn holds_back_lines(&self) -> bool {
        !self.files().held_back.is_empty()
    }

    /// Whether a source has gone on from what was loaded of it.
    pub fn has_grown(&self) -> bool {
        let files = self.files();
        self.context.skips_loaded()
            && self
                .sources(&files)
                .iter()
                .any(|source| source.has_grown(&self.context))
    }

    /// Whether a half-written line decided the columns of what was loaded, and all of that can be read again.
    pub async fn was_misread(&self) -> Result<bool> {
        let files = self.files();
        if files.has_all_loaded()? {
            for source in self.sources(&files) {
                if source.had_other_columns(&self.context).await? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// A stretch of the file that has this line, as an earlier load saw it.
    pub async fn read_again(&self, line: &OutdatedLine, bytes: Range<u64>) -> Result<OpenedSources> {
        line.read(bytes, &self.context).await
    }

    /// Rows of a source table, as a load reads them.
    pub async fn read_rows(&self, rows: DataFrame) -> Result<OpenedSources> {
        let rows = vec![NewRows::typed(rows, ReadProgress::default())];
        OpenedSources::new(&self.name, rows, Findings::default(), self.context.clone()).await
    }

    fn sources<'a>(&'a self, files: &'a FileSource) -> Vec<&'a dyn Source> {
        let others = self.others.iter().map(|source| source.as_ref() as &dyn Source);
        others.chain([files as &dyn Source]).collect()
    }

    /// Whether it is read whole, although the table has loaded some of it.
    pub fn reads_all_again(&self) -> bool {
        self.context.options.force
    }

    /// What the last call of [`Self::open`] has shown.
    pub fn details(&self) -> ListingDetails {
        lock(&self.last_opening).clone()
    }

    /// Whether the sources name no file, table or server.
    pub fn is_empty(&self) -> bool {
        self.sources(&self.files()).iter().all(|source| source.is_empty())
    }

    /// All that it names, as a commit would record it.
    pub async fn inputs(&self) -> Result<Vec<Input>> {
        let mut inputs = Vec::new();
        let files = self.files();
        for source in self.sources(&files) {
            inputs.extend(source.identity().await?);
        }
        Ok(inputs)
    }

    /// Plans the reading of all that is to be loaded.
    pub async fn open(&self, inference: Inference) -> Result<OpenedSources> {
        let context = Arc::new(ReadContext {
            inference,
            ..(*self.context).clone()
        });
        let mut findings = Findings::default();
        let mut new_rows = Vec::new();
        let files = self.files();
        for source in self.sources(&files) {
            new_rows.extend(source.read_new(&context, &mut findings).await?);
        }
        *lock(&self.last_opening) = ListingDetails {
            headers: findings.headers.clone(),
            resent: new_rows.iter().flat_map(|rows| rows.resent.clone()).collect(),
        };
        OpenedSources::new(&self.name, new_rows, findings, context).await
    }
}
