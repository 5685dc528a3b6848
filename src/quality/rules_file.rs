//! A file of rules.

use std::path::Path;

use super::rule::Rule;
use crate::document::Document;
use crate::error::{Error, Result};
use crate::options::refuse_unknown;

/// The rules of a file.
#[derive(Debug, Clone)]
pub struct Rules(Vec<Rule>);

impl Rules {
    /// Reads the `[[check]]` sections of a TOML file. Paths in it are relative to the file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let document = Document::read(path.as_ref(), &[])?;
        let root = document.root();
        root.read(|keys| refuse_unknown(keys, &["check".into()]))?;
        let rules = root
            .list("check")?
            .iter()
            .map(|section| Ok(Rule::read(section)?.within(document.folder().as_ref())))
            .collect::<Result<Vec<_>>>()?;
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
