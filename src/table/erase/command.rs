//! The steps of an erase, and what it reports.

use std::collections::BTreeSet;

use futures::FutureExt;
use percent_encoding::percent_decode_str;
use serde::Serialize;

use super::journal::EraseJournal;
use super::plan::{ErasePlan, ErasePlanner};
use super::purge::{Purge, PurgeMode};
use super::remembered::ReplacedChanges;
use super::replace::{EraseCommit, replace_in_base};
use super::search::RowSearch;
use crate::error::{At, Error, ErrorKind, Result, some_of};
use crate::options::options;
use crate::sql::plan_condition;
use crate::table::commit::{transact, write_checkpoint};
use crate::table::{Table, Version, branches, iceberg, tags};
use crate::text::counted;

/// So many times it commits and looks again, while other writers keep bringing matching rows.
const MOST_ROUNDS: usize = 10;

options! {
    /// What to erase.
    pub struct Erase {
        required {
            /// The rows for which this SQL condition is true; it is not recorded
            #[arg(value_name = "EXPR", allow_hyphen_values = true)]
            r#where: String,
        }
        optional {
            /// Go on even if a tagged version becomes unreadable
            force: bool,
            /// A note for the history
            #[arg(short)]
            message: Option<String>,
        }
    }
}

/// What an erase removed, or in a dry run would remove.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Erased {
    /// The table, as it was named.
    pub table: String,
    /// Whether it made a commit, which it does before it deletes or rewrites anything.
    pub committed: bool,
    /// The table's version now.
    pub version: Version,
    /// Whether this was a dry run.
    pub dry_run: bool,
    /// The rows that the newest version had.
    pub rows_erased: u64,
    /// The rejects of the table and of its branches, open or not.
    pub rejects_erased: u64,
    /// The versions that can no longer be read.
    pub versions_lost: Vec<Version>,
    /// The tags that name those.
    pub tags_lost: Vec<String>,
    /// The branches that had such rows.
    pub branches: Vec<ErasedOnBranch>,
    /// The files that were deleted or rewritten, by their names inside the table.
    pub files: Vec<String>,
    /// Where the rows may still be.
    pub out_of_reach: Vec<String>,
    /// What deserves a look.
    pub warnings: Vec<String>,
}

/// What an erase did to one branch.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ErasedOnBranch {
    /// The branch.
    pub name: String,
    /// The rows that its newest version had.
    pub rows_erased: u64,
    /// Its own versions that can no longer be read.
    pub versions_lost: Vec<Version>,
}

impl Table {
    /// Removes rows for good: from the newest version, the old ones, the branches and the rejects, and their values from
    /// the log. The versions that held them can no longer be read. If it is cut short, running it again finishes it.
    pub async fn erase(&self, options: &Erase) -> Result<Erased> {
        branches::require_main_line(&self.location, "erase")?;
        let condition = plan_condition(&self.session, &options.r#where, &self.frame()?);
        if condition.is_ok_and(|condition| condition.is_volatile()) {
            return Err(Error::usage("--where must pick the same rows each time"));
        }
        let mut erasure = Erasure {
            table: self,
            options,
            planner: ErasePlanner::new(&options.r#where),
            journal: EraseJournal::default(),
            journal_name: EraseJournal::new_name(),
            readable: Vec::new(),
            report: Erased {
                table: self.location.to_string(),
                version: self.version,
                dry_run: self.session.is_dry_run(),
                ..Erased::default()
            },
        };
        match erasure.run().boxed().await {
            Err(error) if erasure.report.committed => Err(error
                .at(format_args!(
                    "after committing up to version {}",
                    erasure.report.version
                ))
                .or_hint("the values may still be in old files; run it again to finish")),
            outcome => outcome.map(|()| erasure.report),
        }
    }
}

struct Erasure<'a> {
    table: &'a Table,
    options: &'a Erase,
    planner: ErasePlanner,
    journal: EraseJournal,
    journal_name: String,
    /// For each line of the last plan, the versions that stay readable.
    readable: Vec<BTreeSet<Version>>,
    report: Erased,
}

impl Erasure<'_> {
    async fn run(&mut self) -> Result<()> {
        let location = &self.table.location;
        let earlier = EraseJournal::all(location).await?;
        for journal in earlier.values().filter(|journal| journal.is_redacted) {
            self.journal.files.extend(journal.files.iter().cloned());
            self.journal.new_paths.extend(journal.new_paths.clone());
        }
        let mut plan = self.look().await?;
        self.describe(&plan).boxed().await?;
        let has_work = !self.report.files.is_empty();
        if self.report.dry_run {
            return Ok(());
        }
        if has_work {
            plan = self.commit_until_settled(plan).boxed().await?;
            self.purge(&plan).boxed().await?;
        }
        for (name, journal) in earlier {
            if location.missing(journal.files.iter().cloned()).await?.len() == journal.files.len() {
                location.delete(&[name]).await?;
            } else {
                self.report
                    .warnings
                    .push("another erase is running, or was cut short and must be run again".into());
            }
        }
        Ok(())
    }

