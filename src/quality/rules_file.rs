//! A file of rules.

use std::path::Path;

use super::rule::Rule;
use crate::document::Document;
use crate::error::{Error, Result};
use crate::options::{read_key, refuse_unknown};

/// The rules of a file.
#[derive(Debug, Clone)]
pub struct Rules(Vec<Rule>);

impl Rules {
    /// Reads the `[[check]]` sections of a TOML file. Paths in it are relative to the file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let document = Document::read(path.as_ref(), &[])?;
        let root = document.root();
        root.read(|keys| refuse_unknown(keys, &["check".into(), "dialect".into()]))?;
        let dialect = root.read(|keys| read_key(keys, "dialect"))?;
        let mut rules = Vec::new();
        for section in root.list("check")? {
            let mut rule = Rule::read(&section)?.within(document.folder().as_ref());
            rule.dialect = rule.dialect.or(dialect);
            rules.push(rule);
        }
        if rules.is_empty() {
            Err(root.mistake("", Error::usage("it has no [[check]]")))
        } else {
            Ok(Self(rules))
        }
    }
}

impl std::ops::Deref for Rules {
    type Target = [Rule];

    fn deref(&self) -> &[Rule] {
        &self.0
    }
}
