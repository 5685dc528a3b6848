//! Compares what a run read with what it would read now.

use std::collections::{BTreeMap, BTreeSet};

use super::inputs::Inputs;
use super::job::Job;
use super::last_run::LastRun;
use crate::error::{ErrorKind, Result};
use crate::exec::Session;
use crate::source::delta::{CommitsSince, commit_id, has_lost_commit, published_as};
use crate::source::{PathResolver, SourceListing};
use crate::table::Table;
use crate::table::record::Input;

/// An input that is not what it was.
pub(super) struct InputChange {
    /// As the job names it.
    pub reference: String,
    /// Whether it is a table whose log does not go on from the version that was read.
    pub breaks_history: bool,
}

/// Finds the inputs of a job that have changed since its last run.
pub(super) struct InputComparison<'a> {
    pub job: &'a Job,
    pub resolver: &'a PathResolver,
    pub session: &'a Session,
    /// The job's own table, whose changes are judged elsewhere.
    pub table: &'a Table,
    pub last: &'a LastRun,
}

impl InputComparison<'_> {
    /// The job's sources count only if their `listing` is given.
    pub async fn changes(&self, listing: Option<&SourceListing>) -> Result<Vec<InputChange>> {
        let mut then: Vec<&Input> = self.last.inputs.iter().collect();
        then.retain(|input| listing.is_some() || !self.job.has_source(&input.reference));
        then.sort_by(|a, b| (&a.reference, &a.location).cmp(&(&b.reference, &b.location)));
        then.dedup();
        let now = self.current_inputs(&then, listing).await?;
        let mut by_reference: BTreeMap<&str, (Vec<&Input>, Vec<&Input>)> = BTreeMap::new();
        for input in then {
            by_reference.entry(&input.reference).or_default().0.push(input);
        }
        for input in &now {
            by_reference.entry(&input.reference).or_default().1.push(input);
        }
        let mut changes = Vec::new();
        for (reference, (then, now)) in by_reference {
            changes.extend(self.change_of(reference, &then, &now).await?);
        }
        Ok(changes)
    }

    async fn current_inputs(&self, then: &[&Input], listing: Option<&SourceListing>) -> Result<Vec<Input>> {
        let mut now = match listing {
            Some(listing) => listing.inputs().await?,
            None => Vec::new(),
        };
        let mut others = BTreeSet::new();
        for input in then {
            if !input.unrepeatable && !self.job.has_source(&input.reference) {
                others.insert(input.reference.clone());
            }
        }
        let catalog = Inputs::new(self.session, self.resolver, self.job.options_for_inputs());
        for reference in others {
            match catalog.list(&reference).await {
                Ok(listing) => now.extend(listing.inputs().await?),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(now)
    }

    async fn change_of(&self, reference: &str, then: &[&Input], now: &[&Input]) -> Result<Option<InputChange>> {
        let change = |breaks_history| {
            Some(InputChange {
                reference: reference.into(),
                breaks_history,
            })
        };
        let (Some(read), Some(found)) = (then.first(), now.first()) else {
            return Ok(change(true));
        };
        if read.unrepeatable || read.table_id != found.table_id {
            return Ok(change(true));
        }
        let (Some(id), Some(read_version), Some(version)) = (&read.table_id, read.version, found.version) else {
            return Ok(change(false).filter(|_| self.contents(then) != self.contents(now)));
        };
        if id == self.table.id() {
            return Ok(None);
        }
        let location = self.session.locate(&found.location)?;
        let commit = self.last.input_commits.get(id).map(String::as_str);
        if let Some(published) = published_as(&location, read_version, commit).await? {
            if published.diverged_after.is_some() {
                return Ok(change(true));
            }
            let published = published.version;
            let source = Table::load(self.session, &location, version).await?;
            let is_as_read = version >= published && CommitsSince::of(&source, Some(published)).await?.left_the_rows();
            return Ok(change(true).filter(|_| !is_as_read));
        }
        if version < read_version || has_lost_commit(&location, read_version, commit).await? {
            return Ok(change(true));
        }
        if version == read_version {
            return Ok(None);
        }
        let source = Table::load(self.session, &location, version).await?;
        let commits = CommitsSince::of(&source, Some(read_version)).await?;
        Ok(change(false).filter(|_| !commits.left_the_rows()))
    }

    /// All of some files that reaches the rows, in a fixed order. Their names do where a column holds them.
    fn contents(&self, files: &[&Input]) -> Vec<String> {
        let content = |file: &&Input| {
            let named = self.job.read.source_column.is_some();
            let name = named.then(|| self.table.location.resolve_relative(&file.location));
            format!("{:?} {:?} {name:?}", file.hash, file.folders)
        };
        let mut contents: Vec<String> = files.iter().map(content).collect();
        contents.sort();
        contents
    }
}

/// For each table among the recorded inputs of `table`, the id of the commit that was read.
pub(super) async fn input_commits(inputs: &[Input], table: &Table) -> Result<BTreeMap<String, String>> {
    let mut commits = BTreeMap::new();
    for input in inputs {
        let (Some(id), Some(version)) = (&input.table_id, input.version) else {
            continue;
        };
        // A table that is read at several versions has no one commit to remember.
        if inputs
            .iter()
            .any(|other| other.table_id == input.table_id && other.version != input.version)
        {
            continue;
        }
        let location = table
            .session
            .locate(&table.location.resolve_relative(&input.location))?;
        if let Some(commit) = commit_id(&location, version).await? {
            commits.insert(id.clone(), commit);
        }
    }
    Ok(commits)
}
