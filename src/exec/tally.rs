//! Counts rows as they pass, and takes out the ones that are marked with a reason.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use arrow::array::{Array, ArrayRef, AsArray, BinaryBuilder, Int64Builder, RecordBatch, StringBuilder};
use arrow::compute::{filter_record_batch, is_null};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::prelude::{DataFrame, Expr};
use serde::{Deserialize, Serialize};

use super::columns::Columns;
use super::hold::{Spool, Spooled};
use super::stage::{self, Operator, Pass, Turn};
use crate::error::{Error, Result};
use crate::sync::lock;
use crate::types;
use crate::types::names::working;
use crate::types::render::Renderer;

/// Quarantined rows on their way to a commit.
#[derive(Debug, Clone, Default)]
pub(crate) struct Rejects {
    pub count: u64,
    pub parts: Vec<Spooled>,
}

impl Rejects {
    /// `raw_bytes` is set only where the row was not valid text, so that `raw` cannot hold it.
    pub fn schema() -> SchemaRef {
        types::schema([
            ("source", DataType::Utf8),
            ("line", DataType::Int64),
            ("reason", DataType::Utf8),
            ("raw", DataType::Utf8),
            ("raw_bytes", DataType::Binary),
        ])
    }

    pub fn extend(&mut self, other: Self) {
        self.count += other.count;
        self.parts.extend(other.parts);
    }
}

/// Gathers rejects, on disk once there are many.
#[derive(Default)]
pub(crate) struct RejectWriter {
    texts: [StringBuilder; 3],
    lines: Int64Builder,
    bytes: BinaryBuilder,
    spool: Spool,
    count: u64,
}

impl RejectWriter {
    pub fn push(&mut self, source: &str, line: Option<u64>, reason: &str, raw: &[u8]) -> Result<()> {
        self.texts
            .iter_mut()
            .zip([source, reason, &String::from_utf8_lossy(raw)])
            .for_each(|(texts, text)| texts.append_value(text));
        self.lines.append_option(line.map(u64::cast_signed));
        self.bytes
            .append_option(std::str::from_utf8(raw).is_err().then_some(raw));
        self.count += 1;
        if self.count.is_multiple_of(8192) || self.texts[2].values_slice().len() > 8 << 20 {
            self.flush()
        } else {
            Ok(())
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    fn flush(&mut self) -> Result<()> {
        let [source, reason, raw] = self.texts.each_mut().map(|texts| Arc::new(texts.finish()) as ArrayRef);
        let batch = RecordBatch::try_new(
            Rejects::schema(),
            vec![
                source,
                Arc::new(self.lines.finish()),
                reason,
                raw,
                Arc::new(self.bytes.finish()),
            ],
        )?;
        if batch.num_rows() > 0 {
            self.spool.push(&batch)
        } else {
            Ok(())
        }
    }

    pub fn finish(&mut self) -> Result<Rejects> {
        self.flush()?;
        Ok(Rejects {
            count: self.count,
            parts: vec![self.spool.finish()?],
        })
    }
}

/// What becomes of a row that has a reason against it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Fate {
    Fail { place: String, hint: String },
    Quarantine { source: String },
}

/// What passed a tally.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Totals {
    /// Rows that arrived, rejected or not.
    pub rows: u64,
    /// For each flag, the rows in which it was true.
    pub flagged: Vec<u64>,
    #[serde(skip)]
    pub rejects: Rejects,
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
        stage::through(frame, tally.clone())?
    } else {
        stage::through(frame.with(added)?, tally.clone())?.only(&kept)?
    };
    Ok((frame, tally))
}

impl Tally {
    /// The totals, once some execution has read the frame to its end.
    pub fn totals(&self) -> Option<Totals> {
        self.register.totals()
    }
}

/// The totals of the lanes of each execution that have run to their end.
#[derive(Debug, Default)]
pub(crate) struct Register(Mutex<HashMap<u64, Vec<Option<Totals>>>>);

impl Register {
    /// The sum over the lanes of some execution that is complete.
    pub fn totals(&self) -> Option<Totals> {
        let executions = lock(&self.0);
        let lanes = executions.values().find(|lanes| lanes.iter().all(Option::is_some))?;
        let mut sum = Totals::default();
        for lane in lanes.iter().flatten() {
            sum.rows += lane.rows;
            sum.flagged.resize(lane.flagged.len(), 0);
            sum.flagged
                .iter_mut()
                .zip(&lane.flagged)
                .for_each(|(sum, count)| *sum += count);
            sum.rejects.extend(lane.rejects.clone());
        }
        Some(sum)
    }

    pub fn report(&self, execution: u64, (lane, lanes): (usize, usize), totals: Totals) {
        lock(&self.0).entry(execution).or_insert_with(|| vec![None; lanes])[lane] = Some(totals);
    }

    #[cfg(feature = "cluster")]
    pub fn take(&self, execution: u64, lane: usize) -> Option<Totals> {
        lock(&self.0).get_mut(&execution)?.get_mut(lane)?.take()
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

    fn start(self: Arc<Self>, turn: Turn) -> Result<Box<dyn Pass>> {
        Ok(Box::new(Counting {
            totals: Totals {
                flagged: vec![0; self.flags.len()],
                ..Totals::default()
            },
            tally: self,
            turn,
            rejects: RejectWriter::default(),
        }))
    }
}

struct Counting {
    tally: Arc<Tally>,
    turn: Turn,
    totals: Totals,
    rejects: RejectWriter,
}

impl Pass for Counting {
    fn push(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        self.totals.rows += batch.num_rows() as u64;
        for (name, count) in self.tally.flags.iter().zip(&mut self.totals.flagged) {
            *count += stage::column(&batch, name)?
                .as_boolean_opt()
                .map_or(0, |flags| flags.true_count() as u64);
        }
        let Some((reasons, fate, shown)) = &self.tally.verdict else {
            return Ok(batch);
        };
        let reasons = stage::column(&batch, reasons)?;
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
            self.turn.execution,
            (self.turn.lane, self.turn.lanes),
            Totals {
                rejects: self.rejects.finish()?,
                ..std::mem::take(&mut self.totals)
            },
        );
        Ok(None)
    }
}
