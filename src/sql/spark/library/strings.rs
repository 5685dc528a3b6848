//! Functions of text. Places count characters, from 1.

use arrow::datatypes::DataType;

use super::function::{RowArguments, SparkFunction, length_to_make, ok, sees_nulls, strict};
use crate::error::{Error, Result};
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::values::scalar::{Scalar, element_type};
use crate::sql::spark::values::text::to_text;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("length len char_length character_length(string) int", |row| {
        ok(row.text(0).chars().count())
    }),
    strict("length len char_length character_length(binary) int", |row| {
        ok(row.get(0).bytes().len())
    }),
    strict("octet_length(string) int", |row| ok(row.text(0).len())),
    strict("octet_length(binary) int", |row| ok(row.get(0).bytes().len())),
    strict("bit_length(string) int", |row| ok(row.text(0).len() * 8)),
    strict("upper ucase(string) string", |row| ok(row.text(0).to_uppercase())),
    strict("lower lcase(string) string", |row| ok(row.text(0).to_lowercase())),
    strict("initcap(string) string", |row| {
        ok(row.text(0).split_inclusive(' ').map(capitalize).collect::<String>())
    }),
    strict("concat(string...) string", |row| {
        ok(row.values.iter().map(Scalar::text).collect::<String>())
    }),
    strict("concat(binary...) binary", |row| {
        Ok(Scalar::Bytes(
            row.values.iter().flat_map(Scalar::bytes).copied().collect(),
        ))
    }),
    sees_nulls("concat_ws(string, any...) string", join_present),
    strict("substring substr(string, int, int?) string", part),
    strict("bit_length(binary) int", |row| ok(row.get(0).bytes().len() * 8)),
    strict("left(string, int) string", left),
    strict("right(string, int) string", |row| {
        ok(substring(
            row.text(0),
            -row.int(1),
            if row.int(1) > 0 { LONGEST } else { 0 },
        ))
    }),
    strict("substring_index(string, string, int) string", |row| {
        ok(up_to_delimiter(row.text(0), row.text(1), row.int(2)))
    }),
    strict("split_part(string, string, int) string", split_part),
    strict("overlay(string, string, int, int?) string", overlay),
    strict("trim btrim(string) string", |row| ok(row.text(0).trim_matches(' '))),
    strict("ltrim(string) string", |row| ok(row.text(0).trim_start_matches(' '))),
    strict("rtrim(string) string", |row| ok(row.text(0).trim_end_matches(' '))),
    // In all but `btrim`, the characters to remove come first.
    strict("btrim(string, string) string", |row| {
        ok(row.text(0).trim_matches(|letter: char| row.text(1).contains(letter)))
    }),
    strict("trim(string, string) string", |row| {
        ok(row.text(1).trim_matches(|letter: char| row.text(0).contains(letter)))
    }),
    strict("ltrim(string, string) string", |row| {
        ok(row
            .text(1)
            .trim_start_matches(|letter: char| row.text(0).contains(letter)))
    }),
    strict("rtrim(string, string) string", |row| {
        ok(row
            .text(1)
            .trim_end_matches(|letter: char| row.text(0).contains(letter)))
    }),
    strict("lpad(string, int, string?) string", pad_left),
    strict("rpad(string, int, string?) string", pad_right),
    strict("repeat(string, int) string", |row| {
        length_to_make(row.text(0).len() as i64 * row.int(1))?;
        ok(row.text(0).repeat(row.int(1).max(0) as usize))
    }),
    strict("space(int) string", |row| ok(" ".repeat(length_to_make(row.int(0))?))),
    strict("reverse(string) string", reverse),
    strict("replace(string, string, string?) string", |row| match row.text(1) {
        "" => ok(row.get(0)),
        old => ok(row.text(0).replace(old, row.text(2))),
    }),
    strict("translate(string, string, string) string", |row| {
        let translate = |letter| match row.text(1).chars().position(|old| old == letter) {
            Some(place) => row.text(2).chars().nth(place),
            None => Some(letter),
        };
        ok(row.text(0).chars().filter_map(translate).collect::<String>())
    }),
    sees_nulls("mask(string, string?, string?, string?, string?) string", mask),
    strict("contains(string, string) boolean", |row| {
        ok(row.text(0).contains(row.text(1)))
    }),
    strict("startswith(string, string) boolean", |row| {
        ok(row.text(0).starts_with(row.text(1)))
    }),
    strict("endswith(string, string) boolean", |row| {
        ok(row.text(0).ends_with(row.text(1)))
    }),
    strict("instr(string, string) int", |row| {
        ok(locate(row.text(1), row.text(0), 1))
    }),
    strict("instr(string, string, int, int?) int", nth_place),
    sees_nulls("locate position(string, string, int?) int", |row| {
        match row.int_or(2, 1) {
            _ if row.values.get(2).is_some_and(Scalar::is_null) => ok(0),
            _ if row.values.iter().any(Scalar::is_null) => Ok(Scalar::Null),
            first_place => ok(locate(row.text(0), row.text(1), first_place)),
        }
    }),
    strict("find_in_set(string, string) int", |row| {
        ok(row
            .text(1)
            .split(',')
            .position(|item| item == row.text(0))
            .map_or(0, |index| index + 1))
    }),
    sees_nulls("elt(int, string...) string", |row| {
        match row.get(0).present().map(Scalar::int) {
            Some(place) if !(1..row.values.len() as i64).contains(&place) => {
                Err(Error::data(format!("elt() has no choice {place}")))
            }
            place => ok(place.map(|place| row.get(place as usize))),
        }
    }),
    strict("levenshtein(string, string, int?) int", |row| {
        let distance = strsim::levenshtein(row.text(0), row.text(1)) as i64;
        ok(if distance > row.int_or(2, LONGEST) {
            -1
        } else {
            distance
        })
    }),
    strict("jaro_winkler_similarity(string, string) double", |row| {
        // Unlike that of `strsim`, it rewards a common start however unlike the rest is.
        let jaro = strsim::jaro(row.text(0), row.text(1));
        let common = row
            .text(0)
            .chars()
            .zip(row.text(1).chars())
            .take(4)
            .take_while(|(a, b)| a == b);
        ok(jaro + 0.1 * common.count() as f64 * (1.0 - jaro))
    }),
    strict("soundex(string) string", |row| ok(soundex(row.text(0)))),
    strict("ascii(string) int", |row| {
        ok(row.text(0).chars().next().map_or(0, u32::from))
    }),
    strict("char chr(long) string", |row| {
        ok(if row.int(0) < 0 {
            String::new()
        } else {
            char::from(row.int(0) as u8).into()
        })
    }),
    strict("quote(string) string", |row| {
        ok(format!("'{}'", row.text(0).replace('\'', "\\'")))
    }),
    strict("substring substr(binary, int, int?) binary", |row| on_bytes(row, part)),
    strict("left(binary, int) binary", |row| on_bytes(row, left)),
    strict("overlay(binary, binary, int, int?) binary", |row| {
        on_bytes(row, overlay)
    }),
    strict("lpad(binary, int, binary?) binary", |row| on_bytes(row, pad_left)),
    strict("rpad(binary, int, binary?) binary", |row| on_bytes(row, pad_right)),
    strict("reverse(binary) binary", |row| on_bytes(row, reverse)),
    strict("contains(binary, binary) boolean", |row| {
        on_bytes(row, |row| ok(row.text(0).contains(row.text(1))))
    }),
    strict("startswith(binary, binary) boolean", |row| {
        ok(row.get(0).bytes().starts_with(row.get(1).bytes()))
    }),
    strict("endswith(binary, binary) boolean", |row| {
        ok(row.get(0).bytes().ends_with(row.get(1).bytes()))
    }),
];

