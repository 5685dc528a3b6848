//! Column names: they match in any letter case, and working columns have a reserved prefix.

use arrow::datatypes::{FieldRef, Schema};

use crate::error::{Error, Result};

/// Starts the names of the working columns that never reach a table.
pub(crate) const WORKING: &str = "__limno_";
const CARRIED: &str = "__limno_carried_";

pub(crate) fn working(name: impl std::fmt::Display) -> String {
    format!("{WORKING}{name}")
}

/// The name of a working column that stays with its row through the steps, for the write to read.
pub(crate) fn carried(name: impl std::fmt::Display) -> String {
    format!("{CARRIED}{name}")
}

pub(crate) fn is_carried(name: &str) -> bool {
    name.starts_with(CARRIED)
}

/// The carried column that is true in the rows from files which lack `column`.
pub(crate) fn absent_marker(column: &str) -> String {
    carried(format_args!("absent_{}", column.to_lowercase()))
}

pub(crate) fn same_name(a: &str, b: &str) -> bool {
    // A wide table's names are compared millions of times, so the usual case must be quick.
    if a.is_ascii() && b.is_ascii() {
        return a.eq_ignore_ascii_case(b);
    }
    a.chars()
        .flat_map(char::to_lowercase)
        .eq(b.chars().flat_map(char::to_lowercase))
}

pub(crate) fn find<'a>(schema: &'a Schema, name: &str) -> Option<&'a FieldRef> {
    schema.fields().iter().find(|field| same_name(field.name(), name))
}

/// A column of a schema, named with or without spaces and quotes around it.
pub(crate) fn field_of(schema: &Schema, name: &str) -> Result<FieldRef> {
    let found = find(schema, name)
        .or_else(|| find(schema, name.trim()))
        .or_else(|| find(schema, name.trim().trim_matches(['"', '`'])));
    let known = || {
        schema
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .filter(|name| !name.starts_with(WORKING))
    };
    found.cloned().ok_or_else(|| Error::unknown("column", name, known()))
}

/// Refuses two columns whose names differ only in letter case, which Delta cannot tell apart.
pub(crate) fn refuse_repeats<'a>(names: impl IntoIterator<Item = &'a str>) -> Result<()> {
    let mut seen = std::collections::HashSet::new();
    match names.into_iter().find(|name| !seen.insert(name.to_lowercase())) {
        Some(name) => {
            Err(Error::usage(format!("two columns would be named `{name}`")).with_hint("give one of them another name"))
        }
        None => Ok(()),
    }
}
