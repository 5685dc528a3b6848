//! Finds the rejects whose raw lines match a condition, and blanks them.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, RecordBatch, StringArray, new_null_array};
use arrow::datatypes::{DataType, Schema};
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;
use roaring::RoaringTreemap;
use serde::Deserialize;
use serde_json::Value;

use super::search::{RowSearch, is_mismatch, numbers_where};
use super::values::ErasedValues;
use crate::error::Result;
use crate::exec::materialize::scan_batch;
use crate::exec::rejects::{RejectWriter, Rejects};
use crate::exec::run::stream_rows;
use crate::exec::source::scan_source;
use crate::parquet::read::{ParquetFile, ParquetSource};
use crate::sql::plan_condition;
use crate::table::Table;
use crate::table::record::CommitRecord;
use crate::table::rejects::{self, ERASED_REASON, RejectId, RejectedRow};
use crate::table::renames::renames_by;
use crate::types::{self, convert, render};

const INDEX: &str = "__limno_index";
/// Tried in turn on a line whose commit has not recorded its header.
const DELIMITERS: [u8; 4] = *b",;\t|";

/// The header of a file of cells, as a commit records it.
#[derive(Deserialize)]
struct RecordedHeader {
    names: Vec<String>,
    delimiter: Option<u8>,
    quote: Option<u8>,
}

/// A raw line as text columns.
#[derive(Default)]
struct RejectCells {
    /// By their names without case and punctuation, which a load may have cleaned away.
    cells: BTreeMap<String, (String, Option<String>)>,
    /// Whether each cell is known to be under its own name.
    is_aligned: bool,
}

fn plain_name(name: &str) -> String {
    name.to_lowercase()
        .chars()
        .filter(|letter| letter.is_alphanumeric())
        .collect()
}

impl RejectCells {
    fn of(row: &RejectedRow, load: &CommitRecord, later: &[Vec<(String, String)>], table: &Table) -> Self {
        let text = String::from_utf8_lossy(&row.raw);
        let mut found = Self::default();
        if let Ok(Value::Object(fields)) = serde_json::from_str(&text) {
            found.is_aligned = true;
            for (name, value) in fields {
                found.add(name, Some(render::plain(&value)).filter(|_| !value.is_null()));
            }
        } else {
            let recorded = load.retry.as_ref().map(|retry| &retry["headers"][&row.source]);
            let header = recorded.and_then(|header| RecordedHeader::deserialize(header).ok());
            let is_known = header.is_some();
            let header = header.unwrap_or_else(|| guessed_header(&text, table));
            let cells = split_line(&text, &header);
            found.is_aligned = is_known && cells.len() == header.names.len();
            for (name, cell) in header.names.into_iter().zip(cells) {
                found.add(name, Some(cell.trim().to_string()).filter(|cell| !cell.is_empty()));
            }
        }
        // It has the names from before the steps that it did not reach, and from before later commits.
        for renames in renames_by(&load.steps).iter().chain(later) {
            let cell_of = |old: &str| found.cells.get(&plain_name(old)).map(|(_, cell)| cell.clone());
            let moved = renames.iter().filter_map(|(old, new)| Some((old, new, cell_of(old)?)));
            let moved: Vec<_> = moved.collect();
            for (old, _, _) in &moved {
                found.cells.remove(&plain_name(old));
            }
            for (_, new, cell) in moved {
                found.cells.insert(plain_name(new), (new.trim().into(), cell));
            }
        }
        found
    }

    fn add(&mut self, name: String, cell: Option<String>) {
        self.cells.entry(plain_name(&name)).or_insert((name, cell));
    }

    fn cell(&self, plain_name: &str) -> Option<&str> {
        self.cells.get(plain_name)?.1.as_deref()
    }
}

fn guessed_header(line: &str, table: &Table) -> RecordedHeader {
    let count = |delimiter: &u8| line.bytes().filter(|byte| byte == delimiter).count();
    RecordedHeader {
        names: table.layout.columns.iter().map(|column| column.name.clone()).collect(),
        delimiter: DELIMITERS.into_iter().rev().max_by_key(count),
        quote: Some(b'"'),
    }
}

