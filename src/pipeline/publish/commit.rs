//! The transaction that publishes a branch.

use std::sync::Mutex;

use futures::FutureExt;

use super::progress::PublishedProgress;
use super::rejects::carry_rejects;
use crate::error::{Error, ErrorKind, Result};
use crate::options::options;
use crate::quality::Rule;
use crate::source::delta::{CommitsSince, commit_id};
use crate::sync::lock;
use crate::table::commit::{BaseVersion, Change, Transaction, transact};
use crate::table::log::{Log, LogEntry};
use crate::table::merge::{ConflictingRows, MergeBase, ThreeWayMerge};
use crate::table::record::PublishedBranch;
use crate::table::write::Staging;
use crate::table::{CheckResult, OnFail, Outcome, Table};
use crate::text::counted;
use crate::types::render;

options! {
    /// How to publish a branch.
    pub struct Publish {
        required {}
        optional {
            /// The columns that identify a row; without them, a row is known by all its values
            #[arg(value_delimiter = ',', value_name = "COLUMNS")]
            keys: Vec<String>,
            /// A note for the history
            #[arg(short)]
            message: Option<String>,
        }
    }
}

impl Table {
    /// Makes the work of the branch that this is, opened as `TABLE@NAME`, one commit on its table. The result must pass
    /// `rules`. If the table has changed the same rows meanwhile, nothing is committed, and the error, of the kind
    /// [`Check`](ErrorKind::Check), names the rows.
    pub async fn publish(&self, options: &Publish, rules: &[Rule]) -> Result<Outcome> {
        self.publish_or_list(options, rules, &ConflictingRows::default()).await
    }

    pub(crate) async fn publish_or_list(
        &self,
        options: &Publish,
        rules: &[Rule],
        conflicts: &ConflictingRows,
    ) -> Result<Outcome> {
        let Some(id) = self.location.branch() else {
            return Err(Error::usage(format!("{self} is on no branch")).with_hint("open the branch as TABLE@NAME"));
        };
        let table = self.location.main_line();
        if !rules.is_empty() && !rules.iter().any(|rule| rule.applies_to(&table)) {
            return Err(Error::usage(format!("no rule is for {table}")).with_hint("see the `tables` of each rule"));
        }
        let warnings = Mutex::default();
        let publishing = Publishing {
            branch: self,
            name: &id.name,
            options,
            rules,
            conflicts,
            warnings: &warnings,
        };
        let committed = transact(&self.session, &table, &publishing).boxed().await?;
        let mut outcome = Outcome::new(&self.session, &table, committed);
        outcome.warnings.append(&mut lock(&warnings));
        Ok(outcome.or_note(format!("the branch `{}` has nothing that the table lacks", id.name)))
    }
}

struct Publishing<'a> {
    branch: &'a Table,
    name: &'a str,
    options: &'a Publish,
    rules: &'a [Rule],
    conflicts: &'a ConflictingRows,
    /// Of the last attempt.
    warnings: &'a Mutex<Vec<String>>,
}

/// The branch as the erases that came right after this version left it, if any did.
async fn after_erases(branch: &Table) -> Result<Option<Table>> {
    let log = Log::of(&branch.location);
    let is_erase = |entry: LogEntry| entry.record.is_some_and(|record| record.erases);
    let mut version = branch.version;
    while log.entry(version + 1).await?.is_some_and(is_erase) {
        version += 1;
    }
    if version == branch.version {
        return Ok(None);
    }
    Table::load(&branch.session, &branch.location, version)
        .boxed()
        .await
        .map(Some)
}

impl Transaction for Publishing<'_> {
    const READS_OTHER_VERSIONS: bool = true;

    async fn prepare(&self, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        lock(self.warnings).clear();
        let common = MergeBase::of(&staging.session, &self.branch.location, &base.progress).await?;
        // An erase changes the branch before its base. Against a base without them, the erased rows would look new.
        let erased = after_erases(self.branch).await?;
        let publishing = Publishing {
            branch: erased.as_ref().unwrap_or(self.branch),
            ..*self
        };
        publishing.changes(common, base, staging).boxed().await
    }
}

