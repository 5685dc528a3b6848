//! From text to a syntax tree.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{self, BinaryOperator, VisitMut, visit_expressions_mut};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::limits;
use super::spellings::Spellings;
use crate::error::{Error, Result};
use crate::text::excerpt;

pub(super) fn syntax_error(sql: &str, error: impl Into<ParserError>) -> Error {
    let why = match error.into() {
        ParserError::RecursionLimitExceeded => return in_sql(sql, limits::nested_too_deeply()),
        other => other.to_string(),
    };
    Error::usage(format!(
        "cannot read `{}`: {}",
        excerpt(sql),
        why.trim_start_matches("sql parser error: ")
    ))
    .with_hint("text goes in 'single quotes', and a name with spaces in \"double quotes\"")
}

fn in_sql(sql: &str, error: Error) -> Error {
    error.at(format_args!("cannot read `{}`", excerpt(sql)))
}

pub(super) fn tokenize(sql: &str) -> Result<Vec<TokenWithSpan>> {
    let mut tokens = Tokenizer::new(&GenericDialect, sql)
        .tokenize_with_location()
        .map_err(|error| syntax_error(sql, error))?;
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    limits::check_tokens(&tokens).map_err(|error| in_sql(sql, error))?;
    Ok(tokens)
}

pub(super) fn parse_expression(sql: &str, spellings: &Spellings) -> Result<ast::Expr> {
    parse_tokens(sql, spellings.fold(tokenize(sql)?), |parser| {
        let expression = parser.parse_expr()?;
        parser.expect_token(&Token::EOF)?;
        Ok(expression)
    })
}

const DISTINCT: &str = "is distinct from";
const NOT_DISTINCT: &str = "is not distinct from";

/// The parser lets `IS DISTINCT FROM` take all that follows it, `AND` and `OR` too. So it is given an operator in place
/// of those words, which it reads with the right precedence.
pub(super) fn parse_tokens<T: VisitMut>(
    sql: &str,
    tokens: Vec<TokenWithSpan>,
    rule: impl FnOnce(&mut Parser<'static>) -> Result<T, ParserError>,
) -> Result<T> {
    let mut parser = Parser::new(&GenericDialect)
        .with_recursion_limit(limits::NESTING)
        .with_tokens_with_locations(with_distinct_operators(&tokens));
    let mut parsed = rule(&mut parser).map_err(|error| syntax_error(sql, error))?;
    limits::check_tree(&mut parsed).map_err(|error| in_sql(sql, error))?;
    _ = visit_expressions_mut(&mut parsed, |expr| {
        if let ast::Expr::BinaryOp {
            left,
            op: BinaryOperator::Custom(name),
            right,
        } = expr
        {
            match name.as_str() {
                DISTINCT => *expr = ast::Expr::IsDistinctFrom(left.clone(), right.clone()),
                NOT_DISTINCT => *expr = ast::Expr::IsNotDistinctFrom(left.clone(), right.clone()),
                _ => {}
            }
        }
        ControlFlow::<()>::Continue(())
    });
    Ok(parsed)
}

fn with_distinct_operators(mut rest: &[TokenWithSpan]) -> Vec<TokenWithSpan> {
    let mut tokens = Vec::new();
    while let Some(first) = rest.first() {
        let comes_next = |phrase: &&str| {
            let mut words = phrase.split(' ').enumerate();
            words.all(|(place, word)| rest.get(place).is_some_and(|token| is_word(token, word)))
        };
        let phrase = [DISTINCT, NOT_DISTINCT].into_iter().find(comes_next);
        tokens.push(match phrase {
            Some(phrase) => TokenWithSpan::new(Token::CustomBinaryOperator(phrase.into()), first.span),
            None => first.clone(),
        });
        rest = &rest[phrase.map_or(1, |phrase| phrase.split(' ').count())..];
    }
    tokens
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
