//! Plans a whole query over one frame for each table that it names.

use std::sync::Arc;

use datafusion::catalog::{CatalogProvider, MemoryCatalogProvider, MemoryCatalogProviderList, MemorySchemaProvider};
use datafusion::common::TableReference;
use datafusion::prelude::{DataFrame, Expr, SQLOptions, SessionContext, ident};
use datafusion::sql::parser::Statement as DataFusionStatement;
use datafusion::sql::sqlparser::ast::Statement;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

use super::expand;
use super::functions::planning_state;
use super::result_names::ResultNames;
use super::spellings::Spellings;
use super::syntax::{syntax_error, tokenize};
use super::table_names::{QueryTokens, TableName, placeholder};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::run::physical_plan;

/// A query that reads and cannot write.
pub(crate) struct ParsedQuery {
    sql: String,
    text: QueryTokens,
    pub tables: Vec<TableName>,
}

impl ParsedQuery {
    pub fn parse(sql: &str) -> Result<Self> {
        let text = QueryTokens::new(&tokenize(sql)?)?;
        let mut statement = parse_statement(sql, &text, &Spellings::default())?;
        let tables = text.replace_tables(&mut statement)?;
        Ok(Self {
            sql: sql.into(),
            text,
            tables,
        })
    }

    /// Plans it over one frame for each of [`Self::tables`].
    pub async fn plan(&self, session: &Session, frames: Vec<DataFrame>) -> Result<DataFrame> {
        let mut spellings = Spellings::default();
        for frame in &frames {
            spellings.learn(frame.schema().fields());
        }
        let mut statement = parse_statement(&self.sql, &self.text, &spellings)?;
        self.text.replace_tables(&mut statement)?;
        spellings.learn_words(&self.text.tokens);
        let explains = matches!(statement, Statement::Explain { .. });
        let mut result_names = ResultNames::default();
        if let Statement::Query(query) = &mut statement {
            result_names.assign(&mut query.body, &self.text.tokens);
        }
        expand::calls(&mut statement, session.sql_functions())?;

        let state = context_with_tables(session, frames)?.state();
        let statement = DataFusionStatement::Statement(Box::new(statement));
        let plan = state
            .statement_to_plan(statement)
            .await
            .map_err(|error| spellings.explain(error))?;
        let read_only = SQLOptions::new()
            .with_allow_ddl(false)
            .with_allow_dml(false)
            .with_allow_statements(false);
        read_only.verify_plan(&plan).map_err(|_| cannot_write())?;
        if explains {
            return Ok(session.frame(plan));
        }
        let frame = result_names.restore(session.frame(plan), &spellings)?;
        physical_plan(session, &frame).await?;
        Ok(frame)
    }
}

/// The one statement of the text, which must be a query or the `EXPLAIN` of one.
fn parse_statement(sql: &str, text: &QueryTokens, spellings: &Spellings) -> Result<Statement> {
    let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(spellings.fold(text.tokens.clone()));
    let mut statements = parser.parse_statements().map_err(|error| syntax_error(sql, error))?;
    let only_reads = match statements.as_slice() {
        [Statement::Query(_)] => true,
        [Statement::Explain { statement, .. }] => matches!(**statement, Statement::Query(_)),
        _ => false,
    };
    statements.pop().filter(|_| only_reads).ok_or_else(cannot_write)
}

/// A context that knows each frame by its placeholder name, with its columns in lower case.
fn context_with_tables(session: &Session, frames: Vec<DataFrame>) -> Result<SessionContext> {
    // A state that is built anew registers its functions in any order, and an alias may then hide one of ours.
    let mut state = planning_state(session).clone();
    state.register_catalog_list(Arc::new(MemoryCatalogProviderList::new()));
    let context = SessionContext::new_with_state(state);
    let names = &session.state().config_options().catalog;
    let catalog = MemoryCatalogProvider::new();
    catalog.register_schema(&names.default_schema, Arc::new(MemorySchemaProvider::new()))?;
    context.register_catalog(&names.default_catalog, Arc::new(catalog));
    for (index, frame) in frames.into_iter().enumerate() {
        let names = frame.schema().fields().iter().map(|field| field.name());
        let folded: Vec<Expr> = names.map(|name| ident(name).alias(name.to_lowercase())).collect();
        let view = frame.select(folded)?.into_view();
        context.register_table(TableReference::bare(placeholder(index)), view)?;
    }
    Ok(context)
}

fn cannot_write() -> Error {
    Error::usage("SQL here is one SELECT, and cannot write")
        .with_hint("commit its result with --output TABLE, or change a table with `limno apply`")
}
