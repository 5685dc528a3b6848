//! Which column of one version is which of another, through the renames between them.

use datafusion::prelude::{DataFrame, ident};
use futures::TryStreamExt;
use futures::stream::BoxStream;
use serde_json::Value;

use super::layout::TableLayout;
use super::log::{Log, LogEntry, restored_version};
use super::{StepRecord, Table, Version};
use crate::error::Result;
use crate::exec::columns::Columns;
use crate::options::{Pair, read_key};
use crate::storage::{BranchId, Location};
use crate::types::names::{find, same_name};

/// One column's names in two versions.
#[derive(Debug, Clone)]
pub(super) struct ColumnNames {
    pub old: String,
    pub new: String,
}

/// The columns of `old` that `new` still has. `old` is the layout that its log had in the version `since`.
pub(super) async fn lasting_columns(old: &TableLayout, since: Version, new: &Table) -> Result<Vec<ColumnNames>> {
    let mut pairing = ColumnPairing::traced(old, &new.location, since, new).await?;
    // An overwrite may have undone a rename.
    pairing.add_same_names();
    Ok(pairing.pairs)
}

/// The columns that have another name in the new version, each as its old and its new name.
#[derive(Debug, Clone, Default)]
pub(crate) struct Renames(Vec<(String, String)>);

impl Renames {
    /// The two may be in either order. Different tables have no renames between them.
    pub async fn between(old: &Table, new: &Table) -> Result<Self> {
        if old.id() != new.id() || names_of(&old.layout) == names_of(&new.layout) {
            return Ok(Self::default());
        }
        let pairing = ColumnPairing::traced(&old.layout, &old.location, old.version, new).await?;
        let pairs = pairing.pairs.into_iter();
        let renamed = pairs.filter(|names| !same_name(&names.old, &names.new));
        Ok(Self(renamed.map(|names| (names.old, names.new)).collect()))
    }

    /// Leaves out the renames that took the name of a dropped column, so that the two are compared by that name.
    pub fn without_takeovers(mut self, old: &Table) -> Self {
        while let Some(index) = self
            .0
            .iter()
            .position(|(_, new_name)| find(&old.layout.schema, new_name).is_some() && self.is_taken_over(new_name))
        {
            self.0.remove(index);
        }
        self
    }

    /// Whether another column has got this name, and the column that had it has got no other.
    fn is_taken_over(&self, name: &str) -> bool {
        self.old_name(name).is_some() && !self.0.iter().any(|(old, _)| same_name(old, name))
    }

    /// What a column of the old version is called in the new one.
    pub fn new_name<'a>(&'a self, old_name: &'a str) -> &'a str {
        let found = self.0.iter().find(|(old, _)| same_name(old, old_name));
        found.map_or(old_name, |(_, new)| new)
    }

    /// The name that a column of the new version had, if it had another.
    pub fn old_name(&self, new_name: &str) -> Option<&str> {
        let found = self.0.iter().find(|(_, new)| same_name(new, new_name));
        found.map(|(old, _)| old.as_str())
    }

    /// Rows of the old version, under the names of the new one. A column whose name another took is left out.
    pub fn apply(&self, rows: DataFrame) -> Result<DataFrame> {
        if self.0.is_empty() {
            return Ok(rows);
        }
        let mut names = rows.names();
        names.retain(|name| !self.is_taken_over(name));
        let columns = names.iter().map(|name| ident(name).alias(self.new_name(name)));
        Ok(rows.select(columns.collect::<Vec<_>>())?)
    }
}

/// What each column of a version is known by: its name in an earlier version, unless it was not there, or in files.
type ColumnIdentities = Vec<Option<String>>;

fn names_of(layout: &TableLayout) -> Vec<String> {
    layout.columns.iter().map(|column| column.name.clone()).collect()
}

fn as_identities(names: &[String]) -> ColumnIdentities {
    names.iter().cloned().map(Some).collect()
}

fn physical_names(layout: &TableLayout) -> ColumnIdentities {
    let columns = layout.columns.iter();
    columns.map(|column| Some(column.physical_name(true).into())).collect()
}

/// The columns of two versions, as far as they have been found to be the same.
struct ColumnPairing {
    old: Vec<String>,
    new: Vec<String>,
    pairs: Vec<ColumnNames>,
}

