//! Finds a wrong column name or type in a job before any data is read.

use std::ops::Range;

use arrow::array::RecordBatch;
use datafusion::prelude::DataFrame;

use super::inputs::{Inputs, SchemaOnlyCatalog};
use super::job::{Job, Mode};
use super::modes::with_validity;
use crate::error::Result;
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::null_of;
use crate::exec::materialize::scan_batch;
use crate::quality::RuleEvaluator;
use crate::step::Transform;
use crate::table::Table;

/// Plans some steps of a job, and then its rules, over the columns of `frame` and no rows. Gives the columns that come
/// out, unless they depend on the rows. If the rows are to join a `table`, its columns come out too.
pub(super) async fn validate_steps(
    job: &Job,
    steps: Range<usize>,
    frame: &DataFrame,
    table: Option<&Table>,
    inputs: &Inputs,
    session: &Session,
) -> Result<Option<DataFrame>> {
    let session = &session.with_dialect(job.dialect.unwrap_or(session.dialect()));
    let empty = |frame: &DataFrame| scan_batch(session, RecordBatch::new_empty(frame.schema().inner().clone()));
    let catalog = SchemaOnlyCatalog(inputs);
    let mut frame = empty(frame)?;
    for index in steps {
        let (step, _) = &job.steps[index];
        let (output, _) = step
            .run(job.step_name(index), frame, session, &catalog, Some(Vec::new()))
            .await?;
        if step.shapes_by_data() {
            return Ok(None);
        }
        frame = empty(&output)?;
    }
    if let (Mode::History, Some(sequence_by)) = (job.mode(), &job.write.sequence_by) {
        frame = with_validity(frame, sequence_by)?;
    }
    if let Some(table) = table {
        let lacking = table
            .layout
            .schema
            .fields()
            .iter()
            .filter(|field| frame.field(field.name()).is_err());
        let nulls = lacking.map(|field| Ok((field.name().clone(), null_of(field.data_type())?)));
        let nulls = nulls.collect::<Result<_>>()?;
        frame = frame.with(nulls)?;
    }
    if !job.rules.is_empty() {
        let evaluator = RuleEvaluator {
            session,
            catalog: &catalog,
            existing: None,
        };
        evaluator.evaluate(&job.rules, frame.clone()).await?;
    }
    Ok(Some(frame))
}
