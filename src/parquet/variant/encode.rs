//! From JSON text to a variant's bytes. A number keeps all its digits, unless it has an exponent or more than 38.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::decode::MOST_LEVELS;
use crate::error::{Error, Result};
use crate::text::excerpt;

#[derive(Default)]
pub(super) struct EncodedVariant {
    pub metadata: Vec<u8>,
    pub value: Vec<u8>,
}

pub(super) fn from_json(json: &str) -> Result<EncodedVariant> {
    let mut keys = KeyDictionary::default();
    let parsed = serde_json::from_str::<&RawValue>(json).map_err(Error::from);
    let value = parsed.and_then(|parsed| keys.value(parsed, 0)).map_err(|error| {
        error
            .at(format_args!(
                "it is a variant, and {} is not JSON that one can hold",
                excerpt(json)
            ))
            .with_hint("text goes in double quotes")
    })?;
    Ok(EncodedVariant {
        metadata: keys.metadata(),
        value,
    })
}

/// The bytes that a number up to `greatest` needs.
fn width(greatest: usize) -> usize {
    greatest.max(1).ilog2() as usize / 8 + 1
}

fn push_numbers(out: &mut Vec<u8>, numbers: &[usize], width: usize) {
    for number in numbers {
        out.extend(&number.to_le_bytes()[..width]);
    }
}

/// Where each of the pieces starts if they are joined, and where the last ends.
fn offsets<T: AsRef<[u8]>>(pieces: &[T]) -> Vec<usize> {
    let mut offsets = vec![0];
    for piece in pieces {
        offsets.push(offsets[offsets.len() - 1] + piece.as_ref().len());
    }
    offsets
}

fn primitive(type_id: u8, parts: &[&[u8]]) -> Vec<u8> {
    [vec![type_id << 2], parts.concat()].concat()
}

/// The keys of all the objects in a value, each with its id.
#[derive(Default)]
struct KeyDictionary {
    keys: Vec<String>,
    ids: HashMap<String, usize>,
}

impl KeyDictionary {
    fn id(&mut self, key: String) -> usize {
        *self.ids.entry(key).or_insert_with_key(|key| {
            self.keys.push(key.clone());
            self.keys.len() - 1
        })
    }

    fn metadata(&self) -> Vec<u8> {
        let offsets = offsets(&self.keys);
        let width = width(offsets[self.keys.len()].max(self.keys.len()));
        let mut out = vec![((width - 1) << 6 | 1) as u8];
        push_numbers(&mut out, &[self.keys.len()], width);
        push_numbers(&mut out, &offsets, width);
        out.extend(self.keys.concat().bytes());
        out
    }

    fn value(&mut self, json: &RawValue, level: usize) -> Result<Vec<u8>> {
        if level > MOST_LEVELS {
            return Err(Error::data("it is nested too deeply"));
        }
        let json = json.get();
        Ok(match json.as_bytes().first() {
            Some(b'n') => primitive(0, &[]),
            Some(b't') => primitive(1, &[]),
            Some(b'f') => primitive(2, &[]),
            Some(b'"') => text(&serde_json::from_str::<String>(json)?),
            Some(b'[') => {
                let elements: Vec<&RawValue> = serde_json::from_str(json)?;
                let elements = elements.into_iter().map(|element| self.value(element, level + 1));
                members(None, &elements.collect::<Result<Vec<_>>>()?)
            }
            Some(b'{') => {
                let mut ids = Vec::new();
                let mut values = Vec::new();
                for (key, value) in serde_json::Deserializer::from_str(json).deserialize_map(DistinctKeys)? {
                    ids.push(self.id(key));
                    values.push(self.value(value, level + 1)?);
                }
                members(Some(&ids[..]), &values)
            }
            _ => number(json)?,
        })
    }
}

/// Reads an object, in the order of its keys, and refuses a key that comes twice.
struct DistinctKeys;

impl<'a> Visitor<'a> for DistinctKeys {
    type Value = BTreeMap<String, &'a RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let mut members = BTreeMap::new();
        while let Some((key, value)) = object.next_entry()? {
            if members.insert(key, value).is_some() {
                return Err(serde::de::Error::custom("an object has a key twice"));
            }
        }
        Ok(members)
    }
}

/// An object, or without `ids`, an array.
fn members(ids: Option<&[usize]>, values: &[Vec<u8>]) -> Vec<u8> {
    let offsets = offsets(values);
    let offset_width = width(offsets[values.len()]);
    let id_width = width(ids.into_iter().flatten().copied().max().unwrap_or(0));
    let is_large = values.len() > 255;
    let first = match ids {
        Some(_) => usize::from(is_large) << 6 | (id_width - 1) << 4 | (offset_width - 1) << 2 | 2,
        None => usize::from(is_large) << 4 | (offset_width - 1) << 2 | 3,
    };
    let mut out = vec![first as u8];
    push_numbers(&mut out, &[values.len()], if is_large { 4 } else { 1 });
    push_numbers(&mut out, ids.unwrap_or_default(), id_width);
    push_numbers(&mut out, &offsets, offset_width);
    out.extend(values.iter().flatten());
    out
}

fn text(text: &str) -> Vec<u8> {
    match text.len() {
        length @ ..64 => [&[(length << 2 | 1) as u8][..], text.as_bytes()].concat(),
        length => primitive(16, &[&length.to_le_bytes()[..4], text.as_bytes()]),
    }
}

fn number(json: &str) -> Result<Vec<u8>> {
    if let Ok(integer) = json.parse::<i64>() {
        let (type_id, width) = match integer {
            -0x80..0x80 => (3, 1),
            -0x8000..0x8000 => (4, 2),
            -0x8000_0000..0x8000_0000 => (5, 4),
            _ => (6, 8),
        };
        return Ok(primitive(type_id, &[&integer.to_le_bytes()[..width]]));
    }
    let (whole, fraction) = json.split_once('.').unwrap_or((json, ""));
    if let Ok(digits) = format!("{whole}{fraction}").parse::<i128>() {
        let precision = (digits.unsigned_abs().max(1).ilog10() as usize + 1).max(fraction.len());
        let sizes: [(usize, u8, usize); 3] = [(9, 8, 4), (18, 9, 8), (38, 10, 16)];
        if let Some((_, type_id, width)) = sizes.into_iter().find(|(most, ..)| precision <= *most) {
            return Ok(primitive(
                type_id,
                &[&[fraction.len() as u8], &digits.to_le_bytes()[..width]],
            ));
        }
    }
    let double: f64 = serde_json::from_str(json)?;
    Ok(primitive(7, &[&double.to_le_bytes()]))
}
