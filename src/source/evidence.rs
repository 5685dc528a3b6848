//! What the values of a column could be: for each type and format, how many of them it would read.

use crate::error::Result;
use crate::text::date::{DateFormat, Moment};
use crate::text::excerpt;
use crate::text::number::{Number, NumberStyle, quick_double, special_double};
use crate::text::reading::{boolean, is_null_marker, trim};

use super::ReadOptions;

const UNAMBIGUOUS: [&str; 12] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%Y年%m月%d日",
    "%d %b %Y",
    "%d-%b-%Y",
    "%d/%b/%Y",
    "%d-%b-%y",
    "%b %d, %Y",
    "%b %d %Y",
    "%a, %d %b %Y",
    "%a, %b %d, %Y",
];
/// Each day-first format, and its month-first twin.
const AMBIGUOUS: [[&str; 2]; 6] = [
    ["%d/%m/%Y", "%m/%d/%Y"],
    ["%d-%m-%Y", "%m-%d-%Y"],
    ["%d.%m.%Y", "%m.%d.%Y"],
    ["%d/%m/%y", "%m/%d/%y"],
    ["%d-%m-%y", "%m-%d-%y"],
    ["%d.%m.%y", "%m.%d.%y"],
];

/// Whether a format puts the day first (`Some(true)`), the month first, or leaves no doubt.
pub(super) fn day_first(format: &str) -> Option<bool> {
    AMBIGUOUS
        .iter()
        .find_map(|twins| twins.iter().position(|twin| *twin == format))
        .map(|side| side == 0)
}

/// The formats that detection tries.
#[derive(Debug, Clone)]
pub(super) struct Candidates {
    pub numbers: Vec<NumberStyle>,
    pub dates: Vec<DateFormat>,
    /// How many of `dates`, at the front, the user gave. They may look like numbers.
    pub declared_dates: usize,
    pub nulls: Vec<String>,
}

impl Candidates {
    pub fn new(options: &ReadOptions) -> Result<Self> {
        let ordered = |format: &&&str| {
            !(options.day_first && day_first(format) == Some(false)
                || options.month_first && day_first(format) == Some(true))
        };
        let known = UNAMBIGUOUS
            .iter()
            .chain(AMBIGUOUS.as_flattened())
            .filter(ordered)
            .copied();
        let dates = options
            .date_format
            .iter()
            .map(String::as_str)
            .chain(known)
            .map(DateFormat::new)
            .collect::<Result<_>>()?;
        Ok(Self {
            numbers: options.number_styles()?,
            dates,
            declared_dates: options.date_format.len(),
            nulls: options.nulls.clone(),
        })
    }

    fn date(&self, index: usize, text: &[u8]) -> Option<Moment> {
        let format = &self.dates[index];
        // Unpadded, `1.2.10` is more likely a version or a code than a date.
        let unlikely = index >= self.declared_dates && text.len() < 8 && !text.contains(&b'/');
        if unlikely { None } else { format.parse(text) }
    }

