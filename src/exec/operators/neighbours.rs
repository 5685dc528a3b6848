//! For each missing value, the nearest values before and after it: one streaming pass over sorted rows.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, RecordBatch, UInt64Array, new_null_array};
use arrow::compute::{SortOptions, filter_record_batch, interleave};
use arrow::datatypes::{DataType, FieldRef, Float64Type};
use arrow::row::{Row, RowConverter, Rows, SortField};
use datafusion::prelude::{DataFrame, Expr, ident};
use serde::{Deserialize, Serialize};

use super::bloom::hashes;
use super::ranks::GroupStarts;
use super::row_numbers::{ROW, row_field, row_numbers};
use super::sorted_groups::{TieBreak, apply_sorted};
use super::stored_rows::{OperatorBuilder, StoredRows};
use crate::error::Result;
use crate::exec::Session;
use crate::exec::batches::{batch_column, batch_columns};
use crate::exec::columns::{Columns, SortKey};
use crate::exec::expr::{all, is_missing};
use crate::exec::extension::{self, BatchProcessor, InputOrder, Operator, PartitionContext};
use crate::exec::materialize::scan_batch;
use crate::exec::remote::is_worth_a_job;
use crate::exec::run::collect_rows;
use crate::types;
use crate::types::names::working;

/// The nearest value before, or null at the start of a group.
pub(crate) const BEFORE: &str = "__limno_before";
/// The nearest value after, or null at the end of a group.
pub(crate) const AFTER: &str = "__limno_after";
/// How far the row is from the value before to the value after, from 0 to 1.
pub(crate) const WEIGHT: &str = "__limno_weight";
/// The distance between the two neighbours, or between the one neighbour and the far end of the gap.
pub(crate) const SPAN: &str = "__limno_span";
/// The number of missing values in the gap.
pub(crate) const LENGTH: &str = "__limno_length";
const VALUE: &str = "__limno_value";
const MISSING: &str = "__limno_missing";
const POSITION: &str = "__limno_position";

/// A row for each missing value of `column`, with its number and the columns named above. `position` is a double
/// that measures distance. A row with a null in `order` has no place, and takes no part.
pub(crate) async fn find_neighbours(
    session: &Session,
    numbered: &DataFrame,
    column: &FieldRef,
    groups: &[String],
    order: &[SortKey],
    position: Expr,
) -> Result<DataFrame> {
    let mut selected = vec![
        ident(ROW),
        ident(column.name()).alias(VALUE),
        is_missing(column).alias(MISSING),
        position.alias(POSITION),
    ];
    let mut keys = Vec::new();
    for key in groups.iter().map(SortKey::ascending).chain(order.iter().cloned()) {
        let alias = working(keys.len());
        selected.push(numbered.comparable(&key.column)?.alias(&alias));
        keys.push(SortKey { column: alias, ..key });
    }
    selected.push(numbered.comparable(column.name())?.alias(working("tie")));
    let placed = all(order.iter().map(|key| ident(&key.column).is_not_null()));
    let narrow = keep_near_gaps(
        session,
        numbered.clone().filter(placed)?.select(selected)?,
        &keys,
        groups.len(),
    )
    .await?;
    let mut order = keys.split_off(groups.len());
    order.push(SortKey::ascending(working("tie")));
    let input_order = InputOrder {
        groups: keys.into_iter().map(|key| key.column).collect(),
        order,
    };
    let neighbours = Neighbours {
        input_order,
        value_type: column.data_type().clone(),
    };
    let no_ties = TieBreak {
        source: narrow.clone(),
        keys: 0,
        cut: None,
    };
    apply_sorted(session, narrow, Arc::new(neighbours), no_ties).await
}

/// Where few values are missing, drops most of the rows that are next to none of them, so that little is left to sort.
async fn keep_near_gaps(session: &Session, narrow: DataFrame, keys: &[SortKey], groups: usize) -> Result<DataFrame> {
    let names: Vec<String> = keys.iter().map(|key| key.column.clone()).collect();
    let missing = narrow.clone().filter(ident(MISSING))?.only(&names)?;
    let gap_keys = GapKeys {
        keys: keys.to_vec(),
        groups,
    };
    let most = session.memory_limit() / 384;
    if session.remote().is_some() {
        return gap_keys.filter_remotely(session, narrow, missing, most).await;
    }
    let missing = collect_rows(session, &missing.limit(0, Some(most))?).await?;
    if missing.num_rows() == most {
        return Ok(narrow);
    }
    if missing.num_rows() == 0 {
        return scan_batch(session, RecordBatch::new_empty(narrow.schema().inner().clone()));
    }
    extension::apply_operator(narrow, gap_keys.build(missing)?)
}

