//! JSON: an array of objects, single objects, or JSON Lines. Any record may bring a new key, so all are surveyed first.

mod build;
mod node;
mod records;
mod shape;

use std::io::Read;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{Fields, Schema, SchemaRef};
use encoding_rs::Encoding;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

pub(super) use self::build::ColumnPlan;
use self::build::Faults;
use self::node::Node;
use self::records::Framing;
pub(super) use self::records::Records;
pub(super) use self::shape::Shape;
use super::InputFormat;
use super::chunks::{BadRow, Emit, Parsed, good_rows, in_parallel};
use super::context::ReadContext;
use super::evidence::Candidates;
use super::files::{Document, Folders, Window};
use super::findings::Findings;
use super::typing::TypeChooser;
use crate::error::{At, Result, some_of};
use crate::text::number::NumberStyle;

#[derive(Clone, Serialize, Deserialize)]
struct JsonFile {
    document: Document,
    #[serde(with = "super::encoding::by_name")]
    encoding: &'static Encoding,
    framing: Framing,
    /// The bytes and lines that were loaded before.
    loaded: (u64, u64),
}

struct JsonChunk {
    text: usize,
    lines_before: Option<u64>,
    records: Records,
}

impl JsonFile {
    fn examine(document: Document, context: &ReadContext, findings: &mut Findings) -> Result<Self> {
        let (encoding, _) = document.encoding(context, u64::MAX, findings)?;
        let mut head = Vec::new();
        document.text_from(encoding, 0)?.take(1 << 20).read_to_end(&mut head)?;
        let mut lines = head
            .split(|byte| b"\r\n".contains(byte))
            .filter(|line| !line.trim_ascii().is_empty())
            .take(3);
        // A line that starts at the margin and is a whole object cannot be part of an indented document.
        let by_line = !head.trim_ascii_start().starts_with(b"[")
            && lines.any(|line| line.starts_with(b"{") && Node::record(line).is_ok());
        let opens_document = head.trim_ascii_start().starts_with(b"[")
            || head
                .trim_ascii_start()
                .split(|byte| *byte == b'\n')
                .next()
                .is_some_and(|line| line.trim_ascii() == b"{");
        let framing = if (by_line || document.format == InputFormat::Jsonl) && !opens_document {
            Framing::Lines
        } else {
            Framing::Values
        };
        findings.note(if framing == Framing::Lines {
            "JSON Lines"
        } else {
            "JSON"
        });
        Ok(Self {
            loaded: document.loaded_text(encoding)?.unwrap_or_default(),
            document,
            encoding,
            framing,
        })
    }
}

fn cut(texts: &[JsonFile], chunk_bytes: usize, emit: Emit<JsonChunk>) -> Result<()> {
    for (index, text) in texts.iter().enumerate() {
        let cut = |(reader, lines)| {
            let mut lines_before = Some(lines);
            records::cut(reader, text.framing, chunk_bytes, |records| {
                emit(JsonChunk {
                    text: index,
                    lines_before: lines_before.take(),
                    records,
                })
            })
        };
        if !text
            .document
            .rows(text.encoding, text.loaded)
            .and_then(cut)
            .at(&text.document.name)?
        {
            break;
        }
    }
    Ok(())
}

/// JSON's numbers have one style.
pub(super) fn candidates(context: &ReadContext) -> Result<Candidates> {
    Ok(Candidates {
        numbers: vec![NumberStyle::PLAIN],
        ..Candidates::new(&context.options)?
    })
}

type BadRows = Vec<(usize, BadRow)>;

impl Records {
    /// What the records that can be read hold.
    pub fn survey(&self, document: usize, candidates: &Candidates) -> Result<Shape> {
        let mut shape = Shape::default();
        for (range, line) in &self.records {
            if let Ok(node) = Node::record(&self.text[range.clone()]) {
                shape.observe(&node, (document, *line), candidates)?;
            }
        }
        Ok(shape)
    }

    /// A column for each field of the plan with a row for each record, and the bad rows by their positions.
    pub fn build(&self, plan: &ColumnPlan) -> Result<(Vec<ArrayRef>, BadRows)> {
        let mut faults = Faults::new();
        let parse = |(row, (range, _)): (usize, &(std::ops::Range<usize>, u64))| {
            Node::record(&self.text[range.clone()])
                .map_err(|why| faults.insert(row, why))
                .ok()
        };
        let nodes: Vec<Option<Node>> = self.records.iter().enumerate().map(parse).collect();
        let rows = plan.build(
            "",
            &nodes.iter().map(Option::as_ref).zip(0..).collect::<Vec<_>>(),
            &mut faults,
        )?;
        let bad = |(row, reason): (usize, String)| {
            let (range, line) = self.records[row].clone();
            (
                row,
                BadRow {
                    line,
                    reason,
                    raw: self.text[range].to_vec(),
                    doubts_guess: false,
                },
            )
        };
        Ok((
            rows.as_struct().columns().to_vec(),
            faults.into_iter().map(bad).collect(),
        ))
    }
}

