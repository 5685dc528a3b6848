//! Looks at the first records of JSON files or at all of them, and plans their columns.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::TryStreamExt;

use super::build::ColumnPlan;
use super::file::{JsonChunk, JsonFile};
use super::path::ObjectsWithoutPath;
use super::reader::JsonReader;
use super::shape::Shape;
use crate::error::{At, Result, some_of};
use crate::source::candidates::Candidates;
use crate::source::chunks::map_on_threads;
use crate::source::context::{Inference, ReadContext};
use crate::source::file_chunks::{ChunkedFile, map_chunks};
use crate::source::files::{Document, Folders};
use crate::source::findings::Findings;
use crate::text::counted;
use crate::types;

/// A sample is so many chunks long.
const SAMPLE_CHUNKS: usize = 4;
/// With a sample, the encoding of each file is guessed from this much of it.
const ENCODING_BYTES: u64 = 8 << 10;

pub(in crate::source) fn candidates(context: &ReadContext) -> Result<Candidates> {
    Candidates::new(&context.options)
}

/// A reader of the documents, unless they have no records.
pub(in crate::source) async fn open(
    documents: Vec<Document>,
    context: &Arc<ReadContext>,
    findings: &mut Findings,
) -> Result<Option<JsonReader>> {
    let names: Vec<String> = documents.iter().map(|document| document.name.clone()).collect();
    let candidates = candidates(context)?;
    let documents = Arc::new(documents);
    if may_guess(&documents, context) {
        let (all, shared, tried) = (documents.clone(), context.clone(), candidates.clone());
        let sample = tokio::task::spawn_blocking(move || JsonSurvey::of_sample(&all, &shared, &tried)).await?;
        // What is wrong with the first records is left to the survey of all, which may find a better cause.
        if let Ok(Some(sample)) = sample
            && let Some(reader) = sample.into_guess(&names, context, &candidates, findings)?
        {
            return Ok(Some(reader));
        }
    }
    let shared = context.clone();
    let mut survey = tokio::task::spawn_blocking(move || JsonSurvey::new(&documents, u64::MAX, &shared)).await??;
    survey.read_all(context, &candidates).await?;
    findings.merge(std::mem::take(&mut survey.findings));
    survey.warn_of_lacking(&names, context, findings);
    if survey.records == 0 {
        return Ok(None);
    }
    survey.warn_of_envelope(&names, context, findings);
    let (plan, _) = std::mem::take(&mut survey.shape)
        .plan_records(&names, context, &candidates, findings)
        .at(some_of(&names, 1))?;
    survey.into_reader(plan, context, findings).map(Some)
}

/// Whether a sample is worth taking, and can settle all that depends on the records.
fn may_guess(documents: &[Document], context: &ReadContext) -> bool {
    let sample_bytes = (SAMPLE_CHUNKS * context.chunk_bytes) as u64;
    let new_bytes = documents
        .iter()
        .map(|document| document.blob.size.saturating_sub(document.loaded));
    let needs_keys_of_each = context.marks_absent_columns && documents.len() > 1;
    context.inference == Inference::SampleOfKeys
        && new_bytes.sum::<u64>() > sample_bytes
        && !needs_keys_of_each
        && !context.options.spells_numbers()
}

/// What the records of some files hold.
struct JsonSurvey {
    files: Arc<Vec<JsonFile>>,
    findings: Findings,
    shape: Shape,
    /// For each file, the keys of its records. Empty for a sample.
    keys: Vec<BTreeSet<String>>,
    records: usize,
    /// For each file that has some, its position and the objects with nothing at `--json-path`.
    lacking: Vec<(usize, ObjectsWithoutPath)>,
    /// The lines of the current file before the next chunk.
    lines_before: u64,
}

impl JsonSurvey {
    /// Examines the files, each by its first so many bytes, and has seen no record yet. It may block.
    fn new(documents: &[Document], looked_at: u64, context: &ReadContext) -> Result<Self> {
        let examine = |document: &Document| {
            let mut found = Findings::default();
            let file = JsonFile::examine(document, looked_at, context, &mut found);
            file.at(&document.name).map(|file| (file, found))
        };
        let mut findings = Findings::default();
        let mut files = Vec::new();
        for examined in map_on_threads(context.session.threads(), documents, examine)? {
            let (file, found) = examined?;
            findings.merge(found);
            files.push(file);
        }
        Ok(Self {
            files: Arc::new(files),
            findings,
            shape: Shape::default(),
            keys: Vec::new(),
            records: 0,
            lacking: Vec::new(),
            lines_before: 0,
        })
    }

    /// Nothing if the sample would have all the records. It may block.
    fn of_sample(documents: &[Document], context: &ReadContext, candidates: &Candidates) -> Result<Option<Self>> {
        let mut survey = Self::new(documents, ENCODING_BYTES, context)?;
        let mut wanted = SAMPLE_CHUNKS * context.chunk_bytes;
        let mut added = Ok(());
        for (index, file) in survey.files.clone().iter().enumerate() {
            let wants_more = file.cut(index, context.chunk_bytes, &mut |chunk: JsonChunk| {
                let shape = chunk.records.survey(index, candidates);
                added = shape.and_then(|shape| survey.add(shape, ChunkTally::of(&chunk)));
                wanted = wanted.saturating_sub(chunk.records.text.len());
                added.is_ok() && wanted > 0
            })?;
            if !wants_more {
                return added.map(|()| Some(survey));
            }
        }
        Ok(None)
    }

