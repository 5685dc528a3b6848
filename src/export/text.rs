//! Rows as CSV or JSON.

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema};
use datafusion::common::runtime::SpawnedTask;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use crate::error::Result;
use crate::table::Rows;
use crate::types::render::Renderer;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TextFormat {
    /// A null is an empty field, and an empty string is `""`.
    Delimited {
        delimiter: char,
        escape_formulas: bool,
    },
    JsonLines,
    /// One array.
    Json,
}

impl TextFormat {
    pub const CSV: Self = Self::Delimited {
        delimiter: ',',
        escape_formulas: false,
    };

    fn opening(self, schema: &Schema) -> String {
        let mut text = String::new();
        match self {
            Self::Delimited { .. } => self.line(
                schema.fields().iter().map(|field| (Some(field.name().as_str()), true)),
                &mut text,
            ),
            Self::JsonLines => {}
            Self::Json => text.push('['),
        }
        text
    }

    /// A line of delimited fields, each with whether it is text.
    pub fn line<'a>(self, fields: impl ExactSizeIterator<Item = (Option<&'a str>, bool)>, out: &mut String) {
        let Self::Delimited {
            delimiter,
            escape_formulas,
        } = self
        else {
            return;
        };
        // A lone null would be an empty line, which readers pass over.
        let alone = fields.len() == 1;
        for (index, (field, is_text)) in fields.enumerate() {
            if index > 0 {
                out.push(delimiter);
            }
            let Some(text) = field.or(alone.then_some("")) else {
                continue;
            };
            let guard = if escape_formulas && is_text && text.starts_with(['=', '+', '-', '@', '\t', '\r']) {
                "'"
            } else {
                ""
            };
            if text.is_empty() || text.contains([delimiter, '"', '\n', '\r']) || text.trim_ascii().len() < text.len() {
                out.extend(["\"", guard, &text.replace('"', "\"\""), "\""]);
            } else {
                out.extend([guard, text]);
            }
        }
        out.push('\n');
    }

    /// `first` says that no rows came before this batch.
    fn rows(self, batch: &RecordBatch, first: bool) -> Result<String> {
        if matches!(self, Self::Delimited { .. }) {
            return self.delimited_rows(batch);
        }
        let rows = Renderer::of_rows(batch)?;
        let mut out = String::new();
        for row in 0..batch.num_rows() {
            if self == Self::Json {
                out.push_str(if first && row == 0 { "\n" } else { ",\n" });
            }
            rows.json(row, &mut out)?;
            if self == Self::JsonLines {
                out.push('\n');
            }
        }
        Ok(out)
    }

    fn delimited_rows(self, batch: &RecordBatch) -> Result<String> {
        let columns = batch
            .columns()
            .iter()
            .map(|column| Renderer::new(column))
            .collect::<Result<Vec<_>>>()?;
        let mut cells = vec![String::new(); columns.len()];
        let mut out = String::new();
        for row in 0..batch.num_rows() {
            for (column, cell) in columns.iter().zip(&mut cells) {
                cell.clear();
                if !column.is_null(row) {
                    column.text(row, cell)?;
                }
            }
            let field = |index: usize| {
                let text = (!columns[index].is_null(row)).then_some(cells[index].as_str());
                (text, *batch.column(index).data_type() == DataType::Utf8)
            };
            self.line((0..columns.len()).map(field), &mut out);
        }
        Ok(out)
    }
}

impl Rows {
    /// The text in pieces, each with its number of rows.
    pub(crate) async fn text(&self, format: TextFormat) -> Result<BoxStream<'static, Result<(String, u64)>>> {
        let batches = self
            .stream()
            .await?
            .try_filter(|batch| std::future::ready(batch.num_rows() > 0))
            .enumerate();
        let pieces = batches.map(move |(index, batch)| {
            let task = SpawnedTask::spawn(async move {
                batch.and_then(|batch| Ok((format.rows(&batch, index == 0)?, batch.num_rows() as u64)))
            });
            async { task.join().await? }
        });
        let without_rows = |text: String| futures::stream::iter([Ok((text, 0))]);
        let opening = without_rows(format.opening(&self.schema()));
        let closing = without_rows(if format == TextFormat::Json { "\n]\n" } else { "" }.into());
        Ok(opening
            .chain(pieces.buffered(self.session.threads() * 2))
            .chain(closing)
            .boxed())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(format: TextFormat, fields: &[Option<&str>]) -> String {
        let mut out = String::new();
        format.line(fields.iter().map(|field| (*field, true)), &mut out);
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
        let format = TextFormat::Delimited {
            delimiter: '\t',
            escape_formulas: true,
        };
        assert_eq!(line(format, &[Some("=1+1"), Some("a=b")]), "'=1+1\ta=b\n");
    }
}
