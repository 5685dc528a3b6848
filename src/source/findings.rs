//! What was learnt in reading, for the summary and for later loads.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use super::remembered::RememberedFormats;
use crate::error::some_of;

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
    pub(super) readers: BTreeSet<ReaderKind>,
    /// The keys of the cursors that the sources so far go on from, each with the identity of its source.
    pub(super) claimed_cursors: BTreeMap<String, serde_json::Value>,
    /// What [`Self::warn_once`] has warned of.
    topics: BTreeSet<String>,
}

/// A way in which some source of a load was read, which decides the options that had a use.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ReaderKind {
    /// Delimited or fixed-width text.
    Text,
    Sheet,
    Json,
    TypedFile,
    /// Strings within another source were read as numbers or dates.
    DeclaredText,
}

/// What it takes to read a rejected row of cells again.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct TextHeader {
    /// The document's own columns, in its own order.
    pub names: Vec<String>,
    pub delimiter: Option<u8>,
    pub quote: Option<u8>,
}

/// Up to so many like warnings are all given.
const FEWEST_GATHERED: usize = 3;

/// What a warning is about, which is most often a file, and what it says of that.
fn split_warning(warning: &str) -> (&str, &str) {
    let starts = [" is ", " has ", ": ", ", line ", ", sheet "].map(|words| warning.find(words));
    warning.split_at(starts.into_iter().flatten().min().unwrap_or(0))
}

impl Findings {
    /// Findings that know nothing but which names feed which columns in the sources so far.
    pub(super) fn with_same_names(&self) -> Self {
        let mut findings = Self::default();
        findings
            .remembered
            .name_sources
            .clone_from(&self.remembered.name_sources);
        findings
    }

    pub(super) fn note(&mut self, detected: impl Into<String>) {
        let detected = detected.into();
        if !self.detected.contains(&detected) && self.detected.len() < 40 {
            self.detected.push(detected);
        }
    }

    pub(super) fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    /// Gives only the first warning on a topic, since many files may call for the same.
    pub(super) fn warn_once(&mut self, topic: &str, warning: String) {
        if self.topics.insert(topic.into()) {
            self.warnings.push(warning);
        }
    }

    /// Where many files have a warning that differs only in its numbers, gives the first and names the other files.
    pub(super) fn gather_warnings(&mut self) {
        let mut kinds: HashMap<String, usize> = HashMap::new();
        let mut groups: Vec<Vec<String>> = Vec::new();
        for warning in std::mem::take(&mut self.warnings) {
            let kind = split_warning(&warning)
                .1
                .replace(|letter: char| letter.is_ascii_digit(), "");
            let position = *kinds.entry(kind).or_insert(groups.len());
            match groups.get_mut(position) {
                Some(group) => group.push(warning),
                None => groups.push(vec![warning]),
            }
        }
        for group in groups {
            let others: Vec<&str> = group[1..].iter().map(|warning| split_warning(warning).0).collect();
            if others.len() < FEWEST_GATHERED || others.contains(&split_warning(&group[0]).0) {
                self.warnings.extend(group);
            } else {
                self.warnings
                    .push(format!("{} (likewise {})", group[0], some_of(&others, 3)));
            }
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        for detected in other.detected {
            self.note(detected);
        }
        self.readers.extend(other.readers);
        self.notes.extend(other.notes);
        self.headers.extend(other.headers);
        self.warnings.extend(other.warnings);
        self.remembered.merge(other.remembered);
    }
}
