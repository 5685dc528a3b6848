//! SQL: DataFusion's, with names in any letter case, tables by path and version, and functions written in SQL.

mod arithmetic;
mod dates;
mod expand;
mod expression;
mod functions;
mod query;
mod result_names;
mod spellings;
mod summarise;
mod syntax;
mod table_names;

pub(crate) use self::expand::check_function;
pub(crate) use self::expression::{plan_condition, plan_expression, plan_row_expression};
pub(crate) use self::functions::planning_state;
pub(crate) use self::query::ParsedQuery;
pub(crate) use self::summarise::summarise;
pub(crate) use self::syntax::check_syntax;
