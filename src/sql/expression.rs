//! Plans one expression over the columns of a frame.

use arrow::datatypes::{DataType, Fields};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Result as PlanResult};
use datafusion::logical_expr::ExprSchemable;
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::utils::{find_aggregate_exprs, find_window_exprs};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;
use datafusion::prelude::{DataFrame, Expr, cast};
use datafusion::sql::sqlparser::ast::{self, ExprWithAlias};

use super::corrections::clauses::honour_clauses;
use super::corrections::marks::mark_expressions;
use super::expand;
use super::functions::planning_state;
use super::spark::planner::from::columns_of;
use super::spark::planner::planning::SparkPlanner;
use super::spark::planner::scope::NameScope;
use super::spark::syntax::parser::SparkParser;
use super::spark::syntax::tree::SparkExpr;
use super::spellings::Spellings;
use super::syntax::{parse_expression, tokenize};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::dialect::SqlDialect;
use crate::text::excerpt;
use crate::types;
use crate::types::names::WORKING;

/// Checks that text is one expression in some dialect, without knowing any columns.
pub(crate) fn check_syntax(sql: &str) -> Result<()> {
    let parsed = parse_expression(sql, &Spellings::default()).map(drop);
    parsed.or_else(|error| parse_spark(sql).map(drop).map_err(|_| error))
}

fn parse_spark(sql: &str) -> Result<SparkExpr> {
    SparkParser::new(sql)?.whole(SparkParser::expression)
}

/// An expression over a frame's columns. It may hold aggregates and window functions.
pub(crate) fn plan_expression(session: &Session, sql: &str, frame: &DataFrame) -> Result<Expr> {
    match session.dialect() {
        SqlDialect::Default => plan_default(session, sql, frame),
        SqlDialect::Spark => plan_spark(session, sql, frame),
    }
}

fn plan_spark(session: &Session, sql: &str, frame: &DataFrame) -> Result<Expr> {
    let mut parser = SparkParser::new(sql)?;
    let parsed = parser.whole(SparkParser::expression)?;
    if !parser.tables.is_empty() {
        return Err(
            Error::usage(format!("`{}` names a table", excerpt(sql))).with_hint("use the step `sql`, or `join`")
        );
    }
    let scope = NameScope::default().with_columns(&columns_of(frame.logical_plan())?);
    let planned = SparkPlanner::new(session, Vec::new()).expression(&parsed, &scope);
    Ok(planned.at(format_args!("in `{}`", excerpt(sql)))?.expr)
}

fn plan_default(session: &Session, sql: &str, frame: &DataFrame) -> Result<Expr> {
    let fields = visible_fields(frame);
    let mut spellings = Spellings::default();
    spellings.learn(&fields);
    let mut parsed = parse_expression(sql, &spellings)?;
    spellings.learn_words(&tokenize(sql)?);
    expand::calls(&mut parsed, session.sql_functions())?;
    honour_clauses(&mut parsed, planning_state(session))?;
    mark_expressions(&mut parsed);
    plan_folded(session, parsed, &fields)
        .and_then(|planned| restore_names(planned, &spellings))
        .and_then(|planned| normalize_col(planned, frame.logical_plan()))
        .map_err(|error| spellings.explain(error).at(format_args!("in `{}`", excerpt(sql))))
}

/// All but the working columns.
fn visible_fields(frame: &DataFrame) -> Fields {
    let fields = frame.schema().fields().iter();
    fields
        .filter(|field| !field.name().starts_with(WORKING))
        .cloned()
        .collect()
}

/// Plans it over columns with lower-case names.
fn plan_folded(session: &Session, expr: ast::Expr, fields: &Fields) -> PlanResult<Expr> {
    let folded = fields
        .iter()
        .map(|field| (field.name().to_lowercase(), field.data_type().clone()));
    let schema = DFSchema::try_from(types::schema(folded))?;
    let parsed = ExprWithAlias { expr, alias: None };
    let planned = planning_state(session).create_logical_expr_from_sql_expr(parsed, &schema)?;
    // Coercing is what finds a wrong type; the plan does it again for itself.
    planned.clone().rewrite(&mut TypeCoercionRewriter::new(&schema))?;
    planned.get_type(&schema)?;
    Ok(planned)
}

fn restore_names(expression: Expr, spellings: &Spellings) -> PlanResult<Expr> {
    let restored = expression.transform_up(|part| match part {
        Expr::Column(column) => {
            let name = spellings.restore(&column.name);
            Ok(Transformed::yes(Expr::Column(Column::new_unqualified(name))))
        }
        Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
        other => Ok(Transformed::no(other)),
    })?;
    Ok(restored.data)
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
