//! `refresh-by`: computes again only the groups of a table in which its source tables have changed.
//!
//! That equals a full refresh if every row of the result depends on source rows of its own group alone, which is checked
//! on every run. The rows that the source's log shows as added or removed then say which groups have changed. Where the
//! log cannot tell, or anything else has changed, all groups are computed.

mod changes;
mod groups;
mod query;
mod steps;

use datafusion::prelude::DataFrame;

use self::changes::{ChangedTable, changed_tables};
pub(super) use self::groups::ChangedGroups;
use self::steps::StepSplit;
use super::inputs::Inputs;
use super::job::Origin;
use super::plan::WritePlan;
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::operators::retype;
use crate::options::Options;
use crate::storage::redact;
use crate::table::Table;

/// How a run restricts itself to the groups that have changed.
pub(super) struct PartialRefresh {
    pub groups: ChangedGroups,
    /// The source's rows, less many of those that are in other groups.
    pub source: DataFrame,
    /// The rows must be filtered by `groups` before this step, or after the last.
    pub first_grouped_step: usize,
}

/// Refuses a job that mixes its groups. Gives nothing if all groups must be computed. `source` has the rows that the
/// job's steps get in a full refresh.
pub(super) async fn plan_refresh(
    plan: &WritePlan<'_>,
    source: &DataFrame,
    table: Option<&Table>,
    session: &Session,
) -> Result<Option<PartialRefresh>> {
    let job = plan.job;
    let inputs = Inputs::new(session, plan.resolver, job.options_for_inputs());
    let split = StepSplit::of(job, source, &inputs, session).await.at("refresh-by")?;
    match &job.origin {
        Origin::Sources(sources) => {
            for reference in sources {
                if inputs.known_table(reference).await?.is_none() {
                    let problem = format!("refresh-by reads the log of a table, and {} is none", redact(reference));
                    return Err(Error::usage(problem).with_hint("load it into a table of its own first"));
                }
            }
        }
        _ => query::check(job, &split, &inputs, session).await.at("refresh-by")?,
    }
    let is_comparable = |table: &&Table| split.gives(table) && !plan.full_refresh;
    let (Some(_), Some(last_inputs)) = (table.filter(is_comparable), plan.last_inputs) else {
        return Ok(None);
    };
    let Some(changed) = changed_tables(job, last_inputs, &inputs).await? else {
        tracing::info!("more has changed than rows of the source, so all groups are computed");
        return Ok(None);
    };
    let found = match (&job.origin, changed.as_slice()) {
        (_, []) => Some(ChangedGroups::none(job)),
        // Options that respell or retype columns would have to be applied to the changed rows too.
        (Origin::Sources(_), _) if !job.read.to_keys().is_empty() => None,
        (Origin::Sources(_), _) => {
            let aligned = |changed: &ChangedTable| retype::align(changed.rows.clone(), source.schema().as_arrow());
            let mut frames = changed.iter().map(aligned).collect::<Result<Vec<_>>>()?;
            let rows = split
                .apply_early_steps(retype::union(frames.remove(0), frames)?, &inputs)
                .await?;
            ChangedGroups::of(job, groups::plan_groups(job, &rows, session)?, rows, session).await?
        }
        (_, [only]) => query::changed_groups(job, only, &inputs, session).await?,
        // A change on both sides of a join may concern groups that neither shows alone.
        _ => None,
    };
    let Some(groups) = found else { return Ok(None) };
    tracing::info!("{} groups have changed", groups.count);
    let source = split.narrow_source(source.clone(), &groups)?;
    Ok(Some(PartialRefresh {
        groups,
        source,
        first_grouped_step: split.first_grouped_step,
    }))
}
