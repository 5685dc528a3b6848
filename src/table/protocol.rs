//! The Delta features that a table uses, and whether limno can honour them.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// The features that bear on readers, and so on writers too.
const READER_FEATURES: [&str; 11] = [
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantShredding",
    "variantShredding-preview",
    "variantType",
    "variantType-preview",
];

const WRITER_FEATURES: [&str; 11] = [
    "allowColumnDefaults",
    "appendOnly",
    "changeDataFeed",
    "checkConstraints",
    "clustering",
    "domainMetadata",
    "generatedColumns",
    "identityColumns",
    "inCommitTimestamp",
    "invariants",
    "rowTracking",
];

/// What each writer version before 7 implies.
const IMPLIED: [(u32, &str); 7] = [
    (2, "appendOnly"),
    (2, "invariants"),
    (3, "checkConstraints"),
    (4, "changeDataFeed"),
    (4, "generatedColumns"),
    (5, "columnMapping"),
    (6, "identityColumns"),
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
        check("read", &self.reader_features, &READER_FEATURES)
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.min_writer_version > 7 {
            return Err(refusal(
                "write",
                &format!("version {} of the Delta writer protocol", self.min_writer_version),
            ));
        }
        check(
            "write",
            &self.writer_features,
            &[READER_FEATURES, WRITER_FEATURES].concat(),
        )
    }

    /// A protocol that lists its features, and has none yet.
    pub fn without_features() -> Self {
        Self {
            min_writer_version: 7,
            writer_features: Some(Vec::new()),
            ..Self::basic()
        }
    }

    /// The features that writers must keep: those that it lists, or those that its version implies.
    pub fn features(&self) -> Vec<&str> {
        if self.min_writer_version >= 7 {
            return self.writer_features.iter().flatten().map(String::as_str).collect();
        }
        let implied = IMPLIED
            .iter()
            .filter(|(version, _)| *version <= self.min_writer_version);
        implied.map(|(_, name)| *name).collect()
    }

    pub fn supports(&self, feature: &str) -> bool {
        self.features()
            .iter()
            .any(|name| name.trim_end_matches("-preview") == feature)
    }

    /// Whether readers heed the property `delta.columnMapping.mode`.
    pub fn allows_column_mapping(&self) -> bool {
        self.min_reader_version == 2
            || self
                .reader_features
                .iter()
                .flatten()
                .any(|name| name == "columnMapping")
    }

    /// The lowest protocol that has all that this one has, and `feature`.
    pub fn with_feature(&self, feature: &str) -> Self {
        let mut raised = self.clone();
        if !self.features().contains(&feature) {
            match IMPLIED.iter().find(|(_, name)| *name == feature) {
                Some((version, _)) if self.min_writer_version < 7 => raised.min_writer_version = *version,
                _ => {
                    let listed = self.features().into_iter().chain([feature]);
                    raised.writer_features = Some(listed.map(String::from).collect());
                    raised.min_writer_version = 7;
                }
            }
        }
        if feature == "columnMapping" && self.min_reader_version < 3 {
            raised.min_reader_version = 2;
        } else if READER_FEATURES.contains(&feature) {
            let listed = raised.reader_features.get_or_insert_default();
            if self.min_reader_version == 2 && self.supports("columnMapping") {
                listed.push("columnMapping".into());
            }
            if !listed.iter().any(|name| name == feature) {
                listed.push(feature.into());
            }
            raised.min_reader_version = 3;
        }
        raised
    }

    /// The lowest protocol that has all the features of both.
    pub fn union(&self, other: &Self) -> Self {
        let mut both = self.clone();
        for feature in other.features() {
            if !both.supports(feature.trim_end_matches("-preview")) {
                both = both.with_feature(feature);
            }
        }
        both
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn versions(reader: u32, writer: u32) -> Protocol {
        Protocol {
            min_reader_version: reader,
            min_writer_version: writer,
            ..Protocol::basic()
        }
    }

    #[test]
    fn an_old_feature_needs_only_a_higher_version() {
        assert_eq!(versions(1, 2).with_feature("changeDataFeed"), versions(1, 4));
        assert_eq!(versions(1, 6).with_feature("changeDataFeed"), versions(1, 6));
        assert_eq!(versions(1, 2).with_feature("columnMapping"), versions(2, 5));
    }

    #[test]
    fn a_new_feature_is_listed_with_all_that_the_old_version_implied() {
        let expected = json!({
            "minReaderVersion": 3,
            "minWriterVersion": 7,
            "readerFeatures": ["columnMapping", "deletionVectors"],
            "writerFeatures": [
                "appendOnly", "invariants", "checkConstraints", "changeDataFeed", "generatedColumns", "columnMapping",
                "deletionVectors",
            ],
        });
        assert_eq!(json!(versions(2, 5).with_feature("deletionVectors")), expected);
    }

    #[test]
    fn a_feature_for_writers_asks_nothing_of_readers() {
        let raised = versions(1, 2).with_feature("rowTracking");
        assert_eq!((raised.min_reader_version, raised.reader_features), (1, None));
    }
}
