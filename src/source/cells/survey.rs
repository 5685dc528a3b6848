//! Matches the columns of several files of cells by name, gathers the evidence for each, and chooses their types.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::DataType;
use futures::TryStreamExt;

use super::examine::{ExaminedFile, FileExaminer, SAMPLE_BYTES, SampleRows};
use super::file::{CellChunk, CellFile};
use super::grid::Cells;
use super::known_header::{KnownHeader, SHORT_SAMPLE_ROWS};
use super::reader::{CellReader, ColumnReading};
use crate::error::{At, Error, Result, some_of};
use crate::source::candidates::Candidates;
use crate::source::chunks::map_on_threads;
use crate::source::context::{Inference, ReadContext};
use crate::source::detection::ValueOrigin;
use crate::source::evidence::Evidence;
use crate::source::file_chunks::map_chunks;
use crate::source::files::{Document, Folders};
use crate::source::findings::{Findings, TextHeader};
use crate::source::limits;
use crate::source::number_style::FileMarks;
use crate::source::typing::{FileColumn, TypeChooser};
use crate::types;

/// Once the samples add up to this, each further file gives only its first few rows.
const ALL_SAMPLES_BYTES: usize = 4 * SAMPLE_BYTES;
/// So many files are looked at side by side, at most.
const FILES_AT_ONCE: usize = 256;
const HEADERS_KEPT: usize = 32;

/// The columns of all the files, and what was seen in each.
#[derive(Default)]
struct Survey {
    files: Vec<CellFile>,
    names: Vec<String>,
    /// The position of each name, in lower case.
    positions: HashMap<String, usize>,
    /// For each file, the positions of its columns among all.
    columns: Vec<Vec<usize>>,
    /// For each file, the evidence for its columns.
    evidence: Vec<Vec<Evidence>>,
    /// The headers that later files may have too.
    known_headers: Vec<KnownHeader>,
    /// Whether any row was not seen.
    is_partial: bool,
    findings: Findings,
}

/// The evidence in one chunk.
struct ChunkEvidence {
    file: usize,
    lines_before: Option<u64>,
    lines: u64,
    columns: Vec<Evidence>,
}

/// A reader of the documents, unless all are empty.
pub(in crate::source) async fn open(
    documents: Vec<Document>,
    context: &Arc<ReadContext>,
    findings: &mut Findings,
) -> Result<Option<CellReader>> {
    let candidates = Arc::new(Candidates::new(&context.options)?);
    let documents = Arc::new(documents);
    let mut inference = context.inference;
    loop {
        let (all, shared, tried) = (documents.clone(), context.clone(), candidates.clone());
        let found = findings.with_same_names();
        let mut survey =
            tokio::task::spawn_blocking(move || Survey::of(&all, inference, &shared, &tried, found)).await??;
        if survey.files.is_empty() {
            return Ok(None);
        }
        if inference == Inference::AllRows && survey.is_partial {
            survey.read_all_rows(context, &candidates).await?;
        }
        if let Some(reader) = survey.into_reader(context, &candidates, findings)? {
            return Ok(Some(reader));
        }
        tracing::info!("the first rows leave a doubt, so all rows are examined");
        inference = Inference::AllRows;
    }
}

impl Survey {
    /// Examines every file, and gathers evidence from its first rows. It may block.
    fn of(
        documents: &[Document],
        inference: Inference,
        context: &ReadContext,
        candidates: &Candidates,
        findings: Findings,
    ) -> Result<Self> {
        let mut survey = Self {
            findings,
            ..Self::default()
        };
        let mut sampled = 0;
        let mut examiners = Vec::new();
        for document in documents {
            let examiner = FileExaminer {
                document,
                context,
                candidates,
                inference,
            };
            examiners.push((examiner, sampled >= ALL_SAMPLES_BYTES && document.sheet.is_none()));
            // Text is compressed to about a quarter.
            let length = document.blob.size << if document.compression.is_some() { 2 } else { 0 };
            sampled += length.min(SAMPLE_BYTES as u64) as usize;
        }
        let threads = context.session.threads();
        let mut done = 0;
        while done < examiners.len() {
            let end = examiners.len().min(done + (done * 4).clamp(1, FILES_AT_ONCE));
            let samples = survey.add_files(&examiners[done..end], threads)?;
            let is_wanted = inference != Inference::AllRows || !survey.is_partial;
            let evidence_of = |(index, sample): &(usize, SampleRows)| {
                let rows = if is_wanted { &sample.cells } else { &Cells::default() };
                let mut evidence = survey.files[*index].survey(*index, rows, candidates);
                if sample.lines_before > 0 {
                    let later = std::mem::replace(&mut evidence, vec![Evidence::default(); survey.files[*index].width]);
                    merge(&mut evidence, later, sample.lines_before);
                }
                evidence
            };
            let evidence = map_on_threads(threads, &samples, evidence_of)?;
            survey.evidence.extend(evidence);
            done = end;
        }
        survey.warn_of_lacking_columns(context);
        survey.findings.remembered.headerless = survey.files.first().is_some_and(|file| file.header.is_none());
        Ok(survey)
    }

