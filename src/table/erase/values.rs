//! The values that an erase takes away: those of the erased rows that no remaining row has.
//!
//! They are compared as trimmed text in lower case. A short one, such as `7`, says nothing outside its own column, and
//! is looked for only there, or if it is a text, between the quotes of SQL.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::{DataType, Schema};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::error::Result;
use crate::types::render;

/// What stands in the place of a value in a text.
pub(super) const ERASED_MARK: &str = "[erased]";
/// The length from which a value is looked for in any column and any text.
const LONG: usize = 4;

/// One value of a row, or of a nested value in it.
struct ValueInBatch<'a> {
    row: usize,
    /// What stands for it in a set.
    key: &'a str,
    is_long_text: bool,
}

/// Calls `visit` for each value that is not null. `stored` has the names that files have for the columns.
fn for_each_value(batch: &RecordBatch, stored: &Schema, mut visit: impl FnMut(ValueInBatch)) -> Result<()> {
    let mut key = String::new();
    for (column, field) in batch.columns().iter().zip(stored.fields()) {
        let mut visit_text = |row: usize, text: &str, is_text: bool| {
            let is_long = write_key(field.name(), text, &mut key);
            visit(ValueInBatch {
                row,
                key: &key,
                is_long_text: is_long && is_text,
            });
            if is_text && text.len() < LONG && !text.trim().is_empty() {
                let quoted = format!("'{}'", text.trim().to_ascii_lowercase());
                visit(ValueInBatch {
                    row,
                    key: &quoted,
                    is_long_text: false,
                });
            }
        };
        let is_nested = column.data_type().is_nested();
        for (row, text) in render::texts(column)?.iter().enumerate() {
            match text {
                Some(_) if is_nested => for_each_leaf(&render::value(column, row)?, &mut |leaf| {
                    visit_text(row, &render::plain(leaf), leaf.is_string());
                }),
                Some(text) => visit_text(row, text, *column.data_type() == DataType::Utf8),
                None => {}
            }
        }
    }
    Ok(())
}

fn for_each_leaf(value: &Value, visit: &mut dyn FnMut(&Value)) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| for_each_leaf(item, visit)),
        Value::Object(fields) => fields.values().for_each(|field| for_each_leaf(field, visit)),
        Value::Null => {}
        leaf => visit(leaf),
    }
}

/// Gives whether the value is a long one.
fn write_key(column: &str, text: &str, key: &mut String) -> bool {
    let text = text.trim();
    key.clear();
    let is_long = text.len() >= LONG && !matches!(text, "true" | "false");
    if !is_long {
        key.extend(["\0", column, "\0"]);
    }
    key.push_str(text);
    key.make_ascii_lowercase();
    is_long
}

/// The values of erased rows, before it is known which of them other rows have too.
#[derive(Default)]
pub(super) struct CandidateValues {
    keys: HashSet<String>,
    /// Those that the condition itself names.
    named: HashSet<String>,
}

impl CandidateValues {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub fn add_rows(&mut self, batch: &RecordBatch, stored: &Schema) -> Result<()> {
        for_each_value(batch, stored, |value| {
            if !self.keys.contains(value.key) {
                self.keys.insert(value.key.into());
            }
        })
    }

    pub fn add_named(&mut self, text: &str) {
        let mut key = String::new();
        if write_key("", text, &mut key) {
            self.keys.insert(key.clone());
            self.named.insert(key);
        }
    }

    /// Takes out the values of rows that stay, and the names of their columns.
    pub fn remove_rows(&mut self, batch: &RecordBatch, stored: &Schema) -> Result<()> {
        for field in batch.schema_ref().fields() {
            self.keys.remove(&field.name().to_ascii_lowercase());
        }
        for_each_value(batch, stored, |value| _ = self.keys.remove(value.key))
    }
}

/// What one row has of the erased values.
#[derive(Clone, Default)]
pub(super) struct ValuesInRow {
    keys: BTreeSet<String>,
    pub has_long_text: bool,
    has_named: bool,
}

impl ValuesInRow {
    pub fn has_any(&self) -> bool {
        !self.keys.is_empty()
    }

    /// Whether it is another form of an erased row, as before a correction. One shared value may be chance.
    pub fn is_erased_row(&self) -> bool {
        self.has_named || (self.has_long_text && self.keys.len() > 1)
    }
}

