//! A job as a transaction: decides what is left to do, and stages every commit before the first is made.

use std::sync::Mutex;

use futures::FutureExt;

use super::freshness::{self, LastRun, is_by, newest_change};
use super::inputs::Inputs;
use super::job::{Commits, Job, Mode, Origin};
use super::plan::{PreparedCommit, RowsFrom, WritePlan, list_sources};
use super::query::resolver_for;
use super::write::prepare_commit;
use crate::error::{Error, Result};
use crate::exec::Session;
use crate::source::{PathResolver, SourceListing};
use crate::sync::lock;
use crate::table::commit::{BaseVersion, Change, Transaction, transact};
use crate::table::file::{DataFile, except};
use crate::table::write::Staging;
use crate::table::{Outcome, Table};
use crate::timing::timed;
use crate::versions::Snapshot;

impl Job {
    /// Runs it: the source, the steps and the checks all succeed, or the table stays as it was. Files that an earlier
    /// append or upsert loaded are left out.
    pub async fn run(&self, session: &Session) -> Result<Outcome> {
        self.run_with(session, None, None).await
    }

    /// The same, reading a snapshot's tables at their pinned versions.
    pub async fn run_pinned(&self, session: &Session, snapshot: &Snapshot) -> Result<Outcome> {
        self.run_with(session, Some(snapshot), None).await
    }

    /// `pipeline` has the definitions of all the jobs of the pipeline that it is part of.
    pub(super) async fn run_with(
        &self,
        session: &Session,
        snapshot: Option<&Snapshot>,
        pipeline: Option<&[String]>,
    ) -> Result<Outcome> {
        self.validate()?;
        let resolver = PathResolver {
            folder: self.folder.clone(),
            ..resolver_for(snapshot)
        };
        let location = Table::locate_for_writing(session, &resolver.resolve(&self.path)).await?;
        if location.local_path().is_some_and(|path| path.is_file()) {
            return Err(Error::usage(format!("{location} is a file, and a table is a folder"))
                .with_hint("the table comes last: limno ingest FILE TABLE"));
        }
        let rules = self
            .rules
            .iter()
            .filter(|rule| rule.applies_to(&location.canonical()))
            .cloned()
            .collect();
        let attempt = Attempt {
            job: &Self { rules, ..self.clone() },
            resolver,
            pipeline,
            definition: freshness::definition(self, session),
            said: Mutex::default(),
        };
        let session = &session.with_scratch(&location)?;
        let committed = timed(
            &format!("the job on {location}"),
            transact(session, &location, &attempt).boxed(),
        )
        .await;
        session.clear_scratch().await;
        let committed = committed?;
        let Said { notes, warnings, idle } = std::mem::take(&mut *lock(&attempt.said));
        Ok(Outcome {
            notes,
            warnings,
            ..Outcome::new(session, &location, committed)
        }
        .or_note(idle))
    }
}

/// What the last attempt had to say.
#[derive(Default)]
struct Said {
    notes: Vec<String>,
    warnings: Vec<String>,
    /// Why there was nothing to commit, should that be so.
    idle: &'static str,
}

struct Attempt<'a> {
    job: &'a Job,
    resolver: PathResolver,
    pipeline: Option<&'a [String]>,
    definition: String,
    said: Mutex<Said>,
}

/// Where a run begins.
enum Begin {
    Afresh,
    UpToDate,
    /// An earlier run committed up to this step, with these files if its steps see only some.
    At(usize, Option<Vec<DataFile>>, LastRun),
}

impl Attempt<'_> {
    async fn begin(&self, listing: Option<&SourceListing>, base: &BaseVersion, staging: &Staging) -> Result<Begin> {
        let (job, session) = (self.job, &staging.session);
        let (Some(table), Some(last)) = (
            &base.table,
            base.progress.get::<LastRun>(&freshness::key(&self.definition))?,
        ) else {
            return Ok(Begin::Afresh);
        };
        let appends = listing.is_some() && job.mode() != Mode::Overwrite;
        if let (Some(step), true) = (last.next_step, appends) {
            let entry = newest_change(table, last.since, |entry| {
                is_by(entry, std::slice::from_ref(&self.definition))
            })
            .await?
            .unwrap_or_default();
            let seen = entry.record.and_then(|record| record.scope).unwrap_or_default();
            let own = [
                table
                    .files
                    .iter()
                    .filter(|file| seen.contains(&file.path))
                    .cloned()
                    .collect(),
                entry.adds,
            ]
            .concat();
            if except(&own, &table.files).is_empty() {
                return Ok(Begin::At(step, Some(own), last));
            }
            let problem = format!(
                "an earlier run stopped before {}, and the rows that it had added were rewritten since",
                job.step_name(step)
            );
            return Err(
                Error::data(problem).with_hint("restore the table to the version before that run, and run it again")
            );
        }
        if appends || (self.pipeline.is_none() && last.next_step.is_none()) {
            return Ok(Begin::Afresh);
        }
        let read = job.options_for_inputs();
        let same_inputs = last
            .has_same_inputs(
                job,
                listing,
                &Inputs::new(session, &self.resolver, read),
                session,
                table,
            )
            .await?;
        Ok(match (last.next_step, self.pipeline) {
            (Some(step), _) if same_inputs || job.is_in_place() => Begin::At(step, None, last),
            _ if !same_inputs => Begin::Afresh,
            (_, Some(own))
                if job.is_in_place()
                    && newest_change(table, last.since, |entry| !is_by(entry, own))
                        .await?
                        .is_some() =>
            {
                Begin::Afresh
            }
            _ => Begin::UpToDate,
        })
    }

    /// Sources that name nothing are a mistake, except in a pipeline that waits for files.
    fn nothing_to_load(&self, listing: &SourceListing, base: &BaseVersion) -> Result<&'static str> {
        let replaces = self.job.mode() == Mode::Overwrite;
        match (listing.is_empty(), base.table.is_none() || replaces) {
            (true, true) if replaces || self.pipeline.is_none() => {
                Err(Error::not_found(format!("there are no files at {}", listing.name)))
            }
            (false, true) if replaces || self.pipeline.is_none() => Err(Error::data(format!(
                "{} is empty: it has no rows and no columns",
                listing.name
            ))),
            (true, _) => Ok("there are no files to load"),
            (false, _) => Ok("there is nothing new to load"),
        }
    }
}

