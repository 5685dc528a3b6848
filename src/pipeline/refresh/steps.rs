//! Checks that a job's steps keep the groups of `refresh-by` apart.

use std::collections::BTreeSet;

use arrow::array::RecordBatch;
use datafusion::prelude::DataFrame;

use super::groups::{ChangedGroups, plan_groups};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::materialize::scan_batch;
use crate::exec::operators::retype;
use crate::pipeline::inputs::{Inputs, SchemaOnlyCatalog};
use crate::pipeline::job::Job;
use crate::sql::{plan_condition, plan_row_expression};
use crate::step::{RowScope, Step, Transform};
use crate::table::Table;

/// A job's steps in two parts. The early ones look at one row at a time, and give each row its group. The others leave
/// the groups' columns as they are, and look at one group at a time.
pub(super) struct StepSplit<'a> {
    job: &'a Job,
    session: &'a Session,
    pub first_grouped_step: usize,
    /// The columns of the result, with no rows.
    result: DataFrame,
}

impl<'a> StepSplit<'a> {
    pub async fn of(job: &'a Job, source: &DataFrame, inputs: &Inputs, session: &'a Session) -> Result<Self> {
        let empty = |frame: &DataFrame| scan_batch(session, RecordBatch::new_empty(frame.schema().inner().clone()));
        let mut frames = vec![empty(source)?];
        for (index, (step, _)) in job.steps.iter().enumerate() {
            if step.shapes_by_data() {
                return Err(mixes_groups(job, index));
            }
            let input = frames[index].clone();
            let name = job.step_name(index);
            let (output, _) = step
                .run(name, input, session, &SchemaOnlyCatalog(inputs), Some(Vec::new()))
                .await?;
            frames.push(empty(&output)?);
        }
        let result = retype::storable(frames[job.steps.len()].clone())?;
        let groups = plan_groups(job, &result, session).at("in the table")?;
        let columns: BTreeSet<&String> = groups
            .iter()
            .flat_map(|group| group.column_refs())
            .map(|column| &column.name)
            .collect();

        let writes = |index: &usize| {
            let step = &job.steps[*index].0;
            columns
                .iter()
                .any(|name| frames[*index].field(name).is_err() || step.may_write(name))
        };
        let first_grouped_step = (0..job.steps.len()).rfind(writes).map_or(0, |index| index + 1);
        for (index, (step, _)) in job.steps.iter().enumerate() {
            if let RowScope::Group(within) = step.row_scope(&frames[index], session)?
                && (index < first_grouped_step || !columns.iter().all(|name| within.contains(name)))
            {
                return Err(mixes_groups(job, index));
            }
        }
        Ok(Self {
            job,
            session,
            first_grouped_step,
            result,
        })
    }

    /// Whether the steps give the columns that the table has.
    pub fn gives(&self, table: &Table) -> bool {
        let (ours, theirs) = (self.result.schema().fields(), table.layout.schema.fields());
        ours.len() == theirs.len()
            && ours
                .iter()
                .zip(theirs)
                .all(|(a, b)| a.name() == b.name() && a.data_type() == b.data_type())
    }

    pub async fn apply_early_steps(&self, mut rows: DataFrame, inputs: &Inputs) -> Result<DataFrame> {
        for (index, (step, _)) in self.job.steps.iter().enumerate().take(self.first_grouped_step) {
            (rows, _) = step
                .run(self.job.step_name(index), rows, self.session, inputs, None)
                .await?;
        }
        Ok(rows)
    }

    /// Leaves out the source's rows of other groups, if the early steps are simple enough to tell beforehand. A filter
    /// here lets the scan skip files, which one after the steps does not.
    pub fn narrow_source(&self, source: DataFrame, groups: &ChangedGroups) -> Result<DataFrame> {
        let names = source.names();
        let mut rows = source.clone();
        for (step, _) in &self.job.steps[..self.first_grouped_step] {
            match step {
                Step::Derive(derive) if source.field(&derive.name).is_err() => {
                    let value = plan_row_expression(self.session, &derive.expr, &rows)?;
                    rows = retype::storable(rows.with(vec![(derive.name.clone(), value)])?)?;
                }
                Step::Filter(filter) => {
                    let condition = plan_condition(self.session, &filter.r#where, &rows)?;
                    rows = rows.filter(condition)?;
                }
                _ => return Ok(source),
            }
        }
        groups.filter(rows, self.session)?.only(&names)
    }
}

fn mixes_groups(job: &Job, step: usize) -> Error {
    let groups = job.write.refresh_by.join(", ");
    Error::usage(format!(
        "{} mixes rows of different groups of {groups}",
        job.step_name(step)
    ))
    .with_hint("make the groups' columns before that step and add them to its group-by, or leave refresh-by out")
}
