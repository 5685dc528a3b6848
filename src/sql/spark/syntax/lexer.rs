//! Splits text into tokens, and reads literals as Spark does.

use std::ops::Range;
use std::sync::LazyLock;

use datafusion::common::ScalarValue;
use regex::Regex;

use crate::error::{Error, Result};
use crate::exec::functions::decimals::{DecimalSize, MOST_DIGITS, Unscaled};
use crate::text::excerpt;

/// The longer ones come first. `<<` and `>>` are two tokens, since they also close nested types.
const SYMBOLS: [&str; 31] = [
    "<=>", "<>", "<=", ">=", "==", "!=", "||", "::", "->", "=>", "(", ")", "[", "]", ",", ".", ";", ":", "+", "-", "*",
    "/", "%", "=", "<", ">", "!", "~", "&", "|", "^",
];

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Lexeme {
    Word(String),
    /// A name in backticks.
    QuotedName(String),
    Text(String),
    /// With its suffix, as in `10L`.
    Number(String),
    Symbol(&'static str),
    End,
}

#[derive(Debug, Clone)]
pub(crate) struct SparkToken {
    pub lexeme: Lexeme,
    /// Its bytes in the text.
    pub span: Range<usize>,
}

pub(crate) fn unreadable(sql: &str, why: &str) -> Error {
    Error::usage(format!("cannot read `{}` as Spark SQL: {why}", excerpt(sql)))
}

/// The tokens, of which the last is [`Lexeme::End`].
pub(crate) fn tokenize(sql: &str) -> Result<Vec<SparkToken>> {
    let mut tokens: Vec<SparkToken> = Vec::new();
    let mut rest = skip_blanks(sql);
    while !rest.is_empty() {
        let start = sql.len() - rest.len();
        let Some((lexeme, length)) = next_lexeme(rest) else {
            return Err(unreadable(
                sql,
                &format!("`{}` is not closed, or starts nothing", excerpt(rest)),
            ));
        };
        tokens.push(SparkToken {
            lexeme,
            span: start..start + length,
        });
        rest = skip_blanks(&rest[length..]);
    }
    tokens.push(SparkToken {
        lexeme: Lexeme::End,
        span: sql.len()..sql.len(),
    });
    Ok(tokens)
}

/// Passes over white space, comments and hints. A comment that is not closed stays.
fn skip_blanks(mut rest: &str) -> &str {
    loop {
        rest = rest.trim_start();
        if rest.starts_with("--") {
            rest = rest.split_once('\n').map_or("", |(_, after)| after);
        } else if let Some(length) = block_comment_length(rest) {
            rest = &rest[length..];
        } else {
            return rest;
        }
    }
}

fn block_comment_length(text: &str) -> Option<usize> {
    let mut depth = 1;
    let mut rest = text.as_bytes().strip_prefix(b"/*")?;
    while depth > 0 {
        let (change, length) = match rest {
            [b'/', b'*', ..] => (1, 2),
            [b'*', b'/', ..] => (-1, 2),
            [_, ..] => (0, 1),
            [] => return None,
        };
        depth += change;
        rest = &rest[length..];
    }
    Some(text.len() - rest.len())
}

fn next_lexeme(rest: &str) -> Option<(Lexeme, usize)> {
    static NUMBER: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"^(?i-u)([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?(bd|[lsydf])?").ok());
    let is_word_letter = |letter: char| letter.is_alphanumeric() || letter == '_';
    if let Some(number) = NUMBER.as_ref()?.find(rest)
        && !rest[number.end()..].starts_with(is_word_letter)
    {
        return Some((Lexeme::Number(number.as_str().to_lowercase()), number.end()));
    }
    match rest.as_bytes() {
        [b'r' | b'R', quote @ (b'\'' | b'"'), ..] => {
            let (raw, _) = rest[2..].split_once(char::from(*quote))?;
            Some((Lexeme::Text(raw.into()), raw.len() + 3))
        }
        [quote @ (b'\'' | b'"'), ..] => quoted(rest, char::from(*quote)).map(|(text, end)| (Lexeme::Text(text), end)),
        [b'`', ..] => quoted(rest, '`').map(|(name, end)| (Lexeme::QuotedName(name), end)),
        [b'/', b'*', ..] => None,
        _ if rest.starts_with(is_word_letter) => {
            let word = rest.split(|letter| !is_word_letter(letter)).next()?;
            Some((Lexeme::Word(word.into()), word.len()))
        }
        _ => {
            let symbol = SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol))?;
            Some((Lexeme::Symbol(symbol), symbol.len()))
        }
    }
}

