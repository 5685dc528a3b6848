//! Whole queries: finding the tables that they name, and planning them over frames.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::catalog::{CatalogProvider, MemoryCatalogProvider, MemoryCatalogProviderList, MemorySchemaProvider};
use datafusion::common::TableReference;
use datafusion::prelude::{DataFrame, Expr, SQLOptions, SessionContext, ident};
use datafusion::sql::parser::Statement as Planned;
use datafusion::sql::sqlparser::ast::{
    self, Ident, ObjectName, SelectItem, SetExpr, Statement, TableAlias, TableFactor, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan};

use super::functions::planning_state;
use super::{Spellings, expand, syntax_error, tokenize, words};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::run::physical_plan;

/// A table as a query names it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct TableName {
    /// A bare name, or the text between the quotes.
    pub name: String,
    /// `v3` or a time, from `VERSION AS OF` or `TIMESTAMP AS OF`.
    pub as_of: Option<String>,
}

/// A query that reads and cannot write.
pub(crate) struct ParsedQuery {
    sql: String,
    tokens: Vec<TokenWithSpan>,
    /// The clause that follows the token at each place.
    as_of: HashMap<Location, String>,
    pub tables: Vec<TableName>,
}

impl ParsedQuery {
    pub fn parse(sql: &str) -> Result<Self> {
        let mut query = Self {
            sql: sql.into(),
            tokens: Vec::new(),
            as_of: HashMap::new(),
            tables: Vec::new(),
        };
        let all = tokenize(sql)?;
        let is = |token: &TokenWithSpan, word: &str| matches!(&token.token, Token::Word(found) if found.quote_style.is_none() && found.value.eq_ignore_ascii_case(word));
        let mut rest = all.as_slice();
        while let [first, after @ ..] = rest {
            rest = after;
            match (after, query.tokens.last_mut()) {
                ([as_, of, value, after @ ..], Some(table))
                    if is(as_, "as") && is(of, "of") && (is(first, "version") || is(first, "timestamp")) =>
                {
                    // `TIMESTAMP AS OF TIMESTAMP '…'` is the same as without the second word.
                    let (value, after) = after
                        .split_first()
                        .filter(|_| is(value, "timestamp") || is(value, "date"))
                        .unwrap_or((value, after));
                    let as_of = match &value.token {
                        Token::Number(number, _) if is(first, "version") => format!("v{number}"),
                        Token::SingleQuotedString(text) if is(first, "version") && text.parse::<u64>().is_ok() => {
                            format!("v{text}")
                        }
                        Token::SingleQuotedString(text) => text.clone(),
                        other => {
                            return Err(Error::usage(format!(
                                "AS OF takes a version number, or a time or tag in quotes, not {other}"
                            )));
                        }
                    };
                    // The parser forgets where a string was, but not a word.
                    if let Token::SingleQuotedString(path) = &table.token {
                        table.token = Token::make_word(path, Some('\''));
                    }
                    query.as_of.insert(table.span.start, as_of);
                    rest = after;
                }
                _ => query.tokens.push(first.clone()),
            }
        }
        query.tables = query.statement(&Spellings::default())?.1;
        Ok(query)
    }

    /// The statement with its tables renamed by their positions in the list.
    fn statement(&self, spellings: &Spellings) -> Result<(Statement, Vec<TableName>)> {
        let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(spellings.fold(self.tokens.clone()));
        let mut statements = parser
            .parse_statements()
            .map_err(|error| syntax_error(&self.sql, error))?;
        let reads = |statement: &Statement| matches!(statement, Statement::Query(_));
        let mut statement = match statements.pop() {
            Some(only)
                if statements.is_empty()
                    && (reads(&only) || matches!(&only, Statement::Explain { statement, .. } if reads(statement))) =>
            {
                only
            }
            _ => return Err(cannot_write()),
        };
        let mut finder = Finder {
            query: self,
            scopes: Vec::new(),
            tables: Vec::new(),
            clauses: 0,
        };
        if let ControlFlow::Break(error) = statement.visit(&mut finder) {
            return Err(error);
        }
        if finder.clauses < self.as_of.len() {
            return Err(Error::usage("AS OF must come right after the name of a table")
                .with_hint("write FROM trips VERSION AS OF 3 AS t"));
        }
        Ok((statement, finder.tables))
    }

