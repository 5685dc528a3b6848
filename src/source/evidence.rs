//! What the values of a column could be: for each type and format, how many of them it would read.

use std::ops::RangeInclusive;

use super::candidates::{Candidates, starts_as_iso};
use crate::text::amount::Amount;
use crate::text::date::{DateFormat, Moment};
use crate::text::excerpt;
use crate::text::number::{Number, NumberStyle, quick_double, quick_long, special_double};
use crate::text::reading::{boolean, trim};

const MISSES_KEPT: usize = 3;

/// What a file says of a value, apart from its spelling.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ValueKind {
    /// Nothing, as in delimited text.
    Untyped,
    /// That it is a string.
    Text,
    /// That it is a number, a boolean or a date. It is spelt plainly, whatever the style of the text around it.
    Typed,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct ValuePlace {
    pub document: usize,
    pub line: u64,
}

/// A value for a message, and where it is.
#[derive(Debug, Clone)]
pub(super) struct OddValue {
    pub place: ValuePlace,
    pub text: String,
}

impl OddValue {
    fn new(place: ValuePlace, text: &[u8]) -> Self {
        Self {
            place,
            text: excerpt(&String::from_utf8_lossy(&text[..text.len().min(400)])),
        }
    }

    fn after(mut self, lines_before: u64) -> Self {
        self.place.line += lines_before;
        self
    }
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
    /// The digits before the point of numbers; the days since 1970 of dates.
    pub extent: Option<RangeInclusive<i32>>,
    /// The most digits after the point.
    pub scale: i32,
    pub beyond_long: bool,
    pub beyond_double: bool,
    /// Numbers with a mark between thousands.
    pub grouped: u64,
    /// Those of them in which the mark can be nothing else.
    pub proofs: u64,
    /// Those of them that could be IP addresses.
    pub addresses: u64,
}

impl Score {
    fn miss(&mut self, place: ValuePlace, text: &[u8]) {
        if self.misses.len() < MISSES_KEPT {
            self.misses.push(OddValue::new(place, text));
        }
    }

    fn extend(&mut self, least: i32, most: i32) {
        self.extent = Some(match &self.extent {
            Some(known) => least.min(*known.start())..=most.max(*known.end()),
            None => least..=most,
        });
    }

    fn add_digits(&mut self, whole: i32, scale: i32, is_integer: bool) {
        self.read += 1;
        self.extend(whole, whole);
        self.scale = self.scale.max(scale);
        self.finer += u64::from(!is_integer);
    }

    /// Adds a number that [`quick_double`] has read.
    fn add_everyday(&mut self, text: &[u8], mark: u8) {
        let point = text.iter().position(|byte| *byte == mark);
        let whole = &text[usize::from(text[0] == b'-')..point.unwrap_or(text.len())];
        let whole_digits = if whole == b"0" { 0 } else { whole.len() as i32 };
        let scale = point.map_or(0, |point| text.len() - point - 1);
        self.add_digits(whole_digits, scale as i32, point.is_none());
    }

    fn add_number(&mut self, number: Number) {
        self.add_digits(number.whole_digits(), number.scale(), number.is_integer());
        self.beyond_long |= number.long().is_none();
        self.beyond_double |= number.double().is_none();
    }

    fn add_date(&mut self, moment: Moment) {
        self.read += 1;
        self.finer += u64::from(moment.time.is_some());
        self.zoned += u64::from(moment.offset.is_some());
        self.extend(moment.days, moment.days);
    }

    /// Adds the score of later rows, whose line numbers start after `lines_before`.
    pub fn merge(&mut self, other: &Self, lines_before: u64) {
        self.read += other.read;
        self.finer += other.finer;
        self.zoned += other.zoned;
        self.scale = self.scale.max(other.scale);
        self.beyond_long |= other.beyond_long;
        self.beyond_double |= other.beyond_double;
        self.grouped += other.grouped;
        self.proofs += other.proofs;
        self.addresses += other.addresses;
        if let Some(extent) = &other.extent {
            self.extend(*extent.start(), *extent.end());
        }
        let kept = other.misses.iter().take(MISSES_KEPT - self.misses.len());
        self.misses.extend(kept.map(|miss| miss.clone().after(lines_before)));
    }
}

