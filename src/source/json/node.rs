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
        Self::parse(text, 0).or_else(|problem| {
            let masked = mask_specials(text).ok_or(problem)?;
            let node = Node::parse(&masked, 0)?;
            Ok(node.moved_to(&masked, text))
        })
    }

    /// The same value within `to`, a text that is laid out as `from` is.
    fn moved_to<'b>(self, from: &str, to: &'b str) -> Node<'b> {
        let start = self.raw.as_ptr().addr() - from.as_ptr().addr();
        let owned = |text: Cow<str>| -> Cow<'b, str> { Cow::Owned(text.into_owned()) };
        let kind = match self.kind {
            NodeKind::Null => NodeKind::Null,
            NodeKind::Bare => NodeKind::Bare,
            NodeKind::Text(text) => NodeKind::Text(owned(text)),
            NodeKind::List(items) => NodeKind::List(items.into_iter().map(|item| item.moved_to(from, to)).collect()),
            NodeKind::Object(members) => NodeKind::Object(
                members
                    .into_iter()
                    .map(|(key, value)| (owned(key), value.moved_to(from, to)))
                    .collect(),
            ),
        };
        Node {
            raw: &to[start..start + self.raw.len()],
            kind,
        }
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

/// Python writes `NaN` and `Infinity` bare, which JSON does not allow. Gives the text with as many digits in their
/// place, if it has any.
fn mask_specials(text: &str) -> Option<String> {
    let mut masked = text.as_bytes().to_vec();
    let mut is_in_string = false;
    let mut at = 0;
    while at < masked.len() {
        let starts_value = !is_in_string && at > 0 && b":,[- \t\r\n".contains(&masked[at - 1]);
        let word = [&b"NaN"[..], b"Infinity"]
            .into_iter()
            .find(|word| starts_value && masked[at..].starts_with(word));
        match (masked[at], word) {
            (b'"', _) => is_in_string = !is_in_string,
            (b'\\', _) => at += 1,
            (_, Some(word))
                if masked
                    .get(at + word.len())
                    .is_some_and(|next| b",]} \t\r\n".contains(next)) =>
            {
                masked[at..at + word.len()].fill(b'1')
            }
            _ => {}
        }
        at += 1;
    }
    String::from_utf8(masked).ok().filter(|masked| masked != text)
}
