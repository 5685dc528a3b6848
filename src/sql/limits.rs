//! The sizes past which SQL is refused, before anything that recurses over it can exhaust the stack. `docs/limits.md`
//! states them.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, Select, TableFactor, Value, VisitMut, VisitorMut};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::error::{Error, Result};
use crate::text::grouped;

/// Brackets, calls and subqueries within each other.
pub(super) const NESTING: usize = 50;
/// Operators that each take the result of the one before, as in `a + b + c`.
const DEPTH: usize = 1000;
/// The words and signs of one expression. Of a list with commas, only the longest item counts.
const TOKENS: usize = 50_000;
/// The `SELECT`s of a query, and also its tables.
const QUERY_PARTS: usize = 1000;
/// What one call of a function that is written in SQL may add to an expression.
const EXPANSION: usize = 10_000;
/// A chain of `OR` up to this length keeps the shape that it was written in.
const LONGEST_CHAIN: usize = 64;

fn past(what: &str, limit: usize, unit: &str) -> Error {
    Error::usage(format!("{what} than the limit of {} {unit}", grouped(limit as u64)))
}

const SHORTER: &str = "compute it in parts, as columns; many values go in IN (...), or in a table to join";

pub(super) fn nested_too_deeply() -> Error {
    past("it is nested deeper", NESTING, "levels").with_hint("compute the inner parts first, as columns or in a WITH")
}

pub(super) fn check_query_parts(count: usize) -> Result<()> {
    if count <= QUERY_PARTS {
        return Ok(());
    }
    let hint = "write a part of it to a table first; a glob reads many files as one table, and VALUES lists rows";
    Err(past("the query has more parts", QUERY_PARTS, "SELECTs or tables").with_hint(hint))
}

/// `arguments` and `expanded` count the parts of a call before and after the function's body takes its place.
pub(super) fn check_expansion(function: &str, arguments: usize, expanded: usize) -> Result<()> {
    if expanded <= arguments + EXPANSION {
        return Ok(());
    }
    let hint = "an argument is repeated wherever the function uses it, so compute it first, as a column";
    Err(past(&format!("{function}() adds more to its expression"), EXPANSION, "parts").with_hint(hint))
}

/// The tokens within one pair of brackets.
#[derive(Default)]
struct ListLength {
    item: usize,
    longest_item: usize,
}

/// Bounds the depth of the tree that the parser will build, which reads a chain of any length.
pub(super) fn check_tokens(tokens: &[TokenWithSpan]) -> Result<()> {
    let mut enclosing = Vec::new();
    let mut list = ListLength::default();
    let mut set_operations = 0;
    for token in tokens {
        match &token.token {
            Token::LParen | Token::LBracket | Token::LBrace => enclosing.push(std::mem::take(&mut list)),
            Token::RParen | Token::RBracket | Token::RBrace => {
                let inner = list.longest_item;
                list = enclosing.pop().unwrap_or_default();
                list.item += inner + 1;
            }
            Token::Comma => list.item = 0,
            Token::Word(word) if is_set_operator(word.keyword) => set_operations += 1,
            _ => list.item += 1,
        }
        list.longest_item = list.longest_item.max(list.item);
        if list.item > TOKENS {
            return Err(past("an expression is longer", TOKENS, "words and signs").with_hint(SHORTER));
        }
    }
    check_query_parts(set_operations)
}

fn is_set_operator(keyword: Keyword) -> bool {
    matches!(
        keyword,
        Keyword::UNION | Keyword::EXCEPT | Keyword::INTERSECT | Keyword::MINUS
    )
}

/// Makes each long chain of `OR` a balanced tree, and refuses what is still too deep or has too many parts.
pub(super) fn check_tree(sql: &mut impl VisitMut) -> Result<()> {
    sql.visit(&mut TreeSize::default()).break_value().map_or(Ok(()), Err)
}

#[derive(Default)]
struct TreeSize {
    depth: usize,
    selects: usize,
    tables: usize,
}

fn count_part(count: &mut usize) -> ControlFlow<Error> {
    *count += 1;
    check_query_parts(*count).map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl VisitorMut for TreeSize {
    type Break = Error;

    fn pre_visit_select(&mut self, _: &mut Select) -> ControlFlow<Error> {
        count_part(&mut self.selects)
    }

    fn pre_visit_table_factor(&mut self, _: &mut TableFactor) -> ControlFlow<Error> {
        count_part(&mut self.tables)
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        if std::iter::successors(Some(&*expr), |link| before_or(link))
            .nth(LONGEST_CHAIN)
            .is_some()
        {
            *expr = balanced(alternatives(std::mem::replace(expr, Expr::value(Value::Null))));
        }
        self.depth += 1;
        if self.depth > DEPTH {
            return ControlFlow::Break(past("an expression is deeper", DEPTH, "operators").with_hint(SHORTER));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<Error> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }
}

fn before_or(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::BinaryOp {
            left,
            op: BinaryOperator::Or,
            ..
        } => Some(left),
        _ => None,
    }
}

/// The operands of a chain of `OR`, in order.
fn alternatives(mut chain: Expr) -> Vec<Expr> {
    let mut operands = Vec::new();
    while let Expr::BinaryOp {
        left,
        op: BinaryOperator::Or,
        right,
    } = chain
    {
        operands.push(*right);
        chain = *left;
    }
    operands.push(chain);
    operands.reverse();
    operands
}

fn balanced(mut operands: Vec<Expr>) -> Expr {
    if operands.len() == 1 {
        return operands.swap_remove(0);
    }
    let right = operands.split_off(operands.len() / 2);
    Expr::BinaryOp {
        left: Box::new(balanced(operands)),
        op: BinaryOperator::Or,
        right: Box::new(balanced(right)),
    }
}