    /// Plans it over one frame for each of [`Self::tables`].
    pub async fn plan(&self, session: &Session, frames: Vec<DataFrame>) -> Result<DataFrame> {
        let mut spellings = Spellings::default();
        frames.iter().for_each(|frame| spellings.learn(frame.schema().fields()));
        let (mut statement, _) = self.statement(&spellings)?;
        let explains = matches!(statement, Statement::Explain { .. });
        for (lower, typed) in words(&self.tokens) {
            spellings.columns.entry(lower).or_insert(typed);
        }
        let mut aliases = HashMap::new();
        if let Statement::Query(query) = &mut statement {
            self.name_results(&mut query.body, &mut aliases);
        }
        expand::calls(&mut statement, session.sql_functions())?;

        // A state that is built anew registers its functions in any order, and an alias may then hide one of ours.
        let (mut state, catalog) = (planning_state(session).clone(), MemoryCatalogProvider::new());
        state.register_catalog_list(Arc::new(MemoryCatalogProviderList::new()));
        let (context, names) = (
            SessionContext::new_with_state(state),
            &session.state().config_options().catalog,
        );
        catalog.register_schema(&names.default_schema, Arc::new(MemorySchemaProvider::new()))?;
        context.register_catalog(&names.default_catalog, Arc::new(catalog));
        for (index, frame) in frames.into_iter().enumerate() {
            let folded: Vec<Expr> = frame
                .schema()
                .fields()
                .iter()
                .map(|field| ident(field.name()).alias(field.name().to_lowercase()))
                .collect();
            context.register_table(TableReference::bare(stand_in(index)), frame.select(folded)?.into_view())?;
        }
        let plan = context
            .state()
            .statement_to_plan(Planned::Statement(Box::new(statement)))
            .await
            .map_err(|error| spellings.explain(error))?;
        SQLOptions::new()
            .with_allow_ddl(false)
            .with_allow_dml(false)
            .with_allow_statements(false)
            .verify_plan(&plan)
            .map_err(|_| cannot_write())?;
        let frame = session.frame(plan);
        if explains {
            return Ok(frame);
        }
        let mut taken = Vec::new();
        let respelt = frame.schema().columns().into_iter().map(|column| {
            let name = aliases
                .get(&column.name)
                .cloned()
                .unwrap_or_else(|| spellings.restore(&column.name));
            // `SELECT *` over a join may give one name twice.
            let free = (1..)
                .map(|count| {
                    if count == 1 {
                        name.clone()
                    } else {
                        format!("{name}_{count}")
                    }
                })
                .find(|name| !taken.contains(&name.to_lowercase()));
            let name = free.unwrap_or(name);
            taken.push(name.to_lowercase());
            Expr::Column(column).alias(name)
        });
        let respelt: Vec<Expr> = respelt.collect();
        let frame = frame.select(respelt)?;
        physical_plan(session, &frame).await?;
        Ok(frame)
    }

    /// Notes how the results' aliases were typed, and names an unnamed expression by its text.
    fn name_results(&self, body: &mut SetExpr, aliases: &mut HashMap<String, String>) {
        match body {
            SetExpr::Query(query) => self.name_results(&mut query.body, aliases),
            SetExpr::SetOperation { left, .. } => self.name_results(left, aliases),
            SetExpr::Select(select) => {
                for item in &mut select.projection {
                    match item {
                        SelectItem::ExprWithAlias { alias, .. } => {
                            aliases.extend(self.typed(alias).map(|typed| (alias.value.clone(), typed)))
                        }
                        SelectItem::UnnamedExpr(ast::Expr::Identifier(_)) => {}
                        SelectItem::UnnamedExpr(expr) => {
                            let name = match &*expr {
                                ast::Expr::CompoundIdentifier(parts) if parts.len() == 2 => continue,
                                ast::Expr::CompoundIdentifier(parts) => {
                                    parts.last().map(|part| part.value.clone()).unwrap_or_default()
                                }
                                other => other.to_string(),
                            };
                            *item = SelectItem::ExprWithAlias {
                                expr: expr.clone(),
                                alias: Ident::with_quote('"', name),
                            };
                        }
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }

    /// A name as it was typed.
    fn typed(&self, name: &Ident) -> Option<String> {
        self.tokens
            .iter()
            .find(|token| token.span.start == name.span.start)
            .and_then(|token| match &token.token {
                Token::Word(word) => Some(word.value.clone()),
                _ => None,
            })
    }
}

fn cannot_write() -> Error {
    Error::usage("SQL here is one SELECT, and cannot write")
        .with_hint("commit its result with --output TABLE, or change a table with `limno apply`")
}

fn stand_in(index: usize) -> String {
    format!("table {index}")
}

struct Finder<'a> {
    query: &'a ParsedQuery,
    /// The names that each enclosing WITH defines.
    scopes: Vec<Vec<String>>,
    tables: Vec<TableName>,
    clauses: usize,
}

impl VisitorMut for Finder<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        self.scopes.push(
            query
                .with
                .iter()
                .flat_map(|with| &with.cte_tables)
                .map(|table| table.alias.name.value.clone())
                .collect(),
        );
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<Error> {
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
        let Some(ident) = name
            .0
            .first()
            .and_then(|part| part.as_ident())
            .filter(|_| name.0.len() == 1)
        else {
            return ControlFlow::Break(
                Error::usage(format!("there is no table {name}"))
                    .with_hint("put a path in quotes, as in FROM 'data/trips.csv'"),
            );
        };
        if ident.quote_style != Some('\'') && self.scopes.iter().flatten().any(|defined| *defined == ident.value) {
            return ControlFlow::Continue(());
        }
        let named = TableName {
            name: self.query.typed(ident).unwrap_or_else(|| ident.value.clone()),
            as_of: self.query.as_of.get(&ident.span.start).cloned(),
        };
        self.clauses += usize::from(named.as_of.is_some());
        let last_part = named.name.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
        let stem = last_part.split(['.', '@']).next().unwrap_or_default().to_lowercase();
        alias.get_or_insert(TableAlias {
            explicit: true,
            name: Ident::new(stem),
            columns: Vec::new(),
            at: None,
        });
        let index = self
            .tables
            .iter()
            .position(|known| *known == named)
            .unwrap_or(self.tables.len());
        self.tables.extend((index == self.tables.len()).then_some(named));
        *name = ObjectName::from(vec![Ident::with_quote('"', stand_in(index))]);
        ControlFlow::Continue(())
    }
}
