//! Decides how to read each column of text, from the user's options, the table, its memory and the evidence.
//!
//! A column has one type. Its number style and date format are chosen for each file, so that no value changes its
//! meaning with the files that are loaded beside it.

use std::sync::Arc;

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::candidates::Candidates;
use super::context::ReadContext;
use super::date_format::{DateChoice, DateChooser, DateDoubt};
use super::detection::{ColumnTotals, TypeDetector, ValueOrigin, describe};
use super::evidence::Evidence;
use super::findings::Findings;
use super::number_style::{Certainty, FileMarks, StyleChoice, read_differently};
use super::remembered::ColumnFormat;
use crate::error::{Error, Result};
use crate::text::counted;
use crate::text::date::DateFormat;
use crate::text::number::NumberStyle;
use crate::text::reading::{Chooser, Reading};
use crate::types;

const STYLE_HINT: &str = "say which with --decimal , or --decimal . (or --thousands), for the files that it is true of";

/// A column in one file.
#[derive(Clone, Copy)]
pub(super) struct FileColumn<'a> {
    pub evidence: &'a Evidence,
    pub marks: FileMarks,
    /// Whether some column of the file has day and month the other way round from the table.
    pub has_other_date_order: bool,
}

/// What about a column rests on a sample, so that a value which does not fit may show it wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Guess {
    Nothing,
    /// Its number style or date format.
    Format,
    Type,
}

impl Guess {
    pub fn is_doubted_by(self, misfit: &[u8]) -> bool {
        self == Self::Type || (self == Self::Format && misfit.iter().any(u8::is_ascii_digit))
    }
}

pub(super) struct ChosenReadings {
    pub data_type: DataType,
    /// One for each file.
    pub readings: Vec<Arc<Reading>>,
    pub guess: Guess,
}

pub(super) struct TypeChooser<'a> {
    pub context: &'a ReadContext,
    candidates: &'a Candidates,
    /// The names of the documents that odd values refer to.
    documents: &'a [String],
    origin: ValueOrigin,
    /// Whether the evidence covers every row.
    pub complete: bool,
    pub findings: Findings,
    /// Set if a decision needs the evidence of every row.
    pub wants_all: bool,
}

impl<'a> TypeChooser<'a> {
    /// For evidence that covers every row.
    pub fn new(
        context: &'a ReadContext,
        candidates: &'a Candidates,
        documents: &'a [String],
        origin: ValueOrigin,
    ) -> Self {
        Self {
            context,
            candidates,
            documents,
            origin,
            complete: true,
            findings: Findings::default(),
            wants_all: false,
        }
    }

    /// [`Self::decide`] for values that are not told apart by their files.
    pub fn decide_pooled(&mut self, name: &str, evidence: &Evidence, existing: Option<&DataType>) -> Result<Reading> {
        let file = FileColumn {
            evidence,
            marks: FileMarks::default(),
            has_other_date_order: false,
        };
        let chosen = self.decide(name, &[file], existing)?;
        Ok(Reading::clone(&chosen.readings[0]))
    }

    /// Whether a column of one file has day and month the other way round from the table.
    pub fn shows_other_date_order(&self, name: &str, evidence: &Evidence) -> bool {
        let remembered = self.context.remembered.column(name);
        remembered.is_some_and(|remembered| self.date_chooser(remembered).shows_other_order(evidence))
    }

