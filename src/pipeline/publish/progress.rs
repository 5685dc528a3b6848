//! The progress that a table has once a branch is published.

use crate::error::{Error, Result, some_of};
use crate::pipeline::last_run::{LastRun, TableState};
use crate::source::delta::CommitsSince;
use crate::table::commit::BaseVersion;
use crate::table::merge::{
    FORMATS_KEY, PUBLISHED_PREFIX, ProgressMerge, PublishedVersion, ThreeWayMerge, adopt_remembered_changes,
    describe_key,
};
use crate::table::progress::{ProgressEntries, ProgressUpdate, is_key_of_run};
use crate::table::write::Staging;
use crate::table::{Table, Version};

pub(super) struct PublishedProgress<'a> {
    pub merge: &'a ThreeWayMerge,
    pub branch: &'a Table,
    /// What the table has of the branch so far.
    pub common: Option<&'a Table>,
    pub base: &'a BaseVersion,
    pub is_keyed: bool,
    /// Whether the table gets the very rows of the branch.
    pub is_fast_forward: bool,
}

impl PublishedProgress<'_> {
    /// Also gives whether the branch has got further in a source than the table.
    pub async fn update(&self, staging: &Staging) -> Result<(ProgressUpdate, bool)> {
        let mut ancestor = BaseVersion::of(self.common.cloned()).await?.progress.to_entries();
        adopt_remembered_changes(&mut ancestor, None).await?;
        let mut theirs = self.branch.progress().await?.to_entries();
        adopt_remembered_changes(&mut theirs, Some(&staging.table)).await?;
        let ours = self.base.progress.to_entries();

        let mut merge = ProgressMerge::of(&ancestor, &theirs, &ours);
        let changed = ancestor.keys().chain(theirs.keys());
        for key in changed.filter(|key| ancestor.get(*key) != theirs.get(*key)) {
            if key.starts_with(PUBLISHED_PREFIX) {
                merge.take(key, &ours);
            } else if key == FORMATS_KEY || is_key_of_run(key) {
                merge.take(key, &theirs);
            }
        }
        self.refuse_double_loads(&merge)?;
        let moves_on = merge.entries != ours;
        let mut entries = merge.entries;
        self.renumber_runs(&mut entries, &ancestor, &theirs).await?;
        if let Some(id) = self.branch.location.branch() {
            let published = PublishedVersion {
                version: self.branch.version,
                merged_in: self.new_version(),
                was_fast_forward: self.is_fast_forward,
            };
            entries.insert(PublishedVersion::key(id), serde_json::to_value(published)?);
        }
        Ok((ProgressUpdate::replacing(&self.base.progress, entries), moves_on))
    }

    fn old_version(&self) -> Option<Version> {
        self.base.table.as_ref().map(Table::version)
    }

    fn new_version(&self) -> Version {
        self.old_version().map_or(0, |version| version + 1)
    }

    /// Rows that both sides have loaded would be there twice, unless keys tell that they are the same.
    fn refuse_double_loads(&self, merge: &ProgressMerge) -> Result<()> {
        let problem = |keys: &[String]| {
            let sources: Vec<&str> = keys.iter().map(|key| describe_key(key)).collect();
            format!(
                "conflict: both the table and the branch have loaded {}",
                some_of(&sources, 5)
            )
        };
        if !merge.clashes.is_empty() {
            let problem = format!("{}, and not to the same point", problem(&merge.clashes));
            let hint = "run the same load on both until they are level, and publish with --keys";
            return Err(self.merge.conflict(&problem).with_hint(hint));
        }
        if !merge.shared.is_empty() && !self.is_keyed {
            let hint = "with --keys, a row that both have loaded is kept once";
            return Err(self.merge.conflict(&problem(&merge.shared)).with_hint(hint));
        }
        Ok(())
    }

    /// The records of runs on the branch name its versions, and must name the table's.
    async fn renumber_runs(
        &self,
        entries: &mut ProgressEntries,
        ancestor: &ProgressEntries,
        theirs: &ProgressEntries,
    ) -> Result<()> {
        for (key, entry) in theirs {
            if !is_key_of_run(key) || ancestor.get(key) == Some(entry) {
                continue;
            }
            let mut run: LastRun = serde_json::from_value(entry.clone())?;
            if run.next_step.is_some() {
                let error = Error::data(format!("a run on {} was cut short", self.branch.location));
                return Err(error.with_hint("run it again with --branch to finish it, and then publish"));
            }
            run.since = run.since.and(self.old_version());
            if let Some(mut output) = run.output.take() {
                let since_run = CommitsSince::of(self.branch, Some(output.version)).await?;
                // Unless the table is now as the run left the branch, the publish is a change from outside.
                let is_as_left = self.is_fast_forward && since_run.left_the_rows();
                let version = if is_as_left {
                    Some(self.new_version())
                } else {
                    self.old_version()
                };
                output.files.clear();
                run.output = version.map(|version| TableState { version, ..output });
            }
            entries.insert(key.clone(), serde_json::to_value(run)?);
        }
        Ok(())
    }
}
