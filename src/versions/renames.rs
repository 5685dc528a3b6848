//! Which column of one version is which of another, through the renames between them.

use datafusion::prelude::{DataFrame, ident};

use crate::error::Result;
use crate::exec::columns::Columns;
use crate::source::delta::restored_version;
use crate::storage::BranchId;
use crate::table::log::{Log, LogEntry};
use crate::table::renames::renames_in;
use crate::table::{Table, Version};
use crate::types::names::{find, same_name};

/// The columns that have another name in the new version, each as its old and its new name.
#[derive(Debug, Clone, Default)]
pub(crate) struct Renames(Vec<(String, String)>);

impl Renames {
    /// The two may be in either order. Different tables have no renames between them.
    pub async fn between(old: &Table, new: &Table) -> Result<Self> {
        let (old_names, new_names) = (names_of(old), names_of(new));
        if old.id() != new.id() || old_names == new_names {
            return Ok(Self::default());
        }
        let (old_origins, new_origins) = if old.layout.maps_columns() && new.layout.maps_columns() {
            (physical_names(old), physical_names(new))
        } else {
            match names_in_common_ancestor(old, new).await? {
                Some(origins) => origins,
                None => return Ok(Self::default()),
            }
        };
        let mut renames = Vec::new();
        for (old_name, origin) in old_names.iter().zip(&old_origins) {
            let is_same = |other: &Option<String>| origin.iter().zip(other).any(|(a, b)| same_name(a, b));
            let new_name = new_origins.iter().position(is_same).map(|index| &new_names[index]);
            if let Some(new_name) = new_name.filter(|new_name| !same_name(new_name, old_name)) {
                renames.push((old_name.clone(), new_name.clone()));
            }
        }
        Ok(Self(renames))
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

/// For each column of a version, its name in an earlier one, unless it was not there.
type EarlierNames = Vec<Option<String>>;

fn names_of(table: &Table) -> Vec<String> {
    let fields = table.layout.schema.fields();
    fields.iter().map(|field| field.name().clone()).collect()
}

fn physical_names(table: &Table) -> EarlierNames {
    let fields = table.layout.stored.fields();
    fields.iter().map(|field| Some(field.name().clone())).collect()
}

/// The names that both versions' columns had in the newest version from which both descend, if the log still says.
async fn names_in_common_ancestor(old: &Table, new: &Table) -> Result<Option<(EarlierNames, EarlierNames)>> {
    let mut old = NameTrace::of(old);
    let mut new = NameTrace::of(new);
    while old.version != new.version || (old.version > 0 && old.branch() != new.branch()) {
        let later = if old.version > new.version { &mut old } else { &mut new };
        let Some(entry) = later.log.entry(later.version).await? else {
            return Ok(None);
        };
        later.go_back(&entry);
    }
    Ok(Some((old.names, new.names)))
}

/// The names that the columns of a version have in an earlier one.
struct NameTrace {
    log: Log,
    version: Version,
    names: EarlierNames,
}

impl NameTrace {
    fn of(table: &Table) -> Self {
        Self {
            log: Log::of(&table.location),
            version: table.version,
            names: names_of(table).into_iter().map(Some).collect(),
        }
    }

    /// The branch that alone has its version, if one does.
    fn branch(&self) -> Option<&BranchId> {
        self.log
            .table
            .branch()
            .filter(|branch| self.version >= branch.first_version())
    }

    /// Moves to the version that a commit was made from.
    fn go_back(&mut self, entry: &LogEntry) {
        self.version = restored_version(entry).unwrap_or(entry.version.saturating_sub(1));
        for pairs in renames_in(entry).into_iter().rev() {
            for name in &mut self.names {
                *name = name.take().and_then(|name| name_before(name, &pairs));
            }
        }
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