    fn date_chooser<'b>(&self, remembered: &'b ColumnFormat) -> DateChooser<'b>
    where
        'a: 'b,
    {
        DateChooser {
            context: self.context,
            candidates: self.candidates,
            remembered,
        }
    }

    /// `existing` is the column's type in the table that is being added to.
    pub fn decide(&mut self, name: &str, files: &[FileColumn], existing: Option<&DataType>) -> Result<ChosenReadings> {
        let context = self.context;
        let remembered = context.remembered.column(name).cloned().unwrap_or_default();
        let mut base = self.given_reading(name, &remembered, existing)?;
        let styles = self.styles(files, &remembered);
        let dates = self.date_chooser(&remembered);
        let formats = dates.choose(&files.iter().map(|file| file.evidence).collect::<Vec<_>>());
        let has_one_order = dates.has_one_order(&formats);
        if base.chooser == Chooser::Detection && files.iter().any(|file| file.evidence.values.count > 0) {
            base.data_type = self.detect(name, files, &styles, &formats);
        }
        let mut learnt = ColumnFormat::new(name, &base.data_type, context.declared_or_text(name).is_some());
        learnt.needs_zone = base.chooser == Chooser::Detection && base.data_type == types::timestamp();
        if self.complete && base.data_type == DataType::Null {
            base.data_type = DataType::Utf8;
        }
        if base.data_type.is_numeric() && base.chooser != Chooser::Detection {
            learnt.currency = self.currency(name, files, &remembered);
            base.currency = Some(learnt.currency.clone().into());
        }
        let mut readings: Vec<Arc<Reading>> = Vec::new();
        for ((file, style), format) in files.iter().zip(&styles).zip(&formats) {
            let mut reading = base.clone();
            if base.data_type.is_numeric() && self.origin == ValueOrigin::Json && !context.options.spells_numbers() {
                // JSON's numbers have one style, and a string that is an amount must show its own.
                reading.style_by_value = true;
            } else if base.data_type.is_numeric() {
                self.check_style(name, file.evidence, *style, &remembered)?;
                reading.numbers = style.style;
                reading.rival = style.rival(file.evidence, self.candidates);
                if style.index.is_some() && learnt.numbers.is_none() {
                    learnt.numbers = Some(style.style);
                    learnt.delimiter = file.marks.delimiter;
                }
            } else if base.data_type.is_temporal() {
                self.check_format(name, file.evidence, *format, &dates)?;
                let texts = dates.formats_to_try(*format, file.evidence, base.chooser);
                reading.dates = texts.into_iter().map(DateFormat::new).collect::<Result<_>>()?;
                reading.rival = dates.rival(file.evidence, file.has_other_date_order);
                if format.doubt != Some(DateDoubt::DayOrMonth) && has_one_order {
                    learnt.learn_dates(dates.formats_of(*format).into_iter().map(Into::into).collect());
                }
            }
            self.wants_all |= reading.rival.is_some();
            let same = readings.last().filter(|last| ***last == reading).cloned();
            readings.push(same.unwrap_or_else(|| Arc::new(reading)));
        }
        self.findings.remembered.learn(learnt);
        for file in files.iter().filter(|_| base.reads_markers_as_null()) {
            self.report_null_markers(name, file.evidence);
        }
        let guess = match base.chooser {
            _ if self.complete => Guess::Nothing,
            Chooser::Detection => Guess::Type,
            _ => Guess::Format,
        };
        tracing::debug!("column `{name}` is {}, chosen by {:?}", base.data_type, base.chooser);
        Ok(ChosenReadings {
            data_type: base.result_type(),
            readings,
            guess,
        })
    }

    /// The one currency of a column that reads amounts, if that is known. The amounts are named in the summary.
    fn currency(&mut self, name: &str, files: &[FileColumn], remembered: &ColumnFormat) -> Option<String> {
        if let Some(amount) = files.iter().find_map(|file| file.evidence.amounts.first.as_ref()) {
            self.findings
                .note(format!("amounts such as `{}` in `{name}`", amount.text));
        }
        let in_files = files.iter().find_map(|file| Some(file.evidence.currency.clone()?.0));
        remembered
            .currency
            .clone()
            .filter(|_| self.context.adds_rows)
            .or(in_files)
    }

    /// Names the null markers of a column that is not text. JSON has a null of its own, so there they get a warning.
    pub fn report_null_markers(&mut self, name: &str, evidence: &Evidence) {
        let Some(first) = &evidence.markers.first else { return };
        if self.origin == ValueOrigin::Cells {
            return self.findings.note(format!("`{}` as null", first.text));
        }
        self.wants_all = true;
        self.findings.warn(format!(
            "column `{name}` has {} read as null, such as {}; --nulls '{}' says that this is meant, and --types '{name}=string' keeps the text",
            counted(evidence.markers.count, "string"),
            describe(first, self.documents),
            first.text
        ));
    }

    /// What the options and the table say of a column. Its type is `Null` if that is left to detection.
    fn given_reading(&self, name: &str, remembered: &ColumnFormat, existing: Option<&DataType>) -> Result<Reading> {
        let mut reading = match (self.context.declared_or_text(name), existing) {
            (Some(declared), None) => Reading::new(declared.clone(), Chooser::User),
            (Some(declared), Some(_)) => Reading::new(declared.clone(), Chooser::UserEarlier),
            (None, Some(nested)) if nested.is_nested() => {
                let type_name = types::name(nested);
                return Err(Error::data(format!(
                    "column `{name}` is {type_name} in the table, and plain text in the source"
                )));
            }
            (None, Some(existing)) if remembered.declared => Reading::new(existing.clone(), Chooser::UserEarlier),
            (None, Some(existing)) => Reading::new(existing.clone(), Chooser::Table),
            (None, None) => Reading::new(DataType::Null, Chooser::Detection),
        };
        reading.nulls = self.context.options.nulls.clone();
        reading.zone = self.context.options.zone()?;
        // A column that detection made of times with offsets says nothing of where a time without one is.
        let was_detected = reading.chooser == Chooser::Table && remembered.needs_zone;
        reading.needs_zone = was_detected || reading.chooser == Chooser::Detection;
        Ok(reading)
    }

    fn detect(&mut self, name: &str, files: &[FileColumn], styles: &[StyleChoice], formats: &[DateChoice]) -> DataType {
        let mut totals = ColumnTotals::default();
        for ((file, style), format) in files.iter().zip(styles).zip(formats) {
            totals.add(file.evidence, style.index, format.index);
        }
        let detector = TypeDetector {
            name,
            totals: &totals,
            options: &self.context.options,
            origin: self.origin,
            documents: self.documents,
        };
        let detected = detector.detect();
        self.wants_all |= detected.wants_all;
        self.findings.warnings.extend(detected.warning);
        detected.data_type
    }

    /// The number style of the column in each file.
    fn styles(&self, files: &[FileColumn], remembered: &ColumnFormat) -> Vec<StyleChoice> {
        let candidates = self.candidates;
        let choose = |file: &FileColumn| {
            let alone = StyleChoice::alone(file.evidence, file.marks, candidates);
            let is_open = matches!(alone.certainty, Certainty::Doubtful | Certainty::Unknown);
            if self.context.options.spells_numbers() {
                StyleChoice {
                    certainty: Certainty::Proven,
                    ..alone
                }
            } else if self.context.adds_rows || (is_open && remembered.delimiter == file.marks.delimiter) {
                alone.held_to(remembered, file.evidence, file.marks, candidates)
            } else {
                alone
            }
        };
        let mut styles: Vec<StyleChoice> = files.iter().map(choose).collect();
        let mut in_use = Vec::new();
        for (file, choice) in files.iter().zip(&styles) {
            let entry = (choice.style, file.marks.delimiter);
            if choice.index.is_some() && choice.certainty != Certainty::Unknown && !in_use.contains(&entry) {
                in_use.push(entry);
            }
        }
        // Loaded later, a file that could be read two ways would be held to the style of one that is like it.
        for (file, choice) in files
            .iter()
            .zip(&mut styles)
            .filter(|(_, choice)| choice.certainty != Certainty::Proven)
        {
            let own = *choice;
            for (style, _) in in_use
                .iter()
                .filter(|(_, delimiter)| *delimiter == file.marks.delimiter)
            {
                let other = StyleChoice::imposed(*style, candidates);
                if file.evidence.numbers.of(other.index).read < file.evidence.numbers.of(own.index).read {
                    continue;
                }
                if choice.certainty == Certainty::Unknown {
                    *choice = other;
                } else if read_differently(file.evidence, choice.style, *style).is_some() {
                    choice.certainty = Certainty::Contradicted;
                }
            }
        }
        styles
    }

    /// Reports a file's number style, and warns of it or refuses it if it is in doubt.
    fn check_style(
        &mut self,
        name: &str,
        evidence: &Evidence,
        choice: StyleChoice,
        remembered: &ColumnFormat,
    ) -> Result<()> {
        let NumberStyle { decimal, thousands } = choice.style;
        if choice.index.is_none() {
            return Ok(());
        }
        if decimal == ',' {
            self.findings.note("decimal commas");
        }
        if let Some(mark) = thousands {
            self.findings.note(format!("`{mark}` between thousands"));
        }
        let is_new = remembered.numbers != Some(choice.style);
        let is_sure = matches!(choice.certainty, Certainty::Proven | Certainty::Ordinary);
        self.wants_all |= !is_sure || (is_new && (thousands.is_some() || remembered.numbers.is_some()));
        let was = remembered
            .numbers
            .filter(|_| self.context.adds_rows && !self.context.options.spells_numbers());
        if was.is_some_and(|was| was.decimal != decimal) {
            self.findings.warn(format!(
                "in column `{name}` the decimal mark is now `{decimal}`, unlike in earlier loads"
            ));
        }
        let marks = [('.', &evidence.either_point), (',', &evidence.either_comma)];
        let grouping = marks
            .iter()
            .find(|(mark, values)| values.count > 0 && thousands == Some(*mark));
        let Some((mark, values)) = grouping.or(marks.iter().find(|(_, values)| values.count > 0)) else {
            return Ok(());
        };
        let Some(value) = values.first.as_ref().filter(|_| self.complete && !is_sure) else {
            return Ok(());
        };
        let value = describe(value, self.documents);
        let problem = format!("in column `{name}`, the `{mark}` in {value} could mark decimals or thousands");
        match choice.certainty {
            Certainty::Unknown => {
                Err(Error::data(problem).with_hint(format!("say which with --decimal {mark} or --thousands {mark}")))
            }
            Certainty::Contradicted => Err(Error::data(format!(
                "{problem}, and the column's other files suggest another style than this one does"
            ))
            .with_hint(STYLE_HINT)),
            _ => {
                let (taken, option) = if decimal == *mark {
                    ("decimals", "--thousands")
                } else {
                    ("thousands", "--decimal")
                };
                self.findings.warn_once(
                    name,
                    format!("{problem}; it was read as {taken}, and {option} {mark} says otherwise"),
                );
                Ok(())
            }
        }
    }

    /// Reports a file's date format, and warns of it or refuses it if it is in doubt.
    fn check_format(&mut self, name: &str, evidence: &Evidence, choice: DateChoice, dates: &DateChooser) -> Result<()> {
        let Some(format) = dates.formats_of(choice).first().map(|format| format.to_string()) else {
            return Ok(());
        };
        let century = if format.contains("%y") { " (1969 to 2068)" } else { "" };
        let has_times = evidence.dates.of(choice.index).finer > 0;
        let times = if has_times && !format.contains(':') {
            " with a time"
        } else {
            ""
        };
        self.findings.note(format!("`{name}` as {format}{times}{century}"));
        self.wants_all |= choice.doubt.is_some();
        let example = evidence.values.first.as_ref().map_or("", |first| first.text.as_str());
        let year_problem = |rival: usize| {
            let rival = self.candidates.dates[rival].text();
            (
                format!("in column `{name}`, `{example}` could also start with its year"),
                format!("--date-format {rival}"),
            )
        };
        match (choice.doubt.filter(|_| self.complete), &evidence.two_ways) {
            (Some(DateDoubt::DayOrMonth), Some(example)) => {
                let problem = format!(
                    "in column `{name}`, day and month cannot be told apart: `{example}` could be either way round"
                );
                Err(Error::data(problem)
                    .with_hint("say which with --day-first or --month-first, or give a --date-format"))
            }
            (Some(DateDoubt::YearLikelyFirst(rival)), _) => {
                let (problem, option) = year_problem(rival);
                Err(Error::data(problem).with_hint(format!("say which with {option} or --date-format {format}")))
            }
            (Some(DateDoubt::YearMaybeFirst(rival)), _) => {
                let (problem, option) = year_problem(rival);
                self.findings.warn_once(
                    name,
                    format!("{problem}; it was read as {format}, and {option} says otherwise"),
                );
                Ok(())
            }
            _ => Ok(()),
        }
    }
}