impl ColumnPairing {
    /// Pairs by physical names, and then by the log. `old` is the layout that `location` had in `version`.
    async fn traced(old: &TableLayout, location: &Location, version: Version, new: &Table) -> Result<Self> {
        let mut pairing = Self {
            old: names_of(old),
            new: names_of(&new.layout),
            pairs: Vec::new(),
        };
        if old.maps_columns() && new.layout.maps_columns() {
            pairing.add(&physical_names(old), &physical_names(&new.layout));
        }
        if pairing.pairs.len() == pairing.old.len() || old.columns == new.layout.columns {
            return Ok(pairing);
        }
        let mut old = NameTrace::new(location, version, &pairing.old);
        let mut new = NameTrace::new(&new.location, new.version, &pairing.new);
        // Both go back to the newest version from which both descend.
        while old.version != new.version || (old.version > 0 && old.branch() != new.branch()) {
            let later = if old.version > new.version { &mut old } else { &mut new };
            later.go_back().await?;
        }
        pairing.add(&old.names, &new.names);
        Ok(pairing)
    }

    fn add_same_names(&mut self) {
        self.add(&as_identities(&self.old), &as_identities(&self.new));
    }

    /// Pairs the columns that have the same identity and no partner yet.
    fn add(&mut self, old_identities: &[Option<String>], new_identities: &[Option<String>]) {
        for (old, identity) in self.old.iter().zip(old_identities) {
            let Some(identity) = identity else { continue };
            let is_same = |other: &Option<String>| other.as_ref().is_some_and(|other| same_name(other, identity));
            let Some(position) = new_identities.iter().position(is_same) else {
                continue;
            };
            let new = &self.new[position];
            if !self.pairs.iter().any(|known| known.old == *old || known.new == *new) {
                self.pairs.push(ColumnNames {
                    old: old.clone(),
                    new: new.clone(),
                });
            }
        }
    }
}

/// The names that the columns of a version have in an earlier one.
struct NameTrace {
    log: Log,
    version: Version,
    /// The commits that the log still has, from that version back.
    commits: BoxStream<'static, Result<LogEntry>>,
    names: ColumnIdentities,
}

impl NameTrace {
    fn new(location: &Location, version: Version, names: &[String]) -> Self {
        let log = Log::of(location);
        Self {
            commits: log.entries((1..=version).rev()),
            log,
            version,
            names: as_identities(names),
        }
    }

    /// The branch that alone has its version, if one does.
    fn branch(&self) -> Option<&BranchId> {
        let branch = self.log.table.branch();
        branch.filter(|branch| self.version >= branch.first_version())
    }

    /// Moves to the version that its commit was made from.
    async fn go_back(&mut self) -> Result<()> {
        let Some(entry) = self.commits.try_next().await? else {
            self.version = 0;
            return Ok(());
        };
        self.version = entry.version - 1;
        if let Some(restored) = restored_version(&entry) {
            self.version = restored;
            self.commits = self.log.entries((1..=restored).rev());
        }
        for pairs in renames_in(&entry).into_iter().rev() {
            for name in &mut self.names {
                *name = name.take().and_then(|name| name_before(name, &pairs));
            }
        }
        Ok(())
    }
}

/// Nothing if the renames left the name free, so that a later step must have made the column.
fn name_before(name: String, pairs: &[(String, String)]) -> Option<String> {
    let plain = |old: &str| old.trim().trim_matches(['"', '`']).to_string();
    if let Some((old, _)) = pairs.iter().find(|(_, new)| same_name(new.trim(), &name)) {
        return Some(plain(old));
    }
    let was_left_free = pairs.iter().any(|(old, _)| same_name(&plain(old), &name));
    (!was_left_free).then_some(name)
}

/// The steps that a commit ran on the table's own rows. Those of a load ran on its source's.
pub(crate) fn steps_in_place(entry: &LogEntry) -> &[StepRecord] {
    let Some(record) = &entry.record else { return &[] };
    let has_source = |key: &&str| record.job.as_ref().is_some_and(|job| job.contains_key(*key));
    if ["from", "sql", "calendar"].iter().any(has_source) {
        return &[];
    }
    &record.steps
}

/// The old and new names of the table's own columns, for each time that a commit renamed some.
pub(super) fn renames_in(entry: &LogEntry) -> Vec<Vec<(String, String)>> {
    match &entry.record {
        Some(record) if !record.renamed.is_empty() => vec![record.renamed.clone()],
        _ => renames_by(steps_in_place(entry)),
    }
}

/// The old and new names of each `rename` among some steps.
pub(super) fn renames_by(steps: &[StepRecord]) -> Vec<Vec<(String, String)>> {
    let steps = steps.iter().map(|step| &step.step);
    let renames = steps.filter(|step| step.get("do").and_then(Value::as_str) == Some("rename"));
    renames
        .filter_map(|step| Pair::split(&read_key::<Vec<Pair>>(step, "map").ok()??, "map").ok())
        .collect()
}
