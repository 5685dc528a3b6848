//! Decides how to read each column of text, from the user's options, the table, its memory and the evidence.

use arrow::datatypes::DataType;

use super::context::ReadContext;
use super::evidence::{Candidates, Evidence, Score, best, day_first};
use super::findings::Findings;
use super::remembered::ColumnFormat;
use crate::error::{Error, Result};
use crate::text::date::{self, DateFormat};
use crate::text::number::NumberStyle;
use crate::text::reading::{Chooser, Reading};
use crate::text::{counted, grouped};
use crate::types;

pub(super) struct TypeChooser<'a> {
    pub context: &'a ReadContext,
    pub candidates: &'a Candidates,
    /// The names of the documents that odd values refer to.
    pub documents: &'a [String],
    /// Whether the evidence covers every row.
    pub complete: bool,
    /// The decimal mark that some column leaves no doubt about.
    pub decimal: Option<char>,
    pub delimiter: Option<u8>,
    pub findings: Findings,
    /// Set if a decision needs the evidence of every row.
    pub wants_all: bool,
}

pub(super) struct ChosenReading {
    pub reading: Reading,
    /// Whether a value that does not fit may mean that the decision was wrong, rather than the value.
    pub guessed: bool,
}

/// The one decimal mark that the columns with fractions agree on.
pub(super) fn shared_decimal<'a>(columns: impl Iterator<Item = &'a Evidence>, candidates: &Candidates) -> Option<char> {
    let sure = |evidence: &Evidence| {
        let styles = best(&evidence.numbers, |_| true);
        let (score, mark) = (
            &evidence.numbers[*styles.first()?],
            candidates.numbers[styles[0]].decimal,
        );
        (score.finer > 0
            && score.read * 2 > evidence.values
            && styles.iter().all(|style| candidates.numbers[*style].decimal == mark))
        .then_some(mark)
    };
    let marks: Vec<char> = columns.filter_map(sure).collect();
    marks
        .first()
        .copied()
        .filter(|first| marks.iter().all(|mark| mark == first))
}

impl<'a> TypeChooser<'a> {
    /// For evidence that covers every row.
    pub fn new(context: &'a ReadContext, candidates: &'a Candidates, documents: &'a [String]) -> Self {
        Self {
            context,
            candidates,
            documents,
            complete: true,
            decimal: None,
            delimiter: None,
            findings: Findings::default(),
            wants_all: false,
        }
    }

    /// `existing` is the column's type in the table that is being added to.
    pub fn decide(&mut self, name: &str, evidence: &Evidence, existing: Option<&DataType>) -> Result<ChosenReading> {
        let (context, options) = (self.context, &self.context.options);
        let remembered = context.remembered.column(name).cloned().unwrap_or_default();
        let declared = context.declared(name).or(options.all_text.then_some(&DataType::Utf8));
        let mut reading = match (declared, existing) {
            (Some(declared), _) => Reading::new(declared.clone(), Chooser::User),
            (None, Some(nested)) if nested.is_nested() => {
                return Err(Error::data(format!(
                    "column `{name}` is {} in the table, and plain text in the source",
                    types::name(nested)
                )));
            }
            (None, Some(existing)) => Reading::new(
                existing.clone(),
                if remembered.declared {
                    Chooser::User
                } else {
                    Chooser::Table
                },
            ),
            (None, None) => Reading::new(DataType::Null, Chooser::Detection),
        };
        (reading.nulls, reading.zone) = (
            options.nulls.clone(),
            options.timezone.as_deref().map(date::zone).transpose()?,
        );
        let (styles, formats) = (best(&evidence.numbers, |_| true), self.formats(evidence, &remembered));
        if reading.chooser == Chooser::Detection && evidence.values > 0 {
            reading.data_type = self.detect(
                name,
                evidence,
                self.style(&styles, &remembered).0,
                formats.first().copied(),
            );
        }
        let mut learnt = ColumnFormat {
            name: name.into(),
            declared: declared.is_some(),
            ..ColumnFormat::default()
        };
        learnt.data_type = (reading.data_type != DataType::Null).then(|| types::name(&reading.data_type));
        let mut settled = true;
        if reading.data_type.is_numeric() {
            reading.numbers = self.numbers(name, &styles, &remembered)?;
            let plain_integers =
                reading.numbers == NumberStyle::PLAIN && styles.iter().all(|style| evidence.numbers[*style].finer == 0);
            (learnt.numbers, settled) = (
                Some(reading.numbers).filter(|_| !plain_integers),
                remembered.numbers == Some(reading.numbers),
            );
        } else if reading.data_type.is_temporal() {
            (reading.dates, learnt.dates) = self.dates(name, evidence, &formats, &remembered, reading.chooser)?;
            settled = !remembered.dates.is_empty();
        }
        self.findings.remembered.learn(learnt);
        if self.complete && reading.data_type == DataType::Null {
            reading.data_type = DataType::Utf8;
        }
        Ok(ChosenReading {
            guessed: !self.complete && (reading.chooser == Chooser::Detection || !settled),
            reading,
        })
    }

