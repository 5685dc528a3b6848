//! Takes a job's sources from their names to one frame: first what there is, then what is new, then its rows.

use std::sync::Arc;

use datafusion::prelude::DataFrame;
use futures::FutureExt;

use super::files::{self, Document, LoadedFiles, SourceFile, Status};
use super::{
    Findings, InputFormat, Part, Pins, ReadContext, columnar, delimited, delta, formats, json, kafka, postgres, reshape,
};
use crate::error::{Error, Result, some_of};
use crate::exec::columns::Columns;
use crate::exec::operators::counter::RowCounter;
use crate::exec::operators::retype;
use crate::exec::rejects::Rejects;
use crate::exec::run::count_rows;
use crate::storage::postgres::is_postgres;
use crate::storage::redact;
use crate::table::Table;
use crate::table::progress::ProgressEntries;
use crate::table::record::Input;
use crate::text::counted;

/// The files and tables that some sources name.
pub(crate) struct SourceListing {
    context: Arc<ReadContext>,
    /// What to call the sources together.
    pub name: String,
    files: Vec<SourceFile>,
    tables: Vec<(String, Table)>,
    servers: Vec<String>,
}

impl SourceListing {
    pub async fn of(references: &[String], context: ReadContext) -> Result<Self> {
        let (mut files, mut tables, format) = (Vec::<SourceFile>::new(), Vec::new(), context.options.input_format);
        let (servers, others): (Vec<String>, Vec<String>) = references
            .iter()
            .cloned()
            .partition(|reference| super::is_server(reference));
        for reference in &others {
            if let Some(table) = context.resolver.table(&context.session, reference).await? {
                tables.push((reference.clone(), table));
            } else if format == Some(InputFormat::Delta) {
                return Err(Error::not_found(format!("there is no table at {}", redact(reference))));
            } else if let Pins::Replay(pins) = &context.resolver.pins {
                for pin in pins.iter().filter(|pin| pin.reference == redact(reference)) {
                    files.push(files::recover(pin, &context).await?);
                }
            } else {
                files.extend(files::find(reference, &context).await?);
            }
        }
        let mut seen = std::collections::HashSet::new();
        files.retain(|file| seen.insert(file.location.clone().unwrap_or_else(|| file.name.clone())));
        let context = Arc::new(context);
        let shared = context.clone();
        let compare = move || {
            let memory = LoadedFiles::of(&shared);
            if shared.options.follow {
                files::keep_finished(&mut files, &memory, shared.options.interval()?);
            }
            files
                .iter_mut()
                .try_for_each(|file| file.compare(&memory))
                .map(|()| files)
        };
        let files = tokio::task::spawn_blocking(compare).await??;
        Ok(Self {
            context,
            name: some_of(
                &references.iter().map(|reference| redact(reference)).collect::<Vec<_>>(),
                3,
            ),
            files,
            tables,
            servers,
        })
    }

