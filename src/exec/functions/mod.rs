//! The scalar and aggregate functions that plans are built from, and the rewrites that put them there.

mod aggregates;
mod branches;
pub(crate) mod buffered;
mod compare;
mod condition;
mod date_parts;
pub(crate) mod decimal_sums;
pub(crate) mod decimals;
mod double_double;
mod exact_sums;
pub(crate) mod extremes;
mod float_keys;
pub(crate) mod frames;
mod fuse;
mod guards;
mod in_lists;
mod internal;
pub(crate) mod native;
pub(crate) mod nesting;
pub(crate) mod parse_dates;
pub(super) mod rewrite;
mod sql_function;
mod text_keys;

use std::sync::Arc;

use datafusion::optimizer::{Analyzer, AnalyzerRule};

pub(crate) use self::date_parts::DateField;
pub(crate) use self::exact_sums::ExactAggregate;
pub(crate) use self::fuse::quick_flag;
pub(super) use self::guards::GuardedFilters;
pub(crate) use self::internal::{InternalFunction, converted, length_of, text_of};
pub(crate) use self::sql_function::SqlFunction;
pub(super) use self::text_keys::TextKeysAsViews;

/// DataFusion's own rules, and then ours.
pub(super) fn analyzer_rules() -> Vec<Arc<dyn AnalyzerRule + Send + Sync>> {
    let mut rules = Analyzer::new().rules;
    rules.push(Arc::new(branches::LazyBranches));
    rules.push(Arc::new(in_lists::SeparateLists));
    rules.push(Arc::new(aggregates::ExactAggregates));
    rules.push(Arc::new(float_keys::FloatKeys));
    rules
}
