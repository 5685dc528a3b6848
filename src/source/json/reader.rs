//! Reads JSON files: surveys all their records, and then builds columns from them.

use std::collections::BTreeSet;
use std::io::Read;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::SchemaRef;
use encoding_rs::Encoding;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

use super::build::{BuildReport, ColumnPlan};
use super::each_record::records_path;
use super::node::Node;
use super::path::{ObjectsWithoutPath, PathFilter};
use super::records::{self, Framing, Records};
use super::shape::Shape;
use crate::error::{At, Result, some_of};
use crate::source::InputFormat;
use crate::source::candidates::Candidates;
use crate::source::chunks::{BadRow, Emit, Parsed, RowWarning, TextPosition, good_rows, in_parallel};
use crate::source::context::ReadContext;
use crate::source::evidence::ValuePlace;
use crate::source::files::{Document, Folders, Window};
use crate::source::findings::Findings;
use crate::text::counted;
use crate::types;

#[derive(Clone, Serialize, Deserialize)]
struct JsonFile {
    document: Document,
    #[serde(with = "crate::source::encoding::by_name")]
    encoding: &'static Encoding,
    framing: Framing,
    /// Where the records are, unless they are the file's outermost values.
    path: Option<String>,
    /// The end of what was loaded before.
    loaded: TextPosition,
}

struct JsonChunk {
    file: usize,
    /// The lines before it, if it is the first of its file.
    lines_before: Option<u64>,
    records: Records,
    /// What `--json-path` found nothing in. It comes with a last chunk that has no records.
    lacking: Option<ObjectsWithoutPath>,
}

impl JsonFile {
    fn examine(document: &Document, context: &ReadContext, findings: &mut Findings) -> Result<Self> {
        let (encoding, _) = document.encoding(context, u64::MAX, findings)?;
        let mut head = Vec::new();
        document.text_from(encoding, 0)?.take(1 << 20).read_to_end(&mut head)?;
        let lines = head.split(|byte| b"\r\n".contains(byte));
        let first_lines: Vec<&[u8]> = lines.filter(|line| !line.trim_ascii().is_empty()).take(3).collect();
        let opens_document = first_lines
            .first()
            .is_some_and(|line| matches!(line.trim_ascii(), [b'[', ..] | b"{"));
        // A line that starts at the margin and is a whole object cannot be part of an indented document.
        let has_whole_line = first_lines
            .iter()
            .any(|line| line.starts_with(b"{") && Node::record(line).is_ok());
        let is_by_line = (has_whole_line || document.format == InputFormat::Jsonl) && !opens_document;
        findings.note(if is_by_line { "JSON Lines" } else { "JSON" });
        let path = records_path(&context.options);
        if let Some(path) = &path {
            findings.note(format!("all but `{path}` passed over"));
        }
        Ok(Self {
            loaded: document.loaded_text(encoding)?.unwrap_or_default(),
            document: document.clone(),
            encoding,
            framing: if is_by_line && path.is_none() {
                Framing::Lines
            } else {
                Framing::Values
            },
            path,
        })
    }

    /// Emits its chunks, and gives whether more are wanted.
    fn cut(&self, index: usize, chunk_bytes: usize, emit: Emit<JsonChunk>) -> Result<bool> {
        let (text, lines) = self.document.rows(self.encoding, self.loaded)?;
        let mut lines_before = Some(lines);
        let mut send = |records: Records, lacking: Option<ObjectsWithoutPath>| {
            emit(JsonChunk {
                file: index,
                lines_before: lines_before.take(),
                records,
                lacking,
            })
        };
        let Some(path) = &self.path else {
            return records::cut(text, self.framing, chunk_bytes, |records| send(records, None));
        };
        let mut filter = PathFilter::new(text, path, lines);
        let wants_more = records::cut(&mut filter, self.framing, chunk_bytes, |records| send(records, None))?;
        Ok(wants_more && (filter.lacking.is_none() || send(Records::default(), filter.lacking)))
    }
}

