//! From the syntax tree to DataFusion's expressions and plans.
//!
//! Every expression carries its type, and every cast that Spark would make is put in, so DataFusion coerces nothing.
//! Every column of a plan has a name of its own, such as `id#3`, and a scope says what a user's names stand for.

pub(crate) mod aggregates;
mod conversions;
mod expressions;
pub(crate) mod from;
pub(crate) mod functions;
mod generators;
mod grouping;
mod lambda_call;
mod lambdas;
mod lateral;
mod operators;
pub(crate) mod planning;
mod queries;
mod recursion;
mod reshape;
pub(crate) mod scope;
mod select;
mod time_windows;
pub(crate) mod typed;
mod windows;