    /// Whether the sources name no file and no table.
    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.tables.is_empty() && self.servers.is_empty()
    }

    /// All that it names, as a commit would record it.
    pub async fn inputs(&self) -> Result<Vec<Input>> {
        Ok(account(&self.tables, &self.files, &self.context).await?.0)
    }

    /// Plans the reading of all that is to be loaded.
    pub async fn open(&self, thorough: bool) -> Result<OpenedSources> {
        let context = Arc::new(ReadContext {
            thorough,
            ..(*self.context).clone()
        });
        let (mut findings, mut parts, mut tables) = (Findings::default(), Vec::new(), Vec::new());
        for (reference, table) in &self.tables {
            if let Some(frame) = delta::unloaded(table, &context).await? {
                parts.push(Part::typed(frame));
                tables.push((reference.clone(), table.clone()));
            }
        }
        for server in &self.servers {
            parts.extend(if is_postgres(server) {
                postgres::open(server, &context, &mut findings).boxed().await?
            } else {
                kafka::open(server, &context, &mut findings).boxed().await?
            });
        }
        let files = self.files_to_load(&mut findings).await?;
        let (unpacking, arrivals) = (context.clone(), files.clone());
        let unpack = move || {
            let mut found = Findings::default();
            let documents = arrivals.into_iter().filter_map(|arrival| {
                let loaded = if let Status::Grown(loaded) = arrival.status {
                    loaded
                } else {
                    0
                };
                Some(
                    Document {
                        folders: arrival.folders,
                        loaded,
                        ..Document::new(arrival.name, arrival.blob?)
                    }
                    .unpack(&unpacking, &mut found),
                )
            });
            documents
                .collect::<Result<Vec<_>>>()
                .map(|documents| (documents.concat(), found))
        };
        let (documents, found) = tokio::task::spawn_blocking(unpack)
            .await
            .map_err(|_| Error::data(format!("{} is damaged", self.name)))??;
        findings.merge(found);
        for formats in [
            &[InputFormat::Csv][..],
            &[InputFormat::Json, InputFormat::Jsonl],
            &[InputFormat::Parquet],
            &[InputFormat::Arrow],
            &[InputFormat::Raw],
        ] {
            let group: Vec<Document> = documents
                .iter()
                .filter(|document| formats.contains(&document.format))
                .cloned()
                .collect();
            parts.extend(match formats[0] {
                _ if group.is_empty() => None,
                InputFormat::Csv => delimited::open(group, &context, &mut findings).await?,
                InputFormat::Json => json::open(group, &context, &mut findings).await?,
                InputFormat::Parquet => Some(columnar::open_parquet(group, &context, &mut findings).await?),
                InputFormat::Arrow => Some(columnar::open_arrow(group, &context, &mut findings).await?),
                _ => return Err(Error::usage("--input-format raw is for Kafka topics")),
            });
        }
        let (mut frames, mut counters) = (Vec::new(), Vec::new());
        for part in &parts {
            if part.frame.names().is_empty() {
                count_rows(&context.session, &part.frame).await?;
                return Err(Error::data(format!("{} has no columns", self.name)));
            }
            let (frame, counter) =
                reshape::reshape(part.frame.clone(), part.read_state.is_none(), &self.name, &context)?;
            frames.push(frame);
            counters.extend(counter);
        }
        let frame = (!frames.is_empty())
            .then(|| retype::union(frames.remove(0), frames))
            .transpose()?;
        frame
            .iter()
            .filter(|_| context.target.is_some())
            .try_for_each(|frame| reshape::check_declared(&[frame], &context))?;
        Ok(OpenedSources {
            frame,
            name: self.name.clone(),
            context,
            findings,
            parts,
            counters,
            files,
            tables,
        })
    }

    async fn files_to_load(&self, findings: &mut Findings) -> Result<Vec<SourceFile>> {
        let mut files = Vec::new();
        for file in &self.files {
            files.push(match (file.status, self.context.skips_loaded()) {
                (Status::Unchanged, true) => continue,
                (_, true) => file.clone(),
                (_, false) if file.blob.is_none() => files::fetch(&file.reference, None, &self.context).await?,
                (_, false) => SourceFile {
                    status: Status::New,
                    ..file.clone()
                },
            });
        }
        let named = |wanted: fn(Status) -> bool| {
            files
                .iter()
                .filter(|file| wanted(file.status))
                .map(|file| &file.name)
                .collect::<Vec<_>>()
        };
        let (grown, replaced) = (
            named(|status| matches!(status, Status::Grown(_))),
            named(|status| status == Status::Replaced),
        );
        let skipped = (self.files.len() - files.len()) as u64;
        findings
            .notes
            .extend((skipped > 0).then(|| format!("passed over {} already loaded", counted(skipped, "file"))));
        findings.notes.extend((!grown.is_empty()).then(|| {
            format!(
                "grown since the last load, so only the new rows were read: {}",
                some_of(&grown, 5)
            )
        }));
        findings.warnings.extend((!replaced.is_empty()).then(|| {
            format!(
                "replaced since the last load, so loaded as new: {}",
                some_of(&replaced, 5)
            )
        }));
        Ok(files)
    }
}

/// Tables and files as a commit records them, and as progress does.
async fn account(
    tables: &[(String, Table)],
    files: &[SourceFile],
    context: &Arc<ReadContext>,
) -> Result<(Vec<Input>, ProgressEntries)> {
    let entry = |(reference, table): &(String, Table)| {
        (
            delta::input_of(reference, table),
            (delta::key(table), table.version.into()),
        )
    };
    let (mut inputs, mut entries): (Vec<Input>, ProgressEntries) = tables.iter().map(entry).unzip();
    let (files, context) = (files.to_vec(), context.clone());
    for (input, entry) in tokio::task::spawn_blocking(move || {
        files
            .iter()
            .map(|file| file.account(&context))
            .collect::<Result<Vec<_>>>()
    })
    .await??
    {
        inputs.push(input);
        entries.extend(
            entry
                .map(|(key, loaded)| serde_json::to_value(loaded).map(|loaded| (key, loaded)))
                .transpose()?,
        );
    }
    Ok((inputs, entries))
}