/// The scores of a list of candidates. Most read nothing, and share one score.
#[derive(Debug, Clone, Default)]
pub(super) struct Scores {
    /// By the candidate's position.
    readers: Vec<(usize, Score)>,
    others: Score,
}

impl Scores {
    /// With no position, the score of a candidate that reads nothing.
    pub fn of(&self, index: Option<usize>) -> &Score {
        let found = self.readers.iter().find(|(own, _)| Some(*own) == index);
        found.map_or(&self.others, |(_, score)| score)
    }

    fn entry(&mut self, index: usize) -> &mut Score {
        let place = self.readers.partition_point(|(own, _)| *own < index);
        if self.readers.get(place).is_none_or(|(own, _)| *own != index) {
            self.readers.insert(place, (index, self.others.clone()));
        }
        &mut self.readers[place].1
    }

    /// Records a value as missed by every candidate for which `has_read` is false.
    fn miss_unless(&mut self, has_read: impl Fn(usize) -> bool, place: ValuePlace, text: &[u8]) {
        self.others.miss(place, text);
        for (_, score) in self.readers.iter_mut().filter(|(index, _)| !has_read(*index)) {
            score.miss(place, text);
        }
    }

    fn merge(&mut self, other: &Self, lines_before: u64) {
        for (index, _) in &other.readers {
            self.entry(*index);
        }
        for (index, score) in &mut self.readers {
            score.merge(other.of(Some(*index)), lines_before);
        }
        self.others.merge(&other.others, lines_before);
    }

    /// The positions of the allowed candidates that read the most values, if they read any.
    pub fn best(&self, allowed: impl Fn(usize, &Score) -> bool) -> Vec<usize> {
        let open = || self.readers.iter().filter(|(index, score)| allowed(*index, score));
        let most = open().map(|(_, score)| score.read).max();
        open()
            .filter(|(_, score)| Some(score.read) == most)
            .map(|(index, _)| *index)
            .collect()
    }
}

/// The positions of the candidates that have read one value.
#[derive(Default)]
struct PositionSet(u128);

impl PositionSet {
    fn insert(&mut self, index: usize) {
        self.0 |= 1 << (index % 128);
    }

    fn contains(&self, index: usize) -> bool {
        self.0 & (1 << (index % 128)) != 0
    }
}

/// Values of one sort: how many, and the first.
#[derive(Debug, Clone, Default)]
pub(super) struct Occurrences {
    pub count: u64,
    pub first: Option<OddValue>,
}

impl Occurrences {
    fn add(&mut self, place: ValuePlace, text: &[u8]) {
        self.count += 1;
        self.first.get_or_insert_with(|| OddValue::new(place, text));
    }