/// A rejected line may be malformed in any way, so nothing is an error here.
fn split_line(line: &str, header: &RecordedHeader) -> Vec<String> {
    let (delimiter, quote) = (header.delimiter.map(char::from), header.quote.map(char::from));
    let mut cells = Vec::new();
    let mut cell = String::new();
    let mut is_quoted = false;
    let mut letters = line.chars().peekable();
    while let Some(letter) = letters.next() {
        let is_quote = Some(letter) == quote;
        if is_quote && is_quoted && letters.next_if_eq(&letter).is_some() {
            cell.push(letter);
        } else if is_quote && (is_quoted || cell.trim().is_empty()) {
            is_quoted = !is_quoted;
        } else if Some(letter) == delimiter && !is_quoted {
            cells.push(std::mem::take(&mut cell));
        } else {
            cell.push(letter);
        }
    }
    cells.push(cell);
    cells
}

/// What one file of rejects has of the erased rows.
#[derive(Default)]
pub(super) struct RejectFindings {
    pub positions: RoaringTreemap,
    /// How many others have an erased value in their raw lines, and stay.
    pub mentions: u64,
    /// Whether the source or the reason of another has one.
    pub has_text_to_redact: bool,
}

/// One file of rejects.
pub(super) struct RejectFile<'a> {
    /// The table's newest version.
    pub table: &'a Table,
    pub name: &'a str,
}

impl RejectFile<'_> {
    async fn frame(&self) -> Result<DataFrame> {
        let size = self.table.location.head(self.name).await?.map(|meta| meta.size);
        let file = size.map(|size| ParquetFile::at(&self.table.location, self.name, size));
        let source = ParquetSource {
            schema: Rejects::schema(),
            files: file.transpose()?.into_iter().collect(),
            rows: None,
        };
        scan_source(&self.table.session, source)
    }

    /// `record` is that of the commit which quarantined them, and `later` has the renames since.
    pub async fn search(
        &self,
        record: &CommitRecord,
        later: &[Vec<(String, String)>],
        search: &RowSearch,
    ) -> Result<RejectFindings> {
        let named = search.values.named();
        let mut findings = RejectFindings::default();
        let mut first = 0;
        let mut batches = stream_rows(&self.table.session, &self.frame().await?).await?;
        while let Some(batch) = batches.try_next().await? {
            let mut rows = rows_from(&batch, &mut first)?;
            rows.retain(|row| row.reason != ERASED_REASON);
            let cells_of =
                |row: &RejectedRow| RejectCells::of(row, record.of_reject(row.id.position), later, self.table);
            let cells: Vec<RejectCells> = rows.iter().map(cells_of).collect();
            for (row, verdict) in rows.iter().zip(self.verdicts(&cells, &search.condition).await?) {
                let raw = String::from_utf8_lossy(&row.raw);
                // Where the columns are in doubt, a value that the condition names decides, wherever it stands.
                if verdict.unwrap_or_else(|| named.are_in(&raw)) {
                    findings.positions.insert(row.id.position);
                } else {
                    findings.mentions += u64::from(search.values.are_in(&raw));
                    let mut texts = [&row.source, &row.reason].into_iter();
                    findings.has_text_to_redact |= texts.any(|text| search.values.redacted(text).is_some());
                }
            }
        }
        Ok(findings)
    }

    /// Whether each row matches, where that can be told. It is read in the table's types if its cells have those, so
    /// that `id = 7` holds for `007`, and otherwise as text.
    async fn verdicts(&self, rows: &[RejectCells], condition: &str) -> Result<Vec<Option<bool>>> {
        let session = &self.table.session;
        let texts = text_columns(rows, &self.table.layout.schema)?;
        let typed = in_types_of(&texts, &self.table.layout.schema)?;
        let typed_rows = scan_batch(session, typed.clone())?;
        let planned = plan_condition(session, condition, &typed_rows).ok();
        let columns: Vec<String> = planned
            .iter()
            .flat_map(|planned| planned.column_refs())
            .map(|column| column.name.clone())
            .collect();
        let by_types = unless_mismatch(numbers_where(session, typed_rows, condition, INDEX).await)?;
        let by_text =
            unless_mismatch(numbers_where(session, scan_batch(session, texts.clone())?, condition, INDEX).await)?;
        let verdict = |(index, row): (usize, &RejectCells)| {
            let is_null =
                |batch: &RecordBatch, name: &str| batch.column_by_name(name).map(|column| column.is_null(index));
            let has_types = columns
                .iter()
                .all(|name| is_null(&typed, name) == is_null(&texts, name));
            let matching = by_types.as_ref().filter(|_| has_types).or(by_text.as_ref())?;
            let is_certain = row.is_aligned && columns.iter().all(|name| row.cells.contains_key(&plain_name(name)));
            Some(matching.contains(index as u64)).filter(|matches| *matches || is_certain)
        };
        Ok(rows.iter().enumerate().map(verdict).collect())
    }

    /// Writes the file again with blank rows at some positions, by which later commits know the other rows.
    pub async fn blank(&self, positions: &RoaringTreemap, values: &ErasedValues) -> Result<()> {
        let mut writer = RejectWriter::default();
        let mut first = 0;
        let mut batches = stream_rows(&self.table.session, &self.frame().await?).await?;
        while let Some(batch) = batches.try_next().await? {
            for row in rows_from(&batch, &mut first)? {
                if positions.contains(row.id.position) || row.reason == ERASED_REASON {
                    writer.push("", None, ERASED_REASON, b"")?;
                } else {
                    let [source, reason] = [row.source, row.reason].map(|text| values.redacted(&text).unwrap_or(text));
                    writer.push(&source, row.line, &reason, &row.raw)?;
                }
            }
        }
        rejects::write_file(&writer.finish()?, &self.table.session, &self.table.location, self.name).await
    }
}

