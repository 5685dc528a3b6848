//! The SQL dialect: DataFusion's, with names in any letter case, tables by path and version, and functions written in SQL.
//!
//! Every name is folded to lower case before DataFusion sees it, in the text and in the tables alike, and gets its
//! spelling back in the result.

mod arithmetic;
mod dates;
mod expand;
mod functions;
mod query;

use std::collections::HashMap;

use arrow::datatypes::{DataType, Fields};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::error::DataFusionError;
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::utils::{find_aggregate_exprs, find_window_exprs};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;
use datafusion::prelude::{DataFrame, Expr, cast};
use datafusion::sql::sqlparser::ast::{self, ExprWithAlias};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

pub(crate) use self::expand::check_function;
pub(crate) use self::functions::planning_state;
pub(crate) use self::query::ParsedQuery;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::text::excerpt;
use crate::types;
use crate::types::names::{refuse_repeats, working};

fn syntax_error(sql: &str, error: impl Into<ParserError>) -> Error {
    let why = error.into().to_string();
    Error::usage(format!(
        "cannot read `{}`: {}",
        excerpt(sql),
        why.trim_start_matches("sql parser error: ")
    ))
    .with_hint("text goes in 'single quotes', and a name with spaces in \"double quotes\"")
}

fn tokenize(sql: &str) -> Result<Vec<TokenWithSpan>> {
    let mut tokens = Tokenizer::new(&GenericDialect, sql)
        .tokenize_with_location()
        .map_err(|error| syntax_error(sql, error))?;
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    Ok(tokens)
}

/// The spellings of the names in some tables, by their lower-case forms.
#[derive(Default)]
struct Spellings {
    columns: HashMap<String, String>,
    /// Fields of structs, which DataFusion looks up exactly.
    nested: HashMap<String, String>,
}

impl Spellings {
    fn learn(&mut self, columns: &Fields) {
        for column in columns {
            self.columns
                .entry(column.name().to_lowercase())
                .or_insert_with(|| column.name().clone());
            self.learn_nested(column.data_type());
        }
    }

    fn learn_nested(&mut self, data_type: &DataType) {
        match data_type {
            DataType::Struct(fields) => fields.iter().for_each(|field| {
                self.nested
                    .entry(field.name().to_lowercase())
                    .or_insert_with(|| field.name().clone());
                self.learn_nested(field.data_type());
            }),
            DataType::List(inner) | DataType::Map(inner, _) => self.learn_nested(inner.data_type()),
            _ => {}
        }
    }

    fn fold(&self, mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
        // In `a.b`, `b` is a field of a struct if `a` is a column or a field; otherwise `a` is a table.
        let (mut owner, mut after_period) = (false, false);
        for token in &mut tokens {
            if let Token::Word(word) = &mut token.token {
                let lower = word.value.to_lowercase();
                let nested = self.nested.get(&lower).filter(|_| after_period && owner);
                owner = nested.is_some() || self.columns.contains_key(&lower);
                // These read as calls without brackets, but a column of that name is what a user means.
                if owner
                    && matches!(
                        word.keyword,
                        Keyword::USER | Keyword::CURRENT_USER | Keyword::SESSION_USER
                    )
                {
                    word.keyword = Keyword::NoKeyword;
                }
                word.value = nested.cloned().unwrap_or(lower);
            }
            owner |= token.token == Token::RBracket;
            after_period = token.token == Token::Period;
        }
        tokens
    }

    fn restore(&self, name: &str) -> String {
        self.columns.get(name).cloned().unwrap_or_else(|| name.into())
    }

    /// An error from planning, with the names in it as the user knows them.
    fn explain(&self, error: DataFusionError) -> Error {
        if let DataFusionError::SchemaError(schema, _) = error.find_root()
            && let datafusion::common::SchemaError::FieldNotFound { field, valid_fields } = schema.as_ref()
        {
            let known: Vec<String> = valid_fields.iter().map(|column| self.restore(&column.name)).collect();
            return Error::unknown("column", &self.restore(&field.name), known.iter().map(String::as_str));
        }
        Error::from(error).with_kind(ErrorKind::Usage)
    }
}

fn parse_expression(sql: &str, spellings: &Spellings) -> Result<ast::Expr> {
    let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(spellings.fold(tokenize(sql)?));
    let expression = parser.parse_expr().map_err(|error| syntax_error(sql, error))?;
    parser
        .expect_token(&Token::EOF)
        .map_err(|error| syntax_error(sql, error))?;
    Ok(expression)
}

/// Checks that text is one expression, without knowing any columns.
pub(crate) fn check_syntax(sql: &str) -> Result<()> {
    parse_expression(sql, &Spellings::default()).map(drop)
}