/// The columns that give the rows their places. The first so many make a group.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct GapKeys {
    keys: Vec<SortKey>,
    groups: usize,
}

impl GapKeys {
    async fn filter_remotely(
        self,
        session: &Session,
        narrow: DataFrame,
        missing: DataFrame,
        most: usize,
    ) -> Result<DataFrame> {
        if !is_worth_a_job(&narrow) {
            return Ok(narrow);
        }
        // Every task sorts all the keys for itself.
        let most = most.min(2 << 20);
        match StoredRows::whole(session, &missing.limit(0, Some(most))?).await? {
            Some(stored) if stored.count() < most => stored.apply(narrow, self),
            _ => Ok(narrow),
        }
    }
}

impl OperatorBuilder for GapKeys {
    fn build(&self, missing: RecordBatch) -> Result<Arc<dyn Operator>> {
        let field = |(key, values): (&SortKey, &ArrayRef)| {
            SortField::new_with_options(values.data_type().clone(), SortOptions::new(key.descending, false))
        };
        let converter = RowConverter::new(self.keys.iter().zip(missing.columns()).map(field).collect())?;
        let unsorted = converter.convert_columns(missing.columns())?;
        let mut sorted: Vec<_> = unsorted.iter().collect();
        sorted.sort_unstable();
        let mut gaps = converter.empty_rows(sorted.len(), 0);
        sorted.into_iter().for_each(|row| gaps.push(row));
        Ok(Arc::new(NearGaps {
            keys: self.keys.iter().map(|key| key.column.clone()).collect(),
            groups: self.groups,
            converter,
            gaps,
        }))
    }
}

/// The missing values cut the sorted rows into stretches. Only the ends of a stretch can be neighbours, so a row that
/// lies between two others of its stretch is dropped.
struct NearGaps {
    keys: Vec<String>,
    groups: usize,
    converter: RowConverter,
    /// The keys of the missing values, sorted.
    gaps: Rows,
}

/// The least and greatest rows seen lately in the stretch that ends at gap `next_gap`.
#[derive(Clone, Copy)]
struct Stretch {
    next_gap: usize,
    least: usize,
    greatest: usize,
}

impl NearGaps {
    /// The position of the first gap that is not before `row`.
    fn first_gap_from(&self, row: Row) -> usize {
        let mut start = 0;
        let mut end = self.gaps.num_rows();
        while start < end {
            let middle = start.midpoint(end);
            if self.gaps.row(middle) < row {
                start = middle + 1;
            } else {
                end = middle;
            }
        }
        start
    }

    fn keep(&self, batch: &RecordBatch) -> Result<Vec<bool>> {
        const SLOTS: usize = 1024;
        let columns = batch_columns(batch, &self.keys)?;
        let rows = self.converter.convert_columns(&columns)?;
        let mut keep = vec![false; batch.num_rows()];
        // Groups often take turns, so each remembers its own stretch.
        let mut recent: Vec<Option<Stretch>> = vec![None; SLOTS];
        let close = |stretch: Option<Stretch>, keep: &mut [bool]| {
            if let Some(stretch) = stretch {
                keep[stretch.least] = true;
                keep[stretch.greatest] = true;
            }
        };
        for (index, hash) in hashes(&columns[..self.groups], batch.num_rows())?
            .into_iter()
            .enumerate()
        {
            let row = rows.row(index);
            let slot = &mut recent[(hash >> 54) as usize % SLOTS];
            let before_gap = |gap: usize| gap == self.gaps.num_rows() || row < self.gaps.row(gap);
            match slot {
                Some(stretch) if row > rows.row(stretch.greatest) && before_gap(stretch.next_gap) => {
                    stretch.greatest = index
                }
                Some(stretch)
                    if row < rows.row(stretch.least)
                        && (stretch.next_gap == 0 || row > self.gaps.row(stretch.next_gap - 1)) =>
                {
                    stretch.least = index
                }
                _ => {
                    let next_gap = self.first_gap_from(row);
                    // A row with the key of a gap is missing itself, or ties with one that is.
                    if before_gap(next_gap) {
                        close(
                            slot.replace(Stretch {
                                next_gap,
                                least: index,
                                greatest: index,
                            }),
                            &mut keep,
                        )
                    } else {
                        keep[index] = true
                    }
                }
            }
        }
        recent.into_iter().for_each(|stretch| close(stretch, &mut keep));
        Ok(keep)
    }
}

impl fmt::Debug for NearGaps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "near {} gaps", self.gaps.num_rows())
    }
}

impl Operator for NearGaps {
    fn reads(&self) -> Vec<String> {
        self.keys.clone()
    }

