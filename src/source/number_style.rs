//! Chooses how a column of one file writes its numbers: by that file alone, and then held to what its table remembers.

use super::candidates::Candidates;
use super::evidence::{Evidence, OddValue, Score};
use super::remembered::ColumnFormat;
use crate::text::conflicting_format::ConflictingFormat;
use crate::text::number::NumberStyle;

/// What the columns of one file show of its marks.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct FileMarks {
    pub delimiter: Option<u8>,
    /// The decimal mark of the columns that leave no doubt, if they agree.
    decimal: Option<char>,
    /// A mark that some column has between thousands, beyond doubt.
    thousands: Option<char>,
}

impl FileMarks {
    pub fn of<'a>(columns: impl Iterator<Item = &'a Evidence>, delimiter: Option<u8>, candidates: &Candidates) -> Self {
        let mut decimals = Vec::new();
        let mut thousands = None;
        for evidence in columns {
            let tied = plausible_styles(evidence, candidates);
            let Some(first) = tied.first() else { continue };
            let style = candidates.numbers[*first];
            let score = evidence.numbers.of(Some(*first));
            let is_numeric = (score.read + evidence.plain_numbers.read) * 2 > evidence.values.count;
            if is_numeric
                && tied
                    .iter()
                    .all(|other| candidates.numbers[*other].decimal == style.decimal)
            {
                decimals.push(style.decimal);
                thousands = thousands.or(style.thousands.filter(|_| score.proofs > 0));
            }
        }
        decimals.dedup();
        let decimal = decimals.first().copied().filter(|_| decimals.len() == 1);
        Self {
            delimiter,
            decimal,
            thousands,
        }
    }
}

