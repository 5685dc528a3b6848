//! From text to a syntax tree.

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::spellings::Spellings;
use crate::error::{Error, Result};
use crate::text::excerpt;

pub(super) fn syntax_error(sql: &str, error: impl Into<ParserError>) -> Error {
    let why = error.into().to_string();
    Error::usage(format!(
        "cannot read `{}`: {}",
        excerpt(sql),
        why.trim_start_matches("sql parser error: ")
    ))
    .with_hint("text goes in 'single quotes', and a name with spaces in \"double quotes\"")
}

pub(super) fn tokenize(sql: &str) -> Result<Vec<TokenWithSpan>> {
    let mut tokens = Tokenizer::new(&GenericDialect, sql)
        .tokenize_with_location()
        .map_err(|error| syntax_error(sql, error))?;
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    Ok(tokens)
}

pub(super) fn parse_expression(sql: &str, spellings: &Spellings) -> Result<ast::Expr> {
    let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(spellings.fold(tokenize(sql)?));
    let expression = parser.parse_expr().map_err(|error| syntax_error(sql, error))?;
    parser
        .expect_token(&Token::EOF)
        .map_err(|error| syntax_error(sql, error))?;
    Ok(expression)
}

/// A name as it was typed, before it was folded.
pub(super) fn as_typed(tokens: &[TokenWithSpan], name: &ast::Ident) -> Option<String> {
    let token = tokens.iter().find(|token| token.span.start == name.span.start)?;
    match &token.token {
        Token::Word(word) => Some(word.value.clone()),
        _ => None,
    }
}

/// Whether a token is this word, in any letter case and without quotes.
pub(super) fn is_word(token: &TokenWithSpan, word: &str) -> bool {
    matches!(&token.token, Token::Word(found) if found.quote_style.is_none() && found.value.eq_ignore_ascii_case(word))
}
