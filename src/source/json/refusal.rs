//! Says why the parser has refused a record, in the words of `serde_json`. It decides nothing.

use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::source::limits;

/// The values of an object, with those of repeated keys.
struct MemberValues<'a>(Vec<&'a RawValue>);

impl<'de> serde::Deserialize<'de> for MemberValues<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(MemberValues(Vec::new()))
    }
}

impl<'de> Visitor<'de> for MemberValues<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((_, value)) = map.next_entry::<String, _>()? {
            self.0.push(value);
        }
        Ok(self)
    }
}

pub(super) fn why_refused(record: &[u8]) -> String {
    let Ok(text) = std::str::from_utf8(record).map(str::trim_ascii) else {
        return "it is not valid UTF-8".into();
    };
    if !text.starts_with('{') {
        return "it is not a JSON object".into();
    }
    let masked = mask_specials(text);
    let problem = check(masked.as_deref().unwrap_or(text), 0).err();
    problem.unwrap_or_else(|| "it is not valid JSON".into())
}

fn check(raw: &str, depth: usize) -> Result<(), String> {
    let values = match raw.as_bytes()[0] {
        b'{' | b'[' if depth >= limits::JSON_DEPTH => {
            return Err(format!(
                "it is nested deeper than the limit of {} levels",
                limits::JSON_DEPTH
            ));
        }
        b'{' => serde_json::from_str::<MemberValues>(raw).map(|members| members.0),
        b'[' => serde_json::from_str::<Vec<&RawValue>>(raw),
        b'"' => serde_json::from_str::<String>(raw).map(|_| Vec::new()),
        _ => return Ok(()),
    };
    let values = values.map_err(|error| {
        let problem = error.to_string().replace("at line 1 column", "at character");
        format!("it is not valid JSON: {problem}")
    })?;
    values.iter().try_for_each(|value| check(value.get(), depth + 1))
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
