//! The Delta features that a table uses, and whether limno can honour them.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

const READABLE: [&str; 9] = [
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
];

/// With those above, the features that a write keeps intact.
const WRITABLE: [&str; 7] = [
    "appendOnly",
    "changeDataFeed",
    "checkConstraints",
    "domainMetadata",
    "generatedColumns",
    "inCommitTimestamp",
    "invariants",
];

/// What each writer version before 7 implies.
const IMPLIED: [(u32, &str); 6] = [
    (2, "appendOnly"),
    (2, "invariants"),
    (3, "checkConstraints"),
    (4, "changeDataFeed"),
    (4, "generatedColumns"),
    (5, "columnMapping"),
];

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Protocol {
    pub min_reader_version: u32,
    pub min_writer_version: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reader_features: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub writer_features: Option<Vec<String>>,
}

impl Protocol {
    /// The oldest protocol, which every engine reads.
    pub fn basic() -> Self {
        Self {
            min_reader_version: 1,
            min_writer_version: 2,
            reader_features: None,
            writer_features: None,
        }
    }

    pub fn check_readable(&self) -> Result<()> {
        if self.min_reader_version > 3 {
            return Err(refusal(
                "read",
                &format!("version {} of the Delta reader protocol", self.min_reader_version),
            ));
        }
        check("read", &self.reader_features, &READABLE)
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.min_writer_version > 7 {
            return Err(refusal(
                "write",
                &format!("version {} of the Delta writer protocol", self.min_writer_version),
            ));
        }
        check("write", &self.writer_features, &[&READABLE[..], &WRITABLE[..]].concat())
    }

    /// The protocol that also allows timestamps without a zone. `keep_implied` spells out what the old version implied.
    pub fn with_timestamp_ntz(&self, keep_implied: bool) -> Self {
        let implied = IMPLIED
            .iter()
            .filter(|(version, _)| keep_implied && *version <= self.min_writer_version)
            .map(|(_, name)| name.to_string());
        let mut writer = self.writer_features.clone().unwrap_or_else(|| implied.collect());
        let mut reader = self
            .reader_features
            .clone()
            .unwrap_or_else(|| writer.iter().filter(|name| *name == "columnMapping").cloned().collect());
        for features in [&mut reader, &mut writer] {
            if !features.iter().any(|name| name == "timestampNtz") {
                features.push("timestampNtz".into());
            }
        }
        Self {
            min_reader_version: 3,
            min_writer_version: 7,
            reader_features: Some(reader),
            writer_features: Some(writer),
        }
    }
}

fn check(verb: &str, features: &Option<Vec<String>>, known: &[&str]) -> Result<()> {
    let unknown: Vec<&str> = features
        .iter()
        .flatten()
        .map(String::as_str)
        .filter(|name| !known.contains(name))
        .collect();
    if unknown.is_empty() {
        Ok(())
    } else {
        Err(refusal(verb, &format!("the Delta feature {}", unknown.join(", "))))
    }
}

pub(super) fn refusal(verb: &str, what: &str) -> Error {
    let hint = if verb == "write" {
        "it is untouched; to work on a copy, `limno ingest` it into a new table"
    } else {
        "use the engine that wrote it"
    };
    Error::unsupported(format!("it uses {what}, which limno cannot {verb}")).with_hint(hint)
}
