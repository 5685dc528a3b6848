//! One definition of an option serves its flag, its TOML key, its record in a commit and its builder method.

pub(crate) mod schema;

use std::convert::Infallible;
use std::fmt;
use std::str::FromStr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use self::schema::{KeyDefinition, ValueSchema};
use crate::error::{Error, Result};

/// Keys and their values, as a pipeline file or a commit holds them.
pub(crate) type Keys = serde_json::Map<String, Value>;

/// A mistake, and the key that it is under, so that a file can give its line.
#[derive(Debug)]
pub(crate) struct KeyError {
    pub key: String,
    pub error: Error,
}

impl From<KeyError> for Error {
    fn from(error: KeyError) -> Self {
        error.error
    }
}

/// A struct of options that reads from and writes to keys.
pub(crate) trait Options: Sized {
    /// The keys that it knows.
    fn known_keys() -> Vec<String>;
    /// The same keys, with their types and meanings.
    fn definitions() -> Vec<KeyDefinition>;
    /// Builds it from the keys that it knows, ignoring the others.
    fn from_known(keys: &Keys) -> Result<Self, KeyError>;
    /// The keys that are set.
    fn to_keys(&self) -> Keys;

    /// Builds it from `keys`, refusing any that is neither its own nor in `others`.
    fn from_keys(keys: &Keys, others: &[String]) -> Result<Self, KeyError> {
        refuse_unknown(keys, &[Self::known_keys().as_slice(), others].concat())?;
        Self::from_known(keys)
    }
}

pub(crate) fn refuse_unknown(keys: &Keys, known: &[String]) -> Result<(), KeyError> {
    match keys.keys().find(|key| !known.contains(key)) {
        Some(key) => Err(KeyError {
            key: key.clone(),
            error: Error::unknown("key", key, known.iter().map(String::as_str)),
        }),
        None => Ok(()),
    }
}

pub(crate) fn key_of(field: &str) -> String {
    field.trim_start_matches("r#").replace('_', "-")
}

/// Reads one key, accepting the spellings that mean the same: `"a"` for `["a"]`, `0` for `"0"`, a table for pairs.
pub(crate) fn read_key<T: DeserializeOwned>(keys: &Keys, key: &str) -> Result<Option<T>, KeyError> {
    let Some(value) = keys.get(key) else { return Ok(None) };
    let refusal = match T::deserialize(value) {
        Ok(read) => return Ok(Some(read)),
        Err(refusal) => refusal.to_string(),
    };
    let text = |value: &Value| match value {
        Value::Number(_) | Value::Bool(_) => Value::String(value.to_string()),
        other => other.clone(),
    };
    let spellings = match value {
        Value::Array(items) if items.len() == 1 => vec![Value::Array(vec![text(&items[0])]), text(&items[0])],
        Value::Array(items) => vec![items.iter().map(text).collect()],
        Value::Object(pairs) => vec![
            pairs
                .iter()
                .map(|(key, value)| Value::Array(vec![key.as_str().into(), text(value)]))
                .collect(),
            pairs
                .iter()
                .map(|(key, value)| format!("{key}={}", text(value).as_str().unwrap_or_default()))
                .collect(),
        ],
        Value::String(word) => [Some(Value::Array(vec![value.clone()])), serde_json::from_str(word).ok()]
            .into_iter()
            .flatten()
            .collect(),
        scalar => vec![text(scalar), Value::Array(vec![text(scalar)])],
    };
    if let Some(read) = spellings.iter().find_map(|spelling| T::deserialize(spelling).ok()) {
        return Ok(Some(read));
    }
    // serde quotes the wrong word first, then the words that it knows.
    let words: Vec<&str> = refusal.split('`').skip(1).step_by(2).collect();
    let error = match words.split_first() {
        Some((word, known)) if refusal.starts_with("unknown variant") => {
            Error::unknown(key, word, known.iter().copied())
        }
        _ => Error::usage(format!(
            "`{key}` cannot be {}: {refusal}",
            if value.is_object() {
                "this table".into()
            } else {
                value.to_string()
            }
        )),
    };
    Err(KeyError { key: key.into(), error })
}

pub(crate) fn require_key<T: DeserializeOwned>(keys: &Keys, key: &str) -> Result<T, KeyError> {
    read_key(keys, key)?.ok_or_else(|| KeyError {
        key: key.into(),
        error: Error::usage(format!("the key `{key}` is missing")),
    })
}

pub(crate) fn write_key(keys: &mut Keys, key: String, value: &impl Serialize) {
    match serde_json::to_value(value) {
        Ok(Value::Null | Value::Bool(false)) | Err(_) => {}
        Ok(Value::Array(items)) if items.is_empty() => {}
        Ok(value) => {
            keys.insert(key, value);
        }
    }
}

