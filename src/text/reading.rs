//! A column of text becomes a column of one type. A value that would change on the way is reported instead.

use std::cell::RefCell;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, BooleanArray, NullBufferBuilder, PrimitiveArray};
use arrow::datatypes::*;
use chrono::MappedLocalTime;
use fearless_simd::{Level, Simd, dispatch};
use serde::{Deserialize, Serialize};

use super::amount::{Amount, ColumnCurrency};
use super::conflicting_format::ConflictingFormat;
use super::date::{DateFormat, Moment, days_since_1970};
use super::number::{Number, NumberStyle, quick_double_with, quick_long_in, special_double};
use super::strings::strings;
use super::zone::Zone;
use super::{CellBytes, excerpt};
use crate::error::{Error, Result};

/// What stands for a missing number, date or boolean. In a column of text these are values.
pub(crate) const NULL_MARKERS: [&str; 7] = ["NA", "N/A", "NULL", "?", "-", "\\N", "#N/A"];

/// Whether trimmed text stands for a missing value in a typed column.
#[inline]
pub(crate) fn is_null_marker(text: &[u8]) -> bool {
    text.len() <= 4
        && (text.is_empty()
            || NULL_MARKERS
                .iter()
                .any(|marker| text.eq_ignore_ascii_case(marker.as_bytes())))
}

/// Without the spaces around it, no-break spaces included.
#[inline]
pub(crate) fn trim(text: &[u8]) -> &[u8] {
    if let [b'!'..=b'~', .., b'!'..=b'~'] = text {
        return text;
    }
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
    /// The user, for a column that has rows already: the same spellings are read, but nothing is rounded.
    UserEarlier,
}

impl Chooser {
    fn is_user(self) -> bool {
        matches!(self, Self::User | Self::UserEarlier)
    }
}

/// What is done with a time in the hour that the clocks repeat.
pub(crate) const REPEATED_HOUR: &str =
    "both passes of that hour got the instants of the first. A fixed offset, as in --timezone +01:00, has no such hour";

/// A way in which a value that was read may not be what its writer meant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Assumption {
    /// A time in the hour that the clocks repeat was taken for the first pass.
    RepeatedHour,
    /// A time without a zone was taken for UTC.
    Utc,
    /// A year of two digits came out in the future.
    Century,
    /// Money was taken for a number, in a column whose type the user did not give.
    Money,
    /// Likewise a percentage, for hundredths.
    Percentage,
    /// Likewise brackets or a minus at the end, for a negative number.
    Negative,
}

impl Assumption {
    /// What to tell the user of a value.
    pub fn describe(self, value: &str) -> String {
        let amount = |how: &str| {
            format!(
                "`{value}` was read as {how}, since the table has numbers there; naming the column in --types says that this is meant"
            )
        };
        match self {
            Self::Money => amount("a number without its currency"),
            Self::Percentage => amount("hundredths (12% as 0.12)"),
            Self::Negative => amount("a negative number"),
            Self::RepeatedHour => format!("`{value}` is in the hour that the clocks repeat; {REPEATED_HOUR}"),
            Self::Utc => format!("`{value}` names no zone, and was taken for UTC; --timezone says where it is"),
            Self::Century => format!(
                "`{value}` does not give its century, and came out in the future: years of two digits are read as 1969 to 2068; --types keeps the column as a string"
            ),
        }
    }
}

/// What reading some cells has found, besides their values.
#[derive(Debug, Default)]
pub(crate) struct ReadRemarks {
    /// The positions of the cells that do not fit.
    pub bad: Vec<usize>,
    /// Each assumption that was made, with the first value that needed it.
    pub assumptions: Vec<(Assumption, String)>,
}

/// What the readers of single values leave behind.
#[derive(Default)]
struct ValueLog {
    assumptions: RefCell<Vec<(Assumption, String)>>,
    refusal: RefCell<Option<Error>>,
}

impl ValueLog {
    fn assume(&self, assumption: Assumption, text: &[u8]) {
        let mut assumptions = self.assumptions.borrow_mut();
        if assumptions.iter().all(|(known, _)| *known != assumption) {
            assumptions.push((assumption, excerpt(&String::from_utf8_lossy(text))));
        }
    }
}

