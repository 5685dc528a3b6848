//! Skips files and row groups whose statistics show that no row in them can match.

use std::collections::{HashMap, HashSet};

use arrow::array::{ArrayRef, BooleanArray};
use arrow::datatypes::FieldRef;
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, ScalarValue};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_optimizer::pruning::PruningPredicate;

/// What is known of one column, with an entry for each file or row group. A null entry is not known.
pub(crate) struct Bounds {
    pub least: ArrayRef,
    pub greatest: ArrayRef,
    pub nulls: ArrayRef,
}

/// For each of the containers whose row counts are `rows`, whether it may hold a matching row.
pub(crate) fn may_match(
    filter: &PruningPredicate,
    rows: ArrayRef,
    bounds: impl Fn(&FieldRef) -> Option<Bounds>,
) -> Vec<bool> {
    let fields = collect_columns(filter.orig_expr()).into_iter().filter_map(|column| {
        filter
            .schema()
            .fields()
            .find(column.name())
            .map(|(_, field)| field.clone())
    });
    let known = KnownBounds {
        columns: fields
            .filter_map(|field| Some((field.name().clone(), bounds(&field)?)))
            .collect(),
        rows,
    };
    filter.prune(&known).unwrap_or_else(|_| vec![true; known.rows.len()])
}

struct KnownBounds {
    columns: HashMap<String, Bounds>,
    rows: ArrayRef,
}

impl PruningStatistics for KnownBounds {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.columns.get(&column.name)?.least.clone())
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.columns.get(&column.name)?.greatest.clone())
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.columns.get(&column.name)?.nulls.clone())
    }

    fn num_containers(&self) -> usize {
        self.rows.len()
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(self.rows.clone())
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