/// `name=value`, as in `--map old=new` or `--agg total=sum(x)`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Pair(Spelling);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
enum Spelling {
    /// As typed: one pair, or several with commas between them.
    Typed(String),
    Apart(String, String),
}

impl ValueSchema for Pair {
    fn schema() -> Value {
        json!({ "type": ["string", "array"], "items": { "type": "string" }, "minItems": 2, "maxItems": 2 })
    }

    fn list_schema() -> Value {
        json!({
            "type": ["object", "array", "string"],
            "additionalProperties": String::schema(),
            "items": Self::schema(),
        })
    }
}

impl FromStr for Pair {
    type Err = Infallible;

    /// A NUL, which no command line can hold, may stand for the `=`. Both sides are then taken as they are.
    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(Self(match text.split_once('\0') {
            Some((name, value)) => Spelling::Apart(name.into(), value.into()),
            None => Spelling::Typed(text.into()),
        }))
    }
}

impl fmt::Display for Pair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Spelling::Typed(text) => f.write_str(text),
            Spelling::Apart(name, value) => write!(f, "{name}={value}"),
        }
    }
}

impl Pair {
    /// Names and values. A comma starts a new pair only outside brackets and quotes, and before a `name=`.
    pub(crate) fn split(pairs: &[Pair], option: &str) -> Result<Vec<(String, String)>> {
        let mut split: Vec<(String, String)> = Vec::new();
        for pair in pairs {
            match &pair.0 {
                Spelling::Apart(name, value) => split.push((name.clone(), value.clone())),
                Spelling::Typed(text) => {
                    let first = split.len();
                    let Some((name, rest)) = text.split_once('=') else {
                        return Err(Error::usage(format!("--{option} takes name=value, not `{text}`")));
                    };
                    for piece in split_at_commas(rest) {
                        let started = split.len() > first;
                        match (piece.split_once('='), split.last_mut()) {
                            (Some((name, value)), _) if started => split.push((name.trim_start().into(), value.into())),
                            (None, Some(last)) if started => last.1 = format!("{},{piece}", last.1),
                            _ => split.push((name.into(), piece.into())),
                        }
                    }
                }
            }
        }
        Ok(split)
    }
}

/// Splits at the commas that are outside brackets and quotes.
pub(crate) fn split_at_commas(text: &str) -> Vec<&str> {
    let (mut pieces, mut start, mut depth, mut quote) = (Vec::new(), 0, 0_usize, None);
    for (at, letter) in text.char_indices() {
        match (letter, quote) {
            (_, Some(open)) => quote = Some(open).filter(|_| letter != open),
            ('\'' | '"' | '`', None) => quote = Some(letter),
            ('(' | '[', None) => depth += 1,
            (')' | ']', None) => depth = depth.saturating_sub(1),
            (',', None) if depth == 0 => {
                pieces.push(&text[start..at]);
                start = at + 1;
            }
            _ => {}
        }
    }
    pieces.push(&text[start..]);
    pieces
}

/// A value that a builder method accepts for an option of type `T`: `"a"` for text, `["a", "b"]` for a list,
/// `[("old", "new")]` for pairs.
pub trait Setting<T> {
    /// The option's value.
    fn into_setting(self) -> T;
}

impl<T> Setting<T> for T {
    fn into_setting(self) -> T {
        self
    }
}

impl<T> Setting<Option<T>> for T {
    fn into_setting(self) -> Option<T> {
        Some(self)
    }
}

impl Setting<String> for &str {
    fn into_setting(self) -> String {
        self.into()
    }
}

impl Setting<Option<String>> for &str {
    fn into_setting(self) -> Option<String> {
        Some(self.into())
    }
}

impl Setting<String> for &String {
    fn into_setting(self) -> String {
        self.clone()
    }
}

impl Setting<Option<String>> for &String {
    fn into_setting(self) -> Option<String> {
        Some(self.clone())
    }
}

impl Setting<Pair> for (&str, &str) {
    fn into_setting(self) -> Pair {
        Pair(Spelling::Apart(self.0.into(), self.1.into()))
    }
}

impl<T, S: Setting<T>, const N: usize> Setting<Vec<T>> for [S; N] {
    fn into_setting(self) -> Vec<T> {
        self.into_iter().map(Setting::into_setting).collect()
    }
}

