//! A column of text becomes a column of one type. A value that would change on the way is reported instead.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, BooleanArray, NullBufferBuilder, PrimitiveArray, StringArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::*;
use chrono_tz::Tz;
use fearless_simd::{Level, Simd, dispatch};
use serde::{Deserialize, Serialize};

use super::CellBytes;
use super::date::{DateFormat, Moment};
use super::number::{Number, NumberStyle, quick_double_with, quick_long, special_double};
use crate::error::{Error, Result};

/// What stands for a missing number, date or boolean. In a column of text these are values.
pub(crate) const NULL_MARKERS: [&str; 7] = ["NA", "N/A", "NULL", "?", "-", "\\N", "#N/A"];

/// Whether trimmed text stands for a missing value in a typed column.
pub(crate) fn is_null_marker(text: &[u8]) -> bool {
    text.len() <= 4
        && (text.is_empty()
            || NULL_MARKERS
                .iter()
                .any(|marker| text.eq_ignore_ascii_case(marker.as_bytes())))
}

/// Without the spaces around it, no-break spaces included.
pub(crate) fn trim(text: &[u8]) -> &[u8] {
    let text = text.trim_ascii();
    let text = text.strip_prefix("\u{a0}".as_bytes()).unwrap_or(text);
    text.strip_suffix("\u{a0}".as_bytes()).unwrap_or(text).trim_ascii()
}

pub(crate) fn boolean(text: &[u8]) -> Option<bool> {
    if text.eq_ignore_ascii_case(b"true") {
        Some(true)
    } else {
        text.eq_ignore_ascii_case(b"false").then_some(false)
    }
}

/// Who chose a column's type, which decides how far a value may be from its usual spelling.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Chooser {
    /// Detection: a value must be one that would have led to this type.
    Detection,
    /// The table: `5.0` fits a long, but `02134` does not.
    Table,
    /// The user: `02134` is 2134, `yes` is true, and a double is the nearest one.
    User,
}

/// How to read one column.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Reading {
    /// `Null` is a column of text in which nothing but null markers has been seen, and nothing else is accepted.
    pub data_type: DataType,
    pub chooser: Chooser,
    pub numbers: NumberStyle,
    /// Tried in order.
    pub dates: Vec<DateFormat>,
    #[serde(with = "zone_by_name")]
    pub zone: Option<Tz>,
    /// The user's own null markers, which hold for text too.
    pub nulls: Vec<String>,
}

mod zone_by_name {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::Tz;

    pub fn serialize<S: Serializer>(zone: &Option<Tz>, serializer: S) -> Result<S::Ok, S::Error> {
        zone.map(Tz::name).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Tz>, D::Error> {
        Option::<String>::deserialize(deserializer)?
            .map(|name| name.parse().map_err(serde::de::Error::custom))
            .transpose()
    }
}

impl Reading {
    pub fn new(data_type: DataType, chooser: Chooser) -> Self {
        Self {
            data_type,
            chooser,
            numbers: NumberStyle::PLAIN,
            dates: vec![DateFormat::iso()],
            zone: None,
            nulls: Vec::new(),
        }
    }

    /// The type of the column that [`Self::read`] gives.
    pub fn result_type(&self) -> DataType {
        if self.data_type == DataType::Null {
            DataType::Utf8
        } else {
            self.data_type.clone()
        }
    }

    /// Reads the cells. Those that do not fit become null, and their positions are added to `bad`.
    pub fn read<'a>(
        &self,
        cells: impl ExactSizeIterator<Item = Option<impl Into<CellBytes<'a>>>>,
        bad: &mut Vec<usize>,
    ) -> Result<ArrayRef> {
        let mut cells: Vec<Option<CellBytes>> = cells.map(|cell| cell.map(Into::into)).collect();
        for null in &self.nulls {
            cells
                .iter_mut()
                .for_each(|cell| _ = cell.take_if(|cell| trim(cell.text()) == null.as_bytes()));
        }
        self.read_cells(&cells, bad)
    }