/// Sources that are ready to be read.
pub(crate) struct OpenedSources {
    /// Absent if there is nothing new, or nothing but empty files.
    pub frame: Option<DataFrame>,
    /// What to call the sources together.
    pub name: String,
    context: Arc<ReadContext>,
    findings: Findings,
    parts: Vec<Part>,
    counters: Vec<Arc<RowCounter>>,
    files: Vec<SourceFile>,
    tables: Vec<(String, Table)>,
}

/// What has been read.
#[derive(Default)]
pub(crate) struct ReadSummary {
    pub inputs: Vec<Input>,
    /// For the progress of the table that takes the rows.
    pub entries: ProgressEntries,
    pub rejects: Rejects,
    pub findings: Findings,
}

impl OpenedSources {
    /// Whether its types come from a sample.
    pub fn is_guessed(&self) -> bool {
        self.parts.iter().any(|part| part.guessed)
    }

    /// Whether a row has shown that they were wrong.
    pub fn guess_failed(&self) -> bool {
        self.parts.iter().any(Part::guess_failed)
    }

    pub fn warnings(&self) -> Vec<String> {
        self.findings.warnings.clone()
    }

    /// Refuses a `--types` entry that names a column in none of these.
    pub fn check_declared(all: &[Arc<Self>]) -> Result<()> {
        let frames: Vec<&DataFrame> = all.iter().filter_map(|opened| opened.frame.as_ref()).collect();
        all.first()
            .map_or(Ok(()), |first| reshape::check_declared(&frames, &first.context))
    }

    /// Call it after the frame has been used. If that stopped early, the rest is read now, so that no bad row hides there.
    pub async fn receipt(&self) -> Result<ReadSummary> {
        let (context, mut receipt) = (
            self.context.clone(),
            ReadSummary {
                findings: self.findings.clone(),
                ..ReadSummary::default()
            },
        );
        let unfinished = self
            .parts
            .iter()
            .filter_map(|part| part.read_state.as_ref())
            .any(|read_state| read_state.registry.totals().is_none());
        if let Some(frame) = self
            .frame
            .as_ref()
            .filter(|_| unfinished || self.counters.iter().any(|counter| counter.totals().is_none()))
        {
            count_rows(&context.session, frame).await?;
        }
        let mut blank = 0;
        for account in self
            .parts
            .iter()
            .filter_map(|part| part.read_state.as_ref()?.registry.totals())
        {
            blank += account.rows;
            receipt.rejects.extend(account.rejects);
        }
        self.counters
            .iter()
            .filter_map(|counter| counter.totals())
            .for_each(|totals| receipt.rejects.extend(totals.rejects));
        (blank > 0).then(|| {
            receipt
                .findings
                .note(format!("{} passed over", counted(blank, "empty line")))
        });
        if !receipt.findings.detected.is_empty() {
            receipt
                .findings
                .notes
                .insert(0, format!("detected {}", receipt.findings.detected.join(", ")));
        }

        (receipt.inputs, receipt.entries) = account(&self.tables, &self.files, &context).await?;
        for served in self.parts.iter().filter_map(|part| part.served.as_ref()) {
            receipt.inputs.push(Input {
                reference: served.name.clone(),
                location: served.name.clone(),
                unrepeatable: true,
                ..Input::default()
            });
            receipt.entries.insert(served.key.clone(), served.entry.clone());
            receipt.rejects.extend(served.rejects.clone());
        }
        if self.frame.is_some() {
            let mut learnt = Findings {
                formats: if context.adds_rows {
                    context.formats.clone()
                } else {
                    Default::default()
                },
                ..Findings::default()
            };
            learnt.merge(Findings {
                formats: self.findings.formats.clone(),
                ..Findings::default()
            });
            learnt.formats.keep_options(&context.options);
            if learnt.formats != Default::default() {
                receipt
                    .entries
                    .insert(formats::KEY.into(), serde_json::to_value(&learnt.formats)?);
            }
        }
        Ok(receipt)
    }
}
