//! Decides whether a job must run, from where, and why.

mod in_place;
mod resume;

use std::collections::BTreeMap;

use super::definition::{Definition, JobKind};
use super::input_changes::{InputChange, InputComparison};
use super::job::{Job, Mode};
use super::last_run::{LastRun, TableState};
use super::run_context::{ForcedRun, RunContext, rebuilding_run};
use crate::error::{Result, some_of};
use crate::exec::Session;
use crate::source::SourceListing;
use crate::source::delta::{CommitsSince, changes_rows};
use crate::table::file::DataFile;
use crate::table::log::LogEntry;
use crate::table::{Table, Version};

pub(super) struct RunDecision {
    pub action: RunAction,
    /// Completes "it runs because" or "it is skipped because".
    pub reason: String,
    pub warning: Option<String>,
    /// Whether the table keeps rows that the job would now make otherwise.
    pub leaves_outdated_rows: bool,
}

pub(super) enum RunAction {
    Skip,
    Run,
    /// Nothing but its inputs has changed, so it may compute only what depends on that.
    RunOnChangedInputs,
    /// The steps before this one have done their work on the table.
    RunFromStep(usize),
    /// An earlier run was cut short before this step. If that appended, its steps see only these files.
    Resume {
        step: usize,
        scope: Option<Vec<DataFile>>,
    },
    /// The table holds work that must not be done twice, so its first entry must make it again.
    RebuildTable,
}

impl RunAction {
    pub fn because(self, reason: impl Into<String>) -> RunDecision {
        RunDecision {
            action: self,
            reason: reason.into(),
            warning: None,
            leaves_outdated_rows: false,
        }
    }
}

impl RunDecision {
    fn with_warning(self, warning: String) -> Self {
        let warning = Some(warning);
        Self { warning, ..self }
    }
}

const DEFINITION_CHANGED: &str = "its definition has changed";

/// What has become of a table since a run.
enum OutputChange {
    None,
    Changed(String),
    /// It has as many rows in other files, and the log that would explain them is gone.
    Unknown,
}

/// A job on the newest version of a table that exists.
pub(super) struct Freshness<'a> {
    pub job: &'a Job,
    pub context: &'a RunContext,
    pub session: &'a Session,
    pub table: &'a Table,
    pub listing: Option<&'a SourceListing>,
    /// The records of the entries before it on this table.
    pub earlier: &'a BTreeMap<usize, LastRun>,
    /// Whether the table has a record of more entries than the pipeline has for it now.
    pub has_lost_an_entry: bool,
}

