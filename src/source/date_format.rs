//! Chooses the date format of a column in each file, from the options, the table's memory and the evidence.

use std::cmp::Ordering;

use super::candidates::{Candidates, DateOrder};
use super::context::ReadContext;
use super::evidence::Evidence;
use super::remembered::ColumnFormat;
use crate::text::conflicting_format::ConflictingFormat;
use crate::text::reading::Chooser;

/// Why a format may be the wrong one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum DateDoubt {
    DayOrMonth,
    /// The format at this position, which starts with a short year, puts the dates closer together.
    YearLikelyFirst(usize),
    /// It reads them too, and spreads them not much further.
    YearMaybeFirst(usize),
}

#[derive(Debug, Clone, Copy)]
pub(super) struct DateChoice {
    /// The format's position among the candidates, if any reads a value.
    pub index: Option<usize>,
    pub doubt: Option<DateDoubt>,
}

pub(super) struct DateChooser<'a> {
    pub context: &'a ReadContext,
    pub candidates: &'a Candidates,
    pub remembered: &'a ColumnFormat,
}

impl DateChooser<'_> {
    fn text(&self, index: usize) -> &str {
        self.candidates.dates[index].text()
    }

    fn order(&self, index: usize) -> Option<DateOrder> {
        DateOrder::of(self.text(index))
    }

    fn is_declared(&self, index: usize) -> bool {
        index < self.candidates.declared_dates
    }

    /// Whether the table's formats count for nothing in this load.
    fn is_memory_overruled(&self) -> bool {
        self.context.options.day_first || self.context.options.month_first || !self.context.adds_rows
    }

    fn remembered_order(&self) -> Option<DateOrder> {
        DateOrder::of(self.remembered.dates.first()?)
    }

    /// Whether the table has a format that the user once gave, and that detection would not find.
    fn has_custom_format(&self) -> bool {
        let detectable = &self.candidates.dates[..self.candidates.first_short_year];
        let is_custom = |known: &String| detectable.iter().all(|candidate| candidate.text() != known);
        !self.is_memory_overruled() && self.remembered.dates.iter().any(is_custom)
    }

    /// The formats that read the most values. The table's order of day and month rules out the other.
    fn best_formats(&self, evidence: &Evidence) -> Vec<usize> {
        let order = self.remembered_order().filter(|_| !self.is_memory_overruled());
        // A format that the user gave rules out any other order too, if it reads this column at all.
        let declared_reads = !evidence.dates.best(|index, _| self.is_declared(index)).is_empty();
        evidence.dates.best(|index, _| {
            let own = self.order(index);
            let is_allowed = own.is_none() || (!declared_reads && (order.is_none() || order == own));
            self.is_declared(index) || (is_allowed && index < self.candidates.first_short_year)
        })
    }

    /// The format that reads the column best with day and month the other way round from the table's, and how the
    /// number of values that it reads compares with that of the table's order.
    fn other_order(&self, evidence: &Evidence) -> Option<(usize, Ordering)> {
        let order = self.remembered_order().filter(|_| !self.is_memory_overruled())?;
        let own = self.best_formats(evidence).first().copied();
        if own.is_some_and(|own| self.is_declared(own)) {
            return None;
        }
        let is_other = |index: usize| self.order(index).is_some_and(|other| other != order);
        let other = *evidence.dates.best(|index, _| is_other(index)).first()?;
        Some((
            other,
            evidence.dates.of(Some(other)).read.cmp(&evidence.dates.of(own).read),
        ))
    }

    /// Whether the column's values show that its file has day and month the other way round from the table.
    pub fn shows_other_order(&self, evidence: &Evidence) -> bool {
        self.other_order(evidence).is_some_and(|(_, reads)| reads.is_gt())
    }

    /// The format in that other order, if the column shows it, or cannot tell and another column of its file does.
    pub fn rival(&self, evidence: &Evidence, is_shown_by_file: bool) -> Option<ConflictingFormat> {
        let (other, reads) = self.other_order(evidence)?;
        (reads.is_gt() || (reads.is_eq() && is_shown_by_file))
            .then(|| ConflictingFormat::Dates(self.candidates.dates[other].clone()))
    }

    /// A format for the column in each file. A file that cannot tell day from month follows those that can.
    pub fn choose(&self, files: &[&Evidence]) -> Vec<DateChoice> {
        let best: Vec<Vec<usize>> = files.iter().map(|evidence| self.best_formats(evidence)).collect();
        let mut proven: Vec<DateOrder> = best
            .iter()
            .filter(|best| best.len() == 1)
            .filter_map(|best| self.order(best[0]))
            .collect();
        proven.dedup();
        let shared = proven.first().copied().filter(|_| proven.len() == 1);
        let known = shared.or(self.remembered_order());
        let choose = |(evidence, best): (&&Evidence, &Vec<usize>)| {
            let in_known_order = best
                .iter()
                .find(|index| known.is_some() && self.order(**index) == known);
            let index = best
                .first()
                .filter(|first| self.is_declared(**first))
                .or(in_known_order)
                .or(best.first())
                .copied();
            let doubt = match index {
                Some(index) if self.is_declared(index) || self.has_custom_format() => None,
                Some(_) if best.len() > 1 && in_known_order.is_none() => Some(DateDoubt::DayOrMonth),
                Some(index) if self.remembered_order().is_none() => self.year_doubt(evidence, index),
                _ => None,
            };
            DateChoice { index, doubt }
        };
        files.iter().zip(&best).map(choose).collect()
    }

    /// Whether detection has found day and month the same way round in all the files. If not, they say nothing of the next.
    pub fn has_one_order(&self, choices: &[DateChoice]) -> bool {
        let detected = choices
            .iter()
            .filter_map(|choice| choice.index.filter(|index| !self.is_declared(*index)));
        let mut orders = detected.filter_map(|index| self.order(index));
        let first = orders.next();
        orders.all(|order| Some(order) == first)
    }

    /// `24-01-05` and `24-01-06` are a day apart with the year first, and a year apart with the day first.
    fn year_doubt(&self, evidence: &Evidence, index: usize) -> Option<DateDoubt> {
        self.order(index)?;
        let rival = *evidence
            .dates
            .best(|index, _| index >= self.candidates.first_short_year)
            .first()?;
        let [own, other] = [index, rival].map(|index| evidence.dates.of(Some(index)));
        let [own_span, other_span] =
            [own, other].map(|score| score.extent.as_ref().map_or(0, |days| days.end() - days.start()));
        if other.read < own.read || other_span > own_span * 4 {
            return None;
        }
        let with_hyphens = self.text(index).contains('-');
        Some(if other_span < own_span || with_hyphens {
            DateDoubt::YearLikelyFirst(rival)
        } else {
            DateDoubt::YearMaybeFirst(rival)
        })
    }

    /// The formats that a choice stands for.
    pub fn formats_of(&self, choice: DateChoice) -> Vec<&str> {
        match choice.index {
            Some(index) if self.is_declared(index) => {
                self.context.options.date_format.iter().map(String::as_str).collect()
            }
            Some(index) if !self.has_custom_format() => vec![self.text(index)],
            _ => Vec::new(),
        }
    }

    /// The formats to try, in order. Where the type is given, these are more than detection has found.
    pub fn formats_to_try(&self, choice: DateChoice, evidence: &Evidence, chooser: Chooser) -> Vec<&str> {
        let mut formats = self.formats_of(choice);
        if evidence.typed_dates.read > 0 {
            formats.insert(0, "%Y-%m-%d");
        }
        if chooser != Chooser::Detection {
            let is_declared = choice.index.is_some_and(|index| self.is_declared(index));
            if !is_declared && !self.is_memory_overruled() {
                formats.extend(self.remembered.dates.iter().map(String::as_str));
            }
            formats.extend(self.context.options.date_format.iter().map(String::as_str));
            formats.extend(["%Y-%m-%d", "%Y%m%d"]);
        }
        formats
    }
}
