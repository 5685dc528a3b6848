//! Spark's functions. Each is one entry in a table: its signature, and what it does with one row's values.

mod aggregates;
mod arrays;
pub(crate) mod coercion;
pub(crate) mod collect;
mod dates;
mod formats;
pub(crate) mod function;
mod hashes;
mod json;
pub(crate) mod kernel;
mod maps;
mod numbers;
mod regexes;
pub(crate) mod registry;
pub(crate) mod signature;
mod strings;
