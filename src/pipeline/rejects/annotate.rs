//! What a commit records so that its rejects can be retried, and earlier ones that it makes obsolete are not.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use arrow::array::AsArray;
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::error::Result;
use crate::exec::batches::batch_column;
use crate::exec::rejects::Rejects;
use crate::options::Keys;
use crate::pipeline::job::redact_within;
use crate::pipeline::plan::WritePlan;
use crate::source::{SourceListing, TextHeader};
use crate::table::Table;
use crate::table::commit::Change;
use crate::table::rejects::{RejectHistory, RejectStatus, RejectedRow};
use crate::table::write::Staging;

/// The load that quarantined some rows.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct RecordedLoad {
    /// The whole job, even where each step was a commit of its own.
    pub job: Keys,
    pub steps: Vec<Keys>,
    /// What the job's relative paths start from, by its path from the table.
    pub folder: Option<String>,
    /// That folder as it was spelt, and so as it starts the names of files.
    pub spelt_folder: Option<PathBuf>,
    /// For the files of cells that have rejects, by their names.
    pub headers: BTreeMap<String, TextHeader>,
}

/// `table` is the version that the change is made on.
pub(in crate::pipeline) async fn annotate_rejects(
    change: &mut Change,
    plan: &WritePlan<'_>,
    listing: Option<&SourceListing>,
    table: Option<&Table>,
    staging: &Staging,
) -> Result<()> {
    let details = listing.filter(|_| plan.loads()).map(SourceListing::details);
    let mut details = details.unwrap_or_default();
    if let Some(table) = table.filter(|_| !details.resent.is_empty()) {
        let open = RejectHistory::of(table).await?.open_rows(None).await?;
        let of_resent = open
            .iter()
            .filter(|row| details.resent.iter().any(|source| comes_from(row, source)));
        let superseded = RejectStatus::Superseded.given_to(of_resent.map(|row| row.id));
        change.record.closed_rejects.extend(superseded);
    }
    if change.rejects.count == 0 {
        return Ok(());
    }
    let sources = sources_of(&change.rejects).await?;
    details.headers.retain(|name, _| sources.contains(name));
    let job = plan.job;
    let folder = job.folder.as_deref().unwrap_or(Path::new("."));
    let folder = staging.session.locate(&folder.to_string_lossy())?.canonical();
    let mut load = serde_json::to_value(RecordedLoad {
        job: job.to_keys(),
        steps: job.steps.iter().map(|(step, _)| step.to_keys()).collect(),
        folder: Some(staging.table.relative_path_to(&folder)),
        spelt_folder: job.folder.clone(),
        headers: details.headers,
    })?;
    redact_within(&mut load);
    change.record.retry = Some(load);
    Ok(())
}

/// Whether a reject is a line of the file with this value in the source column, or a row that holds the value.
fn comes_from(row: &RejectedRow, source: &str) -> bool {
    if row.line.is_some() {
        let is_in_job_folder = row
            .source
            .strip_suffix(source)
            .is_some_and(|folder| folder.ends_with('/'));
        return row.source == source || (is_in_job_folder && !row.source.contains("://"));
    }
    let values: Keys = serde_json::from_slice(&row.raw).unwrap_or_default();
    values
        .values()
        .any(|value| matches!(value, Value::String(text) if text == source))
}

async fn sources_of(rejects: &Rejects) -> Result<BTreeSet<String>> {
    let mut sources = BTreeSet::new();
    for part in &rejects.parts {
        let mut batches = part.read(None);
        while let Some(batch) = batches.try_next().await? {
            let names = batch_column(&batch, "source")?.as_string::<i32>();
            sources.extend(names.iter().flatten().map(String::from));
        }
    }
    Ok(sources)
}