const LONGEST: i64 = i32::MAX as i64;

fn capitalize(word: &str) -> String {
    let mut letters = word.chars();
    let first = letters.next().into_iter().flat_map(char::to_uppercase);
    first.chain(letters.as_str().to_lowercase().chars()).collect()
}

/// A negative place counts from the end.
fn substring(text: &str, place: i64, length: i64) -> String {
    let start = if place < 0 {
        text.chars().count() as i64 + place
    } else {
        (place - 1).max(0)
    };
    let taken = (start + length - start.max(0)).max(0);
    text.chars().skip(start.max(0) as usize).take(taken as usize).collect()
}

/// Runs a function of text on bytes, each of which stands for one character.
fn on_bytes(row: &RowArguments, function: fn(&RowArguments) -> Result<Scalar>) -> Result<Scalar> {
    let as_text = |value: &Scalar| match value {
        Scalar::Bytes(bytes) => Scalar::Text(bytes.iter().copied().map(char::from).collect()),
        other => other.clone(),
    };
    let values: Vec<Scalar> = row.values.iter().map(as_text).collect();
    Ok(
        match function(&RowArguments {
            values: &values,
            ..*row
        })? {
            Scalar::Text(text) => Scalar::Bytes(text.chars().map(|letter| letter as u8).collect()),
            other => other,
        },
    )
}

fn part(row: &RowArguments) -> Result<Scalar> {
    ok(substring(row.text(0), row.int(1), row.int_or(2, LONGEST)))
}

fn left(row: &RowArguments) -> Result<Scalar> {
    ok(substring(row.text(0), 1, row.int(1)))
}

fn overlay(row: &RowArguments) -> Result<Scalar> {
    let replaced = Some(row.int_or(3, -1)).filter(|length| *length >= 0);
    let end = row.int(2) + replaced.unwrap_or(row.text(1).chars().count() as i64);
    ok(substring(row.text(0), 1, row.int(2) - 1) + row.text(1) + &substring(row.text(0), end, LONGEST))
}

fn pad_left(row: &RowArguments) -> Result<Scalar> {
    ok(padding(row)? + &substring(row.text(0), 1, row.int(1)))
}