/// The positions of the styles that read the most values, but for those that take addresses or codes for numbers.
fn plausible_styles(evidence: &Evidence, candidates: &Candidates) -> Vec<usize> {
    let is_given = candidates.numbers.len() <= 2;
    evidence.numbers.best(|index, score: &Score| {
        // Long groups of digits that all have one length are telephone numbers or the like.
        let is_code = matches!(candidates.numbers[index].thousands, Some('.' | ' '))
            && score.finer == 0
            && evidence.plain_numbers.read + evidence.amounts.count == 0
            && score
                .extent
                .as_ref()
                .is_some_and(|digits| digits.start() == digits.end() && *digits.end() > 7);
        is_given || !(is_code || (score.addresses > 0 && score.addresses * 2 >= score.grouped && score.proofs == 0))
    })
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Certainty {
    /// No other style reads the column, or the user or the table has said which it is.
    Proven,
    /// Another would read it too, but nothing suggests that one.
    Ordinary,
    /// The file gives a reason to think of another.
    Doubtful,
    /// Nothing favours this one.
    Unknown,
    /// The table's style and the file's own give different values.
    Contradicted,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct StyleChoice {
    pub style: NumberStyle,
    /// The style's position among the candidates. Absent if no value has a mark.
    pub index: Option<usize>,
    pub certainty: Certainty,
}

impl StyleChoice {
    fn new(index: usize, certainty: Certainty, candidates: &Candidates) -> Self {
        Self {
            style: candidates.numbers[index],
            index: Some(index),
            certainty,
        }
    }

    /// The style of a column, by the evidence of its file alone.
    pub fn alone(evidence: &Evidence, marks: FileMarks, candidates: &Candidates) -> Self {
        let tied = plausible_styles(evidence, candidates);
        let find =
            |test: &dyn Fn(NumberStyle) -> bool| tied.iter().copied().find(|index| test(candidates.numbers[*index]));
        let Some(plainest) = find(&|style| Some(style.decimal) == marks.decimal).or(tied.first().copied()) else {
            let of_the_file = candidates
                .numbers
                .iter()
                .find(|style| Some(style.decimal) == marks.decimal);
            return Self {
                style: *of_the_file.unwrap_or(&candidates.numbers[0]),
                index: None,
                certainty: Certainty::Proven,
            };
        };
        for (mark, values) in [('.', &evidence.either_point), (',', &evidence.either_comma)] {
            let as_decimal = find(&|style| style.decimal == mark);
            let as_thousands = find(&|style| style.thousands == Some(mark));
            if let (Some(decimal), Some(thousands), 1..) = (as_decimal, as_thousands, values.count) {
                let (is_thousands, certainty) = weigh(mark, evidence, marks);
                return Self::new(if is_thousands { thousands } else { decimal }, certainty, candidates);
            }
        }
        let certainty = weigh_groups(
            candidates.numbers[plainest],
            evidence.numbers.of(Some(plainest)),
            evidence,
            marks,
        );
        Self::new(plainest, certainty, candidates)
    }

    /// The same column in a style that is known from elsewhere.
    pub fn imposed(style: NumberStyle, candidates: &Candidates) -> Self {
        let index = candidates.numbers.iter().position(|candidate| *candidate == style);
        Self {
            style,
            index,
            certainty: Certainty::Proven,
        }
    }

    /// The style in which the column joins a table. It may leave the table's only where its values prove another, and
    /// none of them would mean something else there.
    pub fn held_to(self, table: &ColumnFormat, evidence: &Evidence, marks: FileMarks, candidates: &Candidates) -> Self {
        let Some(style) = table.numbers else { return self };
        let held = Self::imposed(style, candidates);
        if self.index.is_none() {
            return Self { index: None, ..held };
        }
        let is_at_odds = read_differently(evidence, self.style, style).is_some();
        if evidence.numbers.of(held.index).read < evidence.numbers.of(self.index).read {
            return if self.certainty == Certainty::Proven && !is_at_odds {
                self
            } else {
                held
            };
        }
        let has_other_origin = table.delimiter.is_some() && table.delimiter != marks.delimiter;
        let takes_decimals_for_thousands = marks.decimal.is_some() && marks.decimal == style.thousands;
        if is_at_odds && self.certainty != Certainty::Unknown && (has_other_origin || takes_decimals_for_thousands) {
            return Self {
                certainty: Certainty::Contradicted,
                ..held
            };
        }
        if is_at_odds && marks.decimal.is_some_and(|mark| mark != style.decimal) {
            return Self {
                certainty: Certainty::Doubtful,
                ..held
            };
        }
        held
    }

    /// The style that reads more of the column than this one does, if it gives some value another meaning.
    pub fn rival(self, evidence: &Evidence, candidates: &Candidates) -> Option<ConflictingFormat> {
        let read = evidence.numbers.of(self.index).read;
        plausible_styles(evidence, candidates)
            .into_iter()
            .filter(|other| evidence.numbers.of(Some(*other)).read > read)
            .map(|other| candidates.numbers[other])
            .find(|other| read_differently(evidence, *other, self.style).is_some())
            .map(ConflictingFormat::Numbers)
    }
}

/// How sure the one style is that reads a whole column, where it takes values such as `1.234` for thousands. One slip
/// among decimals would make it the only one too.
fn weigh_groups(style: NumberStyle, score: &Score, evidence: &Evidence, marks: FileMarks) -> Certainty {
    let either = match style.thousands {
        Some('.') => evidence.either_point.count,
        Some(',') => evidence.either_comma.count,
        _ => 0,
    };
    let others = score.read.saturating_sub(either);
    let suits_delimiter = (style.decimal == ',') == (marks.delimiter == Some(b';'));
    match score.proofs {
        _ if either == 0 => Certainty::Proven,
        0 if others == 1 && either > 1 && !suits_delimiter => Certainty::Unknown,
        0 if marks.thousands != style.thousands => Certainty::Doubtful,
        1 if others == 1 && either > 1 => Certainty::Doubtful,
        _ => Certainty::Proven,
    }
}

/// For a column in which `mark` could be either: whether it is between thousands, and how sure that is.
fn weigh(mark: char, evidence: &Evidence, marks: FileMarks) -> (bool, Certainty) {
    let has_point_currency = evidence.currency.as_ref().map(|(_, with_point)| *with_point);
    let has_commas = marks.delimiter == Some(b',');
    let has_semicolons = marks.delimiter == Some(b';');
    let is_grouping = marks.thousands == Some(mark);
    match (mark, marks.decimal) {
        _ if has_point_currency == Some(true) => (mark == ',', Certainty::Ordinary),
        ('.', Some(',')) => (is_grouping || !has_commas, Certainty::Doubtful),
        ('.', None) if has_semicolons || has_point_currency.is_some() => (false, Certainty::Doubtful),
        ('.', _) | (_, Some(',')) => (false, Certainty::Ordinary),
        (_, Some(_)) if has_commas || is_grouping => (true, Certainty::Ordinary),
        (_, Some(_)) => (true, Certainty::Doubtful),
        (_, None) if has_commas || has_semicolons => (has_commas, Certainty::Doubtful),
        (_, None) => (true, Certainty::Unknown),
    }
}

/// A value of the column that one style reads a thousand times as large as the other does.
pub(super) fn read_differently(evidence: &Evidence, a: NumberStyle, b: NumberStyle) -> Option<&OddValue> {
    let differ = |mark: char| {
        (a.decimal == mark && b.thousands == Some(mark)) || (b.decimal == mark && a.thousands == Some(mark))
    };
    let point = evidence.either_point.first.as_ref().filter(|_| differ('.'));
    point.or(evidence.either_comma.first.as_ref().filter(|_| differ(',')))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::ReadOptions;
    use crate::source::evidence::{ValueKind, ValuePlace};

    /// The decimal mark, the mark between thousands and the certainty of the first column.
    fn style(columns: &[&str], delimiter: u8) -> (char, Option<char>, Certainty) {
        let candidates = Candidates::new(&ReadOptions::new()).unwrap();
        let observe = |values: &&str| {
            let mut evidence = Evidence::default();
            for value in values.split('|') {
                evidence.observe(value.as_bytes(), ValueKind::Untyped, ValuePlace::default(), &candidates);
            }
            evidence
        };
        let columns: Vec<Evidence> = columns.iter().map(observe).collect();
        let marks = FileMarks::of(columns.iter(), Some(delimiter), &candidates);
        let choice = StyleChoice::alone(&columns[0], marks, &candidates);
        (choice.style.decimal, choice.style.thousands, choice.certainty)
    }

    #[test]
    fn three_digits_after_a_point_are_decimals_unless_the_file_says_otherwise() {
        assert_eq!(style(&["1.234|7"], b','), ('.', None, Certainty::Ordinary));
        assert_eq!(style(&["1.234|0.125"], b';'), ('.', None, Certainty::Proven));
        assert_eq!(style(&["1.234", "2,5"], b';'), (',', Some('.'), Certainty::Doubtful));
        assert_eq!(
            style(&["1.234", "1.250.000"], b'\t'),
            (',', Some('.'), Certainty::Doubtful)
        );
        assert_eq!(
            style(&["1.234", "10.100.200.101"], b','),
            ('.', None, Certainty::Ordinary)
        );
    }

    #[test]
    fn one_value_proves_no_mark_between_thousands() {
        assert_eq!(style(&["1.5|2.25|1,234"], b','), ('.', Some(','), Certainty::Doubtful));
        assert_eq!(style(&["1.5|1,234.5"], b','), ('.', Some(','), Certainty::Proven));
        assert_eq!(style(&["1,234"], b'\t').2, Certainty::Unknown);
        assert_eq!(style(&["1.125|2.375|1,5"], b',').2, Certainty::Unknown);
        assert_eq!(style(&["1.125|2.375|1.250.000"], b',').2, Certainty::Doubtful);
    }
}
