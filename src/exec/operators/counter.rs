//! Counts rows as they pass, and takes out the ones that are marked with a reason.

use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::compute::{filter_record_batch, is_null};
use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, Expr};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::exec::batches::batch_column;
use crate::exec::columns::{Columns, all_names};
use crate::exec::counts::{CountRegistry, RowCounts};
use crate::exec::extension::{self, BatchProcessor, Operator, PartitionContext};
use crate::exec::rejects::RejectWriter;
use crate::types::names::working;
use crate::types::render::Renderer;

/// What becomes of a row that has a reason against it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum BadRowAction {
    Fail { place: String, hint: String },
    Quarantine { source: String },
}

#[derive(Debug, Serialize, Deserialize)]
struct BadRowColumns {
    /// The column that says what is wrong with a row, and is null in a good one.
    reason: String,
    action: BadRowAction,
    /// The columns that a reject records.
    shown: Vec<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct RowCounter {
    flags: Vec<String>,
    bad_rows: Option<BadRowColumns>,
    #[serde(skip)]
    registry: CountRegistry,
}

/// Counts the rows of a frame, and those for which each of `flags` is true. A row for which the expression in
/// `bad_rows` gives a reason is dealt with by its action.
pub(crate) fn with_counter(
    frame: DataFrame,
    flags: Vec<Expr>,
    bad_rows: Option<(Expr, BadRowAction)>,
) -> Result<(DataFrame, Arc<RowCounter>)> {
    let kept = all_names(&frame);
    let mut added: Vec<(String, Expr)> = flags
        .into_iter()
        .enumerate()
        .map(|(index, flag)| (working(format_args!("flag_{index}")), flag))
        .collect();
    let flags = added.iter().map(|(name, _)| name.clone()).collect();
    let bad_rows = bad_rows.map(|(reason, action)| {
        added.push((working("reason"), reason));
        let shown = match action {
            BadRowAction::Quarantine { .. } => frame.names(),
            BadRowAction::Fail { .. } => Vec::new(),
        };
        BadRowColumns {
            reason: working("reason"),
            action,
            shown,
        }
    });
    let counter = Arc::new(RowCounter {
        flags,
        bad_rows,
        registry: CountRegistry::default(),
    });
    let frame = if added.is_empty() {
        extension::apply_operator(frame, counter.clone())?
    } else {
        extension::apply_operator(frame.with(added)?, counter.clone())?.only(&kept)?
    };
    Ok((frame, counter))
}

impl RowCounter {
    /// The totals, once some execution has read the frame to its end.
    pub fn totals(&self) -> Option<RowCounts> {
        self.registry.totals()
    }
}

impl Operator for RowCounter {
    fn registry(&self) -> Option<&CountRegistry> {
        Some(&self.registry)
    }

    fn reads(&self) -> Vec<String> {
        let bad_rows = self
            .bad_rows
            .iter()
            .flat_map(|columns| columns.shown.iter().chain([&columns.reason]));
        self.flags.iter().chain(bad_rows).cloned().collect()
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(CountingProcessor {
            totals: RowCounts {
                flagged: vec![0; self.flags.len()],
                ..RowCounts::default()
            },
            counter: self,
            context,
            rejects: RejectWriter::default(),
        }))
    }
}

struct CountingProcessor {
    counter: Arc<RowCounter>,
    context: PartitionContext,
    totals: RowCounts,
    rejects: RejectWriter,
}

impl BatchProcessor for CountingProcessor {
    fn push(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        self.totals.rows += batch.num_rows() as u64;
        for (name, count) in self.counter.flags.iter().zip(&mut self.totals.flagged) {
            *count += batch_column(&batch, name)?
                .as_boolean_opt()
                .map_or(0, |flags| flags.true_count() as u64);
        }
        let Some(BadRowColumns { reason, action, shown }) = &self.counter.bad_rows else {
            return Ok(batch);
        };
        let reasons = batch_column(&batch, reason)?;
        if reasons.logical_null_count() == reasons.len() {
            return Ok(batch);
        }
        let reasons = arrow::compute::cast(reasons, &DataType::Utf8)?;
        let positions = shown.iter().map(|name| batch.schema_ref().index_of(name));
        let rows = batch.project(&positions.collect::<Result<Vec<_>, _>>()?)?;
        let renderer = Renderer::of_rows(&rows)?;
        for (row, reason) in reasons.as_string::<i32>().iter().enumerate() {
            match (reason, action) {
                (None, _) => {}
                (Some(reason), BadRowAction::Fail { place, hint }) => {
                    return Err(Error::data(reason).at(place).with_hint(hint));
                }
                (Some(reason), BadRowAction::Quarantine { source }) => {
                    let mut raw = String::new();
                    renderer.json(row, &mut raw)?;
                    self.rejects.push(source, None, reason, raw.as_bytes())?;
                }
            }
        }
        Ok(filter_record_batch(&batch, &is_null(&reasons)?)?)
    }

    fn finish(&mut self) -> Result<Option<RecordBatch>> {
        self.counter.registry.report(
            self.context.execution,
            (self.context.partition, self.context.partitions),
            RowCounts {
                rejects: self.rejects.finish()?,
                ..std::mem::take(&mut self.totals)
            },
        );
        Ok(None)
    }
}
