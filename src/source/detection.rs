//! Chooses the type of a column that has none yet, from what all its files hold.

use arrow::datatypes::DataType;

use super::ReadOptions;
use super::evidence::{Evidence, Occurrences, OddValue, Score};
use crate::text::{counted, grouped};
use crate::types;

/// The evidence of a column in all files, each read in its own number style and date format.
#[derive(Default)]
pub(super) struct ColumnTotals {
    values: u64,
    specials: u64,
    identifiers: u64,
    booleans: Score,
    numbers: Score,
    dates: Score,
    amounts: Occurrences,
    strings: Occurrences,
    /// Whether any number has a mark that a style decides.
    has_marks: bool,
    /// The places, as a document and a line, of each file's first and last value.
    first_places: Vec<(usize, u64)>,
    last_places: Vec<(usize, u64)>,
}

/// A type for a column, and what the user should know of it.
pub(super) struct DetectedType {
    pub data_type: DataType,
    pub warning: Option<String>,
    /// Whether a sample is too little to settle it.
    pub wants_all: bool,
}

impl DetectedType {
    fn text(warning: Option<String>, wants_all: bool) -> Self {
        Self {
            data_type: DataType::Utf8,
            warning,
            wants_all,
        }
    }
}

/// What sort of files the values come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ValueOrigin {
    Cells,
    /// JSON has no dates of its own, so a string may be one.
    Json,
}

impl ColumnTotals {
    /// Adds a file, with the positions of its number style and date format.
    pub fn add(&mut self, evidence: &Evidence, style: Option<usize>, format: Option<usize>) {
        self.values += evidence.values.count;
        self.specials += evidence.specials;
        self.identifiers += evidence.identifiers;
        self.booleans.merge(&evidence.booleans, 0);
        self.numbers.merge(&evidence.plain_numbers, 0);
        self.numbers.merge(evidence.numbers.of(style), 0);
        self.dates.merge(&evidence.typed_dates, 0);
        self.dates.merge(evidence.dates.of(format), 0);
        self.amounts.merge(&evidence.amounts, 0);
        self.strings.merge(&evidence.strings, 0);
        self.has_marks |= style.is_some();
        if let Some(first) = &evidence.values.first {
            self.first_places.push((first.place.document, first.place.line));
            self.last_places.push((first.place.document, evidence.last_line));
        }
    }

    fn number_type(&self) -> Option<DataType> {
        let score = &self.numbers;
        let scale = score.scale.max(0);
        let digits = score.extent.as_ref()?.end() + scale;
        if score.finer + self.specials == 0 && !score.beyond_long {
            Some(DataType::Int64)
        } else if !score.beyond_double {
            Some(DataType::Float64)
        } else {
            (digits <= 38 && self.specials == 0).then_some(DataType::Decimal128(38, scale as i8))
        }
    }

    fn date_type(&self, options: &ReadOptions) -> DataType {
        match self.dates.finer {
            0 => DataType::Date32,
            _ if self.dates.zoned == self.dates.read || options.timezone.is_some() => types::timestamp(),
            _ => types::TIMESTAMP_NTZ,
        }
    }

    /// The type that reads the most values, its score, and how many those are.
    fn likeliest(&self, options: &ReadOptions) -> (DataType, &Score, u64) {
        let mut best = (DataType::Boolean, &self.booleans, self.booleans.read);
        if self.dates.read >= best.2 {
            best = (self.date_type(options), &self.dates, self.dates.read);
        }
        // A date that also looks like a number was read by a format that the user gave.
        let numbers = self.numbers.read + self.specials;
        match self.number_type() {
            Some(data_type) if numbers > best.2 => (data_type, &self.numbers, numbers),
            _ => best,
        }
    }

    /// Whether values that their file stores as strings may be read as this type.
    fn may_convert_strings(&self, data_type: &DataType, options: &ReadOptions, origin: ValueOrigin) -> bool {
        if data_type.is_temporal() {
            return origin == ValueOrigin::Json || options.spells_dates();
        }
        self.has_marks && options.spells_numbers()
    }
}

pub(super) struct TypeDetector<'a> {
    pub name: &'a str,
    pub totals: &'a ColumnTotals,
    pub options: &'a ReadOptions,
    pub origin: ValueOrigin,
    /// The names of the documents that odd values refer to.
    pub documents: &'a [String],
}