#[derive(Clone, Default)]
pub(super) struct ErasedValues {
    keys: HashSet<String>,
    named: HashSet<String>,
    /// Of the long values.
    lengths: BTreeSet<usize>,
}

impl ErasedValues {
    pub fn extend(&mut self, CandidateValues { keys, named }: CandidateValues) {
        self.named.extend(named.into_iter().filter(|key| keys.contains(key)));
        self.lengths
            .extend(keys.iter().filter(|key| !key.starts_with('\0')).map(String::len));
        self.keys.extend(keys);
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Only those that the condition names.
    pub fn named(&self) -> Self {
        Self {
            keys: self.named.clone(),
            named: self.named.clone(),
            lengths: self.named.iter().map(String::len).collect(),
        }
    }

    pub fn has(&self, stored_column: &str, text: &str) -> bool {
        let mut key = String::new();
        write_key(stored_column, text, &mut key);
        self.keys.contains(&key)
    }

    /// For each row of a batch that has the names of its file.
    pub fn in_rows(&self, batch: &RecordBatch) -> Result<Vec<ValuesInRow>> {
        let mut rows = vec![ValuesInRow::default(); batch.num_rows()];
        for_each_value(batch, batch.schema_ref(), |value| {
            if self.keys.contains(value.key) {
                let row = &mut rows[value.row];
                row.keys.insert(value.key.into());
                row.has_long_text |= value.is_long_text;
                row.has_named |= value.is_long_text && self.named.contains(value.key);
            }
        })?;
        Ok(rows)
    }

    /// The places of the long values in a text, where no letter or digit touches them.
    fn places_in(&self, text: &str) -> Vec<Range<usize>> {
        let text = text.to_ascii_lowercase();
        let is_edge = |at: usize| {
            let is_in_word = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_alphanumeric);
            at == 0 || !(is_in_word(text.as_bytes().get(at - 1)) && is_in_word(text.as_bytes().get(at)))
        };
        let mut places: Vec<Range<usize>> = Vec::new();
        for start in (0..text.len()).filter(|start| is_edge(*start)) {
            let is_value =
                |end: &usize| is_edge(*end) && text.get(start..*end).is_some_and(|part| self.keys.contains(part));
            let mut ends = self
                .lengths
                .range(..=text.len() - start)
                .rev()
                .map(|length| start + length);
            match (ends.find(is_value), places.last_mut()) {
                (Some(end), Some(last)) if start <= last.end => last.end = last.end.max(end),
                (Some(end), _) => places.push(start..end),
                (None, _) => {}
            }
        }
        places
    }

    /// Whether a text has a long value, as it is or as SQL, CSV, JSON or a path would spell it.
    pub fn are_in(&self, text: &str) -> bool {
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let unquoted = text.replace("''", "'").replace("\"\"", "\"").replace('\\', "");
        let spellings = [unquoted, decoded(&decoded(text))];
        let mut others = spellings.iter().filter(|spelling| *spelling != text);
        !self.places_in(text).is_empty() || others.any(|spelling| !self.places_in(spelling).is_empty())
    }

    /// The text without the long values, if it has any.
    pub fn redacted(&self, text: &str) -> Option<String> {
        if !self.are_in(text) {
            return None;
        }
        let mut redacted = text.to_string();
        for place in self.places_in(text).into_iter().rev() {
            redacted.replace_range(place, ERASED_MARK);
        }
        let redacted = if self.are_in(&redacted) {
            ERASED_MARK.into()
        } else {
            redacted
        };
        Some(redacted).filter(|redacted| redacted != text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_taken_out_of_a_text_in_any_spelling_and_only_as_a_whole_word() {
        let mut candidates = CandidateValues::default();
        for value in ["ann@x.org", "O'Hara", "4711", "7"] {
            candidates.add_named(value);
        }
        let mut values = ErasedValues::default();
        values.extend(candidates);
        for (text, expected) in [
            (
                "mail = 'Ann@X.org' or id=4711",
                Some("mail = '[erased]' or id=[erased]"),
            ),
            ("name = 'O''Hara'", Some("[erased]")),
            ("mail=ann%2540x.org/a.parquet", Some("[erased]")),
            ("7 rows of 47110 in größe", None),
        ] {
            assert_eq!(values.redacted(text).as_deref(), expected, "{text}");
        }
    }
}