/// What is between the quotes, and the length with them.
fn quoted(text: &str, quote: char) -> Option<(String, usize)> {
    let mut content = String::new();
    let mut rest = &text[1..];
    loop {
        let letter = rest.chars().next()?;
        rest = &rest[letter.len_utf8()..];
        if letter == '\\' && quote != '`' {
            rest = &rest[unescape(rest, &mut content)?..];
        } else if letter != quote {
            content.push(letter);
        } else if let Some(after) = rest.strip_prefix(quote) {
            content.push(quote);
            rest = after;
        } else {
            return Some((content, text.len() - rest.len()));
        }
    }
}

/// Adds what the escape after a backslash stands for, and gives its length.
fn unescape(escape: &str, content: &mut String) -> Option<usize> {
    let code = |digits: Range<usize>, radix| u32::from_str_radix(escape.get(digits)?, radix).ok();
    let letter = escape.chars().next()?;
    let coded = match letter {
        'u' => match (code(1..5, 16), code(7..11, 16)) {
            (Some(high @ 0xD800..=0xDBFF), Some(low @ 0xDC00..=0xDFFF)) => {
                Some((0x10000 + ((high - 0xD800) << 10) + (low - 0xDC00), 11))
            }
            (code, _) => code.map(|code| (code, 5)),
        },
        'U' => code(1..9, 16).map(|code| (code, 9)),
        '0' | '1' => code(0..3, 8).map(|code| (code, 3)),
        _ => None,
    };
    if let Some((code, length)) = coded {
        content.push(char::from_u32(code)?);
        return Some(length);
    }
    match letter {
        '0' => content.push('\0'),
        'b' => content.push('\u{8}'),
        'n' => content.push('\n'),
        'r' => content.push('\r'),
        't' => content.push('\t'),
        'Z' => content.push('\u{1a}'),
        // These keep their backslash, for the sake of LIKE.
        '%' | '_' => content.extend(['\\', letter]),
        other => content.push(other),
    }
    Some(letter.len_utf8())
}

/// The value of a [`Lexeme::Number`], which may have a minus before it.
pub(super) fn number_value(number: &str) -> Option<ScalarValue> {
    let digits = number.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let decimal = || {
        let number = Unscaled::parse(digits)?;
        let size = Some(DecimalSize::holding(number)).filter(|size| size.precision <= MOST_DIGITS)?;
        let (precision, scale) = (size.precision as u8, size.scale as i8);
        Some(ScalarValue::Decimal128(
            Some(number.fit(precision, scale)?),
            precision,
            scale,
        ))
    };
    match &number[digits.len()..] {
        "l" => digits.parse::<i64>().ok().map(ScalarValue::from),
        "s" => digits.parse::<i16>().ok().map(ScalarValue::from),
        "y" => digits.parse::<i8>().ok().map(ScalarValue::from),
        "f" => digits.parse::<f32>().ok().map(ScalarValue::from),
        "bd" => decimal(),
        suffix if suffix == "d" || digits.contains('e') => digits.parse::<f64>().ok().map(ScalarValue::from),
        _ => {
            let int = digits.parse::<i32>().ok().map(ScalarValue::from);
            int.or_else(|| digits.parse::<i64>().ok().map(ScalarValue::from))
                .or_else(decimal)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backslash_escapes_except_in_raw_text() {
        let text = |sql| tokenize(sql).unwrap().swap_remove(0).lexeme;
        assert_eq!(text(r"'a\\d\n\d\%\u00e9\''"), Lexeme::Text("a\\d\nd\\%é'".into()));
        assert_eq!(text(r"r'\d'"), Lexeme::Text(r"\d".into()));
        assert_eq!(text("/* a /* b */ */ `a``b`"), Lexeme::QuotedName("a`b".into()));
        assert!(tokenize("'open").is_err());
    }

    #[test]
    fn a_number_has_the_narrowest_type_that_its_spelling_allows() {
        assert_eq!(number_value("-2147483648"), Some(ScalarValue::from(i32::MIN)));
        assert_eq!(number_value("2147483648"), Some(ScalarValue::from(2_147_483_648_i64)));
        assert_eq!(number_value("0.050"), Some(ScalarValue::Decimal128(Some(50), 3, 3)));
        assert_eq!(number_value("1e2"), Some(ScalarValue::from(100.0)));
        assert_eq!(number_value("300y"), None);
    }
}
