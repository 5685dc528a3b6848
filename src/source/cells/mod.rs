//! Delimited text.
//!
//! Types are guessed from the first rows and checked on every row as it is read. If one does not fit, the load starts
//! again with the evidence of all of them. The guess is the plainest type that fits the sample, so both ways agree.

mod dialect;
mod header;
mod reader;
mod split;
#[cfg(test)]
mod tests;
pub(super) mod workbook;

use std::io::Read;
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8};
use futures::TryStreamExt;

pub(super) use self::reader::DelimitedReader;
use self::reader::{CellChunk, DelimitedFile, TypedColumn};
pub(super) use self::split::Dialect;
use self::split::{Cells, count_lines};
use super::TextHeader;
use super::chunks::in_parallel;
use super::context::{Inference, ReadContext};
use super::evidence::{Candidates, Evidence};
use super::files::{Document, Folders};
use super::findings::Findings;
use super::typing::{TypeChooser, shared_decimal};
use super::{encoding, limits};
use crate::error::{At, Error, Result, some_of};
use crate::types;
use crate::types::names::find;

const SAMPLE_BYTES: usize = 256 << 10;

/// The columns of all the files, matched by name, and what was seen in each.
#[derive(Default)]
struct Survey {
    names: Vec<String>,
    evidence: Vec<Evidence>,
    /// Whether every row was seen.
    complete: bool,
}

pub(super) async fn open(
    documents: Vec<Document>,
    context: &Arc<ReadContext>,
    findings: &mut Findings,
) -> Result<Option<DelimitedReader>> {
    let candidates = Arc::new(Candidates::new(&context.options)?);
    let mut thorough = context.inference == Inference::AllRows;
    loop {
        let (all, shared, tried) = (documents.clone(), context.clone(), candidates.clone());
        let (texts, mut survey, mut found) =
            tokio::task::spawn_blocking(move || examine(&all, thorough, &shared, &tried)).await??;
        if texts.is_empty() {
            return Ok(None);
        }
        let texts = Arc::new(texts);
        if thorough && !survey.complete {
            survey = survey_all(survey, &texts, context, &candidates).await?;
        }
        let names: Vec<String> = texts.iter().map(|text| text.document.name.clone()).collect();
        let mut chooser = TypeChooser::new(context, &candidates, &names);
        (chooser.complete, chooser.delimiter) = (survey.complete, texts[0].layout.dialect.delimiter);
        chooser.decimal = shared_decimal(survey.evidence.iter(), &candidates);
        let mut decide = |(name, evidence): (&String, &Evidence)| {
            let typed = chooser.decide(
                name,
                evidence,
                context
                    .expected
                    .as_ref()
                    .and_then(|schema| find(schema, name))
                    .map(|field| field.data_type()),
            );
            typed
                .map(|typed| TypedColumn {
                    name: name.clone(),
                    reading: typed.reading,
                    guessed: typed.guessed,
                })
                .at(some_of(&names, 1))
        };
        let columns = survey
            .names
            .iter()
            .zip(&survey.evidence)
            .map(&mut decide)
            .collect::<Result<Vec<_>>>()?;
        if chooser.wants_all && !survey.complete {
            thorough = true;
            continue;
        }
        found.merge(chooser.findings);
        findings.merge(found);
        let folders = Folders::type_of(
            texts.iter().map(|text| &text.document),
            &survey.names,
            context,
            findings,
        )?;
        let schema = types::schema(
            columns
                .iter()
                .map(|column| (column.name.clone(), column.reading.result_type()))
                .chain(folders.columns()),
        );
        return Ok(Some(DelimitedReader {
            texts,
            columns,
            folders,
            schema,
            guessed: !survey.complete,
            chunk_bytes: context.chunk_bytes,
        }));
    }
}