    fn start(self: Arc<Self>, _: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(move |batch: RecordBatch| {
            Ok(filter_record_batch(&batch, &BooleanArray::from(self.keep(&batch)?))?)
        }))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Neighbours {
    input_order: InputOrder,
    value_type: DataType,
}

impl Operator for Neighbours {
    fn reads(&self) -> Vec<String> {
        [ROW, VALUE, MISSING, POSITION].map(Into::into).into()
    }

    fn adds(&self) -> Vec<FieldRef> {
        let value = |name| types::field(name, self.value_type.clone());
        let double = |name| types::field(name, DataType::Float64);
        vec![
            row_field(),
            value(BEFORE),
            value(AFTER),
            double(WEIGHT),
            double(SPAN),
            double(LENGTH),
        ]
    }

    fn input_order(&self) -> Option<&InputOrder> {
        Some(&self.input_order)
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        let null = new_null_array(&self.value_type, 1);
        Ok(Box::new(NeighbourProcessor {
            operator: self,
            context,
            groups: GroupStarts::default(),
            carried: null.clone(),
            null,
            before: None,
            gap: Vec::new(),
            found: Vec::new(),
        }))
    }
}

/// Where a value is: in the null array, in the one carried over from an earlier batch, or in the current batch.
type ValueIndex = (usize, usize);
const NO_VALUE: ValueIndex = (0, 0);
const CARRIED: ValueIndex = (1, 0);

struct MissingValue {
    row: u64,
    before: ValueIndex,
    after: ValueIndex,
    weight: f64,
    span: f64,
    gap_length: f64,
}

struct NeighbourProcessor {
    operator: Arc<Neighbours>,
    context: PartitionContext,
    groups: GroupStarts,
    null: ArrayRef,
    carried: ArrayRef,
    /// The last value of this group, and its position.
    before: Option<(ValueIndex, f64)>,
    /// The numbers and positions of the missing values since.
    gap: Vec<(u64, f64)>,
    found: Vec<MissingValue>,
}

impl NeighbourProcessor {
    fn close_gap(&mut self, after: Option<(ValueIndex, f64)>) {
        let (Some(first), Some(last)) = (self.gap.first(), self.gap.last()) else {
            return;
        };
        let (before, from) = self.before.unwrap_or((NO_VALUE, first.1));
        let (after, to) = after.unwrap_or((NO_VALUE, last.1));
        let gap_length = self.gap.len() as f64;
        self.found.extend(self.gap.drain(..).map(|(row, at)| {
            let weight = if to == from { 0.5 } else { (at - from) / (to - from) };
            MissingValue {
                row,
                before,
                after,
                weight,
                span: (to - from).abs(),
                gap_length,
            }
        }));
    }

    fn emit(&mut self, values: &dyn Array) -> Result<RecordBatch> {
        let found = std::mem::take(&mut self.found);
        let pick = |side: fn(&MissingValue) -> ValueIndex| {
            interleave(
                &[&self.null, &self.carried, values],
                &found.iter().map(side).collect::<Vec<_>>(),
            )
        };
        let doubles = |measure: fn(&MissingValue) -> f64| Arc::new(found.iter().map(measure).collect::<Float64Array>());
        let columns = vec![
            Arc::new(found.iter().map(|found| found.row).collect::<UInt64Array>()) as ArrayRef,
            pick(|found| found.before)?,
            pick(|found| found.after)?,
            doubles(|found| found.weight),
            doubles(|found| found.span),
            doubles(|found| found.gap_length),
        ];
        self.context.batch(columns, found.len())
    }
}

impl BatchProcessor for NeighbourProcessor {
    fn push(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let values = batch_column(&batch, VALUE)?;
        let missing = batch_column(&batch, MISSING)?.as_boolean();
        let rows = row_numbers(&batch)?;
        let positions = batch_column(&batch, POSITION)?.as_primitive::<Float64Type>().values();
        let group_starts = self.groups.find(&batch, &self.operator.input_order.groups)?;
        for (index, starts) in group_starts.into_iter().enumerate() {
            if starts {
                self.close_gap(None);
                self.before = None;
            }
            if missing.value(index) {
                self.gap.push((rows[index], positions[index]));
            } else {
                let here = Some(((2, index), positions[index]));
                self.close_gap(here);
                self.before = here;
            }
        }
        let output = self.emit(values)?;
        if let Some((pick, _)) = self.before.as_mut().filter(|(pick, _)| *pick != CARRIED) {
            self.carried = values.slice(pick.1, 1);
            *pick = CARRIED;
        }
        Ok(output)
    }

    fn finish(&mut self) -> Result<Option<RecordBatch>> {
        self.close_gap(None);
        self.emit(&self.null.clone()).map(Some)
    }
}
