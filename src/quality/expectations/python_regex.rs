//! Python's regular expressions and the patterns of `LIKE`, in the syntax of `fancy_regex`.

use crate::error::{Error, Result};

/// Refuses a pattern that cannot be compiled.
pub(super) fn translate(pattern: &str) -> Result<String> {
    let flags = pattern.strip_prefix("(?").and_then(|rest| rest.split_once(')'));
    let flags = flags
        .map(|(flags, _)| flags)
        .filter(|flags| flags.chars().all(char::is_alphabetic));
    let is_multiline = flags.is_some_and(|flags| flags.contains('m'));
    let mut translated = String::new();
    let mut rest = pattern.chars();
    // Inside brackets, how long the translation was at their first member.
    let mut class_start = None;
    while let Some(letter) = rest.next() {
        match (letter, class_start) {
            ('\\', _) => match rest.next() {
                Some('Z') => translated.push_str(r"\z"),
                Some(plain @ ('<' | '>')) => translated.push(plain),
                Some(plain) if !plain.is_ascii() => translated.push(plain),
                escaped => translated.extend(['\\'].into_iter().chain(escaped)),
            },
            ('[', None) => {
                translated.push('[');
                if rest.as_str().starts_with('^') {
                    translated.extend(rest.next());
                }
                class_start = Some(translated.len());
            }
            (']', Some(start)) if start < translated.len() => {
                translated.push(']');
                class_start = None;
            }
            ('[' | ']' | '&' | '~', Some(_)) => translated.extend(['\\', letter]),
            // It matches before a last line feed too.
            ('$', None) if !is_multiline => translated.push_str(r"(?:\n?\z)"),
            ('{', None) if rest.as_str().starts_with(',') => translated.push_str("{0"),
            _ => translated.push(letter),
        }
    }
    match fancy_regex::Regex::new(&translated) {
        Ok(_) => Ok(translated),
        Err(error) => Err(Error::usage(format!("the pattern `{pattern}` cannot be used: {error}"))),
    }
}

/// The regular expression that matches what a pattern of SQL's `LIKE` does.
pub(super) fn from_like(pattern: &str, escape: Option<char>) -> String {
    let mut translated = String::from("(?s)^");
    let mut rest = pattern.chars();
    while let Some(letter) = rest.next() {
        let escaped = if Some(letter) == escape { rest.next() } else { None };
        match (letter, escaped) {
            ('%', None) => translated.push_str(".*"),
            ('_', None) => translated.push('.'),
            _ => translated.push_str(&fancy_regex::escape(&escaped.unwrap_or(letter).to_string())),
        }
    }
    translated + r"\z"
}
