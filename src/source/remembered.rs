//! What a table remembers of how its sources were read, so that later files are read the same way.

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
    nulls: Vec<String>,
    timezone: Option<String>,
    clean_names: bool,
    flatten: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct ColumnFormat {
    pub name: String,
    /// Absent while the column has had no value.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub data_type: Option<String>,
    /// Whether the user chose the type.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub declared: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub numbers: Option<NumberStyle>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dates: Vec<String>,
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
        let open = |name: &str| is_empty && self.column(name).is_some_and(|column| column.data_type.is_none());
        types::schema(columns.into_iter().filter(|(name, _)| !open(name)))
    }

    /// Learns what `other` knows, and keeps what is known here already.
    pub(super) fn merge(&mut self, other: Self) {
        for column in other.columns {
            self.learn(column);
        }
        self.headerless |= other.headerless;
        self.encoding = self.encoding.take().or(other.encoding);
    }

    /// Adds a column, or fills in what was not known of it. The first format that a column had stays.
    pub(super) fn learn(&mut self, new: ColumnFormat) {
        let Some(old) = self.columns.iter_mut().find(|old| same_name(&old.name, &new.name)) else {
            return self.columns.push(new);
        };
        old.data_type = new.data_type.or(old.data_type.take());
        old.declared |= new.declared;
        old.numbers = old.numbers.or(new.numbers);
        // ISO dates are always read, so a format that needs remembering takes their place.
        if old.dates.iter().all(|format| format == "%Y-%m-%d") && !new.dates.is_empty() {
            old.dates = new.dates;
        }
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
        options
    }

    pub(super) fn keep_options(&mut self, options: &ReadOptions) {
        (self.nulls, self.timezone, self.clean_names, self.flatten) = (
            options.nulls.clone(),
            options.timezone.clone(),
            options.clean_names,
            options.flatten,
        );
    }
}
