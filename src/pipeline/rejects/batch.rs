//! Rejects that go through one job together, and the files that they are read from.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::exec::functions::SqlFunction;
use crate::options::Keys;
use crate::pipeline::job::Job;
use crate::source::file_source::TextFile;
use crate::source::{ReadOptions, TextHeader};
use crate::table::rejects::RejectedRow;

/// In what form a reject was kept.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum RejectForm {
    /// A row of cells, with these marks.
    Cells { delimiter: Option<u8>, quote: Option<u8> },
    /// A record of a JSON source.
    JsonRecord,
    /// A row that had been read, as JSON, on its way into this step or, after the last, into the table.
    Row { next_step: usize },
}

/// A reject as it is read again.
pub(super) struct RetriedRow {
    pub reject: RejectedRow,
    pub text: Vec<u8>,
    pub header: Option<TextHeader>,
    /// What the source column holds for it.
    pub source: String,
}

/// Rejects that go through one job together.
pub(super) struct RetryBatch {
    pub job: Job,
    pub functions: BTreeMap<String, SqlFunction>,
    pub form: RejectForm,
    pub rows: Vec<RetriedRow>,
    /// Whether a pipeline overwrites the table with the load that they are from.
    pub is_overwritten_by_pipeline: bool,
    /// The keys of the `key=value` folders that are columns.
    pub folder_keys: Vec<String>,
}

impl RetryBatch {
    /// What batches share that can be one.
    pub fn identity(&self) -> (RejectForm, Value) {
        let steps: Vec<Keys> = self.job.steps.iter().map(|(step, _)| step.to_keys()).collect();
        let job = json!([
            self.job.to_keys(),
            steps,
            self.job.folder,
            self.functions,
            self.folder_keys
        ]);
        (self.form, job)
    }

    /// Some of its rows as files, each under the header that it had.
    pub fn files(&self, rows: &[&RetriedRow]) -> Vec<TextFile> {
        let (delimiter, quote) = match self.form {
            RejectForm::Cells { .. } => marks_of(&self.job.read),
            _ => (None, None),
        };
        // A quote that is never closed must not run on into the next row.
        let stands_alone = |row: &RetriedRow| row.text.iter().filter(|byte| Some(**byte) == quote).count() % 2 == 1;
        let go_together = |a: &&RetriedRow, b: &&RetriedRow| {
            a.reject.source == b.reject.source && a.header == b.header && !stands_alone(a) && !stands_alone(b)
        };
        let file = |rows: &[&RetriedRow]| {
            let header = rows[0].header.as_ref();
            let mut text = header.map_or(Vec::new(), |header| header_line(&header.names, delimiter, quote));
            for row in rows {
                text.extend(&row.text);
                text.push(b'\n');
            }
            TextFile {
                name: rows[0].reject.source.clone(),
                source: rows[0].source.clone(),
                folder_keys: self.folder_keys.clone(),
                text,
            }
        };
        rows.chunk_by(go_together).map(file).collect()
    }
}

fn marks_of(options: &ReadOptions) -> (Option<u8>, Option<u8>) {
    let mark = |text: &Option<String>| match text.as_deref()? {
        "" | "none" => None,
        "tab" | "\\t" => Some(b'\t'),
        "space" => Some(b' '),
        "comma" => Some(b','),
        "semicolon" => Some(b';'),
        "pipe" => Some(b'|'),
        other => other.bytes().next(),
    };
    (mark(&options.delimiter), mark(&options.quote))
}

fn header_line(names: &[String], delimiter: Option<u8>, quote: Option<u8>) -> Vec<u8> {
    let cell = |name: &String| match quote.map(char::from) {
        Some(quote) => format!("{quote}{}{quote}", name.replace(quote, &format!("{quote}{quote}"))),
        None => name.clone(),
    };
    let delimiter = delimiter.map(char::from).map(String::from).unwrap_or_default();
    let cells: Vec<String> = names.iter().map(cell).collect();
    format!("{}\n", cells.join(&delimiter)).into_bytes()
}
