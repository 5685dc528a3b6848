//! A parsed JSON value whose numbers are still text, so that no digit is lost before a type is chosen.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::source::limits;

pub(super) struct Node<'a> {
    /// As it was written.
    pub raw: &'a str,
    pub kind: NodeKind<'a>,
}

pub(super) enum NodeKind<'a> {
    Null,
    /// A number or a boolean.
    Bare,
    Text(Cow<'a, str>),
    List(Vec<Node<'a>>),
    Object(Vec<(Cow<'a, str>, Node<'a>)>),
}

#[derive(Deserialize)]
struct Borrowed<'a>(#[serde(borrow)] Cow<'a, str>);

struct Members<'a>(Vec<(Borrowed<'a>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

impl<'a> Node<'a> {
    /// Reads one row, or says why it is none.
    pub fn record(bytes: &'a [u8]) -> Result<Self, String> {
        let text = std::str::from_utf8(bytes)
            .map_err(|_| "it is not valid UTF-8")?
            .trim_ascii();
        if !text.starts_with('{') {
            return Err("it is not a JSON object".into());
        }
        Self::parse(text, 0)
    }

    fn parse(raw: &'a str, depth: usize) -> Result<Self, String> {
        let invalid = |error: serde_json::Error| {
            format!(
                "it is not valid JSON: {}",
                error.to_string().replace("at line 1 column", "at character")
            )
        };
        let inner = |value: &'a RawValue| Self::parse(value.get(), depth + 1);
        let kind = match raw.as_bytes()[0] {
            b'{' | b'[' if depth >= limits::JSON_DEPTH => {
                return Err(format!(
                    "it is nested deeper than the limit of {} levels",
                    limits::JSON_DEPTH
                ));
            }
            b'{' => {
                let members = serde_json::from_str::<Members>(raw).map_err(invalid)?.0;
                NodeKind::Object(
                    members
                        .into_iter()
                        .map(|(key, value)| Ok((key.0, inner(value)?)))
                        .collect::<Result<_, String>>()?,
                )
            }
            b'[' => NodeKind::List(
                serde_json::from_str::<Vec<&RawValue>>(raw)
                    .map_err(invalid)?
                    .into_iter()
                    .map(inner)
                    .collect::<Result<_, _>>()?,
            ),
            b'"' if !raw.contains('\\') => NodeKind::Text(raw[1..raw.len() - 1].into()),
            b'"' => NodeKind::Text(serde_json::from_str::<Borrowed>(raw).map_err(invalid)?.0),
            b'n' => NodeKind::Null,
            _ => NodeKind::Bare,
        };
        Ok(Self { raw, kind })
    }

    /// A string's content; anything else as JSON.
    pub fn text(&self) -> &str {
        if let NodeKind::Text(text) = &self.kind {
            text
        } else {
            self.raw
        }
    }
}