impl Freshness<'_> {
    pub async fn decide(&self, last: Option<&LastRun>) -> Result<RunDecision> {
        let kind = self.definition().kind;
        match &self.context.forced {
            Some(ForcedRun::FullRefresh) if kind != JobKind::InPlace => {
                return Ok(RunAction::Run.because("--full-refresh was given"));
            }
            Some(ForcedRun::ForLaterEntry(reason)) => {
                return Ok(RunAction::Run.because(format!("a later entry on the table must run: {reason}")));
            }
            _ => {}
        }
        if let Some(last) = last
            && let Some(step) = last.next_step
        {
            return self.resume(last, step).await;
        }
        let decision = match (kind, last.filter(|_| self.context.keeps_record)) {
            (JobKind::Incremental, last) => self.for_incremental(last).await?,
            (_, None) if rebuilding_run(self.earlier, self.table).is_some() => {
                RunAction::Run.because("an earlier entry has made the table, and this one has not changed it since")
            }
            (_, None) => RunAction::Run.because("the table has no record of a run of it"),
            (JobKind::InPlace, Some(last)) => self.for_in_place(last).await?,
            (_, Some(last)) => self.for_whole_result(last).await?,
        };
        let repeats_work = match decision.action {
            RunAction::Run if kind == JobKind::Incremental => decision.leaves_outdated_rows,
            RunAction::Run | RunAction::RunOnChangedInputs => true,
            _ => false,
        };
        let rebuilt_by = rebuilding_run(self.earlier, self.table);
        if repeats_work && rebuilt_by.is_some_and(|first| first.followers.range(self.context.position..).count() > 0) {
            return Ok(RunAction::RebuildTable.because(decision.reason));
        }
        Ok(decision)
    }

    fn definition(&self) -> &Definition {
        self.context.definition()
    }

    /// It always looks for new rows. Those that it loaded before stay as they are.
    async fn for_incremental(&self, last: Option<&LastRun>) -> Result<RunDecision> {
        let mut decision = RunAction::Run.because("its sources have something new");
        let Some(last) = last else { return Ok(decision) };
        let mut lookups = self.input_changes(last, None).await?;
        lookups.retain(|change| {
            let is_repeatable = !last
                .inputs
                .iter()
                .any(|input| input.reference == change.reference && input.unrepeatable);
            is_repeatable && !self.job.only_checks_against(&change.reference)
        });
        let definition = self.definition();
        let change = if !definition.treats_rows_as(&last.definition) || definition.is_edit_of(&last.definition) {
            Some(DEFINITION_CHANGED.to_string())
        } else if self.has_lost_an_entry && !last.has_outdated_rows {
            Some("a later entry on it was removed".to_string())
        } else {
            inputs_reason(&lookups)
        };
        if let Some(change) = change {
            decision = RunAction::Run
                .because(&change)
                .with_warning(self.rows_are_kept(&change));
            decision.leaves_outdated_rows = true;
        }
        Ok(decision)
    }

    /// It computes all its rows each time, to replace others or to join them.
    async fn for_whole_result(&self, last: &LastRun) -> Result<RunDecision> {
        let definition = self.definition();
        if definition.work() != last.definition.work() {
            let decision = RunAction::Run.because(DEFINITION_CHANGED);
            if definition.kind == JobKind::AddsResult && definition.is_edit_of(&last.definition) {
                return Ok(decision.with_warning(self.rows_are_kept(DEFINITION_CHANGED)));
            }
            return Ok(decision);
        }
        if let Some(reason) = self.reason_to_always_run() {
            return Ok(RunAction::Run.because(reason));
        }
        if definition.kind.overwrites() {
            if !self.has_same_followers(last) {
                return Ok(RunAction::Run.because("a later entry on the table has changed"));
            }
            match self.output_change(last).await? {
                OutputChange::None => {}
                OutputChange::Changed(reason) => return Ok(RunAction::Run.because(reason)),
                OutputChange::Unknown => return Ok(RunAction::Run.because("the log since its last run is gone")),
            }
        }
        let changes = self.input_changes(last, self.listing).await?;
        if let Some(reason) = inputs_reason(&changes) {
            let can_build_on_last = last.followers.is_empty() && !changes.iter().any(|change| change.breaks_history);
            let action = if can_build_on_last {
                RunAction::RunOnChangedInputs
            } else {
                RunAction::Run
            };
            return Ok(action.because(reason));
        }
        if self.job.mode() != Mode::Append && self.job.has_rule_on_the_clock(self.session.sql_functions()) {
            return Ok(RunAction::Run.because("one of its checks reads the clock"));
        }
        Ok(up_to_date())
    }

    fn reason_to_always_run(&self) -> Option<String> {
        if self.job.read.force {
            return Some("it has `force`".into());
        }
        let calls = self.job.varying_calls(self.session.sql_functions());
        let call = calls.into_iter().find(|call| call.reads_clock)?;
        Some(format!("it reads the clock, with {}", call.text))
    }

    /// Whether the later entries whose work the table holds are still what they were.
    fn has_same_followers(&self, last: &LastRun) -> bool {
        last.followers.iter().all(|(distance, work)| {
            let entry = self.context.entries.get(self.context.position + distance);
            entry.is_some_and(|entry| entry.definition.work() == *work)
        })
    }

    async fn output_change(&self, last: &LastRun) -> Result<OutputChange> {
        let now = TableState::of(self.table);
        let output = last.output.as_ref();
        if output.is_some_and(|output| output.files == now.files) {
            return Ok(OutputChange::None);
        }
        let changed_in = |version: Version| OutputChange::Changed(format!("version {version} changed the table"));
        let since = output.map(|output| output.version).or(last.since);
        let commits = match CommitsSince::of(self.table, since).await? {
            CommitsSince::Known(commits) => commits,
            CommitsSince::Undone(version) => return Ok(changed_in(version)),
            CommitsSince::Unknown if output.is_some_and(|output| output.rows != now.rows) => {
                return Ok(OutputChange::Changed("the table has changed".into()));
            }
            CommitsSince::Unknown => return Ok(OutputChange::Unknown),
        };
        // A record without an output knows its own commits, and its followers', by their definitions.
        let own_and_later = &self.context.entries[self.context.position..];
        let is_own =
            |commit: &LogEntry| output.is_none() && own_and_later.iter().any(|entry| is_by(commit, &entry.definition));
        let foreign = commits.iter().find(|commit| changes_rows(commit) && !is_own(commit));
        Ok(foreign.map_or(OutputChange::None, |commit| changed_in(commit.version)))
    }

    async fn input_changes(&self, last: &LastRun, listing: Option<&SourceListing>) -> Result<Vec<InputChange>> {
        let comparison = InputComparison {
            job: self.job,
            resolver: &self.context.resolver,
            session: self.session,
            table: self.table,
            last,
        };
        comparison.changes(listing).await
    }

    fn rows_are_kept(&self, change: &str) -> String {
        let table = &self.table.location;
        format!(
            "{table}: {change}, and the table keeps its rows; `limno run --full-refresh` would apply the change to them"
        )
    }

    fn restore_command(&self, last: &LastRun) -> String {
        match last.since {
            Some(version) => format!("`limno restore {} --version-as-of {version}`", self.table.location),
            None => format!("delete {}", self.table.location),
        }
    }
}

fn up_to_date() -> RunDecision {
    RunAction::Skip.because("its definition, its inputs and the table are as its last run left them")
}

fn inputs_reason(changes: &[InputChange]) -> Option<String> {
    let names: Vec<&String> = changes.iter().map(|change| &change.reference).collect();
    match names.len() {
        0 => None,
        1 => Some(format!("its input {} has changed", names[0])),
        _ => Some(format!("its inputs {} have changed", some_of(&names, 5))),
    }
}

fn is_by(commit: &LogEntry, definition: &Definition) -> bool {
    let made_by = commit.record.as_ref().and_then(|record| record.definition.as_ref());
    made_by == Some(&definition.hash)
}