    /// The date formats that read the most values. The table's order of day and month rules out the other.
    fn formats(&self, evidence: &Evidence, remembered: &ColumnFormat) -> Vec<usize> {
        let options = &self.context.options;
        let order = remembered
            .dates
            .first()
            .and_then(|format| day_first(format))
            .filter(|_| self.context.adds_rows && !options.day_first && !options.month_first);
        let declared = self.candidates.declared_dates;
        // A format that the user gave rules out any other order too, if it reads this column at all.
        let declared_reads = evidence.dates.iter().take(declared).any(|score| score.read > 0);
        best(&evidence.dates, |index| {
            let own = day_first(self.candidates.dates[index].text());
            index < declared || own.is_none() || (!declared_reads && (order.is_none() || order == own))
        })
    }

    /// The type that reads every value, or text.
    fn detect(&mut self, name: &str, evidence: &Evidence, style: Option<usize>, format: Option<usize>) -> DataType {
        let number = style.and_then(|style| {
            Some((
                self.number_type(evidence, style)?,
                &evidence.numbers[style],
                evidence.specials,
            ))
        });
        let date = format.map(|format| (self.date_type(&evidence.dates[format]), &evidence.dates[format], 0));
        let declared = format.is_some_and(|format| format < self.candidates.declared_dates);
        let typed = if declared { [date, number] } else { [number, date] };
        let mut choices: Vec<_> = typed
            .into_iter()
            .flatten()
            .chain([(DataType::Boolean, &evidence.booleans, 0)])
            .collect();
        choices.sort_by_key(|(_, score, also)| std::cmp::Reverse(score.read + also));
        let (data_type, score, also) = choices.swap_remove(0);
        let read = score.read + also;
        let mixes_zones = data_type == types::TIMESTAMP_NTZ && score.zoned > 0;
        if read == evidence.values && !mixes_zones {
            // Only every row can say how many digits a decimal needs.
            self.wants_all |= data_type.is_decimal();
            return data_type;
        }
        if read == evidence.values {
            self.findings.warnings.push(format!("column `{name}` is text, because some of its times have a zone and some do not; --timezone says where the others are"));
        } else if read * 2 > evidence.values && (evidence.identifiers == 0 || !data_type.is_numeric()) {
            self.warn_of_odd_values(name, &data_type, score, evidence.values - read, evidence.values);
        } else {
            return DataType::Utf8;
        }
        self.wants_all = true;
        DataType::Utf8
    }

    fn warn_of_odd_values(&mut self, name: &str, data_type: &DataType, score: &Score, odd: u64, values: u64) {
        let place = |document: usize| {
            self.documents
                .get(document)
                .filter(|_| self.documents.len() > 1)
                .map(|name| format!("{name} "))
                .unwrap_or_default()
        };
        let shown: Vec<String> = score
            .misses
            .iter()
            .map(|miss| format!("{}line {} `{}`", place(miss.document), miss.line, miss.text))
            .collect();
        let (type_name, example) = (
            types::name(data_type),
            score.misses.first().map_or("", |miss| &miss.text),
        );
        // `--nulls` would split a value at its comma.
        let as_null = if example.contains(',') {
            String::new()
        } else {
            format!("--nulls '{example}', or ")
        };
        self.findings.warnings.push(format!(
            "column `{name}` is text because of {} among {}: {}. To read it as {type_name}, add {as_null}--types '{name}={type_name}' --on-bad-row quarantine",
            counted(odd, "odd value"),
            grouped(values),
            shown.join(", "),
        ));
    }

    fn number_type(&self, evidence: &Evidence, style: usize) -> Option<DataType> {
        let (score, thousands) = (&evidence.numbers[style], self.candidates.numbers[style].thousands);
        let (least, most) = score.whole_digits?;
        // Long groups of digits that all have one length are addresses or telephone numbers.
        if matches!(thousands, Some('.' | ' '))
            && score.finer == 0
            && least == most
            && most > 7
            && self.context.options.thousands.is_none()
        {
            return None;
        }
        let (scale, digits) = (score.scale.max(0), most + score.scale.max(0));
        match (
            score.finer + evidence.specials == 0 && !score.beyond_long,
            score.beyond_double,
        ) {
            (true, _) => Some(DataType::Int64),
            (false, false) => Some(DataType::Float64),
            (false, true) => (digits <= 38 && evidence.specials == 0).then_some(DataType::Decimal128(38, scale as i8)),
        }
    }

