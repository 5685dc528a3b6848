//! A Pub/Sub subscription gives each message once. So its rows must go where they stay.

use super::definition::JobKind;
use super::job::{Job, Origin};
use super::run_context::RunContext;
use crate::error::{Error, Result};
use crate::source::StreamKind;
use crate::storage::Location;

/// Refuses a job on `table` that counts on reading a subscription again.
pub(super) fn refuse_loss_of_messages(job: &Job, context: &RunContext, table: &Location) -> Result<()> {
    let earlier = &context.entries[..context.position];
    let what = if job.write.replace_where.is_some() {
        "--replace-where"
    } else if JobKind::of(job).overwrites() {
        "--mode overwrite"
    } else if job.write.delete_missing {
        "--delete-missing"
    } else if table.branch().is_some() {
        "--branch"
    } else if earlier.iter().any(|entry| entry.definition.kind.overwrites()) {
        "an earlier entry that overwrites the table"
    } else {
        return Ok(());
    };
    refuse_with_subscription(job, what)
}

/// Refuses `what`, if the job has a subscription among its sources.
pub(super) fn refuse_with_subscription(job: &Job, what: &str) -> Result<()> {
    let Origin::Sources(sources) = &job.origin else {
        return Ok(());
    };
    let Some(subscription) = sources.iter().find(|source| StreamKind::PubSub.is_kind_of(source)) else {
        return Ok(());
    };
    let problem = format!("{subscription} gives each message only once, so {what} would lose messages");
    Err(Error::usage(problem).with_hint("append them to a table of their own, and do this on a table made from that"))
}
