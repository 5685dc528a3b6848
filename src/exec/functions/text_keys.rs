//! Groups by views of texts, where there are several keys.
//!
//! A view holds a short text in sixteen bytes, so it is hashed and compared as a number. DataFusion compares plain texts
//! of several keys byte by byte.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Projection, cast};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::types::names::working;

/// With more keys than this, groups tend to be many, and turning the views back would cost what they saved.
const MOST_KEYS: usize = 4;

/// It runs after DataFusion's rules, so filters on the keys have moved below the grouping.
#[derive(Debug)]
pub(in crate::exec) struct TextKeysAsViews;

impl OptimizerRule for TextKeysAsViews {
    fn name(&self) -> &str {
        "text_keys_as_views"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        match &plan {
            LogicalPlan::Aggregate(grouping) if gains_from_views(grouping) => {
                with_views(grouping).map(Transformed::yes)
            }
            _ => Ok(Transformed::no(plan)),
        }
    }
}

fn is_text_key(grouping: &Aggregate, position: usize) -> bool {
    position < grouping.group_expr.len() && grouping.schema.field(position).data_type() == &DataType::Utf8
}

fn gains_from_views(grouping: &Aggregate) -> bool {
    let keys = &grouping.group_expr;
    (2..=MOST_KEYS).contains(&keys.len())
        && !grouping.aggr_expr.is_empty()
        && keys.iter().all(|key| matches!(key, Expr::Column(_)))
        && keys.len() + grouping.aggr_expr.len() == grouping.schema.fields().len()
        && (0..keys.len()).any(|position| is_text_key(grouping, position))
}

fn with_views(grouping: &Aggregate) -> Result<LogicalPlan> {
    let mut keys = grouping.group_expr.clone();
    for (position, key) in keys.iter_mut().enumerate() {
        if is_text_key(grouping, position) {
            *key = cast(key.clone(), DataType::Utf8View).alias(working(format_args!("view_{position}")));
        }
    }
    let by_views = Aggregate::try_new(grouping.input.clone(), keys, grouping.aggr_expr.clone())?;
    let mut results: Vec<Expr> = by_views.schema.columns().into_iter().map(Expr::Column).collect();
    for (position, result) in results.iter_mut().enumerate() {
        if is_text_key(grouping, position) {
            let (table, field) = grouping.schema.qualified_field(position);
            *result = cast(result.clone(), DataType::Utf8).alias_qualified(table.cloned(), field.name());
        }
    }
    let by_views = Arc::new(LogicalPlan::Aggregate(by_views));
    Projection::try_new(results, by_views).map(LogicalPlan::Projection)
}