/// The rows of the next batch of a file, whose first has the position `first`.
fn rows_from(batch: &RecordBatch, first: &mut u64) -> Result<Vec<RejectedRow>> {
    let start = std::mem::replace(first, *first + batch.num_rows() as u64);
    RejectedRow::in_batch(batch, |index| RejectId {
        version: 0,
        position: start + index as u64,
    })
}

fn unless_mismatch<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if is_mismatch(&error) => Ok(None),
        result => result.map(Some),
    }
}

/// The table's columns and all others that the rows have, as text, and then the index of each row.
fn text_columns(rows: &[RejectCells], table: &Schema) -> Result<RecordBatch> {
    let mut names: Vec<(String, &String)> = table
        .fields()
        .iter()
        .map(|field| (plain_name(field.name()), field.name()))
        .collect();
    for (plain, (name, _)) in rows.iter().flat_map(|row| &row.cells) {
        if !plain.is_empty() && !names.iter().any(|(known, _)| known == plain) {
            names.push((plain.clone(), name));
        }
    }
    let mut fields = Vec::new();
    let mut columns: Vec<ArrayRef> = Vec::new();
    for (plain, name) in names {
        fields.push((name.as_str(), DataType::Utf8));
        columns.push(Arc::new(
            rows.iter().map(|row| row.cell(&plain)).collect::<StringArray>(),
        ));
    }
    fields.push((INDEX, DataType::Int64));
    columns.push(Arc::new(Int64Array::from_iter_values(0..rows.len() as i64)));
    convert::assemble(&types::schema(fields), columns, rows.len())
}

/// The same, with the first columns in the table's types. A cell that does not fit is null.
fn in_types_of(texts: &RecordBatch, table: &Schema) -> Result<RecordBatch> {
    let mut fields = texts.schema_ref().fields().to_vec();
    let mut columns = texts.columns().to_vec();
    for (position, field) in table.fields().iter().enumerate() {
        let converted = convert::where_exact(&columns[position], field.data_type());
        columns[position] = converted.unwrap_or_else(|_| new_null_array(field.data_type(), texts.num_rows()));
        fields[position] = field.clone();
    }
    convert::assemble(&Arc::new(Schema::new(fields)), columns, texts.num_rows())
}
