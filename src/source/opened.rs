//! The new rows of a job's sources as one frame, and the summary of reading them.

use std::sync::Arc;

use datafusion::prelude::{DataFrame, lit};

use super::context::ReadContext;
use super::conversion::convert_typed;
use super::files::{OverruledFolders, count_overruled};
use super::findings::{Findings, ReaderKind};
use super::interface::{NewRows, SourceRows, TextCounts};
use super::outdated::OutdatedRows;
use super::remembered::{self, RememberedFormats};
use super::{reshape, unused_options};
use crate::error::{Error, Result};
use crate::exec::columns::Columns;
use crate::exec::operators::counter::RowCounter;
use crate::exec::operators::retype;
use crate::exec::rejects::Rejects;
use crate::exec::run::count_rows;
use crate::sync::lock;
use crate::table::progress::ProgressEntries;
use crate::table::record::Input;
use crate::text::counted;
use crate::text::reading::REPEATED_HOUR;

/// Sources that are ready to be read.
pub(crate) struct OpenedSources {
    /// Absent if there is nothing new, or nothing but empty files.
    pub frame: Option<DataFrame>,
    /// What to call the sources together.
    pub name: String,
    context: Arc<ReadContext>,
    findings: Findings,
    new_rows: Vec<NewRows>,
    /// They hold the rows of typed sources whose values did not fit.
    counters: Vec<Arc<RowCounter>>,
    /// They count the rows of typed sources with a time in an hour that the clocks repeat.
    repeated_hours: Vec<Arc<RowCounter>>,
    overruled_folders: Vec<OverruledFolders>,
}

/// What has been read.
#[derive(Default)]
pub(crate) struct ReadSummary {
    pub inputs: Vec<Input>,
    /// For the progress of the table that takes the rows.
    pub entries: ProgressEntries,
    pub rejects: Rejects,
    /// Whether the entries and the rejects are to be committed even if there is no row.
    pub needs_commit: bool,
    pub findings: Findings,
}

impl OpenedSources {
    pub(super) async fn new(
        name: &str,
        new_rows: Vec<NewRows>,
        findings: Findings,
        context: Arc<ReadContext>,
    ) -> Result<Self> {
        let mut opened = Self {
            frame: None,
            name: name.into(),
            context,
            findings,
            new_rows,
            counters: Vec::new(),
            repeated_hours: Vec::new(),
            overruled_folders: Vec::new(),
        };
        let parts: Vec<(DataFrame, bool)> = opened
            .parts()
            .map(|part| (part.frame.clone(), part.read_state.is_some()))
            .collect();
        let mut frames = Vec::new();
        for (frame, is_text) in parts {
            if frame.names().is_empty() {
                // A bad row says more than the lack of columns does.
                count_rows(&opened.context.session, &frame).await?;
                return Err(Error::data(format!("{name} has no columns")));
            }
            let (frame, overruled) = count_overruled(frame)?;
            opened.overruled_folders.extend(overruled);
            let frame = reshape::reshape(frame, &opened.context, &mut opened.findings)?;
            frames.push(if is_text { frame } else { opened.convert(frame)? });
        }
        if frames.is_empty() {
            return Ok(opened);
        }
        if opened.context.marks_absent_columns && frames.len() > 1 {
            frames = reshape::mark_absent(frames)?;
        }
        let frame = retype::union(frames.remove(0), frames)?;
        // A query gives the same options to each of its files, whatever their kinds.
        if opened.context.target.is_some() {
            reshape::check_declared(&[&frame], &opened.context)?;
            unused_options::check(name, &opened.context, &mut opened.findings)?;
        }
        opened.frame = Some(frame);
        Ok(opened)
    }