    /// The family of a single value, for telling a header from data.
    pub fn family(&self, text: &[u8]) -> Family {
        let (text, scratch) = (trim(text), &mut Vec::new());
        let clock = |text: &[u8]| {
            text.len() >= 4
                && text.contains(&b':')
                && text.iter().all(|byte| byte.is_ascii_digit() || b":.".contains(byte))
        };
        match text {
            _ if is_null_marker(text) || self.nulls.iter().any(|null| null.as_bytes() == text) => Family::Null,
            _ if boolean(text).is_some() => Family::Boolean,
            _ if !text.iter().any(u8::is_ascii_digit) => Family::Text,
            _ if self
                .numbers
                .iter()
                .any(|style| style.to_plain(text, scratch).and_then(Number::parse).is_some()) =>
            {
                Family::Number
            }
            _ if clock(text) || (0..self.dates.len()).any(|index| self.date(index, text).is_some()) => Family::Time,
            _ => Family::Text,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Family {
    Null,
    Boolean,
    Number,
    Time,
    Text,
}

/// A value and where it is.
#[derive(Debug, Clone)]
pub(super) struct OddValue {
    pub document: usize,
    pub line: u64,
    pub text: String,
}

/// How one candidate fared.
#[derive(Debug, Clone, Default)]
pub(super) struct Score {
    pub read: u64,
    /// The first few values that it could not read.
    pub misses: Vec<OddValue>,
    /// Numbers that are not integers; dates that have a time.
    pub finer: u64,
    /// Dates with an offset.
    pub zoned: u64,
    pub beyond_long: bool,
    pub beyond_double: bool,
    /// The fewest and most digits before the point, and the most after it.
    pub whole_digits: Option<(i32, i32)>,
    pub scale: i32,
}

const MISSES_KEPT: usize = 3;

impl Score {
    fn miss(&mut self, (document, line): (usize, u64), text: &[u8]) {
        if self.misses.len() < MISSES_KEPT {
            self.misses.push(OddValue {
                document,
                line,
                text: excerpt(&String::from_utf8_lossy(&text[..text.len().min(400)])),
            });
        }
    }

    fn digits(&mut self, (least, most): (i32, i32), scale: i32) {
        self.whole_digits = Some(
            self.whole_digits
                .map_or((least, most), |known| (known.0.min(least), known.1.max(most))),
        );
        self.scale = self.scale.max(scale);
    }

    fn merge(&mut self, other: Self, lines_before: u64) {
        self.read += other.read;
        self.finer += other.finer;
        self.zoned += other.zoned;
        self.beyond_long |= other.beyond_long;
        self.beyond_double |= other.beyond_double;
        other
            .whole_digits
            .into_iter()
            .for_each(|digits| self.digits(digits, other.scale));
        let room = MISSES_KEPT - self.misses.len();
        self.misses
            .extend(other.misses.into_iter().take(room).map(|miss| OddValue {
                line: miss.line + lines_before,
                ..miss
            }));
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Evidence {
    /// Values that are neither empty nor null markers.
    pub values: u64,
    pub booleans: Score,
    /// NaN and the infinities, which fit any style of number.
    pub specials: u64,
    /// Numbers whose spelling matters, such as `02134`.
    pub identifiers: u64,
    pub numbers: Vec<Score>,
    pub dates: Vec<Score>,
    /// A value that two date formats read as different days.
    pub two_ways: Option<String>,
}

impl Evidence {
    pub fn observe(&mut self, text: &[u8], place: (usize, u64), candidates: &Candidates) {
        let text = trim(text);
        if is_null_marker(text) || candidates.nulls.iter().any(|null| null.as_bytes() == text) {
            return;
        }
        self.values += 1;
        self.numbers.resize_with(candidates.numbers.len(), Score::default);
        self.dates.resize_with(candidates.dates.len(), Score::default);
        if boolean(text).is_some() {
            self.booleans.read += 1
        } else {
            self.booleans.miss(place, text)
        }
        let number = self.observe_number(text, place, candidates);
        let dated = text.len() <= 64 && text.iter().any(u8::is_ascii_digit);
        let mut first = None;
        for (index, score) in self.dates.iter_mut().enumerate() {
            let possible = dated && (!number || index < candidates.declared_dates);
            let Some(moment) = (if possible { candidates.date(index, text) } else { None }) else {
                score.miss(place, text);
                continue;
            };
            score.read += 1;
            score.finer += u64::from(moment.time.is_some());
            score.zoned += u64::from(moment.offset.is_some());
            if *first.get_or_insert(moment) != moment && self.two_ways.is_none() {
                self.two_ways = Some(String::from_utf8_lossy(text).into());
            }
        }
    }

    /// Gives whether it is a number in any style.
    fn observe_number(&mut self, text: &[u8], place: (usize, u64), candidates: &Candidates) -> bool {
        if special_double(text).is_some() {
            self.specials += 1;
            return false;
        }
        let possible = text
            .last()
            .is_some_and(|last| last.is_ascii_digit() || b".,".contains(last))
            && !text[0].is_ascii_alphabetic();
        let (scratch, mut any, mut identifier) = (&mut Vec::new(), false, false);
        for (style, score) in candidates.numbers.iter().zip(&mut self.numbers) {
            if possible && quick_double(text, style.decimal as u8).is_some() {
                let point = text.iter().position(|byte| *byte == style.decimal as u8);
                let digits = &text[usize::from(text[0] == b'-')..point.unwrap_or(text.len())];
                let whole = if digits == b"0" { 0 } else { digits.len() as i32 };
                score.digits((whole, whole), point.map_or(0, |point| (text.len() - point - 1) as i32));
                score.finer += u64::from(point.is_some());
            } else {
                let number = if possible {
                    style.to_plain(text, scratch).and_then(Number::parse)
                } else {
                    None
                };
                identifier |= number.is_some_and(|number| number.is_identifier());
                let Some(number) = number.filter(|number| !number.is_identifier()) else {
                    score.miss(place, text);
                    continue;
                };
                score.digits((number.whole_digits(), number.whole_digits()), number.scale());
                score.finer += u64::from(!number.is_integer());
                score.beyond_long |= number.long().is_none();
                score.beyond_double |= number.double().is_none();
            }
            score.read += 1;
            any = true;
        }
        self.identifiers += u64::from(identifier && !any);
        any
    }

    /// Adds the evidence of later rows, whose line numbers start after `lines_before`.
    pub fn merge(&mut self, other: Self, lines_before: u64) {
        self.values += other.values;
        self.specials += other.specials;
        self.identifiers += other.identifiers;
        self.two_ways = self.two_ways.take().or(other.two_ways);
        self.booleans.merge(other.booleans, lines_before);
        for (ours, theirs) in [(&mut self.numbers, other.numbers), (&mut self.dates, other.dates)] {
            ours.resize_with(ours.len().max(theirs.len()), Score::default);
            ours.iter_mut()
                .zip(theirs)
                .for_each(|(ours, theirs)| ours.merge(theirs, lines_before));
        }
    }
}

/// The positions of the candidates that read the most values, if they read any.
pub(super) fn best(scores: &[Score], allowed: impl Fn(usize) -> bool) -> Vec<usize> {
    let open = || (0..scores.len()).filter(|index| allowed(*index));
    let most = open().map(|index| scores[index].read).max().unwrap_or(0);
    open().filter(|index| most > 0 && scores[*index].read == most).collect()
}
