//! A file of rules.

use std::path::Path;

use super::expectations::read_suite;
use super::rule::Rule;
use crate::document::{Document, read_text};
use crate::error::{At, Error, Result};
use crate::exec::dialect::SqlDialect;
use crate::options::schema::{KeyDefinition, file_schema, key_names, section_schema};
use crate::options::{Options, read_key, refuse_unknown};

/// The text of the JSON Schema of rules files.
pub(crate) fn rules_schema() -> String {
    file_schema("limno rules file", top_level_keys())
}

fn top_level_keys() -> Vec<KeyDefinition> {
    vec![
        KeyDefinition::sections("check", "A rule", section_schema(Rule::definitions())).required(),
        KeyDefinition::of::<SqlDialect>("dialect", "How the SQL of this file is read"),
    ]
}

/// The rules of a file.
#[derive(Debug, Clone)]
pub struct Rules(Vec<Rule>);

impl Rules {
    /// Reads the `[[check]]` sections of a TOML file, or the JSON of a Great Expectations suite. Paths in it are
    /// relative to the file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let text = read_text(path)?;
        // No TOML starts so.
        if text.trim_start().starts_with('{') {
            return read_suite(&text).at(path.display()).map(Self);
        }
        let document = Document::parse(path, &text, &[])?;
        let root = document.root();
        root.read(|keys| refuse_unknown(keys, &key_names(top_level_keys())))?;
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
