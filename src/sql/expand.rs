//! Functions that are written in SQL. A call is replaced by the function's body before planning.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Value, VisitMut, visit_expressions,
    visit_expressions_mut,
};

use super::corrections::clauses::{has_clauses, no_aggregate};
use super::functions::SHORTHANDS;
use super::limits;
use super::spark::syntax::parser::SparkParser;
use super::spellings::Spellings;
use super::syntax::parse_expression;
use crate::error::{At, Error, Result};
use crate::exec::functions::SqlFunction;

const MOST_NESTED: usize = 16;

/// Checks that the body reads, and uses no name but its arguments.
pub(crate) fn check_function(function: &SqlFunction, functions: &BTreeMap<String, SqlFunction>) -> Result<()> {
    let mut body = match parse_expression(&function.expr, &Spellings::default()) {
        Ok(body) => body,
        // What only Spark's dialect can read is checked when it is called.
        Err(error) => {
            return SparkParser::new(&function.expr)
                .and_then(|mut parser| parser.whole(SparkParser::expression))
                .map(drop)
                .map_err(|_| error);
        }
    };
    let unknown = visit_expressions(&body, |part| match part {
        Expr::Identifier(name) if position(function, part).is_none() => ControlFlow::Break(name.value.clone()),
        _ => ControlFlow::Continue(()),
    });
    match unknown.break_value() {
        Some(name) => Err(Error::unknown(
            "argument",
            &name,
            function.args.iter().map(String::as_str),
        )),
        None => calls(&mut body, functions),
    }
}

fn position(function: &SqlFunction, part: &Expr) -> Option<usize> {
    let name = match part {
        Expr::Identifier(name) => &name.value,
        Expr::Value(value) => match &value.value {
            Value::Placeholder(name) => name,
            _ => return None,
        },
        _ => return None,
    };
    function
        .args
        .iter()
        .position(|argument| argument.to_lowercase() == *name)
}

/// Replaces every call of a pipeline's function or of a shorthand.
pub(super) fn calls(sql: &mut impl VisitMut, functions: &BTreeMap<String, SqlFunction>) -> Result<()> {
    expand(sql, functions, 0)?;
    limits::check_tree(sql)
}

fn expand(sql: &mut impl VisitMut, functions: &BTreeMap<String, SqlFunction>, depth: usize) -> Result<()> {
    let outcome = visit_expressions_mut(sql, |part| {
        let Expr::Function(call) = part else {
            return ControlFlow::Continue(());
        };
        match body_of(call, functions, depth) {
            Ok(Some(body)) => *part = Expr::Nested(Box::new(body)),
            Ok(None) => {}
            Err(error) => return ControlFlow::Break(error),
        }
        ControlFlow::Continue(())
    });
    outcome.break_value().map_or(Ok(()), Err)
}

fn body_of(call: &Function, functions: &BTreeMap<String, SqlFunction>, depth: usize) -> Result<Option<Expr>> {
    let name = call.name.to_string();
    let mut arguments = Vec::new();
    if let FunctionArguments::List(list) = &call.args {
        for argument in &list.args {
            match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(argument))
                    if list.duplicate_treatment.is_none() && list.clauses.is_empty() =>
                {
                    arguments.push(argument)
                }
                _ => return Ok(None),
            }
        }
    }
    let shorthand = SHORTHANDS
        .iter()
        .find(|(known, count, _)| *known == name && *count == arguments.len());
    let shorthand = shorthand.map(|(_, count, body)| SqlFunction {
        args: (1..=*count).map(|place| format!("${place}")).collect(),
        expr: (*body).into(),
    });
    let Some(function) = functions.get(&name).or(shorthand.as_ref()) else {
        return Ok(None);
    };
    if function.args.len() != arguments.len() {
        return Err(Error::usage(format!(
            "{name}() takes ({}), but was given {} arguments",
            function.args.join(", "),
            arguments.len()
        )));
    }
    if depth > MOST_NESTED {
        return Err(Error::usage(format!("{name}() calls itself")));
    }
    let mut body = parse_expression(&function.expr, &Spellings::default()).at(format_args!("{name}()"))?;
    expand(&mut body, functions, depth + 1)?;
    hand_clauses_down(call, &mut body)?;
    _ = visit_expressions_mut(&mut body, |part| {
        if let Some(position) = position(function, part) {
            *part = Expr::Nested(Box::new(arguments[position].clone()));
        }
        ControlFlow::<()>::Continue(())
    });
    let given = arguments.into_iter().map(count_parts).sum();
    limits::check_expansion(&name, given, count_parts(&body))?;
    limits::check_tree(&mut body)?;
    Ok(Some(body))
}

fn count_parts(expression: &Expr) -> usize {
    let mut count = 0;
    _ = visit_expressions(expression, |_| {
        count += 1;
        ControlFlow::<()>::Continue(())
    });
    count
}

/// A shorthand for an aggregate hands its window and filter to the aggregate in its body.
fn hand_clauses_down(call: &Function, body: &mut Expr) -> Result<()> {
    const AGGREGATES: [&str; 7] = [
        "percentile_cont",
        "approx_percentile_cont",
        "approx_distinct",
        "count",
        "stddev",
        "var_samp",
        "collect_list",
    ];
    if !has_clauses(call) {
        return Ok(());
    }
    let mut is_taken = false;
    _ = visit_expressions_mut(body, |part| {
        if let Expr::Function(inner) = part
            && AGGREGATES.contains(&inner.name.to_string().as_str())
        {
            inner.over.clone_from(&call.over);
            inner.filter.clone_from(&call.filter);
            is_taken = true;
        }
        ControlFlow::<()>::Continue(())
    });
    if is_taken && call.within_group.is_empty() {
        Ok(())
    } else {
        Err(no_aggregate(&call.name.to_string()))
    }
}