    fn date_type(&self, score: &Score) -> DataType {
        match score.finer {
            0 => DataType::Date32,
            _ if score.zoned == score.read || self.context.options.timezone.is_some() => types::timestamp(),
            _ => types::TIMESTAMP_NTZ,
        }
    }

    /// Among styles that read equally many values, the one to use, and whether `1,234` leaves it in doubt.
    fn style(&self, styles: &[usize], remembered: &ColumnFormat) -> (Option<usize>, bool) {
        let style = |index: &usize| self.candidates.numbers[*index];
        let with_mark = |mark: char| styles.iter().find(|index| style(index).decimal == mark).copied();
        let known = remembered
            .numbers
            .map(|style| style.decimal)
            .or(self.decimal)
            .and_then(with_mark);
        let doubt = styles
            .first()
            .is_some_and(|first| style(first) == NumberStyle::KNOWN[1])
            && with_mark('.').is_some();
        match (known, doubt) {
            (Some(known), _) => (Some(known), false),
            (None, true) => (with_mark(if self.delimiter == Some(b';') { ',' } else { '.' }), true),
            (None, false) => (styles.first().copied(), false),
        }
    }

    fn numbers(&mut self, name: &str, styles: &[usize], remembered: &ColumnFormat) -> Result<NumberStyle> {
        let (chosen, doubt) = self.style(styles, remembered);
        let style = chosen
            .map(|index| self.candidates.numbers[index])
            .or(remembered.numbers)
            .unwrap_or(self.candidates.numbers[0]);
        self.wants_all |= doubt || (style.thousands.is_some() && remembered.numbers != Some(style));
        if doubt && self.complete {
            let problem =
                format!("in column `{name}`, the comma in numbers such as 1,234 could mark decimals or thousands");
            if !matches!(self.delimiter, Some(b',' | b';')) {
                return Err(Error::data(problem).with_hint("say which with --decimal , or --thousands ,"));
            }
            let (taken, other) = if style.decimal == ',' {
                ("decimals", "--thousands")
            } else {
                ("thousands", "--decimal")
            };
            self.findings.warnings.push(format!(
                "{problem}; it was read as {taken}, and {other} , says otherwise"
            ));
        }
        if style.decimal == ',' {
            self.findings.note("decimal commas");
        }
        style
            .thousands
            .into_iter()
            .for_each(|mark| self.findings.note(format!("`{mark}` between thousands")));
        Ok(style)
    }

    /// The formats to try, and those to remember.
    fn dates(
        &mut self,
        name: &str,
        evidence: &Evidence,
        formats: &[usize],
        remembered: &ColumnFormat,
        chooser: Chooser,
    ) -> Result<(Vec<DateFormat>, Vec<String>)> {
        let (candidates, options) = (self.candidates, &self.context.options);
        let found: Vec<&str> = formats.iter().map(|index| candidates.dates[*index].text()).collect();
        let reminded = found.iter().position(|format| {
            remembered
                .dates
                .iter()
                .any(|known| known == format || day_first(known).is_some() && day_first(known) == day_first(format))
        });
        let declared = formats.first().is_some_and(|first| *first < candidates.declared_dates);
        let in_doubt = found.len() > 1 && reminded.is_none() && !declared;
        self.wants_all |= in_doubt;
        let custom = remembered
            .dates
            .iter()
            .any(|known| candidates.dates.iter().all(|candidate| candidate.text() != known));
        let overruled = options.day_first || options.month_first || declared || !self.context.adds_rows;
        let mut chosen: Vec<&str> = if declared {
            options.date_format.iter().map(String::as_str).collect()
        } else {
            found.get(reminded.unwrap_or(0)).copied().into_iter().collect()
        };
        if custom && !overruled {
            chosen = Vec::new();
        } else if let (true, true, Some(example)) = (in_doubt, self.complete, &evidence.two_ways) {
            let error = Error::data(format!(
                "in column `{name}`, day and month cannot be told apart: `{example}` could be either way round"
            ));
            return Err(error.with_hint("say which with --day-first or --month-first"));
        }
        chosen
            .first()
            .into_iter()
            .for_each(|format| self.findings.note(format!("`{name}` as {format}")));
        let learnt = chosen
            .iter()
            .filter(|_| !in_doubt)
            .map(|format| format.to_string())
            .collect();
        if chooser != Chooser::Detection {
            chosen.extend(remembered.dates.iter().map(String::as_str).filter(|_| !overruled));
            chosen.extend(
                options
                    .date_format
                    .iter()
                    .map(String::as_str)
                    .chain(["%Y-%m-%d", "%Y%m%d"]),
            );
        }
        Ok((chosen.into_iter().map(DateFormat::new).collect::<Result<_>>()?, learnt))
    }
}