/// An expression over a frame's columns. It may hold aggregates and window functions.
pub(crate) fn plan_expression(session: &Session, sql: &str, frame: &DataFrame) -> Result<Expr> {
    let mut spellings = Spellings::default();
    let names = frame.names();
    let fields: Fields = frame
        .schema()
        .fields()
        .iter()
        .filter(|field| names.contains(field.name()))
        .cloned()
        .collect();
    spellings.learn(&fields);
    let folded = DFSchema::try_from(types::schema(
        fields
            .iter()
            .map(|field| (field.name().to_lowercase(), field.data_type().clone())),
    ))?;
    let mut parsed = parse_expression(sql, &spellings)?;
    for (lower, typed) in words(&tokenize(sql)?) {
        spellings.columns.entry(lower).or_insert(typed);
    }
    expand::calls(&mut parsed, session.sql_functions())?;
    let planned = || {
        let expression = planning_state(session).create_logical_expr_from_sql_expr(
            ExprWithAlias {
                expr: parsed,
                alias: None,
            },
            &folded,
        )?;
        // Coercing is what finds a wrong type; the plan does it again for itself.
        expression.clone().rewrite(&mut TypeCoercionRewriter::new(&folded))?;
        datafusion::logical_expr::ExprSchemable::get_type(&expression, &folded)?;
        let respelt = expression.transform_up(|part| match part {
            Expr::Column(column) => Ok(Transformed::yes(Expr::Column(Column::new_unqualified(
                spellings.restore(&column.name),
            )))),
            Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
            other => Ok(Transformed::no(other)),
        })?;
        normalize_col(respelt.data, frame.logical_plan())
    };
    planned().map_err(|error| spellings.explain(error).at(format_args!("in `{}`", excerpt(sql))))
}

/// An expression that looks at one row at a time.
pub(crate) fn plan_row_expression(session: &Session, sql: &str, frame: &DataFrame) -> Result<Expr> {
    let expression = plan_expression(session, sql, frame)?;
    if find_aggregate_exprs([&expression]).is_empty() && find_window_exprs([&expression]).is_empty() {
        return Ok(expression);
    }
    Err(Error::usage(format!("`{}` looks at more than one row", excerpt(sql)))
        .with_hint("compute it first with `derive` and a window, as in avg(x) OVER ()"))
}

/// A row expression that is true, false or null.
pub(crate) fn plan_condition(session: &Session, sql: &str, frame: &DataFrame) -> Result<Expr> {
    let condition = plan_row_expression(session, sql, frame)?;
    match frame.type_of(&condition)? {
        DataType::Boolean => Ok(condition),
        DataType::Null => Ok(cast(condition, DataType::Boolean)),
        other => Err(Error::usage(format!(
            "`{}` gives a {}, not true or false",
            excerpt(sql),
            types::name(&other)
        ))
        .with_hint("compare it, as in x > 0")),
    }
}

/// Each word in lower case and as typed.
fn words(tokens: &[TokenWithSpan]) -> impl Iterator<Item = (String, String)> {
    tokens.iter().filter_map(|token| match &token.token {
        Token::Word(word) => Some((word.value.to_lowercase(), word.value.clone())),
        _ => None,
    })
}

/// One row for each group, with named expressions over its aggregates, such as `max(x) - min(x)`.
pub(crate) fn summarise(
    frame: DataFrame,
    groups: Vec<(String, Expr)>,
    results: Vec<(String, Expr)>,
) -> Result<DataFrame> {
    use datafusion::prelude::ident;
    use working;

    refuse_repeats(groups.iter().chain(&results).map(|(name, _)| name.as_str()))?;
    let aggregates = find_aggregate_exprs(results.iter().map(|(_, result)| result));
    let parts: Vec<Expr> = groups
        .iter()
        .map(|(_, group)| group.clone())
        .chain(aggregates)
        .collect();
    let normal = parts
        .iter()
        .map(|part| normalize_col(part.clone(), frame.logical_plan()))
        .collect::<Result<Vec<_>, _>>()?;
    let mut selected: Vec<Expr> = groups
        .iter()
        .enumerate()
        .map(|(index, (name, _))| ident(working(index)).alias(name))
        .collect();
    for (name, result) in results {
        let swapped = result.transform_down(|part| {
            match parts
                .iter()
                .position(|known| *known == part)
                .or_else(|| normal.iter().position(|known| *known == part))
            {
                Some(index) => Ok(Transformed::new(
                    ident(working(index)),
                    true,
                    datafusion::common::tree_node::TreeNodeRecursion::Jump,
                )),
                None => match &part {
                    Expr::Column(column) => {
                        let error = Error::usage(format!(
                            "`{name}` uses the column `{}` outside an aggregate",
                            column.name
                        ));
                        Err(error
                            .with_hint("wrap it, as in sum(x) or max(x), or group by it")
                            .into())
                    }
                    _ => Ok(Transformed::no(part)),
                },
            }
        })?;
        selected.push(swapped.data.alias(name));
    }
    let mut named: Vec<Expr> = parts
        .into_iter()
        .enumerate()
        .map(|(index, part)| part.alias(working(index)))
        .collect();
    let aggregates = named.split_off(groups.len());
    if named.is_empty() && aggregates.is_empty() {
        return Err(
            Error::usage("there is no aggregate to compute").with_hint("use one such as count(*), sum(x) or avg(x)")
        );
    }
    let (state, plan) = frame.into_parts();
    let plan = datafusion::logical_expr::LogicalPlanBuilder::from(plan)
        .aggregate(named, aggregates)?
        .project(selected)?
        .build()?;
    Ok(DataFrame::new(state, plan))
}