    /// Examines some files, each with whether a short sample will do. Gives the position and the sample of each one that
    /// has rows.
    fn add_files(&mut self, examiners: &[(FileExaminer, bool)], threads: usize) -> Result<Vec<(usize, SampleRows)>> {
        let known = &self.known_headers;
        let alike = map_on_threads(threads, examiners, |(examiner, is_short)| {
            examiner.examine_by(known, *is_short)
        })?;
        let mut samples = Vec::new();
        for ((examiner, is_short), mut examined) in examiners.iter().zip(alike) {
            if examined.is_none() {
                examined = examiner.examine(&mut self.findings).at(&examiner.document.name)?;
                let header = examined
                    .as_ref()
                    .and_then(|file| KnownHeader::of(file, examiner.context));
                let known = &mut self.known_headers;
                let is_new = |header: &KnownHeader| !known.iter().any(|other| other.is_same_as(header));
                let header = header.filter(|header| known.len() < HEADERS_KEPT && is_new(header));
                known.extend(header);
            }
            let Some(ExaminedFile {
                file,
                names,
                mut sample,
            }) = examined
            else {
                continue;
            };
            if *is_short && sample.cells.records.len() > SHORT_SAMPLE_ROWS {
                sample.cells.keep_first(SHORT_SAMPLE_ROWS);
                sample.whole = false;
            }
            self.is_partial |= !sample.whole;
            samples.push((self.files.len(), sample));
            self.add_file(file, names)?;
        }
        Ok(samples)
    }

    fn add_file(&mut self, file: CellFile, names: Vec<String>) -> Result<()> {
        let known = self.names.len();
        let mut columns = Vec::new();
        for name in &names {
            let position = *self.positions.entry(name.to_lowercase()).or_insert(self.names.len());
            if position == self.names.len() {
                self.names.push(name.clone());
            }
            columns.push(position);
        }
        if known > 0 && columns.iter().all(|column| *column >= known) {
            let error = Error::data(format!(
                "{} has none of the columns of {}",
                file.document.name, self.files[0].document.name
            ));
            return Err(error
                .with_hint("choose the files that belong together with --include or a glob, or a sheet with --sheet"));
        }
        let dialect = file.splitting.reject_dialect();
        let header = TextHeader {
            names,
            delimiter: dialect.delimiter,
            quote: dialect.quote,
        };
        self.findings.headers.insert(file.document.name.clone(), header);
        self.columns.push(columns);
        self.files.push(file);
        limits::check_columns(self.names.len())
    }

    fn warn_of_lacking_columns(&mut self, context: &ReadContext) {
        let Some(short) = self.columns.iter().position(|columns| columns.len() < self.names.len()) else {
            return;
        };
        let lacking = (0..self.names.len()).filter(|position| !self.columns[short].contains(position));
        let lacking: Vec<&String> = lacking.map(|position| &self.names[position]).collect();
        let rows = if context.upserts { "new rows" } else { "rows" };
        let name = &self.files[short].document.name;
        self.findings.warn(format!(
            "{name} lacks {}, which other files have; its {rows} are null there",
            some_of(&lacking, 5)
        ));
    }

