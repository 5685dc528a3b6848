//! The values of a column as fields of CSV or JSON.

use arrow::array::{Array, AsArray, StringArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float64Type, Int32Type, Int64Type, TimeUnit, TimestampMicrosecondType,
};

use super::digits::{self, push_start};
use crate::error::Result;
use crate::types::render::Renderer;

/// How delimited text quotes its fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Delimited {
    pub delimiter: u8,
    pub escape_formulas: bool,
}

impl Delimited {
    /// Writes a field that is not null. Only a column of text can hold a formula.
    pub fn field(self, text: &str, is_text: bool, out: &mut String) {
        let is_formula = is_text && text.bytes().next().is_some_and(|first| self.starts_formula(first));
        let guard = if is_formula { "'" } else { "" };
        let has_special = text.bytes().any(|byte| self.is_special(byte));
        if !has_special && !text.is_empty() && text.trim_ascii().len() == text.len() {
            return out.extend([guard, text]);
        }
        out.extend(["\"", guard]);
        for part in text.split_inclusive('"') {
            out.extend([part, if part.ends_with('"') { "\"" } else { "" }]);
        }
        out.push('"');
    }

    #[inline]
    fn is_special(self, byte: u8) -> bool {
        (byte == self.delimiter) | (byte == b'"') | (byte == b'\n') | (byte == b'\r')
    }

    #[inline]
    fn starts_formula(self, first: u8) -> bool {
        self.escape_formulas && matches!(first, b'=' | b'+' | b'-' | b'@' | b'\t' | b'\r')
    }
}

/// The syntax of the fields.
#[derive(Debug, Clone, Copy)]
pub(super) enum FieldSyntax {
    Delimited(Delimited),
    Json,
}

