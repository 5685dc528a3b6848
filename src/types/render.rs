//! Values as text and as JSON, with nothing lost.

use std::fmt::Write;

use arrow::array::{Array, AsArray, RecordBatch, StringArray, StringBuilder};
use arrow::buffer::NullBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, TimeUnit};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use serde_json::{Map, Value};

use crate::error::{Error, Result};
use crate::text::{excerpt, rounded};

/// Writes the values of one array.
pub(crate) struct Renderer<'a> {
    valid: Option<NullBuffer>,
    writer: ValueWriter<'a>,
}

enum ValueWriter<'a> {
    /// Numbers and booleans, which JSON does not quote.
    Bare(ArrayFormatter<'a>),
    Quoted(ArrayFormatter<'a>),
    /// Dates or timestamps.
    Dated(ArrayFormatter<'a>, &'a dyn Array),
    List(&'a [i32], Box<Renderer<'a>>),
    Map(&'a [i32], Box<[Renderer<'a>; 2]>),
    Struct(Vec<(&'a str, Renderer<'a>)>),
}

impl<'a> Renderer<'a> {
    pub fn new(array: &'a dyn Array) -> Result<Self> {
        const OPTIONS: FormatOptions<'static> = FormatOptions::new().with_display_error(false);
        let writer = match array.data_type() {
            DataType::List(_) => ValueWriter::List(
                array.as_list::<i32>().value_offsets(),
                Box::new(Self::new(array.as_list::<i32>().values())?),
            ),
            DataType::Map(..) => ValueWriter::Map(
                array.as_map().value_offsets(),
                Box::new([Self::new(array.as_map().keys())?, Self::new(array.as_map().values())?]),
            ),
            DataType::Struct(fields) => {
                let fields = fields.iter().zip(array.as_struct().columns());
                ValueWriter::Struct(
                    fields
                        .map(|(field, values)| Ok((field.name().as_str(), Self::new(values)?)))
                        .collect::<Result<_>>()?,
                )
            }
            bare if bare.is_numeric() || *bare == DataType::Boolean => {
                ValueWriter::Bare(ArrayFormatter::try_new(array, &OPTIONS)?)
            }
            DataType::Date32 | DataType::Timestamp(TimeUnit::Microsecond, _) => {
                ValueWriter::Dated(ArrayFormatter::try_new(array, &OPTIONS)?, array)
            }
            _ => ValueWriter::Quoted(ArrayFormatter::try_new(array, &OPTIONS)?),
        };
        Ok(Self {
            valid: array.logical_nulls(),
            writer,
        })
    }

    /// Writes each row of a batch as an object.
    pub fn of_rows(batch: &'a RecordBatch) -> Result<Self> {
        let fields = batch.schema_ref().fields().iter().zip(batch.columns());
        let writer = ValueWriter::Struct(
            fields
                .map(|(field, values)| Ok((field.name().as_str(), Self::new(values)?)))
                .collect::<Result<_>>()?,
        );
        Ok(Self { valid: None, writer })
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.valid.as_ref().is_some_and(|valid| valid.is_null(row))
    }

    /// A value that is not null, as plain text. Bytes are hexadecimal and nested values are JSON.
    pub fn text(&self, row: usize, out: &mut String) -> Result<()> {
        match &self.writer {
            ValueWriter::Bare(values) | ValueWriter::Quoted(values) => Ok(values.value(row).write(out)?),
            ValueWriter::Dated(values, array) => values.value(row).write(out).or_else(|_| far_date(*array, row, out)),
            _ => self.json(row, out),
        }
    }

    /// JSON has no NaN or infinity, so those are the strings `"NaN"`, `"inf"` and `"-inf"`.
    pub fn json(&self, row: usize, out: &mut String) -> Result<()> {
        if self.is_null(row) {
            out.push_str("null");
            return Ok(());
        }
        let items = |offsets: &[i32]| offsets[row] as usize..offsets[row + 1] as usize;
        match &self.writer {
            ValueWriter::Bare(_) => {
                let start = out.len();
                self.text(row, out)?;
                if out.ends_with(['N', 'f']) {
                    out.insert(start, '"');
                    out.push('"');
                }
                Ok(())
            }
            ValueWriter::Quoted(_) | ValueWriter::Dated(..) => self.quoted(row, out),
            ValueWriter::List(offsets, elements) => {
                enclose(out, ['[', ']'], items(offsets), |item, out| elements.json(item, out))
            }
            ValueWriter::Map(offsets, parts) => enclose(out, ['{', '}'], items(offsets), |item, out| {
                parts[0].quoted(item, out)?;
                out.push(':');
                parts[1].json(item, out)
            }),
            ValueWriter::Struct(fields) => enclose(out, ['{', '}'], fields, |(name, values), out| {
                quote(name, out);
                out.push(':');
                values.json(row, out)
            }),
        }
    }

