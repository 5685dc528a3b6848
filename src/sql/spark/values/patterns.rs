//! Java's regular expressions and the patterns of `LIKE`, in the syntax of `fancy_regex`.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::thread::LocalKey;

use fancy_regex::{Captures, Regex};

use super::regex_syntax::{literal, translate};
use crate::error::{Error, Result};

/// What one thread has compiled, by its text.
pub(crate) type CompiledCache<T> = RefCell<HashMap<String, Rc<T>>>;

pub(crate) fn compiled<T>(
    cache: &'static LocalKey<CompiledCache<T>>,
    text: &str,
    compile: impl FnOnce() -> Result<T>,
) -> Result<Rc<T>> {
    if let Some(known) = cache.with_borrow(|cache| cache.get(text).cloned()) {
        return Ok(known);
    }
    let new = Rc::new(compile()?);
    cache.with_borrow_mut(|cache| {
        if cache.len() >= 256 {
            cache.clear();
        }
        cache.insert(text.into(), new.clone());
    });
    Ok(new)
}

pub(crate) struct JavaRegex {
    regex: Regex,
    /// For text that ends in a line break, before which Java's `$` matches too. It is much slower.
    before_line_break: Regex,
}

fn regex_error(error: fancy_regex::Error) -> Error {
    Error::usage(format!("a regular expression cannot be used: {error}"))
}

impl JavaRegex {
    pub fn of(pattern: &str) -> Result<Rc<Self>> {
        thread_local!(static CACHE: CompiledCache<JavaRegex> = CompiledCache::default());
        compiled(&CACHE, pattern, || {
            let compile = |final_break| Regex::new(&translate(pattern, final_break)?).map_err(regex_error);
            Ok(Self {
                regex: compile(false)?,
                before_line_break: compile(true)?,
            })
        })
    }

    fn for_text(&self, text: &str) -> &Regex {
        if text.ends_with(['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}']) {
            &self.before_line_break
        } else {
            &self.regex
        }
    }

    pub fn is_match(&self, text: &str) -> Result<bool> {
        self.for_text(text).is_match(text).map_err(regex_error)
    }

    /// Up to `most` matches. As in Java, an empty one may come right after another.
    pub fn matches<'t>(&self, text: &'t str, most: usize) -> Result<Vec<RegexMatch<'t>>> {
        let mut found = Vec::new();
        let mut position = 0;
        while found.len() < most
            && position <= text.len()
            && let Some(groups) = self
                .for_text(text)
                .captures_from_pos(text, position)
                .map_err(regex_error)?
            && let Some(whole) = groups.get(0)
        {
            let (start, end) = (whole.start(), whole.end());
            position = if start == end {
                end + text[end..].chars().next().map_or(1, char::len_utf8)
            } else {
                end
            };
            found.push(RegexMatch { start, end, groups });
        }
        Ok(found)
    }

    /// The pieces between the matches. If `limit` is positive, there are no more than that.
    pub fn split<'t>(&self, text: &'t str, limit: i64) -> Result<Vec<&'t str>> {
        let mut pieces = Vec::new();
        let mut start = 0;
        for found in self.matches(text, usize::MAX)?.iter().filter(|found| found.end > 0) {
            if pieces.len() as i64 + 1 == limit {
                break;
            }
            pieces.push(&text[start..found.start]);
            start = found.end;
        }
        pieces.push(&text[start..]);
        Ok(pieces)
    }
}

pub(crate) struct RegexMatch<'t> {
    pub start: usize,
    pub end: usize,
    groups: Captures<'t, str>,
}

impl<'t> RegexMatch<'t> {
    /// The text of a group, which is empty if the group took no part.
    pub fn group(&self, index: i64) -> Result<&'t str> {
        if !(0..self.groups.len() as i64).contains(&index) {
            return Err(Error::usage(format!("the regular expression has no group {index}")));
        }
        Ok(self.groups.get(index as usize).map_or("", |group| group.as_str()))
    }

    /// Adds a replacement, in which `$1` and `${name}` stand for groups, and a backslash escapes.
    pub fn expand(&self, replacement: &str, text: &mut String) -> Result<()> {
        let wrong = || Error::usage(format!("the replacement `{replacement}` has a lone $ or \\"));
        let mut letters = replacement.chars().peekable();
        while let Some(letter) = letters.next() {
            match letter {
                '\\' => text.push(letters.next().ok_or_else(wrong)?),
                '$' if letters.next_if_eq(&'{').is_some() => {
                    let name: String = letters.by_ref().take_while(|letter| *letter != '}').collect();
                    text.push_str(self.groups.name(&name).map_or("", |group| group.as_str()));
                }
                '$' => {
                    let mut index = letters.next().and_then(|digit| digit.to_digit(10)).ok_or_else(wrong)?;
                    while let Some(digit) = letters.peek().and_then(|digit| digit.to_digit(10))
                        && ((index * 10 + digit) as usize) < self.groups.len()
                    {
                        index = index * 10 + digit;
                        letters.next();
                    }
                    text.push_str(self.group(index.into())?);
                }
                other => text.push(other),
            }
        }
        Ok(())
    }
}

/// Whether all of the text fits a pattern of `LIKE`.
pub(crate) fn is_like(text: &str, pattern: &str, escape: char) -> Result<bool> {
    thread_local!(static CACHE: CompiledCache<Regex> = CompiledCache::default());
    let regex = compiled(&CACHE, &format!("{escape}{pattern}"), || {
        let mut translated = String::from(r"(?s)\A");
        let mut letters = pattern.chars();
        while let Some(letter) = letters.next() {
            translated.push_str(&match letter {
                _ if letter == escape => match letters.next() {
                    Some(escaped) if ['%', '_', escape].contains(&escaped) => literal(escaped),
                    _ => {
                        return Err(Error::usage(format!(
                            "in the pattern `{pattern}`, {escape} escapes nothing"
                        )));
                    }
                },
                '%' => ".*".into(),
                '_' => ".".into(),
                _ => literal(letter),
            });
        }
        Regex::new(&(translated + r"\z")).map_err(regex_error)
    })?;
    regex.is_match(text).map_err(regex_error)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn finds(pattern: &str, text: &str) -> bool {
        JavaRegex::of(pattern).unwrap().is_match(text).unwrap()
    }

    #[test]
    fn classes_and_anchors_are_javas() {
        assert!(!finds(r"\d", "٣"));
        assert!(!finds(r"[\w-]", "é"));
        assert!(finds(r"^\p{Alpha}+\Q.*\E$", "ab.*\n"));
        assert!(finds(r"(?<=\<)(a)\1", "<aa"));
    }

    #[test]
    fn an_empty_match_at_the_start_makes_no_piece() {
        assert_eq!(
            JavaRegex::of("(?=[A-Z])").unwrap().split("AbCd", -1).unwrap(),
            ["Ab", "Cd"]
        );
        assert_eq!(
            JavaRegex::of(",").unwrap().split(",a,,", -1).unwrap(),
            ["", "a", "", ""]
        );
    }
}