/// How to read one column.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Reading {
    /// `Null` is a column of text in which nothing but null markers has been seen, and nothing else is accepted.
    pub data_type: DataType,
    pub chooser: Chooser,
    pub numbers: NumberStyle,
    /// Present if money and percentages are read as numbers. A second currency is an error.
    pub currency: Option<ColumnCurrency>,
    /// Whether each amount must show its own style, because no file has told it.
    pub style_by_value: bool,
    /// Tried in order.
    pub dates: Vec<DateFormat>,
    /// What the file's own values suggest instead. A value that it reads differently does not fit.
    pub rival: Option<ConflictingFormat>,
    pub zone: Option<Zone>,
    /// Whether, with no `zone`, a time without an offset does not fit an instant, rather than being in UTC.
    pub needs_zone: bool,
    /// Whether a time in the hour that the clocks repeat means its second pass.
    pub second_pass: bool,
    /// The user's own null markers, which hold for text too.
    pub nulls: Vec<String>,
}

impl Reading {
    pub fn new(data_type: DataType, chooser: Chooser) -> Self {
        Self {
            data_type,
            chooser,
            numbers: NumberStyle::PLAIN,
            currency: None,
            style_by_value: false,
            dates: vec![DateFormat::iso()],
            rival: None,
            zone: None,
            needs_zone: false,
            second_pass: false,
            nulls: Vec::new(),
        }
    }

    /// For text whose type the user gives, with no file to tell its style: amounts are numbers too.
    pub fn with_amounts(data_type: DataType) -> Self {
        Self {
            currency: Some(ColumnCurrency::default()),
            style_by_value: true,
            ..Self::new(data_type, Chooser::User)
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

    /// Whether markers such as `NA` are null in this column, rather than values.
    pub fn reads_markers_as_null(&self) -> bool {
        !matches!(self.data_type, DataType::Null | DataType::Utf8 | DataType::Binary)
    }

    /// Reads the cells. Those that do not fit become null, and their positions are added to `bad`.
    pub fn read<'a>(
        &self,
        cells: impl ExactSizeIterator<Item = Option<impl Into<CellBytes<'a>>>>,
        bad: &mut Vec<usize>,
    ) -> Result<ArrayRef> {
        let mut remarks = ReadRemarks::default();
        let array = self.read_with_remarks(cells, &mut remarks)?;
        bad.append(&mut remarks.bad);
        Ok(array)
    }

    /// [`Self::read`], which also tells what it had to assume.
    pub fn read_with_remarks<'a>(
        &self,
        cells: impl ExactSizeIterator<Item = Option<impl Into<CellBytes<'a>>>>,
        remarks: &mut ReadRemarks,
    ) -> Result<ArrayRef> {
        let mut cells: Vec<Option<CellBytes>> = cells.map(|cell| cell.map(Into::into)).collect();
        for null in &self.nulls {
            for cell in &mut cells {
                cell.take_if(|cell| trim(cell.text()) == null.as_bytes());
            }
        }
        if self.rival.is_some() {
            for (row, cell) in cells.iter_mut().enumerate() {
                if cell.take_if(|cell| self.is_ambiguous(cell.text())).is_some() {
                    remarks.bad.push(row);
                }
            }
        }
        let log = ValueLog::default();
        let array = self.read_cells(&cells, &mut remarks.bad, &log)?;
        remarks.assumptions.extend(log.assumptions.into_inner());
        log.refusal.into_inner().map_or(Ok(array), Err)
    }

    /// Whether the rival format makes another value of the text.
    pub fn is_ambiguous(&self, text: &[u8]) -> bool {
        let disagrees = |rival: &ConflictingFormat| rival.disagrees(trim(text), self.numbers, &self.dates);
        self.rival.as_ref().is_some_and(disagrees)
    }