    /// Makes a plan, and refuses one that would take a tagged version without leave.
    async fn look(&mut self) -> Result<ErasePlan> {
        let Table { session, location, .. } = self.table;
        let plan = self
            .planner
            .plan(session, location, &self.journal.files)
            .boxed()
            .await?;
        self.readable.clear();
        for line in &plan.lines {
            let [now, after] = line.readable(&plan.doomed).await?;
            if line.newest.location.branch().is_none() {
                self.journal.versions.extend(now.difference(&after));
            }
            self.readable.push(after);
        }
        let mut tags = tags::list(location).await?;
        tags.retain(|tag| self.journal.versions.contains(&tag.version));
        self.report.tags_lost = tags.into_iter().map(|tag| tag.name).collect();
        self.report.versions_lost = self.journal.versions.iter().copied().collect();
        if !self.report.tags_lost.is_empty() && !self.options.force {
            let tags = some_of(&self.report.tags_lost, 10);
            let problem = format!("tagged versions of {location} hold these rows, and would become unreadable: {tags}");
            if !self.report.dry_run {
                let hint = "add --force to erase them all the same; --dry-run lists all that would be lost";
                return Err(Error::usage(problem).with_hint(hint));
            }
            self.report.warnings.push(format!("{problem}; that needs --force"));
        }
        Ok(plan)
    }

    /// Fills in the report from the first plan, and finds what would stop the erase half way.
    async fn describe(&mut self, plan: &ErasePlan) -> Result<()> {
        let search = &self.planner.search;
        for line in &plan.lines {
            let location = &line.newest.location;
            let rows_erased = search.rows_in(&line.newest).await?.len();
            if rows_erased > 0 && line.newest.layout.is_on("delta.appendOnly") {
                let error = Error::unsupported(format!("{location} is append-only (delta.appendOnly)"));
                return Err(error.with_hint(format!("first `limno property unset {location} delta.appendOnly`")));
            }
            let Some(branch) = location.branch() else {
                self.report.rows_erased = rows_erased;
                continue;
            };
            let [now, after] = line.readable(&plan.doomed).await?;
            if rows_erased > 0 || now != after {
                self.report.branches.push(ErasedOnBranch {
                    name: branch.name.clone(),
                    rows_erased,
                    versions_lost: now.difference(&after).copied().collect(),
                });
            }
        }
        let mut survey = Purge::new(plan, search, &self.readable, &self.journal, PurgeMode::Survey).await?;
        survey.redact().await?;
        let report = &mut self.report;
        report.files = survey.changed.union(&plan.doomed).cloned().collect();
        report.rejects_erased = plan.rejects.values().map(|found| found.positions.len()).sum();
        report.out_of_reach = places_out_of_reach(plan);
        report.warnings.extend(plan.warnings.iter().cloned());
        report.warnings.extend(values_left(plan, search, &survey.kept));
        self.journal.new_paths = survey.new_paths;
        Ok(())
    }

    /// Gives a plan in which no current version needs a doomed file, and all those were announced before the last commit.
    async fn commit_until_settled(&mut self, mut plan: ErasePlan) -> Result<ErasePlan> {
        let Table { session, location, .. } = self.table;
        for _ in 0..MOST_ROUNDS {
            self.journal.files.extend(plan.doomed.iter().cloned());
            self.journal.write(location, &self.journal_name).await?;
            let search = &self.planner.search;
            let changes = ReplacedChanges::write(&plan.changes, plan.main()).await?;
            let commit = EraseCommit {
                search,
                changes: &changes,
                message: self.options.message.as_deref(),
            };
            for line in &plan.lines {
                let committed = transact(session, &line.newest.location, &commit).boxed().await?;
                if line.newest.location.branch().is_none() {
                    self.report.committed = true;
                    self.report.version = committed.version.unwrap_or(self.report.version);
                }
                for base in &line.bases {
                    replace_in_base(base, search).boxed().await.at(base)?;
                }
            }
            plan = self.look().await?;
            if !plan.has_rows_to_replace(&self.planner.search) && plan.doomed.is_subset(&self.journal.files) {
                return Ok(plan);
            }
        }
        Err(Error::new(
            ErrorKind::Conflict,
            format!("other writers kept bringing such rows to {location}"),
        ))
    }

