//! Plans a whole query over one frame for each table that it names.

use std::sync::Arc;

use datafusion::catalog::{CatalogProvider, MemoryCatalogProvider, MemoryCatalogProviderList, MemorySchemaProvider};
use datafusion::common::TableReference;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, Expr, SQLOptions, SessionContext, ident};
use datafusion::sql::parser::Statement as DataFusionStatement;
use datafusion::sql::sqlparser::ast::Statement;
use datafusion::sql::sqlparser::parser::Parser;
use futures::FutureExt;

use super::corrections::clauses::honour_clauses;
use super::corrections::marks::mark_expressions;
use super::corrections::set_operations::count_repeats;
use super::corrections::single_rows::aggregate_single_rows;
use super::corrections::subqueries::spell_out_subqueries;
use super::corrections::using::spell_out_joins;
use super::expand;
use super::functions::planning_state;
use super::result_names::{ResultNames, free_name};
use super::spark::planner::planning::{SparkPlanner, sorted};
use super::spark::planner::scope::NameScope;
use super::spark::syntax::parser::SparkParser;
use super::spellings::Spellings;
use super::syntax::{is_word, parse_tokens, tokenize};
use super::table_names::{QueryTokens, TableName, placeholder};
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::dialect::SqlDialect;
use crate::exec::run::physical_plan;

/// A query that reads and cannot write.
pub(crate) struct ParsedQuery {
    sql: String,
    pub tables: Vec<TableName>,
}

impl ParsedQuery {
    /// Reads it in whichever dialect can.
    pub fn parse(sql: &str) -> Result<Self> {
        Self::parse_in(SqlDialect::Default, sql)
            .or_else(|error| Self::parse_in(SqlDialect::Spark, sql).map_err(|_| error))
    }

    pub fn parse_in(dialect: SqlDialect, sql: &str) -> Result<Self> {
        let tables = match dialect {
            SqlDialect::Default => {
                let text = QueryTokens::new(&tokenize(sql)?)?;
                text.replace_tables(&mut parse_statement(sql, &text, &Spellings::default())?)?
            }
            SqlDialect::Spark => {
                let mut parser = SparkParser::new(sql)?;
                parser.whole(SparkParser::query)?;
                parser.tables
            }
        };
        Ok(Self {
            sql: sql.into(),
            tables,
        })
    }

    /// Plans it in the session's dialect, over one frame for each of [`Self::tables`].
    pub async fn plan(&self, session: &Session, frames: Vec<DataFrame>) -> Result<DataFrame> {
        let mut ordered = Vec::new();
        for table in Self::parse_in(session.dialect(), &self.sql)?.tables {
            let index = self.tables.iter().position(|known| *known == table);
            let unclear = || Error::usage(format!("put the table `{}` in single quotes", table.name));
            ordered.push(frames[index.ok_or_else(unclear)?].clone());
        }
        let frame = match session.dialect() {
            SqlDialect::Default => plan_default(session, &self.sql, ordered)?,
            SqlDialect::Spark => plan_spark(session, &self.sql, ordered)?,
        };
        let planned = physical_plan(session, &frame).await;
        planned.map_err(|error| name_subquery(error, frame.logical_plan(), &self.sql))?;
        Ok(frame)
    }
}

/// DataFusion finds out last that it cannot turn a subquery into a join, and says so in its own terms.
fn name_subquery(error: Error, plan: &LogicalPlan, sql: &str) -> Error {
    let message = error.to_string();
    let is_left_over = ["Physical plan does not support", "would be ambiguous"]
        .iter()
        .any(|words| message.contains(words));
    let mut has_subquery = false;
    _ = plan.apply_with_subqueries(|node| {
        has_subquery |= matches!(node, LogicalPlan::Subquery(_));
        Ok(TreeNodeRecursion::Continue)
    });
    if !is_left_over || !has_subquery {
        return error;
    }
    if tokenize(sql).is_ok_and(|tokens| tokens.iter().any(|token| is_word(token, "lateral"))) {
        return Error::usage("a LATERAL subquery can use the outer row only in its WHERE, with `=`")
            .with_hint("compute a value of the row in the outer select list, or write a join or a window function");
    }
    Error::usage("a subquery in this place, or tied to the outer query by more than `=`, is not supported")
        .with_hint("write it as a join, or with a window function")
}

fn plan_spark(session: &Session, sql: &str, frames: Vec<DataFrame>) -> Result<DataFrame> {
    let query = SparkParser::new(sql)?.whole(SparkParser::query)?;
    let tables = frames.into_iter().map(DataFrame::into_unoptimized_plan).collect();
    let relation = SparkPlanner::new(session, tables).query(&query, &NameScope::default())?;
    let mut taken = Vec::new();
    let mut named = Vec::new();
    for column in relation.columns {
        let name = free_name(&column.name, &taken);
        taken.push(name.to_lowercase());
        named.push(column.value.expr.alias(name));
    }
    Ok(session
        .frame(corrected(sorted(relation.plan, &relation.order)?)?)
        .select(named)?)
}

fn plan_default(session: &Session, sql: &str, frames: Vec<DataFrame>) -> Result<DataFrame> {
    let text = QueryTokens::new(&tokenize(sql)?)?;
    let mut spellings = Spellings::default();
    for frame in &frames {
        spellings.learn(frame.schema().fields());
    }
    let mut statement = parse_statement(sql, &text, &spellings)?;
    text.replace_tables(&mut statement)?;
    spellings.learn_words(&text.tokens);
    let explains = matches!(statement, Statement::Explain { .. });
    let mut result_names = ResultNames::default();
    if let Statement::Query(query) = &mut statement {
        result_names.assign(&mut query.body, &text.tokens);
    }
    expand::calls(&mut statement, session.sql_functions())?;
    honour_clauses(&mut statement, planning_state(session))?;
    mark_expressions(&mut statement);

    let state = context_with_tables(session, frames)?.state();
    let plan_statement = |statement: Statement| {
        // Its catalog is in memory, so it never waits.
        let planned = state
            .statement_to_plan(DataFusionStatement::Statement(Box::new(statement)))
            .now_or_never();
        planned
            .ok_or_else(|| Error::internal("planning has waited"))?
            .map_err(|error| spellings.explain(error))
    };
    spell_out_joins(&mut statement, &plan_statement)?;
    let plan = plan_statement(statement)?;
    let read_only = SQLOptions::new()
        .with_allow_ddl(false)
        .with_allow_dml(false)
        .with_allow_statements(false);
    read_only.verify_plan(&plan).map_err(|_| cannot_write())?;
    let frame = session.frame(corrected(plan)?);
    if explains {
        Ok(frame)
    } else {
        result_names.restore(frame, &spellings)
    }
}

/// The plan without the faults that DataFusion has in either dialect.
fn corrected(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut changed = false;
    let corrected = plan.transform_up_with_subqueries(|node| {
        let node = count_repeats(node)?
            .transform_data(aggregate_single_rows)?
            .transform_data(spell_out_subqueries)?;
        changed |= node.transformed;
        if changed {
            node.map_data(LogicalPlan::recompute_schema)
        } else {
            Ok(node)
        }
    })?;
    Ok(corrected.data)
}

/// The one statement of the text, which must be a query or the `EXPLAIN` of one.
fn parse_statement(sql: &str, text: &QueryTokens, spellings: &Spellings) -> Result<Statement> {
    let mut statements = parse_tokens(sql, spellings.fold(text.tokens.clone()), Parser::parse_statements)?;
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
