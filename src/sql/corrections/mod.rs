//! Where DataFusion would give a wrong result, or pass over a clause.
//!
//! `clauses`, `using` and `marks` change the syntax tree. `marks` lets `typing` see each expression once its operands'
//! types are known. `set_operations`, `single_rows` and `subqueries` change the finished plan, in both dialects.

mod arithmetic;
pub(super) mod borrowed;
mod calls;
pub(super) mod clauses;
pub(super) mod marks;
mod operands;
pub(super) mod set_operations;
pub(super) mod single_rows;
pub(super) mod subqueries;
mod times;
pub(super) mod typing;
pub(super) mod using;