/// Sniffs every file, and gathers evidence from the first rows.
fn examine(
    documents: &[Document],
    thorough: bool,
    context: &ReadContext,
    candidates: &Candidates,
) -> Result<(Vec<DelimitedFile>, Survey, Findings)> {
    let (mut texts, mut survey, mut findings) = (
        Vec::<DelimitedFile>::new(),
        Survey {
            complete: true,
            ..Survey::default()
        },
        Findings::default(),
    );
    let mut sampled = 0;
    for document in documents {
        let Some((mut text, sample, whole)) =
            sniff(document, thorough, context, candidates, &mut findings).at(&document.name)?
        else {
            continue;
        };
        let known = survey.names.len();
        text.columns = survey.positions(&text.layout.names);
        if known > 0 && text.columns.iter().all(|column| *column >= known) {
            let error = Error::data(format!(
                "{} has none of the columns of {}",
                document.name, texts[0].document.name
            ));
            return Err(error.with_hint("choose the files that belong together with --include, or a glob"));
        }
        limits::check_columns(survey.names.len())?;
        survey.complete &= whole && sampled < SAMPLE_BYTES * 4;
        if sampled < SAMPLE_BYTES * 4 && (!thorough || survey.complete) {
            sampled += sample.len();
            let chunk = CellChunk {
                text: texts.len(),
                lines_before: None,
                cells: Ok(Cells::split(sample, text.layout.dialect, whole)),
            };
            survey.add(&text, text.survey(chunk, candidates).0, text.layout.lines);
        }
        let header = TextHeader {
            names: text.layout.names.clone(),
            delimiter: text.layout.dialect.delimiter,
            quote: text.layout.dialect.quote,
        };
        findings.headers.insert(document.name.clone(), header);
        texts.push(text);
    }
    if let Some(short) = texts.iter().find(|text| text.columns.len() < survey.names.len()) {
        let lacking: Vec<&String> = survey
            .names
            .iter()
            .enumerate()
            .filter(|(index, _)| !short.columns.contains(index))
            .map(|(_, name)| name)
            .collect();
        findings.warnings.push(format!(
            "{} lacks {}, which other files have; its rows are null there",
            short.document.name,
            some_of(&lacking, 5)
        ));
    }
    findings.remembered.headerless = texts.first().is_some_and(|text| !text.layout.has_header);
    Ok((texts, survey, findings))
}

/// A file's layout, its first new rows, and whether those are all.
fn sniff(
    document: &Document,
    thorough: bool,
    context: &ReadContext,
    candidates: &Candidates,
    findings: &mut Findings,
) -> Result<Option<(DelimitedFile, Vec<u8>, bool)>> {
    let (encoding, sure) =
        document.encoding(context, if thorough { u64::MAX } else { SAMPLE_BYTES as u64 }, findings)?;
    let (mut reader, mut head) = (encoding::to_utf8(document.open()?, encoding)?, Vec::new());
    let wanted_lines = context.options.skip_rows.unwrap_or(0).saturating_add(3);
    let mut whole = false;
    while !whole && head.len() <= limits::ROW_BYTES && (head.is_empty() || count_lines(&head) < wanted_lines) {
        let wanted = head.len().max(SAMPLE_BYTES);
        whole = reader.by_ref().take(wanted as u64).read_to_end(&mut head)? < wanted;
    }
    refuse_other_kinds(&head)?;
    if head.len() >= limits::ROW_BYTES && count_lines(&head) == 0 {
        return Err(limits::row_too_long());
    }
    let Some(mut layout) = dialect::sniff(&head, whole, document.dialect, context, candidates, findings)? else {
        return Ok(None);
    };
    let mut sample = head.split_off(layout.offset);
    if let Some((length, lines)) = document
        .loaded_text(encoding)?
        .filter(|(length, _)| *length > layout.offset as u64)
    {
        (layout.offset, layout.lines) = (length as usize, lines);
        sample.clear();
        whole = document
            .text_from(encoding, length)?
            .take(SAMPLE_BYTES as u64)
            .read_to_end(&mut sample)?
            < SAMPLE_BYTES;
    }
    Ok(Some((
        DelimitedFile {
            document: document.clone(),
            encoding,
            encoding_guessed: !sure,
            layout,
            columns: Vec::new(),
        },
        sample,
        whole && sure,
    )))
}

