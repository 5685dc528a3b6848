//! Spark's functions. Each is one entry in a table: its signature, and what it does with one row's values.

mod aggregates;
mod arrays;
mod charsets;
pub(crate) mod coercion;
pub(crate) mod collect;
mod csv;
mod dates;
mod formats;
pub(crate) mod function;
mod hashes;
mod intervals;
mod json;
pub(crate) mod kernel;
mod maps;
pub(crate) mod number_templates;
mod numbers;
mod printf;
mod regexes;
pub(crate) mod registry;
pub(crate) mod signature;
mod strings;
mod urls;