impl TypeDetector<'_> {
    /// The type that reads every value, or text.
    pub fn detect(&self) -> DetectedType {
        let Self { name, totals, .. } = *self;
        let (data_type, score, read) = totals.likeliest(self.options);
        let keeps_strings =
            totals.strings.count > 0 && !totals.may_convert_strings(&data_type, self.options, self.origin);
        if read * 2 <= totals.values {
            return DetectedType::text(None, false);
        }
        if let Some(amount) = totals.amounts.first.as_ref().filter(|_| data_type.is_numeric()) {
            let warning = format!(
                "column `{name}` is text because of amounts such as `{}`; --types '{name}=decimal(18,4)' reads them as numbers",
                amount.text
            );
            return DetectedType::text(Some(warning), false);
        }
        if keeps_strings && totals.strings.count + totals.specials == totals.values {
            let is_convertible = self.origin == ValueOrigin::Cells && read == totals.values;
            return DetectedType::text(is_convertible.then(|| self.stored_as_text(&data_type)), false);
        }
        if read < totals.values {
            let is_codes = totals.identifiers > 0 && data_type.is_numeric();
            let warning = (!is_codes).then(|| self.odd_values(&data_type, &score.misses, totals.values - read));
            return DetectedType::text(warning, !is_codes);
        }
        if keeps_strings {
            return DetectedType::text(Some(self.stored_as_text(&data_type)), false);
        }
        if data_type == types::TIMESTAMP_NTZ && score.zoned > 0 {
            let warning = format!(
                "column `{name}` is text, because some of its times have a zone and some do not; --timezone says where the others are"
            );
            return DetectedType::text(Some(warning), true);
        }
        // Only every row can say how many digits a decimal needs.
        DetectedType {
            wants_all: data_type.is_decimal(),
            data_type,
            warning: None,
        }
    }

    fn stored_as_text(&self, data_type: &DataType) -> String {
        let name = self.name;
        let example = self
            .totals
            .strings
            .first
            .as_ref()
            .map_or_else(String::new, |first| describe(first, self.documents));
        let remedy = format!("--types '{name}={}' converts it", types::name(data_type));
        format!("column `{name}` is text, because it has values that are stored as text, such as {example}; {remedy}")
    }

    fn odd_values(&self, data_type: &DataType, misses: &[OddValue], count: u64) -> String {
        let name = self.name;
        let type_name = types::name(data_type);
        let mut remedies = Vec::new();
        if let Some(first) = misses.first() {
            let place = (first.place.document, first.place.line);
            let is_near_end = |last: &(usize, u64)| last.0 == place.0 && last.1 < place.1 + count.min(5);
            if self.origin == ValueOrigin::Cells && self.totals.first_places.contains(&place) {
                remedies.push("--header-rows 2 if that line is part of the header".into());
            } else if self.origin == ValueOrigin::Cells && self.totals.last_places.iter().any(is_near_end) {
                remedies.push("--skip-footer if the file ends in lines that are no data".into());
            }
            if data_type.is_temporal() && first.text.bytes().filter(u8::is_ascii_digit).count() >= 4 {
                remedies.push("--date-format for each format that it has".into());
            } else if !first.text.contains(',') {
                // `--nulls` would split a value at its comma.
                remedies.push(format!("--nulls '{}'", first.text));
            }
        }
        remedies.push(format!("--types '{name}={type_name}' --on-bad-row quarantine"));
        let shown: Vec<String> = misses.iter().map(|miss| describe(miss, self.documents)).collect();
        format!(
            "column `{name}` is text because of {} among {}: {}. To read it as {type_name}, add {}",
            counted(count, "odd value"),
            grouped(self.totals.values),
            shown.join(", "),
            remedies.join(", or "),
        )
    }
}

/// ``line 4 `n.a.` ``, after the name of its document if there are several.
pub(super) fn describe(value: &OddValue, documents: &[String]) -> String {
    let place = format!("line {} `{}`", value.place.line, value.text);
    match documents.get(value.place.document) {
        Some(document) if documents.len() > 1 => format!("{document} {place}"),
        _ => place,
    }
}