impl Shape {
    /// How to read whole records. With no key in any of them, the columns are the table's.
    pub fn plan_records(
        self,
        documents: &[String],
        context: &ReadContext,
        candidates: &Candidates,
        findings: &mut Findings,
    ) -> Result<(ColumnPlan, Fields)> {
        let mut chooser = TypeChooser::new(context, candidates, documents);
        let plan = self.plan_members(
            "",
            &context
                .expected
                .as_ref()
                .map_or_else(Fields::empty, |schema| schema.fields().clone()),
            &mut chooser,
        )?;
        findings.merge(chooser.findings);
        let fields = plan.fields();
        Ok((plan, fields))
    }
}

pub(super) async fn open(
    documents: Vec<Document>,
    context: &Arc<ReadContext>,
    findings: &mut Findings,
) -> Result<Option<JsonReader>> {
    let (names, shared): (Vec<String>, _) = (
        documents.iter().map(|document| document.name.clone()).collect(),
        context.clone(),
    );
    let examine = move || {
        let mut found = Findings::default();
        let texts = documents
            .into_iter()
            .map(|document| JsonFile::examine(document.clone(), &shared, &mut found).at(&document.name))
            .collect::<Result<Vec<_>>>();
        texts.map(|texts| (Arc::new(texts), found))
    };
    let (texts, found) = tokio::task::spawn_blocking(examine).await??;
    findings.merge(found);

    let (candidates, threads, chunk_bytes) = (candidates(context)?, context.session.threads(), context.chunk_bytes);
    let (read, tried) = (texts.clone(), candidates.clone());
    let look = move |chunk: JsonChunk| {
        Ok((
            chunk.records.survey(chunk.text, &tried)?,
            chunk.lines_before,
            chunk.records.lines,
            chunk.records.records.len(),
        ))
    };
    let (mut surveys, mut shape, mut before, mut records) = (
        in_parallel(threads, move |emit| cut(&read, chunk_bytes, emit), look),
        Shape::default(),
        0,
        0,
    );
    while let Some((seen, lines_before, lines, count)) = surveys.try_next().await? {
        before = lines_before.unwrap_or(before);
        shape.merge(seen, before).at(some_of(&names, 1))?;
        (before, records) = (before + lines, records + count);
    }
    if records == 0 {
        return Ok(None);
    }
    let (plan, fields) = shape
        .plan_records(&names, context, &candidates, findings)
        .at(some_of(&names, 1))?;
    let own: Vec<String> = fields.iter().map(|field| field.name().clone()).collect();
    let folders = Folders::type_of(texts.iter().map(|text| &text.document), &own, context, findings)?;
    let schema = Arc::new(Schema::new(
        [&fields[..], &crate::types::schema(folders.columns()).fields()[..]].concat(),
    ));
    Ok(Some(JsonReader {
        texts,
        plan: Arc::new(plan),
        folders,
        schema,
        chunk_bytes,
    }))
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct JsonReader {
    texts: Arc<Vec<JsonFile>>,
    plan: Arc<ColumnPlan>,
    folders: Folders,
    pub schema: SchemaRef,
    chunk_bytes: usize,
}

impl JsonReader {
    pub fn documents(&self) -> Vec<&Document> {
        self.texts.iter().map(|text| &text.document).collect()
    }

    pub fn read(self: Arc<Self>, threads: usize) -> BoxStream<'static, Result<Parsed>> {
        let (texts, chunk_bytes) = (self.texts.clone(), self.chunk_bytes);
        in_parallel(
            threads,
            move |emit| cut(&texts, chunk_bytes, emit),
            move |chunk| self.parse(chunk),
        )
    }

    pub fn windows(&self, index: usize) -> Result<Vec<Window>> {
        let JsonFile {
            document,
            encoding,
            framing: Framing::Lines,
            loaded,
        } = &self.texts[index]
        else {
            return Ok(Vec::new());
        };
        document.windows(encoding, *loaded, |tell| {
            records::cut(
                document.rows(encoding, *loaded)?.0,
                Framing::Lines,
                self.chunk_bytes,
                |records| {
                    tell(records.text.len(), records.lines);
                    true
                },
            )
        })
    }

    pub fn share(&self, pieces: &[(usize, Option<Window>)]) -> Result<Self> {
        let mut texts: Vec<JsonFile> = pieces.iter().map(|(index, _)| self.texts[*index].clone()).collect();
        texts
            .iter_mut()
            .zip(pieces)
            .for_each(|(text, (_, window))| text.document.window = *window);
        Ok(Self {
            texts: Arc::new(texts),
            folders: self.folders.of(pieces.iter().map(|(index, _)| *index))?,
            ..self.clone()
        })
    }

    fn parse(
        &self,
        JsonChunk {
            text,
            lines_before,
            records,
        }: JsonChunk,
    ) -> Result<Parsed> {
        let ((mut columns, bad), rows) = (records.build(&self.plan)?, records.records.len());
        columns.extend(self.folders.arrays(text, rows)?);
        let batch = good_rows(&self.schema, columns, rows, bad.iter().map(|(row, _)| *row))?;
        let bad = bad.into_iter().map(|(_, bad)| bad).collect();
        Ok(Parsed {
            document: text,
            lines_before,
            lines: records.lines,
            batch,
            bad,
            blank: 0,
        })
    }
}