fn cut_all(files: &[JsonFile], chunk_bytes: usize, emit: Emit<JsonChunk>) -> Result<()> {
    for (index, file) in files.iter().enumerate() {
        if !file.cut(index, chunk_bytes, emit).at(&file.document.name)? {
            break;
        }
    }
    Ok(())
}

pub(in crate::source) fn candidates(context: &ReadContext) -> Result<Candidates> {
    Candidates::new(&context.options)
}

/// The columns that some records give.
struct BuiltRows {
    /// One for each field of the plan, with a row for each record.
    columns: Vec<ArrayRef>,
    /// By their positions.
    bad: Vec<(usize, BadRow)>,
    warnings: Vec<RowWarning>,
}

impl Records {
    /// What the records that can be read hold.
    pub(in crate::source) fn survey(&self, document: usize, candidates: &Candidates) -> Result<Shape> {
        let mut shape = Shape::default();
        for (range, line) in &self.records {
            if let Ok(node) = Node::record(&self.text[range.clone()]) {
                shape.observe(&node, ValuePlace { document, line: *line }, candidates)?;
            }
        }
        Ok(shape)
    }

    /// A column for each field of the plan with a row for each record, and the bad rows by their positions.
    #[cfg(feature = "kafka")]
    #[allow(clippy::type_complexity, reason = "a pair of plain lists")]
    pub(in crate::source) fn build(&self, plan: &ColumnPlan) -> Result<(Vec<ArrayRef>, Vec<(usize, BadRow)>)> {
        self.build_rows(plan).map(|built| (built.columns, built.bad))
    }

    fn build_rows(&self, plan: &ColumnPlan) -> Result<BuiltRows> {
        let mut report = BuildReport::default();
        let mut nodes = Vec::new();
        for (row, (range, _)) in self.records.iter().enumerate() {
            nodes.push(
                Node::record(&self.text[range.clone()])
                    .map_err(|why| report.fault(row, || why))
                    .ok(),
            );
        }
        let slots: Vec<_> = nodes.iter().map(Option::as_ref).zip(0..).collect();
        let rows = plan.build("", &slots, &mut report)?;
        let mut bad = Vec::new();
        for (row, (reason, hint)) in report.faults {
            let (range, line) = self.records[row].clone();
            bad.push((
                row,
                BadRow {
                    hint,
                    ..BadRow::new(line, reason, self.text[range].to_vec())
                },
            ));
        }
        Ok(BuiltRows {
            columns: rows.as_struct().columns().to_vec(),
            bad,
            warnings: report.warnings,
        })
    }
}

/// What all the records of some files hold.
struct JsonSurvey {
    shape: Shape,
    /// For each file, the keys of its records.
    keys: Vec<BTreeSet<String>>,
    records: usize,
    /// For each file that has some, its position and the objects with nothing at `--json-path`.
    lacking: Vec<(usize, ObjectsWithoutPath)>,
}