    fn quoted(&self, row: usize, out: &mut String) -> Result<()> {
        let mut text = String::new();
        self.text(row, &mut text)?;
        quote(&text, out);
        Ok(())
    }
}

/// Writes a date or a timestamp past the years that Arrow can, such as the greatest one, which some systems store for
/// "never". The calendar repeats every 400 years.
fn far_date(array: &dyn Array, row: usize, out: &mut String) -> Result<()> {
    const DAYS_IN_A_CYCLE: i64 = 146_097;
    let cycle = match array.data_type() {
        DataType::Date32 => DAYS_IN_A_CYCLE,
        _ => DAYS_IN_A_CYCLE * 86_400_000_000,
    };
    let far = cast(&array.slice(row, 1), &DataType::Int64)?;
    let far = far.as_primitive::<Int64Type>();
    let near = cast(
        &far.unary::<_, Int64Type>(|value| value.rem_euclid(cycle)),
        array.data_type(),
    )?;
    let text = ArrayFormatter::try_new(&near, &FormatOptions::new())?
        .value(0)
        .try_to_string()?;
    let parts = text
        .split_once('-')
        .and_then(|(year, rest)| Some((year.parse::<i64>().ok()?, rest)));
    let (year, rest) = parts.ok_or_else(|| Error::internal(format!("`{text}` has no year")))?;
    _ = write!(out, "{:+}-{rest}", year + 400 * far.value(0).div_euclid(cycle));
    Ok(())
}

fn enclose<T>(
    out: &mut String,
    [open, close]: [char; 2],
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(T, &mut String) -> Result<()>,
) -> Result<()> {
    out.push(open);
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.push(',');
        }
        write(item, out)?;
    }
    out.push(close);
    Ok(())
}

/// A JSON string. Every control character is escaped, so that none reaches a terminal.
pub(crate) fn quote(text: &str, out: &mut String) {
    out.push('"');
    for letter in text.chars() {
        match letter {
            '"' | '\\' => out.extend(['\\', letter]),
            '\n' => out.push_str("\\n"),
            '\t' => out.push_str("\\t"),
            _ if letter.is_control() => _ = write!(out, "\\u{:04x}", letter as u32),
            _ => out.push(letter),
        }
    }
    out.push('"');
}

/// One value as text.
pub(crate) fn text(array: &dyn Array, row: usize) -> Result<Option<String>> {
    Ok(texts(&array.slice(row, 1))?.iter().next().flatten().map(Into::into))
}

pub(crate) fn texts(array: &dyn Array) -> Result<StringArray> {
    let renderer = Renderer::new(array)?;
    let mut texts = StringBuilder::new();
    let mut text = String::new();
    for row in 0..array.len() {
        text.clear();
        let valid = !renderer.is_null(row);
        if valid {
            renderer.text(row, &mut text)?;
        }
        texts.append_option(valid.then_some(&text));
    }
    Ok(texts.finish())
}

/// One value as JSON. A decimal is a string, since a JSON value here would hold it as a double.
pub(crate) fn value(array: &dyn Array, row: usize) -> Result<Value> {
    if array.data_type().is_decimal() {
        return Ok(text(array, row)?.into());
    }
    let mut json = String::new();
    Renderer::new(array)?.json(row, &mut json)?;
    Ok(serde_json::from_str(&json)?)
}

/// The rows of a small batch as JSON objects.
pub(crate) fn objects(batch: &RecordBatch) -> Result<Vec<Map<String, Value>>> {
    let columns = || batch.schema_ref().fields().iter().zip(batch.columns());
    (0..batch.num_rows())
        .map(|row| {
            columns()
                .map(|(field, values)| Ok((field.name().clone(), value(values, row)?)))
                .collect()
        })
        .collect()
}

/// A JSON value for a person: a string without its quotes.
pub(crate) fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// `id=7, city=Oslo`.
pub(crate) fn sentence(row: &Map<String, Value>) -> String {
    row.iter()
        .map(|(name, value)| format!("{name}={}", excerpt(&plain(value))))
        .collect::<Vec<_>>()
        .join(", ")
}

/// A JSON value made short, for a glance: a fraction is rounded, and long text is cut.
pub(crate) fn brief(value: &Value) -> String {
    value
        .as_f64()
        .filter(|_| value.is_f64())
        .map_or_else(|| excerpt(&plain(value)), rounded)
}