fn refuse_other_kinds(head: &[u8]) -> Result<()> {
    let start = head
        .trim_ascii_start()
        .get(..14)
        .unwrap_or_default()
        .to_ascii_lowercase();
    let control = head.iter().take(4096).filter(|byte| **byte < 9).count();
    let kind = match () {
        () if start.starts_with(b"<?xml") || start.starts_with(b"<!doctype") || start.starts_with(b"<html") => {
            "XML or HTML"
        }
        () if start.starts_with(b"%pdf") => "a PDF",
        () if head.contains(&0) && control > 2 && control * 100 > head.len().min(4096) => "binary data",
        () => return Ok(()),
    };
    Err(Error::data(format!("it is {kind}, not a table"))
        .with_hint("limno reads delimited text, JSON, Excel, Parquet and Arrow, plain or in gzip, zstd, bzip2 or zip"))
}

impl Document {
    /// Its encoding, and whether that is certain after looking at so many bytes.
    pub(super) fn encoding(
        &self,
        context: &ReadContext,
        looked_at: u64,
        findings: &mut Findings,
    ) -> Result<(&'static Encoding, bool)> {
        let mut head = Vec::new();
        self.open()?.take(1024).read_to_end(&mut head)?;
        let marked = Encoding::for_bom(&head).map(|(marked, _)| marked);
        let declared = context.options.declared_encoding()?.filter(|_| self.dialect.is_none());
        if let Some(known) = if marked.is_none() && declared.is_some() {
            declared
        } else {
            encoding::evident(&head)?
        } {
            findings.remembered.encoding = declared
                .filter(|known| known.is_ascii_compatible() && *known != UTF_8)
                .map(|known| known.name().into());
            (known != UTF_8).then(|| findings.note(format!("encoding {}", known.name())));
            return Ok((known, true));
        }
        let before = context
            .remembered
            .encoding
            .as_ref()
            .and_then(|name| Encoding::for_label(name.as_bytes()));
        let mut sample = self.open()?.take(looked_at);
        let mut guessed = encoding::guess(&mut sample, before)?;
        if guessed == UTF_8 {
            return Ok((UTF_8, sample.limit() > 0));
        }
        if sample.limit() == 0 {
            guessed = encoding::guess(self.open()?, before)?;
        }
        findings.note(format!("encoding {}", guessed.name()));
        if guessed != UTF_8 && before != Some(guessed) {
            findings.remembered.encoding = Some(guessed.name().into());
            findings.warnings.push(format!(
                "{} is not UTF-8, and was read as {}; if its letters look wrong, name the --encoding",
                self.name,
                guessed.name()
            ));
        }
        Ok((guessed, true))
    }
}

impl Survey {
    /// Where each of a file's columns is among all, adding those that are new.
    fn positions(&mut self, names: &[String]) -> Vec<usize> {
        let known: std::collections::HashMap<String, usize> =
            self.names.iter().map(|name| name.to_lowercase()).zip(0..).collect();
        let position = |name: &String| {
            known.get(&name.to_lowercase()).copied().unwrap_or_else(|| {
                self.names.push(name.clone());
                self.evidence.push(Evidence::default());
                self.names.len() - 1
            })
        };
        names.iter().map(position).collect()
    }

    fn add(&mut self, text: &DelimitedFile, evidence: Vec<Evidence>, lines_before: u64) {
        text.columns
            .iter()
            .zip(evidence)
            .for_each(|(column, evidence)| self.evidence[*column].merge(evidence, lines_before));
    }
}

async fn survey_all(
    sampled: Survey,
    texts: &Arc<Vec<DelimitedFile>>,
    context: &ReadContext,
    candidates: &Arc<Candidates>,
) -> Result<Survey> {
    let mut survey = Survey {
        evidence: vec![Evidence::default(); sampled.names.len()],
        complete: true,
        ..sampled
    };
    let (cut, read, candidates, chunk_bytes) = (texts.clone(), texts.clone(), candidates.clone(), context.chunk_bytes);
    let look = move |chunk: CellChunk| {
        Ok((
            chunk.text,
            chunk.lines_before,
            read[chunk.text].survey(chunk, &candidates),
        ))
    };
    let (mut chunks, mut before) = (
        in_parallel(
            context.session.threads(),
            move |emit| reader::cut(&cut, chunk_bytes, emit),
            look,
        ),
        0,
    );
    while let Some((text, lines_before, (evidence, lines))) = chunks.try_next().await? {
        before = lines_before.unwrap_or(before);
        survey.add(&texts[text], evidence, before);
        before += lines;
    }
    Ok(survey)
}