fn pad_right(row: &RowArguments) -> Result<Scalar> {
    ok(substring(row.text(0), 1, row.int(1)) + &padding(row)?)
}

fn reverse(row: &RowArguments) -> Result<Scalar> {
    ok(row.text(0).chars().rev().collect::<String>())
}

/// The place of the nth match from a place on. From a negative place, the search runs backwards.
fn nth_place(row: &RowArguments) -> Result<Scalar> {
    let (text, wanted, from) = (row.text(0), row.text(1), row.int(2));
    let skipped = usize::try_from(row.int_or(3, 1) - 1)
        .ok()
        .filter(|_| !wanted.is_empty());
    let skipped =
        skipped.ok_or_else(|| unsupported("instr() with a start, of empty text or of a match before the first"))?;
    let places = (1..)
        .zip(text.char_indices())
        .filter(|(_, (at, _))| text[*at..].starts_with(wanted));
    let mut places: Vec<i64> = places.map(|(place, _)| place).collect();
    if from < 0 {
        let last = text.chars().count() as i64 + from + 1;
        places.retain(|place| *place <= last);
        places.reverse();
    } else {
        places.retain(|place| (1..=*place).contains(&from));
    }
    ok(places.get(skipped).copied().unwrap_or(0))
}

fn join_present(row: &RowArguments) -> Result<Scalar> {
    let mut texts = Vec::new();
    for (value, data_type) in row.values.iter().zip(row.types).skip(1) {
        let (items, item_type) = match value {
            Scalar::List(items) => (items.as_slice(), element_type(data_type)),
            _ => (std::slice::from_ref(value), data_type),
        };
        for item in items.iter().filter_map(Scalar::present) {
            texts.push(to_text(item, item_type)?);
        }
    }
    ok(row.get(0).present().map(|separator| texts.join(separator.text())))
}

fn up_to_delimiter<'a>(text: &'a str, delimiter: &str, count: i64) -> &'a str {
    let skipped = count.unsigned_abs().saturating_sub(1) as usize;
    match count {
        _ if delimiter.is_empty() => "",
        0 => "",
        1.. => text
            .match_indices(delimiter)
            .nth(skipped)
            .map_or(text, |(at, _)| &text[..at]),
        _ => text
            .rmatch_indices(delimiter)
            .nth(skipped)
            .map_or(text, |(at, _)| &text[at + delimiter.len()..]),
    }
}

fn split_part(row: &RowArguments) -> Result<Scalar> {
    let parts: Vec<&str> = match row.text(1) {
        "" => vec![row.text(0)],
        delimiter => row.text(0).split(delimiter).collect(),
    };
    let index = match row.int(2) {
        0 => return Err(Error::data("split_part() counts from 1")),
        place @ 1.. => place - 1,
        place => parts.len() as i64 + place,
    };
    ok(usize::try_from(index)
        .ok()
        .and_then(|index| parts.get(index).copied())
        .unwrap_or(""))
}

fn padding(row: &RowArguments) -> Result<String> {
    let missing = length_to_make(row.int(1) - row.text(0).chars().count() as i64)?;
    let usual = if row.types[0] == DataType::Binary { "\0" } else { " " };
    Ok(row.text_or(2, usual).chars().cycle().take(missing).collect())
}

fn locate(wanted: &str, text: &str, first_place: i64) -> i64 {
    if first_place < 1 || wanted.is_empty() {
        return i64::from(first_place >= 1);
    }
    let rest = substring(text, first_place, LONGEST);
    rest.find(wanted)
        .map_or(0, |at| first_place + rest[..at].chars().count() as i64)
}

/// The arguments after the first replace capitals, small letters, digits and the rest. A null keeps them.
fn mask(row: &RowArguments) -> Result<Scalar> {
    let masked = |letter: char| {
        let (index, default) = match letter {
            _ if letter.is_uppercase() => (1, "X"),
            _ if letter.is_lowercase() => (2, "x"),
            _ if letter.is_numeric() => (3, "n"),
            _ => (4, ""),
        };
        row.text_or(index, default).chars().next().unwrap_or(letter)
    };
    ok(row
        .get(0)
        .present()
        .map(|text| text.text().chars().map(masked).collect::<String>()))
}

fn soundex(text: &str) -> String {
    /// For A to Z. A 0 parts two like sounds, and a 7 does not.
    const SOUNDS: &[u8; 26] = b"01230127022455012623017202";
    let sound = |letter: u8| {
        letter
            .is_ascii_alphabetic()
            .then(|| SOUNDS[usize::from(letter.to_ascii_uppercase() - b'A')])
    };
    let Some(mut last) = text.bytes().next().and_then(sound) else {
        return text.into();
    };
    let mut code = text[..1].to_uppercase();
    for next in text
        .bytes()
        .skip(1)
        .map(|letter| sound(letter).unwrap_or(b'0'))
        .filter(|next| *next != b'7')
    {
        if next != b'0' && next != last {
            code.push(next.into());
        }
        last = next;
    }
    format!("{code:0<4.4}")
}
