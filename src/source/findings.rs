//! What was learnt in reading, for the summary and for later loads.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::remembered::RememberedFormats;

/// What was learnt in reading.
#[derive(Debug, Clone, Default)]
pub(crate) struct Findings {
    /// Each a few words, such as "decimal commas".
    pub(super) detected: Vec<String>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
    pub(super) remembered: RememberedFormats,
    /// For each document of cells, under the name that its rejects have as their source.
    pub headers: BTreeMap<String, TextHeader>,
}

/// What it takes to read a rejected row of cells again.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct TextHeader {
    /// The document's own columns, in its own order.
    pub names: Vec<String>,
    pub delimiter: Option<u8>,
    pub quote: Option<u8>,
}

impl Findings {
    pub(super) fn note(&mut self, detected: impl Into<String>) {
        let detected = detected.into();
        if !self.detected.contains(&detected) && self.detected.len() < 40 {
            self.detected.push(detected);
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        other.detected.into_iter().for_each(|detected| self.note(detected));
        self.notes.extend(other.notes);
        self.headers.extend(other.headers);
        self.warnings.extend(other.warnings);
        self.remembered.merge(other.remembered);
    }
}
