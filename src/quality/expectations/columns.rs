//! The expectations about which columns a table has.

use std::collections::HashSet;

use crate::error::some_of;
use crate::quality::finding::Finding;
use crate::text::counted;

pub(super) enum ColumnsDemand {
    Exists { name: String, index: Option<usize> },
    List(Vec<String>),
    Set { names: Vec<String>, is_exact: bool },
}

impl ColumnsDemand {
    pub fn judge(&self, actual: &[String]) -> Finding {
        let fault = match self {
            Self::Exists { name, index } => match actual.iter().position(|column| column == name) {
                None => Some(format!("there is no column `{name}`")),
                Some(place) if index.is_some_and(|index| index != place) => Some(format!("its index is {place}")),
                Some(_) => None,
            },
            Self::List(names) if names == actual => None,
            Self::List(names) => {
                differences(names, actual, true).or(Some(format!("the order is {}", some_of(actual, 12))))
            }
            Self::Set { names, is_exact } => differences(names, actual, *is_exact),
        };
        let passed = fault.is_none();
        let detail = fault.unwrap_or_else(|| format!("it has {}", counted(actual.len() as u64, "column")));
        Finding::of_table(passed, detail)
    }
}

/// Those of `names` that are not among the `others`.
fn lacking<'a>(names: &'a [String], others: &[String]) -> Vec<&'a String> {
    let others: HashSet<&String> = others.iter().collect();
    names.iter().filter(|name| !others.contains(name)).collect()
}

fn differences(expected: &[String], actual: &[String], is_exact: bool) -> Option<String> {
    let missing = lacking(expected, actual);
    let unexpected = lacking(actual, expected);
    let mut phrases = Vec::new();
    if !missing.is_empty() {
        phrases.push(format!("it lacks {}", some_of(&missing, 5)));
    }
    if is_exact && !unexpected.is_empty() {
        phrases.push(format!("it also has {}", some_of(&unexpected, 5)));
    }
    (!phrases.is_empty()).then(|| phrases.join("; "))
}