/// The values of the types that have a short way to their text.
enum PlainValues<'a> {
    Integers(&'a [i32]),
    Longs(&'a [i64]),
    Doubles(&'a [f64]),
    Decimals(&'a [i128], i8),
    Dates(&'a [i32]),
    Timestamps { micros: &'a [i64], is_utc: bool },
    Texts(TextCursor<'a>),
    Other,
}

/// Writes the values of one column, in the order of its rows.
pub(super) struct FieldWriter<'a> {
    plain: PlainValues<'a>,
    general: FieldRenderer<'a>,
}

/// Writes what goes around the values, and those that have no short way.
struct FieldRenderer<'a> {
    syntax: FieldSyntax,
    frame: FieldAffixes,
    nulls: Option<NullBuffer>,
    renderer: Renderer<'a>,
    data_type: &'a DataType,
    rendered: String,
    quoted: String,
}

/// What a column adds to a line besides its values.
pub(super) struct FieldAffixes {
    /// A delimiter or a key.
    pub before: Vec<u8>,
    pub null: &'static [u8],
}

impl<'a> FieldWriter<'a> {
    pub fn new(array: &'a dyn Array, syntax: FieldSyntax, frame: FieldAffixes) -> Result<Self> {
        let plain = match array.data_type() {
            DataType::Int32 => PlainValues::Integers(array.as_primitive::<Int32Type>().values()),
            DataType::Int64 => PlainValues::Longs(array.as_primitive::<Int64Type>().values()),
            DataType::Float64 => PlainValues::Doubles(array.as_primitive::<Float64Type>().values()),
            DataType::Decimal128(_, scale) => {
                PlainValues::Decimals(array.as_primitive::<Decimal128Type>().values(), *scale)
            }
            DataType::Date32 => PlainValues::Dates(array.as_primitive::<Date32Type>().values()),
            DataType::Timestamp(TimeUnit::Microsecond, zone)
                if matches!(zone.as_deref(), None | Some("UTC" | "+00:00")) =>
            {
                PlainValues::Timestamps {
                    micros: array.as_primitive::<TimestampMicrosecondType>().values(),
                    is_utc: zone.is_some(),
                }
            }
            DataType::Utf8 => PlainValues::Texts(TextCursor::new(array.as_string(), syntax)),
            _ => PlainValues::Other,
        };
        let general = FieldRenderer {
            syntax,
            frame,
            nulls: array.logical_nulls().filter(|nulls| nulls.null_count() > 0),
            renderer: Renderer::new(array)?,
            data_type: array.data_type(),
            rendered: String::new(),
            quoted: String::new(),
        };
        Ok(Self { plain, general })
    }

    /// Adds a field to each line. The lines are those of the rows from `first` on.
    pub fn write(&mut self, first: usize, lines: &mut [Vec<u8>]) -> Result<()> {
        let general = &mut self.general;
        let syntax = general.syntax;
        let in_quotes = matches!(syntax, FieldSyntax::Json);
        match &mut self.plain {
            PlainValues::Integers(values) => general.write(first, lines, |row, out| {
                digits::integer(values[row].into(), out);
                true
            }),
            PlainValues::Longs(values) => general.write(first, lines, |row, out| {
                digits::integer(values[row], out);
                true
            }),
            PlainValues::Doubles(values) => general.write(first, lines, |row, out| digits::double(values[row], out)),
            PlainValues::Decimals(values, scale) => {
                general.write(first, lines, |row, out| digits::decimal(values[row], *scale, out))
            }
            PlainValues::Dates(days) => general.write(first, lines, |row, out| {
                quoted_if(in_quotes, out, |out| digits::date(days[row], out))
            }),
            PlainValues::Timestamps { micros, is_utc } => general.write(first, lines, |row, out| {
                quoted_if(in_quotes, out, |out| digits::timestamp(micros[row], *is_utc, out))
            }),
            PlainValues::Texts(texts) => general.write(first, lines, |row, out| texts.write(row, syntax, out)),
            PlainValues::Other => general.write(first, lines, |_, _| false),
        }
    }
}

impl FieldRenderer<'_> {
    /// `short_way` gives whether it has written the value of a row.
    #[inline(never)]
    fn write(
        &mut self,
        first: usize,
        lines: &mut [Vec<u8>],
        mut short_way: impl FnMut(usize, &mut Vec<u8>) -> bool,
    ) -> Result<()> {
        for (row, line) in (first..).zip(lines) {
            match self.frame.before[..] {
                [delimiter] => line.push(delimiter),
                _ => line.extend_from_slice(&self.frame.before),
            }
            if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                line.extend_from_slice(self.frame.null);
            } else if !short_way(row, line) {
                self.render(row, line)?;
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn render(&mut self, row: usize, out: &mut Vec<u8>) -> Result<()> {
        self.rendered.clear();
        let FieldSyntax::Delimited(delimited) = self.syntax else {
            self.renderer.json(row, &mut self.rendered)?;
            out.extend_from_slice(self.rendered.as_bytes());
            return Ok(());
        };
        self.renderer.text(row, &mut self.rendered)?;
        if *self.data_type == DataType::Float64 {
            out.extend_from_slice(self.rendered.as_bytes());
            return Ok(());
        }
        self.quoted.clear();
        let is_text = *self.data_type == DataType::Utf8;
        delimited.field(&self.rendered, is_text, &mut self.quoted);
        out.extend_from_slice(self.quoted.as_bytes());
        Ok(())
    }
}

/// Leaves `out` as it was if `write` gives `false`.
#[inline]
fn quoted_if(in_quotes: bool, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> bool) -> bool {
    if in_quotes {
        out.push(b'"');
    }
    let is_written = write(out);
    if in_quotes && is_written {
        out.push(b'"');
    } else if in_quotes {
        out.pop();
    }
    is_written
}

/// Goes through a column of text. It looks for special bytes in all the rows at once, since most have none.
struct TextCursor<'a> {
    offsets: &'a [i32],
    /// Up to the end of the last row.
    bytes: &'a [u8],
    /// No byte between the current row and this position is special.
    next_special: usize,
}

impl<'a> TextCursor<'a> {
    fn new(texts: &'a StringArray, syntax: FieldSyntax) -> Self {
        let offsets = texts.value_offsets();
        let mut cursor = Self {
            offsets,
            bytes: &texts.value_data()[..offsets[texts.len()] as usize],
            next_special: 0,
        };
        cursor.find_special(offsets[0] as usize, syntax);
        cursor
    }

    fn find_special(&mut self, from: usize, syntax: FieldSyntax) {
        let rest = &self.bytes[from..];
        let distance = match syntax {
            FieldSyntax::Delimited(delimited) => bytes_before(rest, |byte| delimited.is_special(byte)),
            // 0xC2 starts the control characters beyond ASCII.
            FieldSyntax::Json => bytes_before(rest, |byte| {
                (byte < 0x20) | (byte == b'"') | (byte == b'\\') | (byte == 0x7F) | (byte == 0xC2)
            }),
        };
        self.next_special = from + distance;
    }

    /// Takes the texts that need nothing but, perhaps, quotes around them.
    #[inline]
    fn write(&mut self, row: usize, syntax: FieldSyntax, out: &mut Vec<u8>) -> bool {
        let (start, end) = (self.offsets[row] as usize, self.offsets[row + 1] as usize);
        let text = &self.bytes[start..end];
        // A null may have bytes too, and nothing is asked about its row.
        if self.next_special < start {
            self.find_special(start, syntax);
        }
        let has_special = self.next_special < end;
        let in_quotes = match (syntax, text) {
            (FieldSyntax::Json, _) if has_special => return false,
            (FieldSyntax::Json, _) | (_, []) => true,
            (FieldSyntax::Delimited(delimited), [first, ..]) => {
                if delimited.starts_formula(*first) || has_special && memchr::memchr(b'"', text).is_some() {
                    return false;
                }
                let last = text[text.len() - 1];
                let may_be_padded = *first.min(&last) <= b' ';
                has_special || may_be_padded && (first.is_ascii_whitespace() || last.is_ascii_whitespace())
            }
        };
        if in_quotes {
            out.push(b'"');
        }
        match self.bytes[start..].first_chunk::<48>() {
            Some(ahead) if text.len() <= ahead.len() => push_start(ahead, text.len(), out),
            _ => out.extend_from_slice(text),
        }
        if in_quotes {
            out.push(b'"');
        }
        true
    }
}

/// How many bytes come before the first that is wanted. Whole blocks are tested in vector instructions.
#[inline]
fn bytes_before(bytes: &[u8], is_wanted: impl Fn(u8) -> bool) -> usize {
    let has_none = |block: &&[u8; 16]| !block.iter().fold(false, |found, byte| found | is_wanted(*byte));
    let passed = bytes.as_chunks().0.iter().take_while(has_none).count() * 16;
    passed + bytes[passed..].iter().take_while(|byte| !is_wanted(**byte)).count()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Date32Array, Decimal128Array, Float64Array, Int64Array, TimestampMicrosecondArray};
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn texts(rng: &mut StdRng) -> StringArray {
        let letters = [
            "a",
            "bc",
            "a long run of plain text",
            " ",
            ",",
            "\"",
            "\n",
            "\r",
            "\t",
            "=",
            "\\",
            "é",
            "\u{85}",
            "£",
        ];
        (0..5000)
            .map(|_| {
                Some(
                    (0..rng.random_range(0..5))
                        .map(|_| letters[rng.random_range(0..14)])
                        .collect::<String>(),
                )
            })
            .collect()
    }

    fn columns(rng: &mut StdRng) -> Vec<ArrayRef> {
        let of_any_length = |rng: &mut StdRng| {
            let number = rng.random::<i64>() >> rng.random_range(0..64);
            number - number % 10_i64.pow(rng.random_range(0..7))
        };
        let edges = [
            0,
            1,
            -1,
            99_999_999,
            100_000_000,
            999_999_999_999_999,
            i64::MIN,
            i64::MAX,
        ];
        let longs: Vec<i64> = (0..5000).map(|_| of_any_length(rng)).chain(edges).collect();
        let doubles = longs
            .iter()
            .map(|long| *long as f64 / 10_f64.powi(rng.random_range(0..12)));
        let doubles = Float64Array::from_iter_values(doubles.chain([
            -0.0,
            1e-3,
            999_999.99,
            1e6,
            1e8,
            f64::NAN,
            f64::NEG_INFINITY,
        ]));
        let times = TimestampMicrosecondArray::from_iter_values(longs.iter().map(|long| long >> 4));
        let decimals = Decimal128Array::from_iter_values(longs.iter().map(|long| i128::from(*long) * 3));
        let mut columns: Vec<ArrayRef> = vec![
            Arc::new(Date32Array::from_iter_values(
                longs.iter().map(|long| (long % 4_000_000) as i32),
            )),
            Arc::new(Date32Array::from_iter_values(
                [-719_200, -25_600, 10_900, 2_932_100]
                    .into_iter()
                    .flat_map(|day| day..day + 800),
            )),
            Arc::new(Int64Array::from(longs)),
            Arc::new(doubles),
            Arc::new(times.clone().with_timezone("UTC")),
            Arc::new(times),
            Arc::new(texts(rng).slice(7, 4000)),
        ];
        for scale in [0, 1, 2, 8, 9] {
            columns.push(Arc::new(decimals.clone().with_precision_and_scale(38, scale).unwrap()));
        }
        columns
    }

    #[test]
    fn the_short_ways_write_what_arrow_does() {
        let delimited = |delimiter, escape_formulas| {
            FieldSyntax::Delimited(Delimited {
                delimiter,
                escape_formulas,
            })
        };
        for column in columns(&mut StdRng::seed_from_u64(1)) {
            for syntax in [delimited(b',', false), delimited(b'\t', true), FieldSyntax::Json] {
                let frame = FieldAffixes {
                    before: Vec::new(),
                    null: b"",
                };
                let mut writer = FieldWriter::new(&column, syntax, frame).unwrap();
                // Rows are left out as nulls would be.
                for row in (0..column.len()).filter(|row| row % 11 != 3) {
                    let (mut short, mut long) = (Vec::new(), Vec::new());
                    writer.write(row, std::slice::from_mut(&mut short)).unwrap();
                    writer.general.render(row, &mut long).unwrap();
                    assert_eq!(String::from_utf8(short), String::from_utf8(long), "{syntax:?}");
                }
            }
        }
    }
}