    async fn purge(&mut self, plan: &ErasePlan) -> Result<()> {
        let location = &self.table.location;
        if !self.journal.new_paths.is_empty() {
            // Readers of the newest versions then need none of the commits in which paths change.
            for line in &plan.lines {
                write_checkpoint(&line.newest).await;
            }
        }
        let forgotten = iceberg::forget_old_versions(plan.main()).boxed().await?;
        self.report.warnings.extend(forgotten.warning);
        let search = &self.planner.search;
        let mut purge = Purge::new(plan, search, &self.readable, &self.journal, PurgeMode::Write).await?;
        purge.changed.extend(forgotten.files);
        purge.redact().await?;
        self.journal.new_paths.clone_from(&purge.new_paths);
        self.journal.is_redacted = true;
        self.journal.write(location, &self.journal_name).await?;
        purge.rename().await?;
        let doomed: Vec<String> = plan.doomed.iter().cloned().collect();
        location.delete(&doomed).await?;
        // An earlier run or another engine's vacuum may have deleted files, and left their folders.
        let mut gone: Vec<String> = self.journal.files.iter().cloned().collect();
        gone.extend(
            purge
                .new_paths
                .keys()
                .map(|path| percent_decode_str(path).decode_utf8_lossy().into_owned()),
        );
        location.remove_empty_folders(&gone);
        self.report.files = purge.changed.union(&plan.doomed).cloned().collect();
        location.delete(std::slice::from_ref(&self.journal_name)).await
    }
}

fn places_out_of_reach(plan: &ErasePlan) -> Vec<String> {
    let table = &plan.main().location;
    let mut sources = BTreeSet::new();
    for entry in plan.lines.iter().flat_map(|line| &line.entries) {
        let Some(record) = &entry.record else { continue };
        let rejects = record.rejects.as_ref().and_then(|name| plan.rejects.get(name));
        let added_rows = entry.adds.iter().any(|file| plan.doomed.contains(&file.name()));
        if added_rows || rejects.is_some_and(|found| !found.positions.is_empty()) {
            sources.extend(record.inputs.iter().map(|input| match input.unrepeatable {
                true => input.location.clone(),
                false => table.resolve_relative(&input.location),
            }));
        }
    }
    let mut places: Vec<String> = sources
        .into_iter()
        .map(|source| format!("the source {source}"))
        .collect();
    places.extend(
        [
            "any other sources: a full refresh or an overwrite loads the rows again from there",
            "derived tables, and whatever has read the change feed: erase the rows there too",
            "exported snapshots and files, backups, and the old versions of objects that a bucket keeps",
        ]
        .map(String::from),
    );
    places
}

/// A warning for each place under the table that may keep an erased value.
fn values_left(plan: &ErasePlan, search: &RowSearch, progress_files: &[String]) -> Vec<String> {
    let table = &plan.main().location;
    let mut warnings = Vec::new();
    if !plan.unknown.is_empty() {
        let files = some_of(&plan.unknown, 10);
        warnings.push(format!(
            "these files are not the table's own, and were left as they are: {files}"
        ));
    }
    if let mentions @ 1.. = plan.rejects.values().map(|found| found.mentions).sum::<u64>() {
        let rejects = counted(mentions, "reject");
        warnings.push(format!(
            "an erased value is also in {rejects} that did not match: see `limno rejects {table} --all`"
        ));
    }
    if !progress_files.is_empty() {
        let files = some_of(progress_files, 3);
        warnings.push(format!(
            "an erased value stays as a cursor or in the name of a source, which would be loaded again without it: {files}"
        ));
    }
    let metadata = &plan.main().layout.metadata;
    let names = plan.main().layout.columns.iter().map(|column| &column.name);
    if names
        .chain(metadata.configuration.values())
        .any(|text| search.values.are_in(text))
    {
        warnings.push(format!(
            "an erased value stays in a property, a constraint or the name of a column of {table}"
        ));
    }
    warnings
}
