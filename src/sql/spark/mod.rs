//! Spark SQL in ANSI mode, with the session's time zone at UTC.
//!
//! It has a parser and a planner of its own, which know only what gives Spark's values: everything else is refused by
//! name. `syntax` reads text into a tree, and `planner` types the tree by Spark's rules and turns it into DataFusion's
//! plans. `library` has the functions, which work on the single values of `values`.

pub(super) mod library;
pub(super) mod planner;
pub(super) mod refusal;
pub(super) mod syntax;
pub(super) mod values;