    fn read_cells(&self, cells: &[Option<CellBytes>], bad: &mut Vec<usize>) -> Result<ArrayRef> {
        let (texts, scratch) = (cells.iter().map(|cell| cell.map(CellBytes::text)), &mut Vec::new());
        Ok(match &self.data_type {
            DataType::Utf8 => text(texts)?,
            DataType::Null => text(texts.enumerate().map(|(row, cell)| {
                if cell.is_some_and(|text| !is_null_marker(trim(text))) {
                    bad.push(row);
                }
                cell
            }))?,
            DataType::Binary => Arc::new(texts.collect::<BinaryArray>()),
            DataType::Boolean => {
                let flags = primitive::<Int8Type>(cells, bad, |_| None, |text| self.boolean(text).map(i8::from));
                Arc::new(BooleanArray::from_unary(&flags, |flag| flag == 1))
            }
            DataType::Int8 => Arc::new(self.integers::<Int8Type>(cells, bad)),
            DataType::Int16 => Arc::new(self.integers::<Int16Type>(cells, bad)),
            DataType::Int32 => Arc::new(self.integers::<Int32Type>(cells, bad)),
            DataType::Int64 => Arc::new(self.integers::<Int64Type>(cells, bad)),
            DataType::Float32 => Arc::new(primitive::<Float32Type>(
                cells,
                bad,
                |_| None,
                |text| self.float(text, scratch),
            )),
            DataType::Float64 => Arc::new(dispatch!(Level::new(), simd => self.doubles(simd, cells, bad))),
            DataType::Decimal128(precision, scale) => {
                let limit = 10_i128.pow(u32::from(*precision));
                let exact = |text: &[u8]| {
                    self.number(text, scratch)?
                        .scaled(i32::from(*scale))
                        .filter(|value| value.abs() < limit)
                };
                Arc::new(
                    primitive::<Decimal128Type>(cells, bad, |_| None, exact).with_data_type(self.data_type.clone()),
                )
            }
            DataType::Date32 => {
                let date = |text: &[u8]| {
                    let moment = self.moment(text)?;
                    let midnight =
                        self.chooser != Chooser::Detection && moment.time == Some(0) && moment.offset.is_none();
                    (moment.time.is_none() || midnight).then_some(moment.days)
                };
                Arc::new(primitive::<Date32Type>(cells, bad, repeating(date), date))
            }
            DataType::Timestamp(TimeUnit::Microsecond, zoned) => {
                let micros = |text: &[u8]| match (self.moment(text)?, zoned) {
                    (moment, None) => moment.offset.is_none().then(|| moment.local()),
                    (Moment { offset: None, .. }, Some(_))
                        if self.zone.is_none() && self.chooser == Chooser::Detection =>
                    {
                        None
                    }
                    (moment, Some(_)) => moment.instant(self.zone),
                };
                Arc::new(
                    primitive::<TimestampMicrosecondType>(cells, bad, repeating(micros), micros)
                        .with_data_type(self.data_type.clone()),
                )
            }
            other => return Err(Error::data(format!("text cannot be read as {other}"))),
        })
    }

    #[inline(always)]
    fn doubles<S: Simd>(
        &self,
        simd: S,
        cells: &[Option<CellBytes>],
        bad: &mut Vec<usize>,
    ) -> PrimitiveArray<Float64Type> {
        let (point, scratch) = (self.numbers.decimal as u8, &mut Vec::new());
        primitive(
            cells,
            bad,
            #[inline(always)]
            |cell| quick_double_with(simd, cell, point),
            |text| self.double(text, scratch),
        )
    }

    fn integers<T>(&self, cells: &[Option<CellBytes>], bad: &mut Vec<usize>) -> PrimitiveArray<T>
    where
        T: ArrowPrimitiveType<Native: TryFrom<i64>>,
    {
        let scratch = &mut Vec::new();
        primitive(
            cells,
            bad,
            |cell| quick_long(cell.text())?.try_into().ok(),
            |text| {
                let number = self
                    .number(text, scratch)
                    .filter(|number| number.is_integer() || self.chooser != Chooser::Detection)?;
                number.long()?.try_into().ok()
            },
        )
    }

