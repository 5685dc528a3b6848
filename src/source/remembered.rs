//! What a table remembers of how its sources were read, so that later files are read the same way.

use std::collections::HashSet;

use arrow::datatypes::{DataType, SchemaRef};
use serde::{Deserialize, Serialize};

use super::ReadOptions;
use crate::text::number::NumberStyle;
use crate::types;
use crate::types::names::same_name;

/// Its key in the table's progress.
pub(super) const KEY: &str = "formats";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RememberedFormats {
    /// In the order of the first file. A field inside a JSON object is named by its path, with dots.
    pub(super) columns: Vec<ColumnFormat>,
    pub(super) headerless: bool,
    /// A legacy code page.
    pub(super) encoding: Option<String>,
    /// Which name in the source feeds each column, where names were cleaned, flattened or numbered.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) name_sources: Vec<NameSource>,
    nulls: Vec<String>,
    timezone: Option<String>,
    clean_names: bool,
    flatten: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) source_column: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct NameSource {
    /// The names that must differ from one another: those of the columns, or of the fields of one struct.
    pub scope: String,
    pub source: String,
    pub column: String,
    /// The name that it wanted, if that was taken.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub numbered_from: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct ColumnFormat {
    pub name: String,
    /// Absent while the column has had no value.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub data_type: Option<String>,
    /// Whether it is known that the column has had no value, so that it is text only for want of a type.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub undecided: bool,
    /// Whether the user chose the type.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub declared: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub numbers: Option<NumberStyle>,
    /// The delimiter of the file that showed the style of `numbers`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delimiter: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub currency: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dates: Vec<String>,
    /// Whether detection made it a column of instants.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub needs_zone: bool,
}

impl ColumnFormat {
    /// A column that was read as `data_type`, which is `Null` if it had no value.
    pub fn new(name: &str, data_type: &DataType, declared: bool) -> Self {
        Self {
            name: name.into(),
            data_type: (!data_type.is_null()).then(|| types::name(data_type)),
            undecided: data_type.is_null(),
            declared,
            ..Self::default()
        }
    }

    /// ISO dates are always read, so a format that needs remembering takes their place. Any other stays.
    pub fn learn_dates(&mut self, formats: Vec<String>) {
        if self.dates.iter().all(|format| format == "%Y-%m-%d") && !formats.is_empty() {
            self.dates = formats;
        }
    }
}

impl RememberedFormats {
    pub(super) fn column(&self, name: &str) -> Option<&ColumnFormat> {
        self.columns.iter().find(|column| same_name(&column.name, name))
    }

    /// The types to read: the table's, or if its columns have been through steps, those that the source had.
    pub(super) fn expected(&self, table: Option<SchemaRef>, is_empty: bool) -> SchemaRef {
        let typed = |column: &ColumnFormat| {
            Some((
                column.name.clone(),
                types::parse(column.data_type.as_deref().unwrap_or("string")).ok()?,
            ))
        };
        let columns: Vec<(String, DataType)> = match table {
            Some(table) => table
                .fields()
                .iter()
                .map(|field| (field.name().clone(), field.data_type().clone()))
                .collect(),
            None => self.columns.iter().filter_map(typed).collect(),
        };
        let is_open = |name: &str, data_type: &DataType| {
            let has_no_type = |column: &ColumnFormat| column.undecided || (is_empty && column.data_type.is_none());
            *data_type == DataType::Utf8 && self.column(name).is_some_and(has_no_type)
        };
        types::schema(
            columns
                .into_iter()
                .filter(|(name, data_type)| !is_open(name, data_type)),
        )
    }

    /// Learns what `other` knows, and keeps what is known here already.
    pub(super) fn merge(&mut self, other: Self) {
        for column in other.columns {
            self.learn(column);
        }
        let known: HashSet<NameSource> = self.name_sources.iter().cloned().collect();
        self.name_sources
            .extend(other.name_sources.into_iter().filter(|source| !known.contains(source)));
        self.headerless |= other.headerless;
        self.encoding = self.encoding.take().or(other.encoding);
    }

    /// Adds a column, or fills in what was not known of it. The first format that a column had stays.
    pub(super) fn learn(&mut self, new: ColumnFormat) {
        let Some(old) = self.columns.iter_mut().find(|old| same_name(&old.name, &new.name)) else {
            return self.columns.push(new);
        };
        old.data_type = new.data_type.or(old.data_type.take());
        old.undecided &= old.data_type.is_none();
        old.declared |= new.declared;
        old.needs_zone |= new.needs_zone;
        if old.numbers.is_none() {
            old.numbers = new.numbers;
            old.delimiter = new.delimiter;
        }
        old.currency = old.currency.take().or(new.currency);
        old.learn_dates(new.dates);
    }

    /// The options, with those that were given to earlier loads and still matter.
    pub(super) fn complete(&self, options: &ReadOptions) -> ReadOptions {
        let mut options = options.clone();
        if options.nulls.is_empty() {
            options.nulls = self.nulls.clone();
        }
        options.timezone = options.timezone.or(self.timezone.clone());
        options.clean_names |= self.clean_names;
        options.flatten |= self.flatten;
        options.source_column = options.source_column.or(self.source_column.clone());
        options
    }

    pub(super) fn keep_options(&mut self, options: &ReadOptions) {
        self.nulls = options.nulls.clone();
        self.timezone = options.timezone.clone();
        self.clean_names = options.clean_names;
        self.flatten = options.flatten;
        self.source_column = options.source_column.clone();
    }
}
