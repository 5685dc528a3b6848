//! The arguments of one expectation. Each is read or refused, so none is passed over.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::error::{Error, Result};
use crate::options::Keys;

/// These say how a result is reported, and have no bearing on it.
const WITHOUT_EFFECT: [&str; 10] = [
    "batch_id",
    "catch_exceptions",
    "description",
    "id",
    "include_config",
    "library_metadata",
    "meta",
    "notes",
    "rendered_content",
    "result_format",
];

/// The arguments that have not been read yet.
pub(super) struct ExpectationArguments(Keys);

impl ExpectationArguments {
    pub fn new(keys: Option<&Keys>) -> Self {
        let mut keys = keys.cloned().unwrap_or_default();
        keys.retain(|key, value| !value.is_null() && !WITHOUT_EFFECT.contains(&key.as_str()));
        Self(keys)
    }

    pub fn optional<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>> {
        let Some(value) = self.0.shift_remove(key) else {
            return Ok(None);
        };
        let read = T::deserialize(&value).map_err(|error| Error::usage(format!("`{key}` cannot be {value}: {error}")));
        read.map(Some)
    }

    pub fn required<T: DeserializeOwned>(&mut self, key: &str) -> Result<T> {
        self.optional(key)?
            .ok_or_else(|| Error::usage(format!("`{key}` is missing")))
    }

    pub fn flag(&mut self, key: &str) -> Result<bool> {
        Ok(self.optional(key)?.unwrap_or(false))
    }

    /// The meaning of a word. Without the argument, it is that of the first.
    pub fn word<T: Copy>(&mut self, key: &str, meanings: &[(&str, T)]) -> Result<T> {
        let word = self.optional::<String>(key)?;
        let word = word.as_deref().unwrap_or(meanings[0].0);
        let found = meanings.iter().find(|(known, _)| *known == word);
        let unknown = || Error::unknown(key, word, meanings.iter().map(|(known, _)| *known));
        found.map(|(_, meaning)| *meaning).ok_or_else(unknown)
    }

    /// Refuses an argument that is left, unless it is turned off.
    pub fn finish(self) -> Result<()> {
        let is_off = |value: &Value| *value == false || value.as_array().is_some_and(Vec::is_empty);
        match self.0.iter().find(|(_, value)| !is_off(value)) {
            Some((key, _)) => Err(
                Error::usage(format!("limno has no counterpart of its argument `{key}`"))
                    .with_hint("remove the argument, or write the rule as a [[check]]"),
            ),
            None => Ok(()),
        }
    }
}