impl Publishing<'_> {
    async fn changes(&self, common: Option<MergeBase>, base: &BaseVersion, staging: &Staging) -> Result<Vec<Change>> {
        if common
            .as_ref()
            .is_some_and(|common| common.table.version >= self.branch.version)
        {
            return Ok(Vec::new());
        }
        let merge = self.merge(common.as_ref(), base, staging).await?;
        let is_fast_forward = is_fast_forward(common.as_ref(), base).await?;
        let progress = PublishedProgress {
            merge: &merge,
            branch: self.branch,
            common: common.as_ref().map(|common| &common.table),
            base,
            is_keyed: !self.options.keys.is_empty(),
            is_fast_forward,
        };
        let mut change = merge.change("PUBLISH BRANCH", staging, self.conflicts).boxed().await?;
        let (progress_update, moves_on) = progress.update(staging).boxed().await?;
        change.progress_update = progress_update;
        let loads = carry_rejects(&merge, self.branch, progress.common, base.table.as_ref(), &mut change)
            .boxed()
            .await?;
        let keeps_layout = base.table.as_ref().is_some_and(|ours| ours.layout == change.layout);
        let keeps_rejects = change.rejects.count == 0 && change.record.closed_rejects.is_empty();
        if change.adds.is_empty() && change.removes.is_empty() && keeps_layout && keeps_rejects && !moves_on {
            return Ok(Vec::new());
        }
        let result = change.applied_to(base.table.as_ref(), staging);
        change.record.checks = self.check(&result).boxed().await?;
        if let Some(common) = common.as_ref().filter(|_| !is_fast_forward) {
            self.warn_of_keys(common).await?;
        }
        let last_commit = commit_id(&self.branch.location, self.branch.version).await?;
        change.record.published = Some(PublishedBranch {
            name: self.name.into(),
            version: self.branch.version,
            last_commit: last_commit.filter(|_| common.as_ref().is_none_or(|common| common.was_fast_forward)),
            diverged_after: common
                .as_ref()
                .map(|common| common.merged_in)
                .filter(|_| !is_fast_forward),
            loads,
        });
        self.describe(&mut change, base, &result, staging).await?;
        Ok(vec![change])
    }

    async fn merge(&self, common: Option<&MergeBase>, base: &BaseVersion, staging: &Staging) -> Result<ThreeWayMerge> {
        let (branch, keys) = (self.branch, &self.options.keys);
        if let Some(common) = common {
            let ours = base.existing(&staging.table)?;
            return ThreeWayMerge::publish(&common.table, branch, ours, common.merged_in, keys).await;
        }
        if base.table.is_some() {
            let table = &staging.table;
            let problem = format!("nothing was committed: {table} was made both on the branch and outside it");
            let hint = format!(
                "`limno branch drop {table} {}`, and do the work again on a new branch",
                self.name
            );
            return Err(Error::new(ErrorKind::Check, problem).with_hint(hint));
        }
        let empty = branch.with_files(Vec::new());
        ThreeWayMerge::publish(&empty, branch, &empty, branch.version, keys).await
    }

    async fn describe(&self, change: &mut Change, base: &BaseVersion, result: &Table, staging: &Staging) -> Result<()> {
        let ours = base.table.clone().unwrap_or_else(|| result.with_files(Vec::new()));
        let rows = change.describe_rows(&ours, staging).await?;
        change.record.summary = format!("publish the branch {}: {rows}", self.name);
        change.parameters.insert("branch", self.name.into());
        change.message.clone_from(&self.options.message);
        Ok(())
    }

    /// Warns if the branch was loaded by keys, and is merged without them.
    async fn warn_of_keys(&self, common: &MergeBase) -> Result<()> {
        let CommitsSince::Known(commits) = CommitsSince::of(self.branch, Some(common.table.version)).await? else {
            return Ok(());
        };
        let mut jobs = commits.iter().filter_map(|commit| commit.record.as_ref()?.job.as_ref());
        if self.options.keys.is_empty() && jobs.any(|job| job.contains_key("keys")) {
            let warning =
                "the branch was loaded by keys, and without --keys one that both sides have added is there twice";
            lock(self.warnings).push(warning.into());
        }
        Ok(())
    }

    /// Judges the table as it would be. A publish takes all of a branch or nothing, so only a rule that warns may fail.
    async fn check(&self, result: &Table) -> Result<Vec<CheckResult>> {
        if self.rules.is_empty() {
            return Ok(Vec::new());
        }
        let mut results = result.check(self.rules).await?;
        let mut failures = Vec::new();
        for result in results.iter_mut().filter(|result| !result.passed) {
            let finding = format!("check `{}`: {}", result.name, result.detail);
            let examples = result.examples.iter().take(3);
            let examples: String = examples.map(|row| format!("\n    {}", render::sentence(row))).collect();
            result.examples.clear();
            match result.on_fail {
                OnFail::Warn => lock(self.warnings).push(finding),
                _ => failures.push(format!("\n  {finding}{examples}")),
            }
        }
        if !failures.is_empty() {
            let failed = counted(failures.len() as u64, "check");
            let problem = format!("nothing was committed: {failed} failed{}", failures.concat());
            let hint = format!("correct the rows with --branch {}, and publish again", self.name);
            return Err(Error::new(ErrorKind::Check, problem).with_hint(hint));
        }
        Ok(results)
    }
}

/// Whether the table has no rows of its own that the branch has not seen, so that it gets the branch's very rows.
async fn is_fast_forward(common: Option<&MergeBase>, base: &BaseVersion) -> Result<bool> {
    let (Some(common), Some(ours)) = (common, &base.table) else {
        return Ok(true);
    };
    Ok(common.was_fast_forward && CommitsSince::of(ours, Some(common.merged_in)).await?.left_the_rows())
}
