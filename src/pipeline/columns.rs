//! Follows the columns from table to table, so that a mistake in a later job is found before an earlier one writes.

use std::collections::HashMap;

use datafusion::prelude::DataFrame;

use super::Pipeline;
use super::inputs::Inputs;
use super::job::{Job, Mode, Origin};
use super::plan::list_sources;
use super::validate::validate_steps;
use crate::error::{ErrorKind, Result};
use crate::exec::Session;
use crate::source::{Inference, ReadOptions};
use crate::storage::{Location, is_database};
use crate::table::Table;
use crate::table::commit::BaseVersion;
use crate::table::write::Staging;

/// Finds the columns that some of a pipeline's jobs name in vain, as far as those can be known.
pub(super) async fn validate_pipeline(pipeline: &Pipeline, chosen: &[usize], session: &Session) -> Result<()> {
    let jobs: Vec<&Job> = chosen.iter().map(|index| &pipeline.jobs[*index]).collect();
    // The first job finds its own mistakes before it writes.
    let Some(last @ 1..) = jobs
        .iter()
        .rposition(|job| !job.steps.is_empty() || !job.rules.is_empty())
    else {
        return Ok(());
    };
    let mut known = KnownColumns {
        pipeline,
        session,
        tables: HashMap::new(),
    };
    for job in &jobs[..=last] {
        let location = Table::locate_folder(session, &pipeline.resolver(job).resolve(&job.path)).await?;
        // Other errors may come of a guessed type or of a table that is yet to be written. The run will tell.
        let columns = match known.output_of(job, &location).await {
            Err(error) if error.kind() == ErrorKind::UnknownColumn => return Err(error.at(pipeline.place(job))),
            columns => columns.unwrap_or_default(),
        };
        known.tables.insert(location.canonical(), columns);
    }
    Ok(())
}

/// The columns that the jobs so far will leave. A frame stands for its columns, and is absent where they are unknown.
struct KnownColumns<'a> {
    pipeline: &'a Pipeline,
    session: &'a Session,
    /// By the table's canonical location.
    tables: HashMap<String, Option<DataFrame>>,
}

impl KnownColumns<'_> {
    /// The columns of a job's table after the job.
    async fn output_of(&self, job: &Job, location: &Location) -> Result<Option<DataFrame>> {
        let line = self.pipeline.resolver(job).on_branch(location.clone()).await?;
        let mut existing = Table::newest(self.session, &line).await?;
        // A full refresh may change the columns of any table that has a source.
        if self.pipeline.full_refresh && (!job.is_in_place() || self.tables.contains_key(&location.canonical())) {
            existing = None;
        }
        let input = match &job.origin {
            // A job that changes a table in place has met its columns already, unless the table is new.
            Origin::InPlace if existing.is_none() => self.tables.get(&location.canonical()).cloned().flatten(),
            Origin::Sources(sources) => match self.written_earlier(job, &sources[0]) {
                Some(columns) => {
                    let read_as_is = sources.len() == 1 && self.pipeline.snapshot.is_none() && job.read.keeps_columns();
                    columns.clone().filter(|_| read_as_is)
                }
                None if existing.is_none() => self.sample_of(job, sources, location).await?,
                None => None,
            },
            _ => None,
        };
        let overwrites = job.mode() == Mode::Overwrite;
        let Some(input) = input else {
            let unchanged = existing.filter(|_| !overwrites && !job.write.merge_schema);
            return unchanged.map(|table| table.frame()).transpose();
        };
        let inputs = Inputs::new(self.session, &self.pipeline.resolver(job), ReadOptions::new());
        let output = validate_steps(job, 0..job.steps.len(), &input, None, &inputs, self.session).await?;
        Ok(output.filter(|_| existing.is_none() || overwrites))
    }

    /// What is known of a source, if an earlier job writes it.
    fn written_earlier(&self, job: &Job, source: &str) -> Option<&Option<DataFrame>> {
        let location = self.session.locate(&self.pipeline.resolver(job).resolve(source)).ok()?;
        self.tables.get(&location.canonical())
    }

    /// The columns of a new table's sources, if they are local and so cheap to look at.
    async fn sample_of(&self, job: &Job, sources: &[String], location: &Location) -> Result<Option<DataFrame>> {
        if sources
            .iter()
            .any(|source| source.contains("://") || source == "-" || is_database(source))
        {
            return Ok(None);
        }
        let no_table = BaseVersion::of(None).await?;
        let staging = Staging::new(self.session, location);
        let listing = list_sources(job, sources, &self.pipeline.resolver(job), &no_table, &staging).await?;
        Ok(listing.open(Inference::Sample).await?.frame)
    }
}
