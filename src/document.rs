//! A TOML file that users write, read into keys that remember their lines.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use serde_json::Value;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::error::{At, Error, ErrorKind, Result};
use crate::options::{KeyError, Keys};

pub(crate) use self::TomlFile as Document;

pub(crate) struct TomlFile {
    pub path: PathBuf,
    keys: Keys,
    /// By the path to a key or an item, such as `/table/0/step/1/do`.
    lines: HashMap<String, usize>,
}

/// One table of a document.
#[derive(Clone)]
pub(crate) struct Section<'a> {
    document: &'a TomlFile,
    pointer: String,
    pub keys: &'a Keys,
}

impl TomlFile {
    /// In every string, `${name}` becomes its value in `variables` or in the environment, and `$${` becomes `${`.
    pub fn read(path: &Path, variables: &[(String, String)]) -> Result<Self> {
        Self::parse(path, &read_text(path)?, variables)
    }

    /// Like [`Self::read`], with the file's text at hand.
    pub fn parse(path: &Path, text: &str, variables: &[(String, String)]) -> Result<Self> {
        let mut reader = TomlReader {
            line_ends: memchr::memchr_iter(b'\n', text.as_bytes()).collect(),
            variables,
            lines: HashMap::new(),
        };
        let keys = match DeTable::parse(text) {
            Ok(table) => reader.table(table.get_ref(), ""),
            Err(error) => Err(Error::usage(error.message().trim()).at(format_args!(
                "line {}",
                reader.line(error.span().map_or(0, |span| span.start))
            ))),
        };
        let keys = keys.map_err(|error| {
            Error::usage(format!("{}, {error}", path.display()))
                .or_hint(error.hint().unwrap_or("it must be valid TOML"))
        })?;
        Ok(Self {
            path: path.into(),
            keys,
            lines: reader.lines,
        })
    }

    pub fn root(&self) -> Section<'_> {
        Section {
            document: self,
            pointer: String::new(),
            keys: &self.keys,
        }
    }

    /// What its relative paths start from, unless that is the current folder.
    pub fn folder(&self) -> Option<PathBuf> {
        self.path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .map(Into::into)
    }
}

/// The text of a file in UTF-8, or in the UTF-16 that its byte-order mark names.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    let text = std::fs::read(path)
        .map_err(Error::from)
        .and_then(|bytes| decode(&bytes));
    text.at(path.display())
        .map_err(|error| error.with_kind(ErrorKind::Usage))
}

fn decode(bytes: &[u8]) -> Result<String> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    if !is_malformed {
        return Ok(text.into());
    }
    let line = text
        .lines()
        .take_while(|line| !line.contains(char::REPLACEMENT_CHARACTER))
        .count()
        + 1;
    Err(Error::usage(format!("line {line} is not valid {}", encoding.name())).with_hint("save the file as UTF-8"))
}

impl<'a> Section<'a> {
    /// A mistake in this section, placed at the line of `key` if that is there.
    pub fn mistake(&self, key: &str, error: Error) -> Error {
        let lines = &self.document.lines;
        let line = lines
            .get(&format!("{}/{key}", self.pointer))
            .or(lines.get(&self.pointer))
            .unwrap_or(&1);
        error
            .at(format_args!("{}, line {line}", self.document.path.display()))
            .with_kind(ErrorKind::Usage)
    }

    /// Reads its keys, and gives any mistake its line.
    pub fn read<T>(&self, read: impl FnOnce(&Keys) -> Result<T, KeyError>) -> Result<T> {
        read(self.keys).map_err(|KeyError { key, error }| self.mistake(&key, error))
    }

    /// The sections written `[[key]]`.
    pub fn list(&self, key: &str) -> Result<Vec<Self>> {
        let wrong = || {
            self.mistake(
                key,
                Error::usage(format!("`{key}` must be a list of tables"))
                    .with_hint("write its heading in double brackets, as in [[table]]"),
            )
        };
        let items = self
            .keys
            .get(key)
            .map(|items| items.as_array().ok_or_else(wrong))
            .transpose()?;
        items
            .into_iter()
            .flatten()
            .enumerate()
            .map(|(index, item)| self.child(&format!("{key}/{index}"), item).ok_or_else(wrong))
            .collect()
    }

    /// The section under a key.
    pub fn section(&self, key: &str) -> Result<Option<Self>> {
        let wrong = || self.mistake(key, Error::usage(format!("`{key}` must be a table of keys")));
        self.keys
            .get(key)
            .map(|value| self.child(key, value).ok_or_else(wrong))
            .transpose()
    }

