//! Java's regular expressions in the syntax of `fancy_regex`. The flags are applied here, since the two differ on them.

use crate::error::{Error, Result};
use crate::sql::spark::refusal::unsupported;

/// Each of these ends a line, and so does `\n`.
const BREAKS: &str = r"\r\x{85}\x{2028}\x{2029}";

pub(super) fn literal(letter: char) -> String {
    format!(r"\x{{{:x}}}", u32::from(letter))
}

/// Without `final_break`, the result is quicker, and is right only for text that does not end in a line break.
pub(super) fn translate(pattern: &str, final_break: bool) -> Result<String> {
    let mut translator = RegexTranslator {
        rest: &without_quoting(pattern),
        flags: String::new(),
        enclosing_flags: Vec::new(),
        final_break,
    };
    let mut translated = String::new();
    while let Some(letter) = translator.next_letter() {
        translated.push_str(&translator.part(letter)?);
    }
    Ok(translated)
}

/// The pattern with an escape for each character between `\Q` and `\E`.
fn without_quoting(pattern: &str) -> String {
    let mut plain = String::new();
    let mut rest = pattern;
    while let Some((before, escape)) = rest.split_once('\\') {
        plain.push_str(before);
        if let Some(after) = escape.strip_prefix('Q') {
            let quoted;
            (quoted, rest) = after.split_once(r"\E").unwrap_or((after, ""));
            plain.extend(quoted.chars().map(literal));
        } else {
            let mut letters = escape.chars();
            plain.extend(['\\'].into_iter().chain(letters.next()));
            rest = letters.as_str();
        }
    }
    plain + rest
}

fn malformed(what: &str) -> Error {
    Error::usage(format!("a regular expression has {what}"))
}

enum RegexAtom {
    Letter(char),
    /// As it is written in the result.
    Class(String),
}

struct RegexTranslator<'a> {
    rest: &'a str,
    /// The letters of the flags that are on.
    flags: String,
    /// Those that come back as each open group ends.
    enclosing_flags: Vec<String>,
    final_break: bool,
}

impl<'a> RegexTranslator<'a> {
    fn has(&self, flag: char) -> bool {
        self.flags.contains(flag)
    }

    fn folds_unicode(&self) -> bool {
        self.has('i') && (self.has('u') || self.has('U'))
    }

    fn eat(&mut self, start: &str) -> bool {
        self.rest.strip_prefix(start).map(|rest| self.rest = rest).is_some()
    }

