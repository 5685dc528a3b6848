//! The values inside text that a server will take apart: arrays, records, ranges and JSON.

use std::collections::HashSet;
use std::sync::LazyLock;

use regex::Regex;

use super::numbers;
use super::target::{Fitted, TargetSystem};
use crate::text::excerpt;

/// The elements of `{a,"b"}` at any depth, the fields of `(a,"b")` or the bounds of `[a,b)`. A null is nothing.
/// Text of another form has no parts, and the server will judge it.
pub(super) fn parts(text: &str) -> Vec<Option<String>> {
    let text = text.trim_ascii();
    // An array may start with its bounds, as in `[0:1]={a,b}`.
    let after_bounds = text
        .split_once("]=")
        .filter(|_| text.starts_with('[') && text.ends_with('}'));
    let text = after_bounds.map_or(text, |(_, array)| array.trim_ascii());
    let is_array = text.starts_with('{');
    let inside = text
        .strip_prefix(['{', '(', '['])
        .and_then(|rest| rest.strip_suffix(['}', ')', ']']));
    let Some(inside) = inside else {
        return Vec::new();
    };
    let mut parts = Vec::new();
    let mut part = String::new();
    // The length of the part up to its last quoted or escaped character, if it has one.
    let mut protected = None;
    let mut is_in_quotes = false;
    let mut letters = inside.chars().chain([',']).peekable();
    while let Some(letter) = letters.next() {
        match letter {
            '\\' => part.extend(letters.next()),
            '"' if is_in_quotes && letters.next_if_eq(&'"').is_some() => part.push('"'),
            '"' => is_in_quotes = !is_in_quotes,
            _ if is_in_quotes => part.push(letter),
            ',' => parts.push(finished(std::mem::take(&mut part), protected.take(), is_array)),
            '{' | '}' if is_array => {}
            _ if is_array && letter.is_ascii_whitespace() && part.is_empty() => {}
            _ => part.push(letter),
        }
        if matches!(letter, '\\' | '"') {
            protected = Some(part.len());
        }
    }
    parts
}

fn finished(mut part: String, protected: Option<usize>, is_array: bool) -> Option<String> {
    if is_array {
        part.truncate(part.trim_ascii_end().len().max(protected.unwrap_or(0)));
    }
    let is_null = part.is_empty() || (is_array && part.eq_ignore_ascii_case("null"));
    (protected.is_some() || !is_null).then_some(part)
}

/// Parsed JSON keeps one value of a key that is repeated, and in MySQL it keeps numbers as longs or doubles.
pub(super) fn check_json(text: &str, system: TargetSystem) -> Fitted<()> {
    static TOKEN: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r#""(?:[^"\\]|\\.)*"(?:\s*:)?|[{}]|-?[0-9][0-9.eE+-]*"#).ok());
    let mut objects: Vec<HashSet<String>> = Vec::new();
    for token in TOKEN.iter().flat_map(|token| token.find_iter(text)) {
        let token = token.as_str();
        if token == "{" {
            objects.push(HashSet::new());
        } else if token == "}" {
            objects.pop();
        } else if let (Some(key), Some(keys)) = (token.strip_suffix(':'), objects.last_mut()) {
            if !keys.insert(serde_json::from_str(key).unwrap_or_else(|_| key.into())) {
                return Err(format!("it has the key {} twice", excerpt(key)));
            }
        } else if system == TargetSystem::Mysql && !token.starts_with('"') {
            let is_long = token.parse::<i64>().is_ok() || token.parse::<u64>().is_ok();
            if !is_long && numbers::double(token).is_err() {
                return Err(format!("a double does not keep all the digits of {}", excerpt(token)));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mysql_json_refuses_a_number_that_no_double_holds() {
        let json = r#"{"a": "0.12345678901234567890", "b": [18446744073709551615, 0.1]}"#;
        assert!(check_json(json, TargetSystem::Mysql).is_ok());
        assert!(check_json("[0.12345678901234567890]", TargetSystem::Mysql).is_err());
        assert!(check_json("[0.12345678901234567890]", TargetSystem::Postgres).is_ok());
    }
}