    /// Applies the options to rows that brought their own types.
    fn convert(&mut self, frame: DataFrame) -> Result<DataFrame> {
        let converted = convert_typed(frame, &self.name, &self.context, &mut self.findings)?;
        self.counters.extend(converted.misfits);
        self.repeated_hours.extend(converted.repeated_hours);
        match &self.context.options.source_column {
            Some(column) if converted.frame.field(column).is_err() => {
                converted.frame.with(vec![(column.clone(), lit(&self.name))])
            }
            _ => Ok(converted.frame),
        }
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

    /// Whether its columns come from a sample, and the rows have not all borne them out yet.
    pub fn may_lack_columns(&self) -> bool {
        self.parts().any(|part| part.may_lack_columns) && !self.was_read_whole()
    }

    /// The values in the source column of the files whose earlier rows are to be removed.
    pub fn resent_files(&self) -> Vec<String> {
        self.new_rows.iter().flat_map(|rows| rows.resent.clone()).collect()
    }

    /// What the table has loaded of lines that the new rows complete.
    pub fn outdated_rows(&self) -> Vec<OutdatedRows> {
        self.new_rows.iter().flat_map(|rows| rows.outdated.clone()).collect()
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut findings = self.findings.clone();
        findings.gather_warnings();
        findings.warnings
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
        summary.findings.gather_warnings();
        self.refuse_misreading(summary.rejects.count)?;
        for rows in &self.new_rows {
            let progress = rows.progress.clone().await?;
            summary.inputs.extend(progress.inputs);
            summary.entries.extend(progress.entries);
            summary.rejects.extend(progress.rejects);
            summary.needs_commit |= progress.needs_commit;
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

    /// A load that would make a table from files, and rejects every row, has misread them.
    fn refuse_misreading(&self, rejected: u64) -> Result<()> {
        let is_from_files = self
            .findings
            .readers
            .iter()
            .any(|reader| *reader != ReaderKind::DeclaredText);
        let texts = || self.parts().filter_map(|part| part.read_state.as_ref());
        let has_good_text = texts()
            .filter_map(|state| state.registry.totals())
            .any(|counts| TextCounts::of(&counts).good_rows > 0);
        let typed_parts = self.parts().count() - texts().count();
        let rejected_parts = self
            .counters
            .iter()
            .filter_map(|counter| counter.totals())
            .filter(|counts| counts.rows == counts.rejects.count);
        if !self.context.creates_table
            || !is_from_files
            || rejected == 0
            || has_good_text
            || rejected_parts.count() < typed_parts
        {
            return Ok(());
        }
        let first = texts().find_map(|state| state.first_reject.get());
        let first = first.map_or("--on-bad-row fail shows the first of them".into(), |first| {
            format!("the first is {first}")
        });
        let rows = counted(rejected, "row");
        Err(Error::data(format!(
            "every row of {} is bad ({rows}), so it was most likely misread, and no table was made",
            self.name
        ))
        .with_hint(first))
    }

    /// Adds the rejects, the warnings and the empty lines that reading came across.
    fn add_counts(&self, summary: &mut ReadSummary) {
        let mut empty_lines = 0;
        for state in self.parts().filter_map(|part| part.read_state.as_ref()) {
            let Some(totals) = state.registry.totals() else {
                continue;
            };
            let counts = TextCounts::of(&totals);
            empty_lines += counts.blank_rows;
            summary.rejects.extend(totals.rejects);
            let warnings = lock(&state.warnings);
            summary.findings.warnings.extend(warnings.values().cloned());
            if warnings.is_empty() && counts.warnings > 0 {
                summary.findings.warn(format!(
                    "some values in {} are in doubt; a --dry-run without the cluster says which",
                    self.name
                ));
            }
        }
        for counts in self.counters.iter().filter_map(|counter| counter.totals()) {
            summary.rejects.extend(counts.rejects);
        }
        let findings = &mut summary.findings;
        findings
            .warnings
            .extend(self.overruled_folders.iter().flat_map(OverruledFolders::warnings));
        let repeated: u64 = self
            .repeated_hours
            .iter()
            .filter_map(|counter| counter.totals())
            .flat_map(|counts| counts.flagged)
            .sum();
        if repeated > 0 {
            let rows = counted(repeated, "row");
            findings.warn(format!(
                "{} has {rows} with a time in the hour that the clocks repeat; {REPEATED_HOUR}",
                self.name
            ));
        }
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