    fn take_while(&mut self, most: usize, test: fn(&u8) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) = self
            .rest
            .split_at(self.rest.bytes().take(most).take_while(test).count());
        taken
    }

    fn take_until(&mut self, end: char) -> Result<&'a str> {
        let taken;
        (taken, self.rest) = self
            .rest
            .split_once(end)
            .ok_or_else(|| malformed(&format!("no closing {end}")))?;
        Ok(taken)
    }

    fn next_as_written(&mut self) -> Option<char> {
        let letter = self.rest.chars().next()?;
        self.rest = &self.rest[letter.len_utf8()..];
        Some(letter)
    }

    /// Passes over white space and comments, if the flag `x` is on.
    fn next_letter(&mut self) -> Option<char> {
        loop {
            match self.next_as_written()? {
                '#' if self.has('x') => self.rest = self.rest.split_once('\n').map_or("", |(_, rest)| rest),
                ' ' | '\t'..='\r' if self.has('x') => {}
                letter => return Some(letter),
            }
        }
    }

    fn part(&mut self, letter: char) -> Result<String> {
        let atom = match letter {
            '(' => return self.open_group(),
            ')' => {
                self.flags = self.enclosing_flags.pop().unwrap_or_default();
                return Ok(")".into());
            }
            '{' if self.rest.starts_with(|digit: char| digit.is_ascii_digit()) => {
                return Ok(format!("{{{}}}", self.take_until('}')?));
            }
            '{' => return Err(malformed("a { without a count after it")),
            '*' | '+' | '?' | '|' => return Ok(letter.into()),
            '.' if self.has('s') => return Ok("(?s:.)".into()),
            '.' => return Ok(format!(r"[^\n{BREAKS}]")),
            '^' if self.has('m') => return Ok(format!(r"(?:(?:\A|(?<=[\n{BREAKS}])(?!(?<=\r)\n))(?!\z))")),
            '^' => return Ok(r"\A".into()),
            '$' if self.has('m') => return Ok(format!(r"(?:\z|(?=(?<!\r)\n|[{BREAKS}]))")),
            '$' => return Ok(self.end_of_text()),
            '[' => RegexAtom::Class(self.class(0)?),
            '\\' if self.eat("Z") => return Ok(self.end_of_text()),
            '\\' if self.eat("k<") => {
                RegexAtom::Class(self.take_until('>').map(|name| self.repeat_of(&format!("k<{name}>")))?)
            }
            '\\' => match self.take_while(1, |letter| b"AzbBR123456789".contains(letter)) {
                "" => self.escape()?,
                anchor @ ("A" | "z" | "b" | "B" | "R") => return Ok(format!(r"\{anchor}")),
                group => return Ok(self.repeat_of(group)),
            },
            _ => RegexAtom::Letter(letter),
        };
        let translated = match atom {
            RegexAtom::Letter(letter) if self.has('i') => format!("[{}]", self.range(letter, letter)),
            RegexAtom::Letter(letter) => literal(letter),
            RegexAtom::Class(class) => class,
        };
        Ok(if self.folds_unicode() {
            format!("(?i:{translated})")
        } else {
            translated
        })
    }

    fn end_of_text(&self) -> String {
        if self.final_break {
            format!(r"(?:\z|(?=(?:\r\n|(?<!\r)\n|[{BREAKS}])\z))")
        } else {
            r"\z".into()
        }
    }

    /// A back reference.
    fn repeat_of(&self, group: &str) -> String {
        format!(r"(?{}:\{group})", if self.has('i') { "i" } else { "" })
    }

    fn open_group(&mut self) -> Result<String> {
        self.enclosing_flags.push(self.flags.clone());
        if !self.eat("?") {
            return Ok("(".into());
        }
        if let Some(kind) = ["=", "!", "<=", "<!", ">"].into_iter().find(|kind| self.eat(kind)) {
            return Ok(format!("(?{kind}"));
        }
        if self.eat("<") {
            return Ok(format!("(?<{}>", self.take_until('>')?));
        }
        let changes = self.take_while(usize::MAX, |letter| b"imsuxU-".contains(letter));
        let (on, off) = changes.split_once('-').unwrap_or((changes, ""));
        self.flags.push_str(on);
        self.flags.retain(|flag| !off.contains(flag));
        match self.next_as_written() {
            Some(':') => Ok("(?:".into()),
            Some(')') => {
                self.enclosing_flags.pop();
                Ok(String::new())
            }
            other => Err(unsupported(format_args!(
                "(?{} in a regular expression",
                other.unwrap_or(' ')
            ))),
        }
    }

    /// What follows a `[`.
    fn class(&mut self, depth: usize) -> Result<String> {
        let negation = if self.eat("^") { "^" } else { "" };
        let mut members = String::new();
        loop {
            match self
                .next_letter()
                .filter(|_| depth < 32)
                .ok_or_else(|| malformed("no closing ]"))?
            {
                ']' if !members.is_empty() => return Ok(format!("[{negation}{members}]")),
                '[' => members.push_str(&self.class(depth + 1)?),
                '&' if self.eat("&") => members.push_str("&&"),
                letter => members.push_str(&self.class_member(letter)?),
            }
        }
    }

    fn class_member(&mut self, letter: char) -> Result<String> {
        let first = match self.atom(letter)? {
            RegexAtom::Class(class) => return Ok(class),
            RegexAtom::Letter(first) => first,
        };
        if self.rest.starts_with("-]") || self.rest.starts_with("-[") || !self.eat("-") {
            return Ok(self.range(first, first));
        }
        match self.next_letter().map(|letter| self.atom(letter)).transpose()? {
            Some(RegexAtom::Letter(last)) if first <= last => Ok(self.range(first, last)),
            _ => Err(malformed("a range of characters that is empty")),
        }
    }

    fn atom(&mut self, letter: char) -> Result<RegexAtom> {
        if letter == '\\' {
            self.escape()
        } else {
            Ok(RegexAtom::Letter(letter))
        }
    }

    /// The flag `i` alone adds the other case of ASCII letters only.
    fn range(&self, first: char, last: char) -> String {
        let mut members = format!("{}-{}", literal(first), literal(last));
        if self.has('i') {
            let letters = (first..=last.min('z')).filter(char::is_ascii_alphabetic);
            members.extend(letters.map(|letter| char::from(letter as u8 ^ 0x20)));
        }
        members
    }

    /// What follows a backslash. Without the flag `U`, Java's classes hold only ASCII.
    fn escape(&mut self) -> Result<RegexAtom> {
        let letter = self
            .next_as_written()
            .ok_or_else(|| malformed("a backslash at its end"))?;
        let members = match letter {
            'd' | 'D' | 'w' | 'W' | 's' | 'S' if self.has('U') => format!(r"\{}", letter.to_ascii_lowercase()),
            'd' | 'D' => "0-9".into(),
            'w' | 'W' => "0-9A-Za-z_".into(),
            's' | 'S' => r"\x20\t-\r".into(),
            'h' | 'H' => r"\t\x{180e}\p{Zs}".into(),
            'v' | 'V' => format!(r"\n-\r{BREAKS}"),
            'p' | 'P' => self.property()?,
            _ => return self.escaped_letter(letter).map(RegexAtom::Letter),
        };
        let negation = if letter.is_ascii_uppercase() { "^" } else { "" };
        Ok(RegexAtom::Class(format!("[{negation}{members}]")))
    }

    fn escaped_letter(&mut self, letter: char) -> Result<char> {
        let hex = |digits: &str| u32::from_str_radix(digits, 16).ok();
        let code = match letter {
            't' => Some(9),
            'n' => Some(10),
            'f' => Some(12),
            'r' => Some(13),
            'a' => Some(7),
            'e' => Some(27),
            'c' => self.next_as_written().map(|control| u32::from(control) ^ 64),
            '0' => {
                let most = if self.rest.starts_with(['0', '1', '2', '3']) {
                    3
                } else {
                    2
                };
                u32::from_str_radix(self.take_while(most, |digit| (b'0'..=b'7').contains(digit)), 8).ok()
            }
            'x' if self.eat("{") => hex(self.take_until('}')?),
            'x' => hex(self.take_while(2, u8::is_ascii_hexdigit)),
            'u' => match hex(self.take_while(4, u8::is_ascii_hexdigit)) {
                Some(high @ 0xD800..=0xDBFF) if self.eat(r"\u") => {
                    let low = hex(self.take_while(4, u8::is_ascii_hexdigit));
                    low.map(|low| 0x10000 + ((high - 0xD800) << 10) + (low & 0x3FF))
                }
                code => code,
            },
            _ if letter.is_ascii_alphanumeric() => None,
            _ => Some(letter.into()),
        };
        code.and_then(char::from_u32)
            .ok_or_else(|| unsupported(format_args!("this \\{letter} in a regular expression")))
    }

    /// The members of `\p{Name}`.
    fn property(&mut self) -> Result<String> {
        const POSIX: &str = "Lower Upper ASCII Alpha Digit Alnum Punct Graph Print Blank Cntrl XDigit Space";
        let name = if self.eat("{") {
            self.take_until('}')?
        } else {
            self.take_while(1, u8::is_ascii_alphabetic)
        };
        let is_posix = POSIX.split(' ').any(|posix| posix == name);
        Ok(match name {
            _ if (is_posix && self.has('U')) || name.starts_with("java") => {
                return Err(unsupported(format_args!("this \\p{{{name}}} in a regular expression")));
            }
            "Lower" | "Upper" if self.has('i') => "[:alpha:]".into(),
            "Ll" | "Lu" | "Lt" if self.has('i') => r"\p{LC}".into(),
            _ if is_posix => format!("[:{}:]", name.to_lowercase()),
            "InBasicLatin" | "InBasic_Latin" => "[:ascii:]".into(),
            "InCombiningDiacriticalMarks" => r"\x{300}-\x{36f}".into(),
            _ => format!(r"\p{{{}}}", name.trim_start_matches("Is")),
        })
    }
}