    fn child(&self, path: &str, value: &'a Value) -> Option<Self> {
        Some(Self {
            document: self.document,
            pointer: format!("{}/{path}", self.pointer),
            keys: value.as_object()?,
        })
    }
}

struct TomlReader<'a> {
    /// The offset of each line feed.
    line_ends: Vec<usize>,
    variables: &'a [(String, String)],
    lines: HashMap<String, usize>,
}

impl TomlReader<'_> {
    fn line(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|end| *end < offset) + 1
    }

    fn table(&mut self, table: &DeTable, pointer: &str) -> Result<Keys> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        entries
            .into_iter()
            .map(|(key, value)| {
                Ok((
                    key.get_ref().to_string(),
                    self.value(value, format!("{pointer}/{}", key.get_ref()), key.span().start)?,
                ))
            })
            .collect()
    }

    fn value(&mut self, value: &Spanned<DeValue>, pointer: String, offset: usize) -> Result<Value> {
        let line = self.line(offset);
        let value = match value.get_ref() {
            DeValue::String(text) => self.substitute(text).at(format_args!("line {line}"))?.into(),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| number.as_str().into(), Value::from),
            DeValue::Float(number) => number
                .as_str()
                .parse()
                .ok()
                .and_then(serde_json::Number::from_f64)
                .map_or_else(|| number.as_str().into(), Value::Number),
            DeValue::Boolean(flag) => (*flag).into(),
            DeValue::Datetime(time) => time.to_string().into(),
            DeValue::Array(items) => items
                .iter()
                .enumerate()
                .map(|(index, item)| self.value(item, format!("{pointer}/{index}"), item.span().start))
                .collect::<Result<_>>()?,
            DeValue::Table(table) => self.table(table, &pointer)?.into(),
        };
        self.lines.insert(pointer, line);
        Ok(value)
    }

    fn substitute(&self, mut text: &str) -> Result<String> {
        let mut filled = String::new();
        while let Some((before, rest)) = text.split_once("${") {
            // `${1}` is a group of a regular expression.
            let name = rest.split_once('}').filter(|(name, _)| {
                !before.ends_with('$') && name.starts_with(|letter: char| letter.is_alphabetic() || letter == '_')
            });
            filled.push_str(before.strip_suffix('$').unwrap_or(before));
            let Some((name, after)) = name else {
                filled.push_str("${");
                text = rest;
                continue;
            };
            let given = self
                .variables
                .iter()
                .rfind(|(known, _)| known == name)
                .map(|(_, value)| value.clone());
            let unset = || {
                Error::usage(format!("${{{name}}} has no value"))
                    .with_hint(format!("pass --set {name}=VALUE, or set it in the environment"))
            };
            filled.push_str(&given.or_else(|| std::env::var(name).ok()).ok_or_else(unset)?);
            text = after;
        }
        Ok(filled + text)
    }
}

/// Writes one `[[heading]]` with its keys, each on a line.
pub(crate) fn write_section(heading: &str, keys: &Keys, out: &mut String) {
    out.push_str(&format!("\n[[{heading}]]\n"));
    for (key, value) in keys {
        out.push_str(&format!("{} = {}\n", bare(key), inline(value)));
    }
}

fn bare(key: &str) -> String {
    if !key.is_empty()
        && key
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    {
        key.into()
    } else {
        inline(&key.into())
    }
}

fn has_null(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(has_null),
        Value::Object(keys) => keys.values().any(has_null),
        scalar => scalar.is_null(),
    }
}

/// A value as TOML, which spells scalars as JSON does. TOML has no null, so a table with one is written as JSON text.
pub(crate) fn inline(value: &Value) -> String {
    match value {
        Value::Object(_) if has_null(value) => inline(&value.to_string().into()),
        Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        Value::Object(keys) => format!(
            "{{ {} }}",
            keys.iter()
                .map(|(key, value)| format!("{} = {}", bare(key), inline(value)))
                .collect::<Vec<_>>()
                .join(", ")
        ),
        scalar => scalar
            .to_string()
            .replace("${", "$${")
            .chars()
            .map(|letter| {
                if letter.is_control() {
                    format!("\\u{:04X}", letter as u32)
                } else {
                    letter.into()
                }
            })
            .collect(),
    }
}