    async fn read_all_rows(&mut self, context: &ReadContext, candidates: &Arc<Candidates>) -> Result<()> {
        self.evidence = self
            .files
            .iter()
            .map(|file| vec![Evidence::default(); file.width])
            .collect();
        let files = Arc::new(self.files.clone());
        let to_cut = files.clone();
        let candidates = candidates.clone();
        let chunk_bytes = context.chunk_bytes;
        let look = move |chunk: CellChunk| {
            let file = &files[chunk.file];
            let cells = file.cells(chunk.content);
            let columns = file.survey(chunk.file, &cells, &candidates);
            Ok(ChunkEvidence {
                file: chunk.file,
                lines_before: chunk.lines_before,
                lines: cells.lines.into(),
                columns,
            })
        };
        let mut chunks = map_chunks(to_cut, chunk_bytes, context.session.threads(), look, |_| Ok(()));
        let mut lines_before = 0;
        while let Some(chunk) = chunks.try_next().await? {
            lines_before = chunk.lines_before.unwrap_or(lines_before);
            merge(&mut self.evidence[chunk.file], chunk.columns, lines_before);
            lines_before += chunk.lines;
        }
        self.is_partial = false;
        Ok(())
    }

    /// The type of each column, and for each file how to read its own.
    fn choose_types(
        &self,
        chooser: &mut TypeChooser,
        candidates: &Candidates,
    ) -> Result<(Vec<DataType>, Vec<Vec<ColumnReading>>)> {
        let mut in_files: Vec<Vec<FileColumn>> = vec![Vec::new(); self.names.len()];
        for ((file, positions), columns) in self.files.iter().zip(&self.columns).zip(&self.evidence) {
            let marks = FileMarks::of(columns.iter(), file.splitting.dialect().delimiter, candidates);
            let has_other_date_order = positions
                .iter()
                .zip(columns)
                .any(|(position, evidence)| chooser.shows_other_date_order(&self.names[*position], evidence));
            for (position, evidence) in positions.iter().zip(columns) {
                in_files[*position].push(FileColumn {
                    evidence,
                    marks,
                    has_other_date_order,
                });
            }
        }
        let context = chooser.context;
        let mut data_types = Vec::new();
        let mut readings = Vec::new();
        for (position, (name, files)) in self.names.iter().zip(&in_files).enumerate() {
            let chosen = chooser.decide(name, files, context.expected_type(name))?;
            let guess = chosen.guess;
            data_types.push(chosen.data_type);
            readings.push(chosen.readings.into_iter().map(move |reading| ColumnReading {
                position,
                reading,
                guess,
            }));
        }
        let of_file = |positions: &Vec<usize>| -> Vec<ColumnReading> {
            positions
                .iter()
                .filter_map(|position| readings[*position].next())
                .collect()
        };
        Ok((data_types, self.columns.iter().map(of_file).collect()))
    }

    /// Nothing if the types cannot be chosen without the rows that were not seen.
    fn into_reader(
        self,
        context: &ReadContext,
        candidates: &Candidates,
        findings: &mut Findings,
    ) -> Result<Option<CellReader>> {
        let documents: Vec<String> = self.files.iter().map(|file| file.document.name.clone()).collect();
        let mut chooser = TypeChooser::new(context, candidates, &documents, ValueOrigin::Cells);
        chooser.complete = !self.is_partial;
        let (data_types, columns) = self.choose_types(&mut chooser, candidates).at(some_of(&documents, 1))?;
        if chooser.wants_all && self.is_partial {
            return Ok(None);
        }
        findings.merge(self.findings);
        findings.merge(chooser.findings);
        let mut folders = Folders::type_of(
            self.files.iter().map(|file| &file.document),
            &self.names,
            context,
            findings,
        )?;
        folders.mark_absent(&self.names, &self.columns, context)?;
        let schema = types::schema(self.names.into_iter().zip(data_types).chain(folders.columns()));
        Ok(Some(CellReader {
            files: Arc::new(self.files),
            columns,
            folders,
            schema,
            guessed: self.is_partial,
            chunk_bytes: context.chunk_bytes,
        }))
    }
}

fn merge(columns: &mut [Evidence], later: Vec<Evidence>, lines_before: u64) {
    for (evidence, later) in columns.iter_mut().zip(later) {
        evidence.merge(later, lines_before);
    }
}
