//! SQL's window functions. DataFusion sorts whole rows for them, and computes them a value at a time. Here only their
//! keys and arguments are sorted, and the results are attached to the rows.

mod evaluate;
mod narrow;
pub(crate) mod rewrite;