    pub fn merge(&mut self, other: &Self, lines_before: u64) {
        self.count += other.count;
        if self.first.is_none() {
            self.first = other.first.clone().map(|first| first.after(lines_before));
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Evidence {
    /// Values that are neither empty nor null markers.
    pub values: Occurrences,
    /// The line of the last of them.
    pub last_line: u64,
    pub booleans: Score,
    /// NaN and the infinities, which fit any style of number.
    pub specials: u64,
    /// Numbers whose spelling matters, such as `02134`.
    pub identifiers: u64,
    /// The numbers that are the same in every style.
    pub plain_numbers: Score,
    /// The other numbers, by style.
    pub numbers: Scores,
    /// Numbers such as `1.234`, whose point could mark decimals or thousands.
    pub either_point: Occurrences,
    /// Numbers such as `1,234`.
    pub either_comma: Occurrences,
    /// Money and percentages, which count among the numbers.
    pub amounts: Occurrences,
    /// The first currency, and whether it is one that goes with a decimal point.
    pub currency: Option<(String, bool)>,
    /// The dates that the file stores as dates.
    pub typed_dates: Score,
    /// The other dates, by format.
    pub dates: Scores,
    /// A value that two date formats read as different days.
    pub two_ways: Option<String>,
    /// The values that the file stores as strings.
    pub strings: Occurrences,
    /// Null markers such as `NA`, but for those that the user named.
    pub markers: Occurrences,
}

impl Evidence {
    pub fn observe(&mut self, text: &[u8], kind: ValueKind, place: ValuePlace, candidates: &Candidates) {
        let text = trim(text);
        if candidates.is_null(text) {
            if !text.is_empty() && candidates.nulls.iter().all(|null| null.as_bytes() != text) {
                self.markers.add(place, text);
            }
            return;
        }
        self.values.add(place, text);
        self.last_line = place.line;
        match boolean(text) {
            Some(_) => self.booleans.read += 1,
            None => self.booleans.miss(place, text),
        }
        let is_special = special_double(text).is_some();
        if is_special {
            self.specials += 1;
            if kind == ValueKind::Typed {
                self.plain_numbers.extend(0, 0);
            }
        } else if kind == ValueKind::Text {
            self.strings.add(place, text);
        }
        let is_number = is_special || self.observe_plain(text, kind) || self.observe_number(text, place, candidates);
        if kind == ValueKind::Typed
            && !is_number
            && text[0].is_ascii_digit()
            && let Some(moment) = DateFormat::iso().parse(text)
        {
            return self.typed_dates.add_date(moment);
        }
        let formats = match text.len() <= 64 && text.iter().any(u8::is_ascii_digit) {
            true if is_number => candidates.declared_dates,
            // Every format that detection knows has two digits of a year, and one of a day.
            true if text.iter().filter(|byte| byte.is_ascii_digit()).count() < 3 => candidates.declared_dates,
            true => candidates.formats_for(text),
            false => 0,
        };
        self.observe_date(text, formats, place, candidates);
    }

    /// Gives whether it is a number that no style could change.
    fn observe_plain(&mut self, text: &[u8], kind: ValueKind) -> bool {
        let is_everyday = match kind {
            ValueKind::Typed => quick_double(text, b'.').is_some(),
            _ => text.len() <= 15 && quick_long(text).is_some(),
        };
        if is_everyday {
            self.plain_numbers.add_everyday(text, b'.');
            return true;
        }
        let has_no_style = kind == ValueKind::Typed || text.iter().all(|byte| b"+-0123456789".contains(byte));
        let number = if has_no_style { Number::parse(text) } else { None };
        let Some(number) = number.filter(|number| !number.is_identifier()) else {
            return false;
        };
        self.plain_numbers.add_number(number);
        true
    }

    /// Gives whether it is a number in any style.
    fn observe_number(&mut self, text: &[u8], place: ValuePlace, candidates: &Candidates) -> bool {
        let amount = Amount::parse(text);
        let digits = amount.map_or(text, |amount| amount.digits);
        let ends_as_number = digits
            .last()
            .is_some_and(|last| last.is_ascii_digit() || b".,".contains(last));
        let is_possible = ends_as_number && !digits[0].is_ascii_alphabetic() && !starts_as_iso(digits);
        let mut readers = PositionSet::default();
        let mut is_identifier = false;
        let scratch = &mut Vec::new();
        for (index, style) in candidates.numbers.iter().enumerate().filter(|_| is_possible) {
            if quick_double(digits, style.decimal as u8).is_some() {
                self.numbers.entry(index).add_everyday(digits, style.decimal as u8);
                readers.insert(index);
            } else if let Some(number) = style.to_plain(digits, scratch).and_then(Number::parse) {
                is_identifier |= number.is_identifier();
                if !number.is_identifier() {
                    let score = self.numbers.entry(index);
                    score.add_number(number);
                    count_groups(score, *style, digits, amount);
                    readers.insert(index);
                }
            }
        }
        self.numbers.miss_unless(|index| readers.contains(index), place, text);
        if readers.0 == 0 {
            self.identifiers += u64::from(is_identifier);
            return false;
        }
        match ambiguous_mark(digits) {
            Some(b'.') => self.either_point.add(place, text),
            Some(_) => self.either_comma.add(place, text),
            None => {}
        }
        if let Some(amount) = amount {
            self.amounts.add(place, text);
            if self.currency.is_none() {
                self.currency = amount.currency().map(|name| (name.into(), amount.has_decimal_point()));
            }
        }
        true
    }

    /// Tries the first so many `formats`.
    fn observe_date(&mut self, text: &[u8], formats: usize, place: ValuePlace, candidates: &Candidates) {
        let mut readers = PositionSet::default();
        let mut first = None;
        for index in 0..formats {
            let Some(moment) = candidates.date(index, text) else {
                continue;
            };
            // The formats that the user gave are tried in turn, so they score as one.
            let scored = if index < candidates.declared_dates { 0 } else { index };
            if !readers.contains(scored) {
                self.dates.entry(scored).add_date(moment);
                readers.insert(scored);
            }
            if index < candidates.first_short_year && *first.get_or_insert(moment) != moment {
                self.two_ways
                    .get_or_insert_with(|| String::from_utf8_lossy(text).into());
            }
        }
        self.dates.miss_unless(|index| readers.contains(index), place, text);
    }

    /// Adds the evidence of later rows, whose line numbers start after `lines_before`.
    pub fn merge(&mut self, other: Self, lines_before: u64) {
        if other.values.count > 0 {
            self.last_line = other.last_line + lines_before;
        }
        self.values.merge(&other.values, lines_before);
        self.booleans.merge(&other.booleans, lines_before);
        self.specials += other.specials;
        self.identifiers += other.identifiers;
        self.plain_numbers.merge(&other.plain_numbers, lines_before);
        self.numbers.merge(&other.numbers, lines_before);
        self.either_point.merge(&other.either_point, lines_before);
        self.either_comma.merge(&other.either_comma, lines_before);
        self.amounts.merge(&other.amounts, lines_before);
        self.currency = self.currency.take().or(other.currency);
        self.typed_dates.merge(&other.typed_dates, lines_before);
        self.dates.merge(&other.dates, lines_before);
        self.two_ways = self.two_ways.take().or(other.two_ways);
        self.strings.merge(&other.strings, lines_before);
        self.markers.merge(&other.markers, lines_before);
    }
}

/// The mark of a number such as `1.234` or `-12,500`, which could be between thousands or before decimals.
fn ambiguous_mark(text: &[u8]) -> Option<u8> {
    let first_digit = text.iter().position(u8::is_ascii_digit)?;
    let (whole, rest) = text[first_digit..].split_at_checked((text.len() - first_digit).checked_sub(4)?)?;
    let is_group = (1..=3).contains(&whole.len()) && whole[0] != b'0' && whole.iter().all(u8::is_ascii_digit);
    (is_group && b".,".contains(&rest[0]) && rest[1..].iter().all(u8::is_ascii_digit)).then_some(rest[0])
}

/// Notes what a number that `style` has read shows about its mark between thousands.
fn count_groups(score: &mut Score, style: NumberStyle, digits: &[u8], amount: Option<Amount>) {
    let Some(mark) = style.thousands else { return };
    if mark.is_ascii() && ".,".contains(mark) && !digits.contains(&(mark as u8)) {
        return;
    }
    score.grouped += 1;
    let text = String::from_utf8_lossy(digits);
    if text.split('.').count() == 4 && text.split('.').all(|part| part.parse::<u8>().is_ok()) {
        score.addresses += 1;
    } else if ambiguous_mark(digits).is_none()
        || (mark == ',' && amount.is_some_and(|amount| amount.has_decimal_point()))
    {
        score.proofs += 1;
    }
}