    async fn read_all(&mut self, context: &ReadContext, candidates: &Candidates) -> Result<()> {
        self.keys = vec![BTreeSet::new(); self.files.len()];
        let candidates = candidates.clone();
        let look = move |chunk: JsonChunk| Ok((chunk.records.survey(chunk.file, &candidates)?, ChunkTally::of(&chunk)));
        let threads = context.session.threads();
        let mut chunks = map_chunks(self.files.clone(), context.chunk_bytes, threads, look, |_| Ok(()));
        while let Some((shape, tally)) = chunks.try_next().await? {
            self.keys[tally.file].extend(shape.members.iter().map(|(key, _)| key.clone()));
            self.add(shape, tally)?;
        }
        Ok(())
    }

    fn add(&mut self, shape: Shape, tally: ChunkTally) -> Result<()> {
        let lines_before = tally.lines_before.unwrap_or(self.lines_before);
        let name = &self.files[tally.file].document.name;
        self.shape.merge(shape, lines_before).at(name)?;
        self.lines_before = lines_before + tally.lines;
        self.records += tally.records;
        self.lacking.extend(tally.lacking.map(|lacking| (tally.file, lacking)));
        Ok(())
    }

    /// A reader on the strength of a sample. Nothing if that leaves a doubt, or a warning that needs a count.
    fn into_guess(
        mut self,
        names: &[String],
        context: &ReadContext,
        candidates: &Candidates,
        findings: &mut Findings,
    ) -> Result<Option<JsonReader>> {
        let may_be_envelopes = self.records <= names.len() && self.shape.longest_list().is_some();
        if may_be_envelopes || !self.lacking.is_empty() {
            return Ok(None);
        }
        let mut found = findings.with_same_names();
        let Some(plan) = std::mem::take(&mut self.shape).guess_plan(names, context, candidates, &mut found) else {
            return Ok(None);
        };
        findings.merge(std::mem::take(&mut self.findings));
        findings.merge(found);
        let mut reader = self.into_reader(plan, context, findings)?;
        reader.guessed = true;
        Ok(Some(reader))
    }

    fn into_reader(self, plan: ColumnPlan, context: &ReadContext, findings: &mut Findings) -> Result<JsonReader> {
        let fields = plan.fields();
        let own: Vec<String> = fields.iter().map(|field| field.name().clone()).collect();
        let mut folders = Folders::type_of(self.files.iter().map(|file| &file.document), &own, context, findings)?;
        let positions: Vec<Vec<usize>> = self.keys.iter().map(|keys| plan.positions_of(keys)).collect();
        folders.mark_absent(&own, &positions, context)?;
        let columns = fields
            .iter()
            .map(|field| (field.name().clone(), field.data_type().clone()));
        Ok(JsonReader {
            schema: types::schema(columns.chain(folders.columns())),
            files: self.files,
            plan: Arc::new(plan),
            folders,
            guessed: false,
            chunk_bytes: context.chunk_bytes,
        })
    }

    fn warn_of_lacking(&self, names: &[String], context: &ReadContext, findings: &mut Findings) {
        let (Some((file, first)), Some(path)) = (self.lacking.first(), &context.options.json_path) else {
            return;
        };
        let objects = counted(self.lacking.iter().map(|(_, lacking)| lacking.count).sum(), "object");
        findings.warn(format!(
            "{objects} with nothing at the --json-path `{path}` passed over, from {}, line {} on; without --json-path every object is a row",
            names[*file], first.first_line
        ));
    }

    /// Most web services wrap their records in one object.
    fn warn_of_envelope(&self, names: &[String], context: &ReadContext, findings: &mut Findings) {
        let Some((path, length)) = self.shape.longest_list() else {
            return;
        };
        let is_usual_for_table =
            context.adds_rows && context.expected_type(path.split('.').next().unwrap_or(&path)).is_some();
        if self.records <= names.len() && !is_usual_for_table {
            let path = context
                .options
                .json_path
                .iter()
                .fold(path, |inner, outer| format!("{outer}.{inner}"));
            let (name, records) = (some_of(names, 1), counted(length, "record"));
            findings.warn(format!(
                "{name} is one object, and was loaded as one row; --json-path {path} loads the {records} in it as rows"
            ));
        }
    }
}

/// What a survey needs of a chunk, besides its shape.
struct ChunkTally {
    file: usize,
    lines_before: Option<u64>,
    lines: u64,
    records: usize,
    lacking: Option<ObjectsWithoutPath>,
}

impl ChunkTally {
    fn of(chunk: &JsonChunk) -> Self {
        Self {
            file: chunk.file,
            lines_before: chunk.lines_before,
            lines: chunk.records.lines,
            records: chunk.records.records.len(),
            lacking: chunk.lacking,
        }
    }
}
