//! What was learnt in reading, for the summary and for later loads.

use super::remembered::RememberedFormats;

/// What was learnt in reading.
#[derive(Debug, Clone, Default)]
pub(crate) struct Findings {
    /// Each a few words, such as "decimal commas".
    pub(super) detected: Vec<String>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
    pub(super) remembered: RememberedFormats,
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
        self.warnings.extend(other.warnings);
        self.remembered.merge(other.remembered);
    }
}