    /// For a value that does not fit: whether that is only because the clocks of the zone never show it.
    pub fn is_skipped_time(&self, text: &[u8]) -> bool {
        if !self.data_type.is_temporal() || !self.zone.is_some_and(Zone::may_repeat_hours) {
            return false;
        }
        let steady = Self {
            zone: Zone::parse("+00:00").ok(),
            ..self.clone()
        };
        let mut bad = Vec::new();
        steady.read([Some(text)].into_iter(), &mut bad).is_ok() && bad.is_empty()
    }

    /// Reads cells of which some were stored as numbers, and so are spelt plainly whatever the style of the others.
    pub fn read_mixed<'a>(
        &self,
        cells: impl ExactSizeIterator<Item = Option<CellBytes<'a>>> + Clone,
        is_number: impl Fn(usize) -> bool,
        remarks: &mut ReadRemarks,
    ) -> Result<ArrayRef> {
        if self.numbers == NumberStyle::PLAIN && self.rival.is_none() {
            return self.read_with_remarks(cells, remarks);
        }
        let only = |numbers: bool| {
            let is_number = &is_number;
            let cells = cells.clone().enumerate();
            cells.map(move |(row, cell)| cell.filter(|_| is_number(row) == numbers))
        };
        let plain = Self {
            numbers: NumberStyle::PLAIN,
            rival: None,
            ..self.clone()
        };
        let numbers = plain.read_with_remarks(only(true), remarks)?;
        let texts = self.read_with_remarks(only(false), remarks)?;
        let mask: BooleanArray = (0..cells.len()).map(|row| Some(is_number(row))).collect();
        Ok(arrow::compute::kernels::zip::zip(&mask, &numbers, &texts)?)
    }

    fn read_cells(&self, cells: &[Option<CellBytes>], bad: &mut Vec<usize>, log: &ValueLog) -> Result<ArrayRef> {
        let texts = cells.iter().map(|cell| cell.map(CellBytes::text));
        let scratch = &mut Vec::new();
        Ok(match &self.data_type {
            DataType::Utf8 => strings(cells)?,
            DataType::Null => {
                let is_value = |text: Option<&[u8]>| text.is_some_and(|text| !is_null_marker(trim(text)));
                bad.extend(
                    texts
                        .enumerate()
                        .filter_map(|(row, text)| is_value(text).then_some(row)),
                );
                strings(cells)?
            }
            DataType::Binary => Arc::new(texts.collect::<BinaryArray>()),
            DataType::Boolean => {
                let flags = primitive::<Int8Type>(cells, bad, |_| None, |text| self.boolean(text).map(i8::from));
                Arc::new(BooleanArray::from_unary(&flags, |flag| flag == 1))
            }
            DataType::Int8 => Arc::new(self.integers::<Int8Type>(cells, bad, log)),
            DataType::Int16 => Arc::new(self.integers::<Int16Type>(cells, bad, log)),
            DataType::Int32 => Arc::new(self.integers::<Int32Type>(cells, bad, log)),
            DataType::Int64 => Arc::new(self.integers::<Int64Type>(cells, bad, log)),
            DataType::Float32 => {
                let float = |text: &[u8]| self.float(text, scratch, log);
                Arc::new(primitive::<Float32Type>(cells, bad, |_| None, float))
            }
            DataType::Float64 => Arc::new(dispatch!(Level::new(), simd => self.doubles(simd, cells, bad, log))),
            DataType::Decimal128(precision, scale) => {
                let limit = 10_i128.pow(u32::from(*precision));
                let exact = |text: &[u8]| {
                    let scaled = self.number(text, scratch, log)?.scaled(i32::from(*scale));
                    scaled.filter(|value| value.abs() < limit)
                };
                let decimals = primitive::<Decimal128Type>(cells, bad, |_| None, exact);
                Arc::new(decimals.with_data_type(self.data_type.clone()))
            }
            DataType::Date32 => Arc::new(self.days(cells, bad, log)),
            DataType::Timestamp(TimeUnit::Microsecond, zone) => {
                let last_day = self.last_likely_day();
                let micros = |text: &[u8]| match (self.moment(text, last_day, log)?, zone) {
                    (moment, None) => moment.offset.is_none().then(|| moment.local()),
                    (moment, Some(_)) => self.instant(moment, text, log),
                };
                let everyday = |moment: Moment| match (moment.offset, zone) {
                    (None, None) | (Some(0), Some(_)) => Some(moment.local()),
                    _ => None,
                };
                let quick = self.quick_moments(everyday, micros);
                let times = primitive::<TimestampMicrosecondType>(cells, bad, quick, micros);
                Arc::new(times.with_data_type(self.data_type.clone()))
            }
            other => return Err(Error::data(format!("text cannot be read as {other}"))),
        })
    }

    fn days(&self, cells: &[Option<CellBytes>], bad: &mut Vec<usize>, log: &ValueLog) -> PrimitiveArray<Date32Type> {
        let last_day = self.last_likely_day();
        let date = |text: &[u8]| {
            let moment = self.moment(text, last_day, log)?;
            let is_midnight = self.chooser != Chooser::Detection && moment.time == Some(0) && moment.offset.is_none();
            (moment.time.is_none() || is_midnight).then_some(moment.days)
        };
        let everyday = |moment: Moment| moment.time.is_none().then_some(moment.days);
        primitive(cells, bad, self.quick_moments(everyday, date), date)
    }

    /// Reads the everyday spellings of the first format by `everyday`, and what that leaves by `general`.
    #[inline(always)]
    fn quick_moments<'a, T: Copy>(
        &self,
        everyday: impl Fn(Moment) -> Option<T>,
        general: impl Fn(&[u8]) -> Option<T>,
    ) -> impl FnMut(CellBytes<'a>) -> Option<T> {
        let format = self.dates.first();
        let mut general = repeating(general);
        move |cell| {
            let moment = format.and_then(|format| format.parse_padded(cell.text()));
            moment.and_then(&everyday).or_else(|| general(cell))
        }
    }

    #[inline(always)]
    fn doubles<S: Simd>(
        &self,
        simd: S,
        cells: &[Option<CellBytes>],
        bad: &mut Vec<usize>,
        log: &ValueLog,
    ) -> PrimitiveArray<Float64Type> {
        let point = self.numbers.decimal as u8;
        let scratch = &mut Vec::new();
        primitive(
            cells,
            bad,
            #[inline(always)]
            |cell| quick_double_with(simd, cell, point),
            |text| self.double(text, scratch, log),
        )
    }

    fn integers<T>(&self, cells: &[Option<CellBytes>], bad: &mut Vec<usize>, log: &ValueLog) -> PrimitiveArray<T>
    where
        T: ArrowPrimitiveType<Native: TryFrom<i64>>,
    {
        let scratch = &mut Vec::new();
        let thorough = |text: &[u8]| {
            let number = self.number(text, scratch, log)?;
            let long = number
                .long()
                .filter(|_| number.is_integer() || self.chooser != Chooser::Detection);
            long?.try_into().ok()
        };
        primitive(cells, bad, |cell| quick_long_in(cell)?.try_into().ok(), thorough)
    }

    fn boolean(&self, text: &[u8]) -> Option<bool> {
        let among = |words: [&str; 4]| {
            self.chooser.is_user() && words.iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()))
        };
        boolean(text).or_else(|| {
            if among(["1", "t", "y", "yes"]) {
                Some(true)
            } else {
                among(["0", "f", "n", "no"]).then_some(false)
            }
        })
    }

    fn number<'a>(&self, text: &'a [u8], scratch: &'a mut Vec<u8>, log: &ValueLog) -> Option<Number<'a>> {
        let is_ordinary = matches!(
            text,
            [b'0'..=b'9', .., b'0'..=b'9'] | [b'-', b'0'..=b'9', .., b'0'..=b'9']
        ) && !(self.style_by_value && text.contains(&b','));
        let amount = if is_ordinary { None } else { self.amount(text, log) };
        let plain = match amount {
            Some(plain) => {
                *scratch = plain;
                scratch.as_slice()
            }
            None => self.numbers.to_plain(text, scratch)?,
        };
        Number::parse(plain).filter(|number| self.chooser.is_user() || !number.is_identifier())
    }

    /// Respells money or a percentage as a plain number.
    fn amount(&self, text: &[u8], log: &ValueLog) -> Option<Vec<u8>> {
        let column = self.currency.as_ref()?;
        let Some(amount) = Amount::parse(text) else {
            // Beside `(1,234.50)` stands `1,234.50`, whose two marks leave no doubt.
            let has_both_marks = self.style_by_value && text.contains(&b',') && text.contains(&b'.');
            let mut styles = NumberStyle::KNOWN
                .iter()
                .filter(|style| has_both_marks && style.thousands.is_some());
            return styles.find_map(|style| {
                let plain = style.to_plain(text, &mut Vec::new())?.to_vec();
                Number::parse(&plain).is_some().then_some(plain)
            });
        };
        if let Some(currency) = amount.currency()
            && let Some(first) = column.conflict_with(currency)
        {
            let error = Error::data(format!("it has amounts in two currencies, {first} and {currency}"));
            let hint = "read it as a string, and split it into an amount and a currency";
            log.refusal.replace(Some(error.with_hint(hint)));
        }
        let plain = if self.style_by_value {
            amount.to_plain_alone()
        } else {
            amount.to_plain(self.numbers)
        }?;
        if self.chooser == Chooser::Table {
            let assumption = match amount.currency() {
                Some(_) => Assumption::Money,
                None if amount.is_percentage() => Assumption::Percentage,
                None => Assumption::Negative,
            };
            log.assume(assumption, text);
        }
        Some(plain)
    }

    fn double(&self, text: &[u8], scratch: &mut Vec<u8>, log: &ValueLog) -> Option<f64> {
        match self.number(text, scratch, log) {
            Some(number) if self.chooser == Chooser::User => number.nearest_double(),
            Some(number) => number.double(),
            None => special_double(text),
        }
    }

    fn float(&self, text: &[u8], scratch: &mut Vec<u8>, log: &ValueLog) -> Option<f32> {
        let double = self.double(text, scratch, log)?;
        let float = double as f32;
        (same_float(float, double) || (self.chooser == Chooser::User && float.is_normal())).then_some(float)
    }

    /// A year from now, if a later date would suggest that its century was guessed wrong.
    fn last_likely_day(&self) -> i32 {
        if self.dates.iter().any(DateFormat::guesses_century) {
            days_since_1970(chrono::Utc::now().date_naive()) + 366
        } else {
            i32::MAX
        }
    }

    fn moment(&self, text: &[u8], last_likely_day: i32, log: &ValueLog) -> Option<Moment> {
        let (format, moment) = self
            .dates
            .iter()
            .find_map(|format| Some((format, format.parse(text)?)))?;
        if moment.days > last_likely_day && format.guesses_century() {
            log.assume(Assumption::Century, text);
        }
        Some(moment)
    }

    fn instant(&self, moment: Moment, text: &[u8], log: &ValueLog) -> Option<i64> {
        match (moment.offset, self.zone) {
            (Some(_), _) => moment.instant(None),
            (None, None) if self.needs_zone => None,
            (None, None) => {
                log.assume(Assumption::Utc, text);
                Some(moment.local())
            }
            (None, Some(zone)) => match zone.instants(moment.local()) {
                MappedLocalTime::Ambiguous(first, second) => {
                    log.assume(Assumption::RepeatedHour, text);
                    Some(if self.second_pass { second } else { first })
                }
                other => other.single(),
            },
        }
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
    let mut values = vec![T::Native::default(); cells.len()];
    let mut left = Vec::new();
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
        let text = cells[row].map(|cell| trim(cell.text()));
        match text.filter(|text| !is_null_marker(text)).map(&mut thorough) {
            Some(Some(read)) => values[row] = read,
            Some(None) => {
                bad.push(row);
                valid.set_bit(row, false);
            }
            None => valid.set_bit(row, false),
        }
    }
    PrimitiveArray::new(values.into(), valid.finish())
}