impl JsonSurvey {
    async fn of(files: &Arc<Vec<JsonFile>>, context: &ReadContext, candidates: &Candidates) -> Result<Self> {
        let mut survey = Self {
            shape: Shape::default(),
            keys: vec![BTreeSet::new(); files.len()],
            records: 0,
            lacking: Vec::new(),
        };
        let to_cut = files.clone();
        let candidates = candidates.clone();
        let chunk_bytes = context.chunk_bytes;
        let look = move |chunk: JsonChunk| Ok((chunk.records.survey(chunk.file, &candidates)?, chunk));
        let mut chunks = in_parallel(
            context.session.threads(),
            move |emit| cut_all(&to_cut, chunk_bytes, emit),
            look,
        );
        let mut lines_before = 0;
        while let Some((shape, chunk)) = chunks.try_next().await? {
            lines_before = chunk.lines_before.unwrap_or(lines_before);
            survey.keys[chunk.file].extend(shape.members.iter().map(|(key, _)| key.clone()));
            survey
                .shape
                .merge(shape, lines_before)
                .at(&files[chunk.file].document.name)?;
            lines_before += chunk.records.lines;
            survey.records += chunk.records.records.len();
            survey
                .lacking
                .extend(chunk.lacking.map(|lacking| (chunk.file, lacking)));
        }
        Ok(survey)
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

/// A reader of the documents, unless they have no records.
pub(in crate::source) async fn open(
    documents: Vec<Document>,
    context: &Arc<ReadContext>,
    findings: &mut Findings,
) -> Result<Option<JsonReader>> {
    let names: Vec<String> = documents.iter().map(|document| document.name.clone()).collect();
    let shared = context.clone();
    let examine = move || {
        let mut found = Findings::default();
        let files = documents
            .iter()
            .map(|document| JsonFile::examine(document, &shared, &mut found).at(&document.name));
        files.collect::<Result<Vec<_>>>().map(|files| (Arc::new(files), found))
    };
    let (files, found) = tokio::task::spawn_blocking(examine).await??;
    findings.merge(found);
    let candidates = candidates(context)?;
    let survey = JsonSurvey::of(&files, context, &candidates).await?;
    survey.warn_of_lacking(&names, context, findings);
    if survey.records == 0 {
        return Ok(None);
    }
    survey.warn_of_envelope(&names, context, findings);
    let (plan, fields) = survey
        .shape
        .plan_records(&names, context, &candidates, findings)
        .at(some_of(&names, 1))?;
    let own: Vec<String> = fields.iter().map(|field| field.name().clone()).collect();
    let mut folders = Folders::type_of(files.iter().map(|file| &file.document), &own, context, findings)?;
    let positions: Vec<Vec<usize>> = survey.keys.iter().map(|keys| plan.positions_of(keys)).collect();
    folders.mark_absent(&own, &positions, context)?;
    let columns = fields
        .iter()
        .map(|field| (field.name().clone(), field.data_type().clone()));
    let schema = types::schema(columns.chain(folders.columns()));
    Ok(Some(JsonReader {
        files,
        plan: Arc::new(plan),
        folders,
        schema,
        chunk_bytes: context.chunk_bytes,
    }))
}

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::source) struct JsonReader {
    files: Arc<Vec<JsonFile>>,
    plan: Arc<ColumnPlan>,
    folders: Folders,
    pub schema: SchemaRef,
    chunk_bytes: usize,
}

impl JsonReader {
    pub fn documents(&self) -> Vec<&Document> {
        self.files.iter().map(|file| &file.document).collect()
    }

    pub fn read(self: Arc<Self>, threads: usize) -> BoxStream<'static, Result<Parsed>> {
        let files = self.files.clone();
        let chunk_bytes = self.chunk_bytes;
        in_parallel(
            threads,
            move |emit| cut_all(&files, chunk_bytes, emit),
            move |chunk| self.parse(chunk),
        )
    }

    /// The rows of a file, if they can be cut.
    pub fn window(&self, index: usize) -> Result<Option<Window>> {
        let file = &self.files[index];
        let window = file.document.as_window(file.encoding, file.loaded, None)?;
        Ok(window.filter(|_| file.framing == Framing::Lines))
    }

    /// A reader of some of the files, by their positions, or of stretches of them.
    pub fn share(&self, pieces: &[(usize, Option<Window>)]) -> Result<Self> {
        let mut files = Vec::new();
        for (index, window) in pieces {
            let mut file = self.files[*index].clone();
            file.document.window = *window;
            files.push(file);
        }
        let folders = self.folders.of(pieces.iter().map(|(index, _)| *index))?;
        Ok(Self {
            files: Arc::new(files),
            folders,
            ..self.clone()
        })
    }

    fn parse(&self, chunk: JsonChunk) -> Result<Parsed> {
        let built = chunk
            .records
            .build_rows(&self.plan)
            .at(&self.files[chunk.file].document.name)?;
        let rows = chunk.records.records.len();
        let columns = [built.columns, self.folders.arrays(chunk.file, rows)?].concat();
        Ok(Parsed {
            document: chunk.file,
            lines_before: chunk.lines_before,
            lines: chunk.records.lines,
            batch: good_rows(&self.schema, columns, rows, built.bad.iter().map(|(row, _)| *row))?,
            bad: built.bad.into_iter().map(|(_, bad)| bad).collect(),
            blank: 0,
            warnings: built.warnings,
        })
    }
}
