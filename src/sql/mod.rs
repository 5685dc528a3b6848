//! SQL in two dialects. The default is DataFusion's, with names in any letter case, tables by path and version, and
//! corrections where it would be wrong. The other is Spark's.

mod corrections;
mod dates;
mod expand;
mod expression;
mod functions;
mod limits;
mod query;
mod result_names;
#[cfg(feature = "cluster")]
mod serialize;
mod spark;
mod spellings;
mod summarise;
mod syntax;
mod table_expression;
mod table_names;

pub(crate) use self::expand::check_function;
pub(crate) use self::expression::{check_syntax, plan_condition, plan_expression, plan_row_expression};
#[cfg(feature = "cluster")]
pub(crate) use self::functions::planning_state;
pub(crate) use self::query::ParsedQuery;
#[cfg(feature = "cluster")]
pub(crate) use self::serialize::{decode_aggregate, decode_function, encode_aggregate, encode_function};
pub(crate) use self::summarise::summarise;
pub(crate) use self::table_expression::plan_table_expression;
