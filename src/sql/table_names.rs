//! Finds the tables that a query names, and the versions that it asks for.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Ident, ObjectName, Query, Statement, TableAlias, TableFactor, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan};

use super::syntax::{as_typed, is_word};
use crate::error::{Error, Result};

/// A table as a query names it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct TableName {
    /// A bare name, or the text between the quotes.
    pub name: String,
    /// `v3` or a time, from `VERSION AS OF` or `TIMESTAMP AS OF`.
    pub as_of: Option<String>,
}

/// A query's tokens, with its `AS OF` clauses taken out, since the parser knows none.
pub(super) struct QueryTokens {
    pub tokens: Vec<TokenWithSpan>,
    /// The clause that followed the token at each place.
    as_of: HashMap<Location, String>,
}

impl QueryTokens {
    pub fn new(all: &[TokenWithSpan]) -> Result<Self> {
        let mut tokens: Vec<TokenWithSpan> = Vec::new();
        let mut as_of = HashMap::new();
        let mut rest = all;
        while let [first, after @ ..] = rest {
            rest = after;
            let starts_clause = is_word(first, "version") || is_word(first, "timestamp");
            match (after, tokens.last_mut()) {
                ([as_, of, value, after @ ..], Some(table))
                    if starts_clause && is_word(as_, "as") && is_word(of, "of") =>
                {
                    // `TIMESTAMP AS OF TIMESTAMP '…'` is the same as without the second word.
                    let is_type = is_word(value, "timestamp") || is_word(value, "date");
                    let (value, after) = after.split_first().filter(|_| is_type).unwrap_or((value, after));
                    // The parser forgets where a string was, but not a word.
                    if let Token::SingleQuotedString(path) = &table.token {
                        table.token = Token::make_word(path, Some('\''));
                    }
                    as_of.insert(table.span.start, version_named(first, &value.token)?);
                    rest = after;
                }
                _ => tokens.push(first.clone()),
            }
        }
        Ok(Self { tokens, as_of })
    }

    /// Lists the tables of a statement that was parsed from these tokens, and gives each its [`placeholder`] name.
    pub fn replace_tables(&self, statement: &mut Statement) -> Result<Vec<TableName>> {
        let mut finder = TableFinder {
            query: self,
            scopes: Vec::new(),
            tables: Vec::new(),
            clauses_used: 0,
        };
        if let ControlFlow::Break(error) = statement.visit(&mut finder) {
            return Err(error);
        }
        if finder.clauses_used < self.as_of.len() {
            return Err(Error::usage("AS OF must come right after the name of a table")
                .with_hint("write FROM trips VERSION AS OF 3 AS t"));
        }
        Ok(finder.tables)
    }
}

/// What follows `VERSION AS OF` or `TIMESTAMP AS OF`, as it would follow the `@` in a table's name.
fn version_named(clause: &TokenWithSpan, value: &Token) -> Result<String> {
    let by_version = is_word(clause, "version");
    match value {
        Token::Number(number, _) if by_version => Ok(format!("v{number}")),
        Token::SingleQuotedString(text) if by_version && text.parse::<u64>().is_ok() => Ok(format!("v{text}")),
        Token::SingleQuotedString(text) => Ok(text.clone()),
        other => Err(Error::usage(format!(
            "AS OF takes a version number, or a time or tag in quotes, not {other}"
        ))),
    }
}

/// The name under which DataFusion knows the table at this position in the list.
pub(super) fn placeholder(index: usize) -> String {
    format!("table {index}")
}

/// The name by which a query can qualify the columns of a table that has no alias: `trips` for `data/Trips.csv`.
pub(super) fn default_alias(table: &str) -> String {
    let last_part = table.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    last_part.split(['.', '@']).next().unwrap_or_default().to_lowercase()
}

struct TableFinder<'a> {
    query: &'a QueryTokens,
    /// The names that each enclosing WITH defines.
    scopes: Vec<Vec<String>>,
    tables: Vec<TableName>,
    clauses_used: usize,
}

/// The table's position in the list, to which it is added if it is new.
pub(super) fn position_among(tables: &mut Vec<TableName>, table: TableName) -> usize {
    if let Some(index) = tables.iter().position(|known| *known == table) {
        return index;
    }
    tables.push(table);
    tables.len() - 1
}

impl VisitorMut for TableFinder<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        let defined = query.with.iter().flat_map(|with| &with.cte_tables);
        self.scopes
            .push(defined.map(|table| table.alias.name.value.clone()).collect());
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Error> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Error> {
        let TableFactor::Table {
            name,
            alias,
            args: None,
            ..
        } = factor
        else {
            return ControlFlow::Continue(());
        };
        let first_part = name.0.first().and_then(|part| part.as_ident());
        let Some(ident) = first_part.filter(|_| name.0.len() == 1) else {
            let error = Error::usage(format!("there is no table {name}"));
            return ControlFlow::Break(error.with_hint("put a path in quotes, as in FROM 'data/trips.csv'"));
        };
        if ident.quote_style != Some('\'') && self.scopes.iter().flatten().any(|defined| *defined == ident.value) {
            return ControlFlow::Continue(());
        }
        let table = TableName {
            name: as_typed(&self.query.tokens, ident).unwrap_or_else(|| ident.value.clone()),
            as_of: self.query.as_of.get(&ident.span.start).cloned(),
        };
        self.clauses_used += usize::from(table.as_of.is_some());
        alias.get_or_insert(TableAlias {
            explicit: true,
            name: Ident::new(default_alias(&table.name)),
            columns: Vec::new(),
            at: None,
        });
        *name = ObjectName::from(vec![Ident::with_quote(
            '"',
            placeholder(position_among(&mut self.tables, table)),
        )]);
        ControlFlow::Continue(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_known_by_the_stem_of_its_path() {
        assert_eq!(default_alias("data/Trips.csv.gz"), "trips");
        assert_eq!(default_alias("s3://lake/raw/"), "raw");
        assert_eq!(default_alias("lake/raw@v3"), "raw");
    }
}
