//! The new rows of a job's sources as one frame, and the summary of reading them.

use std::sync::Arc;

use datafusion::prelude::DataFrame;

use super::context::ReadContext;
use super::findings::Findings;
use super::interface::{NewRows, SourceRows};
use super::remembered::{self, RememberedFormats};
use super::reshape;
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::operators::counter::RowCounter;
use crate::exec::operators::retype;
use crate::exec::rejects::Rejects;
use crate::exec::run::count_rows;
use crate::table::progress::ProgressEntries;
use crate::table::record::Input;
use crate::text::counted;

/// Sources that are ready to be read.
pub(crate) struct OpenedSources {
    /// Absent if there is nothing new, or nothing but empty files.
    pub frame: Option<DataFrame>,
    /// What to call the sources together.
    pub name: String,
    context: Arc<ReadContext>,
    findings: Findings,
    new_rows: Vec<NewRows>,
    /// They hold the rows that did not fit the types which the options declare.
    counters: Vec<Arc<RowCounter>>,
}

/// What has been read.
#[derive(Default)]
pub(crate) struct ReadSummary {
    pub inputs: Vec<Input>,
    /// For the progress of the table that takes the rows.
    pub entries: ProgressEntries,
    pub rejects: Rejects,
    pub findings: Findings,
}

impl OpenedSources {
    pub(super) async fn new(
        name: &str,
        new_rows: Vec<NewRows>,
        findings: Findings,
        context: Arc<ReadContext>,
    ) -> Result<Self> {
        let mut frames = Vec::new();
        let mut counters = Vec::new();
        for part in new_rows.iter().flat_map(|rows| &rows.parts) {
            if part.frame.names().is_empty() {
                // A bad row says more than the lack of columns does.
                count_rows(&context.session, &part.frame).await?;
                return Err(Error::data(format!("{name} has no columns")));
            }
            let (frame, counter) = reshape::reshape(part.frame.clone(), part.read_state.is_none(), name, &context)?;
            frames.push(frame);
            counters.extend(counter);
        }
        let frame = if frames.is_empty() {
            None
        } else {
            Some(retype::union(frames.remove(0), frames)?)
        };
        if let Some(frame) = &frame
            && context.target.is_some()
        {
            reshape::check_declared(&[frame], &context)?;
        }
        Ok(Self {
            frame,
            name: name.into(),
            context,
            findings,
            new_rows,
            counters,
        })
    }

    fn parts(&self) -> impl Iterator<Item = &SourceRows> {
        self.new_rows.iter().flat_map(|rows| &rows.parts)
    }

    /// Whether its types come from a sample.
    pub fn is_guessed(&self) -> bool {
        self.parts().any(|part| part.guessed)
    }

    /// Whether a row has shown that they were wrong.
    pub fn guess_failed(&self) -> bool {
        self.parts().any(SourceRows::guess_failed)
    }

    /// The values in the source column of the files whose earlier rows are to be removed.
    pub fn resent_files(&self) -> Vec<String> {
        self.new_rows.iter().flat_map(|rows| rows.resent.clone()).collect()
    }

    pub fn warnings(&self) -> Vec<String> {
        self.findings.warnings.clone()
    }

    /// Refuses a `--types` entry that names a column in none of these.
    pub fn check_declared(all: &[Arc<Self>]) -> Result<()> {
        let Some(first) = all.first() else { return Ok(()) };
        let frames: Vec<&DataFrame> = all.iter().filter_map(|opened| opened.frame.as_ref()).collect();
        reshape::check_declared(&frames, &first.context)
    }

    /// Call it after the frame has been used. If that stopped early, the rest is read now, so that no bad row hides.
    pub async fn summary(&self) -> Result<ReadSummary> {
        if let Some(frame) = &self.frame
            && !self.was_read_whole()
        {
            count_rows(&self.context.session, frame).await?;
        }
        let mut summary = ReadSummary {
            findings: self.findings.clone(),
            ..ReadSummary::default()
        };
        self.add_counts(&mut summary);
        for rows in &self.new_rows {
            let progress = rows.progress.clone().await?;
            summary.inputs.extend(progress.inputs);
            summary.entries.extend(progress.entries);
            summary.rejects.extend(progress.rejects);
        }
        let learnt = self.learnt_formats();
        if self.frame.is_some() && learnt != RememberedFormats::default() {
            summary
                .entries
                .insert(remembered::KEY.into(), serde_json::to_value(&learnt)?);
        }
        Ok(summary)
    }

    fn was_read_whole(&self) -> bool {
        let mut texts = self.parts().filter_map(|part| part.read_state.as_ref());
        texts.all(|state| state.registry.totals().is_some())
            && self.counters.iter().all(|counter| counter.totals().is_some())
    }

    /// Adds the rejects and the empty lines that reading came across.
    fn add_counts(&self, summary: &mut ReadSummary) {
        let mut empty_lines = 0;
        for counts in self
            .parts()
            .filter_map(|part| part.read_state.as_ref()?.registry.totals())
        {
            empty_lines += counts.rows;
            summary.rejects.extend(counts.rejects);
        }
        for counts in self.counters.iter().filter_map(|counter| counter.totals()) {
            summary.rejects.extend(counts.rejects);
        }
        let findings = &mut summary.findings;
        if empty_lines > 0 {
            findings.note(format!("{} passed over", counted(empty_lines, "empty line")));
        }
        if !findings.detected.is_empty() {
            findings
                .notes
                .insert(0, format!("detected {}", findings.detected.join(", ")));
        }
    }

    /// What the table is to remember of how its sources are read.
    fn learnt_formats(&self) -> RememberedFormats {
        let mut learnt = if self.context.adds_rows {
            self.context.remembered.clone()
        } else {
            RememberedFormats::default()
        };
        learnt.merge(self.findings.remembered.clone());
        learnt.keep_options(&self.context.options);
        learnt
    }
}
