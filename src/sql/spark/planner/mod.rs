//! From the syntax tree to DataFusion's expressions and plans.
//!
//! Every expression carries its type, and every cast that Spark would make is put in, so DataFusion coerces nothing.
//! Every column of a plan has a name of its own, such as `id#3`, and a scope says what a user's names stand for.

pub(crate) mod aggregates;
mod expressions;
pub(crate) mod from;
pub(crate) mod functions;
mod generators;
mod grouping;
mod lambda_call;
mod lambdas;
mod operators;
pub(crate) mod planning;
mod queries;
mod reshape;
pub(crate) mod scope;
mod select;
pub(crate) mod typed;
mod windows;
