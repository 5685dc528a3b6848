//! From Spark's SQL to a syntax tree. `sqlparser` reads Spark's literals, intervals, types and operator precedence in
//! other ways than Spark does, so the dialect does not use it.

mod calls;
mod expressions;
mod grouping_sets;
pub(crate) mod intervals;
pub(crate) mod lexer;
pub(crate) mod parser;
mod queries;
mod relations;
pub(crate) mod tree;
mod types;