/// Defines a struct of options: the required ones are the arguments of `new`, the others builder methods. With
/// `as TYPE`, the method takes what can be that type, and converts it.
macro_rules! options {
    (
        $(#[$meta:meta])*
        pub struct $name:ident {
            required { $( $(#[doc = $need_doc:literal])* $(#[arg($($need_arg:tt)*)])? $need:ident: $need_type:ty, )* }
            optional { $( $(#[doc = $doc:literal])* $(#[arg($($arg:tt)*)])? $field:ident: $type:ty $(as $given:ty)?, )* }
        }
    ) => {
        $(#[$meta])*
        #[derive(Debug, Clone, clap::Args)]
        #[group(skip)]
        pub struct $name {
            $( $(#[doc = $need_doc])* #[arg(long, required = true, $($($need_arg)*)?)] pub(crate) $need: $need_type, )*
            $( $(#[doc = $doc])* #[arg(long, $($($arg)*)?)] pub(crate) $field: $type, )*
        }

        options!(@methods $name { $($(#[doc = $need_doc])* $need: $need_type,)* } { $($(#[doc = $doc])* $field: $type $(as $given)?,)* });
    };
    (@given $type:ty) => { $type };
    (@given $type:ty, $given:ty) => { $given };
    (
        $(#[$meta:meta])*
        without flags pub struct $name:ident { required {} optional { $( $(#[doc = $doc:literal])* $field:ident: $type:ty, )* } }
    ) => {
        $(#[$meta])*
        #[derive(Debug, Clone)]
        pub struct $name { $( pub(crate) $field: $type, )* }

        options!(@methods $name {} { $($(#[doc = $doc])* $field: $type,)* });
    };
    (
        @methods $name:ident
        { $( $(#[doc = $need_doc:literal])* $need:ident: $need_type:ty, )* }
        { $( $(#[doc = $doc:literal])* $field:ident: $type:ty $(as $given:ty)?, )* }
    ) => {
        #[allow(clippy::new_without_default, reason = "only some of these structs have no required option")]
        impl $name {
            /// Starts from the required options; the others have their defaults.
            pub fn new($($need: impl $crate::options::Setting<$need_type>),*) -> Self {
                Self { $($need: $need.into_setting(),)* $($field: Default::default(),)* }
            }

            $(
                $(#[doc = $doc])*
                #[must_use]
                pub fn $field(mut self, value: impl $crate::options::Setting<options!(@given $type $(, $given)?)>) -> Self {
                    let value = value.into_setting();
                    $(let value = <$type as From<$given>>::from(value);)?
                    self.$field = value;
                    self
                }
            )*
        }

        impl $crate::options::Options for $name {
            fn known_keys() -> Vec<String> {
                [$(stringify!($need),)* $(stringify!($field),)*].map($crate::options::key_of).into()
            }

            fn definitions() -> Vec<$crate::options::schema::KeyDefinition> {
                use $crate::options::key_of;
                use $crate::options::schema::KeyDefinition;
                vec![
                    $(KeyDefinition::of::<$need_type>(&key_of(stringify!($need)), concat!($($need_doc),*)).required(),)*
                    $(KeyDefinition::of::<$type>(&key_of(stringify!($field)), concat!($($doc),*)),)*
                ]
            }

            fn from_known(keys: &$crate::options::Keys) -> Result<Self, $crate::options::KeyError> {
                use $crate::options as o;
                Ok(Self {
                    $($need: o::require_key(keys, &o::key_of(stringify!($need)))?,)*
                    $($field: o::read_key(keys, &o::key_of(stringify!($field)))?.unwrap_or_default(),)*
                })
            }

            fn to_keys(&self) -> $crate::options::Keys {
                use $crate::options as o;
                let mut keys = o::Keys::new();
                $(o::write_key(&mut keys, o::key_of(stringify!($need)), &self.$need);)*
                $(o::write_key(&mut keys, o::key_of(stringify!($field)), &self.$field);)*
                keys
            }
        }
    };
}

/// Defines an option that is one of several words.
macro_rules! choice {
    ($(#[$meta:meta])* pub enum $name:ident { $($(#[$variant_meta:meta])* $variant:ident,)* }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, clap::ValueEnum, serde::Serialize, serde::Deserialize)]
        #[serde(rename_all = "kebab-case")]
        #[non_exhaustive]
        pub enum $name { $($(#[$variant_meta])* $variant,)* }

        impl $crate::options::schema::ValueSchema for $name {
            fn schema() -> serde_json::Value {
                $crate::options::schema::choice_schema::<Self>()
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                clap::ValueEnum::to_possible_value(self).map_or(Ok(()), |word| f.write_str(word.get_name()))
            }
        }
    };
}

pub(crate) use {choice, options};

#[cfg(test)]
mod tests {
    use super::*;

    fn split(text: &str) -> Vec<(String, String)> {
        Pair::split(&[text.parse().unwrap()], "set").unwrap()
    }

    #[test]
    fn commas_inside_brackets_and_quotes_stay_in_the_value() {
        let pair = |name: &str, value: &str| (name.to_string(), value.to_string());
        assert_eq!(
            split("a=decimal(10,2),b=long"),
            [pair("a", "decimal(10,2)"), pair("b", "long")]
        );
        assert_eq!(split("a=concat(x, ',y=')"), [pair("a", "concat(x, ',y=')")]);
        assert_eq!(split("city=Paris, France"), [pair("city", "Paris, France")]);
        assert_eq!(split("a=b >= 1"), [pair("a", "b >= 1")]);
    }
}