    fn boolean(&self, text: &[u8]) -> Option<bool> {
        let among = |words: [&str; 4]| {
            self.chooser == Chooser::User && words.iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()))
        };
        boolean(text).or_else(|| {
            if among(["1", "t", "y", "yes"]) {
                Some(true)
            } else {
                among(["0", "f", "n", "no"]).then_some(false)
            }
        })
    }

    fn number<'a>(&self, text: &'a [u8], scratch: &'a mut Vec<u8>) -> Option<Number<'a>> {
        Number::parse(self.numbers.to_plain(text, scratch)?)
            .filter(|number| self.chooser == Chooser::User || !number.is_identifier())
    }

    fn double(&self, text: &[u8], scratch: &mut Vec<u8>) -> Option<f64> {
        match self.number(text, scratch) {
            Some(number) if self.chooser == Chooser::User => number.nearest_double(),
            Some(number) => number.double(),
            None => special_double(text),
        }
    }

    fn float(&self, text: &[u8], scratch: &mut Vec<u8>) -> Option<f32> {
        let double = self.double(text, scratch)?;
        let float = double as f32;
        (same_float(float, double) || (self.chooser == Chooser::User && float.is_normal())).then_some(float)
    }

    fn moment(&self, text: &[u8]) -> Option<Moment> {
        self.dates.iter().find_map(|format| format.parse(text))
    }
}

/// Whether a float is the same number as a double, or prints as it does.
pub(crate) fn same_float(float: f32, double: f64) -> bool {
    double.is_nan() || f64::from(float) == double || float.to_string().parse() == Ok(double)
}

/// Remembers the last answer, since a column of dates mostly repeats itself.
fn repeating<'a, T: Copy>(parse: impl Fn(&[u8]) -> Option<T>) -> impl FnMut(CellBytes<'a>) -> Option<T> {
    let mut last: (&[u8], Option<T>) = (&[], None);
    move |cell| {
        let text = cell.text();
        if text != last.0 {
            last = (text, parse(text));
        }
        last.1
    }
}

/// `quick` reads the everyday values in a loop that does nothing else, and `thorough` those that it leaves.
#[inline(always)]
fn primitive<'a, T: ArrowPrimitiveType>(
    cells: &[Option<CellBytes<'a>>],
    bad: &mut Vec<usize>,
    mut quick: impl FnMut(CellBytes<'a>) -> Option<T::Native>,
    mut thorough: impl FnMut(&[u8]) -> Option<T::Native>,
) -> PrimitiveArray<T> {
    let (mut values, mut left) = (vec![T::Native::default(); cells.len()], Vec::new());
    for (row, (value, cell)) in values.iter_mut().zip(cells).enumerate() {
        if let Some(cell) = cell
            && let Some(read) = quick(*cell)
        {
            *value = read;
        } else {
            left.push(row);
        }
    }
    let mut valid = NullBufferBuilder::new(values.len());
    valid.append_n_non_nulls(values.len());
    for row in left {
        match cells[row]
            .map(|cell| trim(cell.text()))
            .filter(|text| !is_null_marker(text))
            .map(&mut thorough)
        {
            Some(Some(read)) => values[row] = read,
            unread => {
                bad.extend(unread.map(|_| row));
                valid.set_bit(row, false);
            }
        }
    }
    PrimitiveArray::new(values.into(), valid.finish())
}

fn text<'a>(cells: impl ExactSizeIterator<Item = Option<&'a [u8]>>) -> Result<ArrayRef> {
    let mut valid = NullBufferBuilder::new(cells.len());
    let mut bytes = Vec::with_capacity(cells.len() * 8);
    let mut offsets = Vec::with_capacity(cells.len() + 1);
    offsets.push(0);
    for cell in cells {
        valid.append(cell.is_some());
        bytes.extend_from_slice(cell.unwrap_or_default());
        offsets.push(i32::try_from(bytes.len()).map_err(|_| Error::data("a batch holds more than 2 GiB of text"))?);
    }
    Ok(Arc::new(StringArray::try_new(
        OffsetBuffer::new(offsets.into()),
        bytes.into(),
        valid.finish(),
    )?))
}
