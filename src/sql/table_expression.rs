//! The expressions that a Delta table stores: constraints, invariants, defaults and generated columns.
//!
//! They are Spark SQL. But `deltalake` stores DataFusion's SQL in the same places, so one that Spark cannot have
//! written is read in the default dialect.

use datafusion::prelude::{DataFrame, Expr};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Word};

use super::expression::plan_row_expression;
use super::spellings::Spellings;
use super::syntax::{parse_expression, tokenize};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::dialect::SqlDialect;
use crate::text::excerpt;

/// Functions of DataFusion's that Spark has none of.
const NOT_SPARKS: &str = "array_has array_length arrow_cast date_bin digest ends_with gcd get_field iszero lcm make_array \
    regexp_match sha224 sha256 sha384 sha512 starts_with strpos substr_index to_hex to_local_time to_timestamp_micros \
    to_timestamp_millis to_timestamp_nanos to_timestamp_seconds to_unixtime";

/// An expression over one row of the frame, which gives Spark's value whatever the session's dialect, or an error that
/// names what cannot be computed.
pub(crate) fn plan_table_expression(session: &Session, sql: &str, frame: &DataFrame) -> Result<Expr> {
    // A pipeline's own functions are nothing to a table.
    let session = session.with_sql_functions(Default::default());
    plan_row_expression(&session.with_dialect(dialect_of(sql, &frame.names())?), sql, frame)
}

fn dialect_of(sql: &str, columns: &[String]) -> Result<SqlDialect> {
    let (Ok(tokens), Ok(_)) = (tokenize(sql), parse_expression(sql, &Spellings::default())) else {
        return Ok(SqlDialect::Spark);
    };
    let words = tokens.iter().filter_map(|token| {
        if let Token::Word(word) = &token.token {
            Some(word)
        } else {
            None
        }
    });
    let (quoted, others): (Vec<&Word>, Vec<&Word>) = words.partition(|word| word.quote_style == Some('"'));
    let has_sparks_operator = others
        .iter()
        .any(|word| ["rlike", "regexp"].contains(&word.value.to_lowercase().as_str()));
    if has_sparks_operator || quoted.iter().any(|word| !columns.contains(&word.value)) {
        return Ok(SqlDialect::Spark);
    }
    if quoted.is_empty() {
        return Ok(if has_datafusion_spelling(&tokens) {
            SqlDialect::Default
        } else {
            SqlDialect::Spark
        });
    }
    // Every text in double quotes is a column's name. `deltalake` quotes only the names that need it.
    let needs_quotes = |word: &&Word| {
        !word
            .value
            .chars()
            .all(|letter| matches!(letter, 'a'..='z' | '0'..='9' | '_'))
    };
    if quoted.iter().any(needs_quotes) || !others.iter().any(|word| columns.contains(&word.value)) {
        return Ok(SqlDialect::Default);
    }
    let (name, sql) = (&quoted[0].value, excerpt(sql));
    Err(Error::usage(format!(
        "in `{sql}`, \"{name}\" is text to Spark and a column to deltalake"
    ))
    .with_hint("store the expression with the text in single quotes, or the name in backticks"))
}

fn has_datafusion_spelling(tokens: &[TokenWithSpan]) -> bool {
    let is_call = |pair: &[TokenWithSpan], test: &dyn Fn(&str) -> bool| matches!((&pair[0].token, &pair[1].token), (Token::Word(name), Token::LParen) if test(&name.value.to_lowercase()));
    let commas = tokens.iter().filter(|token| token.token == Token::Comma).count();
    let has_regex = tokens
        .windows(2)
        .any(|pair| is_call(pair, &|name| name.starts_with("regexp_")));
    tokens.windows(2).any(|pair| match (&pair[0].token, &pair[1].token) {
        (Token::Word(_) | Token::RParen, Token::Tilde) => true,
        (_, Token::TildeAsterisk | Token::ExclamationMarkTilde | Token::ExclamationMarkTildeAsterisk) => true,
        // Spark would drop the backslash of `\d`, and its regular expressions take no flags.
        (Token::SingleQuotedString(text), _) if has_regex && has_lone_backslash(text) => true,
        (Token::SingleQuotedString(flags), Token::RParen) => {
            has_regex && commas >= 3 && ["g", "gi", "ig"].contains(&flags.as_str())
        }
        _ => is_call(pair, &|name| NOT_SPARKS.split(' ').any(|known| known == name)),
    })
}

fn has_lone_backslash(text: &str) -> bool {
    let escapes = text.replace(r"\\", "");
    escapes
        .split('\\')
        .skip(1)
        .any(|after| after.starts_with(['d', 'D', 'w', 'W', 's', 'S', 'p']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_spark_cannot_have_written_is_read_as_datafusions() {
        let columns = ["state", "open", "Unit Price"].map(String::from);
        let dialect = |sql| dialect_of(sql, &columns).ok();
        for sql in [
            r#"state IN ("open", "shut")"#,
            r"state RLIKE '\d'",
            r"regexp_like(state, '\\d')",
            "`Unit Price` > 0",
        ] {
            assert_eq!(dialect(sql), Some(SqlDialect::Spark), "{sql}");
        }
        for sql in [
            r#""Unit Price" > 0"#,
            r"regexp_like(state, '\d')",
            "state ~ 'a'",
            "starts_with(state, 'a')",
        ] {
            assert_eq!(dialect(sql), Some(SqlDialect::Default), "{sql}");
        }
        assert_eq!(dialect(r#"state = "open""#), None);
    }
}