impl Transaction for Attempt<'_> {
    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        let (job, count) = (self.job, self.job.steps.len());
        *lock(&self.said) = Said {
            idle: "nothing would change",
            ..Said::default()
        };
        let listing = match &job.origin {
            Origin::Sources(sources) => Some(list_sources(job, sources, &self.resolver, base, staging).await?),
            _ => None,
        };
        let (first, mut scope, mut run, loads) = match self.begin(listing.as_ref(), base, staging).await? {
            Begin::Afresh => (
                0,
                None,
                LastRun {
                    since: base.table.as_ref().map(Table::version),
                    ..LastRun::default()
                },
                !job.is_in_place(),
            ),
            Begin::At(step, scope, last) => (step, scope, last, false),
            Begin::UpToDate => {
                lock(&self.said).idle = "it is up to date";
                return Ok(Vec::new());
            }
        };
        let mut plans = vec![(loads, first..count)];
        if job.commits == Commits::EachStep && count > first {
            plans = loads
                .then_some((true, 0..0))
                .into_iter()
                .chain((first..count).map(|step| (false, step..step + 1)))
                .collect();
        }
        let (mut staged, mut changes, several) = (base.clone(), Vec::<Change>::new(), plans.len() > 1);
        for (loads, steps) in plans {
            let (next_step, rules) = if steps.end == count {
                (None, &job.rules[..])
            } else {
                (Some(steps.end), &[][..])
            };
            let plan = WritePlan {
                job,
                resolver: &self.resolver,
                rows_from: if loads { RowsFrom::Source } else { RowsFrom::Table },
                steps,
                rules,
                scope: scope.clone(),
                replayed: None,
                full_refresh: false,
                last_inputs: None,
            };
            let PreparedCommit {
                change,
                changes_anything,
                notes,
                warnings,
            } = prepare_commit(&plan, listing.as_ref(), &staged, staging)
                .boxed()
                .await?;
            lock(&self.said).notes.extend(notes);
            lock(&self.said).warnings.extend(warnings);
            let Some(mut change) = change else {
                lock(&self.said).idle = listing
                    .as_ref()
                    .map_or(Ok(""), |listing| self.nothing_to_load(listing, base))?;
                return Ok(Vec::new());
            };
            run.inputs.extend(change.record.inputs.iter().cloned());
            // A run that was cut short must record that it is over, even if its last steps change nothing.
            if !(changes_anything || (first > 0 && next_step.is_none() && changes.is_empty())) {
                changes
                    .last_mut()
                    .into_iter()
                    .for_each(|last| last.record.checks.clone_from(&change.record.checks));
                continue;
            }
            change.blind &= !several;
            change.record.definition = (self.pipeline.is_some() || several).then(|| self.definition.clone());
            change.record.scope = scope
                .as_ref()
                .map(|files| files.iter().map(|file| file.path.clone()).collect());
            let after = change.applied_to(staged.table.as_ref(), staging);
            if several && (scope.is_some() || (loads && job.mode() == Mode::Append && base.table.is_some())) {
                scope = Some([except(&scope.unwrap_or_default(), &change.removes), change.adds.clone()].concat());
            }
            staged.table = Some(after);
            change.progress_update.set(
                freshness::key(&self.definition),
                &LastRun {
                    next_step,
                    ..run.clone()
                },
            )?;
            changes.push(change);
        }
        // An append needs no note of its run, and racing appends would conflict over one.
        let noted =
            several || first > 0 || (self.pipeline.is_some() && (listing.is_none() || job.mode() == Mode::Overwrite));
        if let Some(last) = changes.last_mut() {
            last.progress_update
                .set(freshness::key(&self.definition), &LastRun { next_step: None, ..run })?;
            last.progress_update
                .entries
                .retain(|key, _| noted || *key != freshness::key(&self.definition));
        }
        Ok(changes)
    }
}
