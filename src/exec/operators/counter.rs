//! Counts rows as they pass, and takes out the ones that are marked with a reason.

use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::compute::{filter_record_batch, is_null};
use arrow::datatypes::DataType;
use datafusion::prelude::{DataFrame, Expr};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::exec::batches::batch_column;
use crate::exec::columns::Columns;
use crate::exec::counts::{Register, Totals};
use crate::exec::extension::{self, BatchProcessor, Operator, PartitionContext};
use crate::exec::rejects::RejectWriter;
use crate::types::names::working;
use crate::types::render::Renderer;

/// What becomes of a row that has a reason against it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Fate {
    Fail { place: String, hint: String },
    Quarantine { source: String },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Tally {
    flags: Vec<String>,
    /// The column of reasons, the fate, and the columns that show a rejected row.
    verdict: Option<(String, Fate, Vec<String>)>,
    #[serde(skip)]
    register: Register,
}

/// Counts the rows of a frame, and those for which each of `flags` is true. A row for which the verdict's expression
/// gives a reason meets its fate.
pub(crate) fn tally(
    frame: DataFrame,
    flags: Vec<Expr>,
    verdict: Option<(Expr, Fate)>,
) -> Result<(DataFrame, Arc<Tally>)> {
    let (shown, kept) = (
        frame.names(),
        frame
            .schema()
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect::<Vec<_>>(),
    );
    let mut added: Vec<(String, Expr)> = flags
        .into_iter()
        .enumerate()
        .map(|(index, flag)| (working(format_args!("flag_{index}")), flag))
        .collect();
    let flags = added.iter().map(|(name, _)| name.clone()).collect();
    let verdict = verdict.map(|(reason, fate)| {
        added.push((working("reason"), reason));
        let shown = if matches!(fate, Fate::Quarantine { .. }) {
            shown
        } else {
            Vec::new()
        };
        (working("reason"), fate, shown)
    });
    let tally = Arc::new(Tally {
        flags,
        verdict,
        register: Register::default(),
    });
    let frame = if added.is_empty() {
        extension::apply_operator(frame, tally.clone())?
    } else {
        extension::apply_operator(frame.with(added)?, tally.clone())?.only(&kept)?
    };
    Ok((frame, tally))
}

impl Tally {
    /// The totals, once some execution has read the frame to its end.
    pub fn totals(&self) -> Option<Totals> {
        self.register.totals()
    }
}

impl Operator for Tally {
    fn register(&self) -> Option<&Register> {
        Some(&self.register)
    }

    fn reads(&self) -> Vec<String> {
        let verdict = self
            .verdict
            .iter()
            .flat_map(|(reason, _, shown)| shown.iter().chain([reason]));
        self.flags.iter().chain(verdict).cloned().collect()
    }

    fn start(self: Arc<Self>, context: PartitionContext) -> Result<Box<dyn BatchProcessor>> {
        Ok(Box::new(Counting {
            totals: Totals {
                flagged: vec![0; self.flags.len()],
                ..Totals::default()
            },
            tally: self,
            context,
            rejects: RejectWriter::default(),
        }))
    }
}

struct Counting {
    tally: Arc<Tally>,
    context: PartitionContext,
    totals: Totals,
    rejects: RejectWriter,
}

impl BatchProcessor for Counting {
    fn push(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        self.totals.rows += batch.num_rows() as u64;
        for (name, count) in self.tally.flags.iter().zip(&mut self.totals.flagged) {
            *count += batch_column(&batch, name)?
                .as_boolean_opt()
                .map_or(0, |flags| flags.true_count() as u64);
        }
        let Some((reasons, fate, shown)) = &self.tally.verdict else {
            return Ok(batch);
        };
        let reasons = batch_column(&batch, reasons)?;
        if reasons.logical_null_count() == reasons.len() {
            return Ok(batch);
        }
        let reasons = arrow::compute::cast(reasons, &DataType::Utf8)?;
        let rows = batch.project(
            &shown
                .iter()
                .map(|name| batch.schema_ref().index_of(name))
                .collect::<Result<Vec<_>, _>>()?,
        )?;
        let renderer = Renderer::of_rows(&rows)?;
        for (row, reason) in reasons.as_string::<i32>().iter().enumerate() {
            match (reason, fate) {
                (None, _) => {}
                (Some(reason), Fate::Fail { place, hint }) => {
                    return Err(Error::data(reason).at(place).with_hint(hint));
                }
                (Some(reason), Fate::Quarantine { source }) => {
                    let mut raw = String::new();
                    renderer.json(row, &mut raw)?;
                    self.rejects.push(source, None, reason, raw.as_bytes())?;
                }
            }
        }
        Ok(filter_record_batch(&batch, &is_null(&reasons)?)?)
    }

    fn finish(&mut self) -> Result<Option<RecordBatch>> {
        self.tally.register.report(
            self.context.execution,
            (self.context.partition, self.context.partitions),
            Totals {
                rejects: self.rejects.finish()?,
                ..std::mem::take(&mut self.totals)
            },
        );
        Ok(None)
    }
}
