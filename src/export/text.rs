//! Rows as CSV or JSON.

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use datafusion::common::runtime::SpawnedTask;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::fields::{Delimited, FieldAffixes, FieldSyntax, FieldWriter};
use crate::error::Result;
use crate::exec::batches::size_of;
use crate::table::Rows;
use crate::types::render;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TextFormat {
    /// A null is an empty field, and an empty string is `""`.
    Delimited(Delimited),
    JsonLines,
    /// One array.
    Json,
}

/// A lone null would be an empty line, which readers pass over.
const LONE_NULL: &str = "\"\"";

impl TextFormat {
    pub const CSV: Self = Self::Delimited(Delimited {
        delimiter: b',',
        escape_formulas: false,
    });

    fn opening(self, schema: &Schema) -> String {
        let mut text = String::new();
        match self {
            Self::Delimited(_) => self.line(
                schema.fields().iter().map(|field| Some(field.name().as_str())),
                &mut text,
            ),
            Self::JsonLines => {}
            Self::Json => text.push('['),
        }
        text
    }

    /// A line of delimited texts.
    pub fn line<'a>(self, fields: impl ExactSizeIterator<Item = Option<&'a str>>, out: &mut String) {
        let Self::Delimited(delimited) = self else { return };
        let is_alone = fields.len() == 1;
        for (index, field) in fields.enumerate() {
            if index > 0 {
                out.push(delimited.delimiter.into());
            }
            match field {
                Some(text) => delimited.field(text, true, out),
                None if is_alone => out.push_str(LONE_NULL),
                None => {}
            }
        }
        out.push('\n');
    }

    fn field_writer<'a>(self, batch: &'a RecordBatch, index: usize) -> Result<FieldWriter<'a>> {
        let (syntax, frame) = match self {
            Self::Delimited(delimited) => {
                let before = Vec::from_iter((index > 0).then_some(delimited.delimiter));
                let null = if batch.num_columns() == 1 { LONE_NULL } else { "" }.as_bytes();
                (FieldSyntax::Delimited(delimited), FieldAffixes { before, null })
            }
            Self::JsonLines | Self::Json => {
                let mut key = String::from(if index > 0 { "," } else { "" });
                render::quote(batch.schema_ref().field(index).name(), &mut key);
                let before = (key + ":").into_bytes();
                (FieldSyntax::Json, FieldAffixes { before, null: b"null" })
            }
        };
        FieldWriter::new(batch.column(index), syntax, frame)
    }

    /// `is_first` says that no rows came before this batch. A few lines are made at once, a column at a time, so that the
    /// processor can work on several values together.
    fn rows(self, batch: &RecordBatch, is_first: bool) -> Result<Vec<u8>> {
        const LINES_AT_ONCE: usize = 64;
        let (opening, closing): (&[u8], &[u8]) = match self {
            Self::Delimited(_) => (b"", b"\n"),
            Self::JsonLines => (b"{", b"}\n"),
            Self::Json => (b",\n{", b"}"),
        };
        let writers = (0..batch.num_columns()).map(|index| self.field_writer(batch, index));
        let mut writers = writers.collect::<Result<Vec<_>>>()?;
        let mut out = Vec::with_capacity(size_of(batch)? * 5 / 4);
        let mut lines = vec![Vec::new(); LINES_AT_ONCE];
        for first in (0..batch.num_rows()).step_by(LINES_AT_ONCE) {
            lines.truncate(batch.num_rows() - first);
            for writer in &mut writers {
                writer.write(first, &mut lines)?;
            }
            for line in &mut lines {
                opening.iter().for_each(|byte| out.push(*byte));
                out.append(line);
                closing.iter().for_each(|byte| out.push(*byte));
            }
        }
        if self == Self::Json && is_first && !out.is_empty() {
            // No comma comes before the first object.
            out.remove(0);
        }
        Ok(out)
    }
}

impl Rows {
    /// The text in pieces of whole UTF-8, each with its number of rows. Reading the rows, formatting them and taking
    /// the pieces all go on at once.
    pub(crate) async fn text(&self, format: TextFormat) -> Result<BoxStream<'static, Result<(Vec<u8>, u64)>>> {
        let batches = self.stream().await?;
        let batches = batches.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
        let mut batches = batches.enumerate();
        let (sender, mut receiver) = tokio::sync::mpsc::channel(self.session.threads() * 2);
        let reading = SpawnedTask::spawn(async move {
            while let Some((index, batch)) = batches.next().await {
                let piece = SpawnedTask::spawn(async move {
                    batch.and_then(|batch| Ok((format.rows(&batch, index == 0)?, batch.num_rows() as u64)))
                });
                if sender.send(piece).await.is_err() {
                    break;
                }
            }
        });
        let pieces = futures::stream::poll_fn(move |context| receiver.poll_recv(context));
        let pieces = pieces.then(|piece| async { piece.join().await? });
        let opening = futures::stream::iter([Ok((format.opening(&self.schema()).into_bytes(), 0))]);
        let closing = futures::stream::once(async move {
            reading.join().await?;
            Ok((if format == TextFormat::Json { "\n]\n" } else { "" }.into(), 0))
        });
        Ok(opening.chain(pieces).chain(closing).boxed())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(format: TextFormat, fields: &[Option<&str>]) -> String {
        let mut out = String::new();
        format.line(fields.iter().copied(), &mut out);
        out
    }

    #[test]
    fn a_field_is_quoted_only_if_a_reader_would_change_it() {
        let fields = [Some("a b"), None, Some(""), Some(" a"), Some("a,\"b")];
        assert_eq!(line(TextFormat::CSV, &fields), "a b,,\"\",\" a\",\"a,\"\"b\"\n");
        assert_eq!(line(TextFormat::CSV, &[None]), "\"\"\n");
    }

    #[test]
    fn a_formula_is_escaped_on_request() {
        let format = TextFormat::Delimited(Delimited {
            delimiter: b'\t',
            escape_formulas: true,
        });
        assert_eq!(line(format, &[Some("=1+1"), Some("a=b")]), "'=1+1\ta=b\n");
    }
}
