//! Java's regular expressions and the patterns of `LIKE`, in the syntax of `fancy_regex`.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::thread::LocalKey;

use fancy_regex::{Captures, Regex};

use crate::error::{Error, Result};
use crate::sql::spark::refusal::unsupported;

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
            let compile = |end| Regex::new(&translate(pattern, end)?).map_err(regex_error);
            Ok(Self {
                regex: compile("$")?,
                before_line_break: compile(r"(?:$|(?=\r?\n\z))")?,
            })
        })
    }

    fn for_text(&self, text: &str) -> &Regex {
        if text.ends_with('\n') {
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

fn literal(letter: char) -> String {
    format!(r"\x{{{:x}}}", u32::from(letter))
}

/// `end` is what `$` becomes.
fn translate(pattern: &str, end: &str) -> Result<String> {
    let flags = pattern
        .split("(?")
        .skip(1)
        .flat_map(|group| group.chars().take_while(char::is_ascii_alphabetic));
    let flags: String = flags.collect();
    if flags.contains('U') {
        return Err(unsupported("the flag (?U) in a regular expression"));
    }
    let mut translated = String::new();
    let mut class_depth = 0;
    let mut rest = pattern;
    while let Some(letter) = rest.chars().next() {
        rest = &rest[letter.len_utf8()..];
        match letter {
            '\\' => rest = translate_escape(rest, &mut translated)?,
            '.' if class_depth == 0 && !flags.contains('s') => translated.push_str(r"[^\n\r\x{85}\x{2028}\x{2029}]"),
            '$' if class_depth == 0 => translated.push_str(end),
            '~' => translated.push_str(&literal(letter)),
            '[' if class_depth > 0 && rest.starts_with(':') => {
                return Err(unsupported("[:name:] in a regular expression"));
            }
            _ => {
                class_depth += i32::from(letter == '[') - i32::from(letter == ']' && class_depth > 0);
                translated.push(letter);
            }
        }
    }
    Ok(translated)
}

/// Translates what follows a backslash, and gives the rest. Java's classes hold only ASCII.
fn translate_escape<'a>(escape: &'a str, translated: &mut String) -> Result<&'a str> {
    const POSIX: &str = "Lower Upper ASCII Alpha Digit Alnum Punct Graph Print Blank Cntrl XDigit Space";
    let letter = escape
        .chars()
        .next()
        .ok_or_else(|| Error::usage("a regular expression ends in a backslash"))?;
    let mut rest = &escape[letter.len_utf8()..];
    let negation = if letter.is_ascii_uppercase() { "^" } else { "" };
    let class = |members: &str| format!("[{negation}{members}]");
    translated.push_str(&match letter {
        'd' | 'D' => class("0-9"),
        'w' | 'W' => class("0-9A-Za-z_"),
        's' | 'S' => class(r"\x20\t-\r"),
        'h' | 'H' => class(r"\t\p{Zs}"),
        'v' | 'V' => class(r"\n-\r\x{85}\x{2028}\x{2029}"),
        'Z' => r"(?=\r?\n?\z)".into(),
        'Q' => {
            let quoted;
            (quoted, rest) = rest.split_once(r"\E").unwrap_or((rest, ""));
            quoted.chars().map(literal).collect()
        }
        'p' | 'P' if rest.starts_with('{') => {
            let name;
            (name, rest) = rest[1..].split_once('}').unwrap_or((rest, ""));
            if POSIX.split(' ').any(|posix| posix == name) {
                class(&format!("[:{}:]", name.to_lowercase()))
            } else {
                format!(r"\{letter}{{{}}}", name.trim_start_matches("Is"))
            }
        }
        '0' | 'c' | 'G' | 'K' | 'N' | 'X' => {
            return Err(unsupported(format_args!("\\{letter} in a regular expression")));
        }
        _ if letter.is_ascii_alphanumeric() => format!(r"\{letter}"),
        _ => literal(letter),
    });
    Ok(rest)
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
