//! The three versions of a merge.

use std::sync::Arc;

use crate::error::{Error, ErrorKind, Result};
use crate::table::layout::TableLayout;
use crate::table::renames::{ColumnNames, lasting_columns};
use crate::table::schema::SchemaField;
use crate::table::{Table, Version, identity};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum MergeKind {
    Revert,
    Publish,
}

/// Which column a column is, whatever it is called on each side.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum ColumnOrigin {
    /// The ancestor's column of this name.
    Inherited(String),
    /// One that the ancestor lacks, by its name in lower case.
    Added(String),
}

/// A layout, with the origin of each of its columns.
#[derive(Clone)]
pub(super) struct TracedLayout {
    pub layout: Arc<TableLayout>,
    pub origins: Vec<ColumnOrigin>,
}

impl TracedLayout {
    pub fn position(&self, origin: &ColumnOrigin) -> Option<usize> {
        self.origins.iter().position(|own| own == origin)
    }

    pub fn column(&self, origin: &ColumnOrigin) -> Option<&SchemaField> {
        self.position(origin).map(|position| &self.layout.columns[position])
    }

    /// The names here and there of the columns that `other` calls otherwise.
    pub fn renames_to(&self, other: &Self) -> Vec<(String, String)> {
        let mut renames = Vec::new();
        for (origin, column) in self.origins.iter().zip(&self.layout.columns) {
            if let Some(renamed) = other.column(origin).filter(|renamed| renamed.name != column.name) {
                renames.push((column.name.clone(), renamed.name.clone()));
            }
        }
        renames
    }

    pub fn partition_origins(&self) -> Vec<ColumnOrigin> {
        let position = |name: &String| self.layout.schema.index_of(name).ok();
        let positions = self.layout.partition_by().iter().filter_map(position);
        positions.map(|position| self.origins[position].clone()).collect()
    }
}

/// One of the three versions.
pub(super) struct MergeSide {
    /// It reads variants as their bytes.
    pub table: Table,
    /// Its high water marks are the furthest of the three, so that they make no difference.
    pub traced: TracedLayout,
}

impl MergeSide {
    /// `inherited` has the ancestor's names as the old ones.
    fn new(table: &Table, inherited: &[ColumnNames], all: [&Table; 3]) -> Result<Self> {
        let origin = |column: &SchemaField| match inherited.iter().find(|names| names.new == column.name) {
            Some(names) => ColumnOrigin::Inherited(names.old.clone()),
            None => ColumnOrigin::Added(column.name.to_lowercase()),
        };
        let mut layout = table.layout.clone();
        for other in all {
            layout = identity::with_marks(&layout, |column| identity::mark_in(&other.layout, column))?;
        }
        let mut table = table.clone();
        table.layout = Arc::new(table.layout.for_copying()?);
        let origins = layout.columns.iter().map(origin).collect();
        Ok(Self {
            table,
            traced: TracedLayout { layout, origins },
        })
    }
}

pub(crate) struct ThreeWayMerge {
    pub(super) kind: MergeKind,
    pub(super) ancestor: MergeSide,
    pub(super) theirs: MergeSide,
    pub(super) ours: MergeSide,
    /// The columns that identify a row. Without any, a row is known by all its values.
    pub(super) keys: Vec<String>,
}

impl ThreeWayMerge {
    /// The merge that takes `ours` from the state after a commit to the state `before` it.
    pub async fn revert(before: &Table, after: &Table, ours: &Table, keys: &[String]) -> Result<Self> {
        let mut in_theirs = lasting_columns(&before.layout, before.version, after).await?;
        for names in &mut in_theirs {
            std::mem::swap(&mut names.old, &mut names.new);
        }
        let in_ours = lasting_columns(&after.layout, after.version, ours).await?;
        Self::new(MergeKind::Revert, [after, before, ours], [in_theirs, in_ours], keys).await
    }

    /// The merge of what a `branch` has done since `base`, which `ours` took in with its version `merged_in`.
    pub async fn publish(
        base: &Table,
        branch: &Table,
        ours: &Table,
        merged_in: Version,
        keys: &[String],
    ) -> Result<Self> {
        let in_theirs = lasting_columns(&base.layout, base.version, branch).await?;
        let in_ours = lasting_columns(&base.layout, merged_in, ours).await?;
        Self::new(MergeKind::Publish, [base, branch, ours], [in_theirs, in_ours], keys).await
    }

    async fn new(kind: MergeKind, all: [&Table; 3], inherited: [Vec<ColumnNames>; 2], keys: &[String]) -> Result<Self> {
        let [ancestor, theirs, ours] = all;
        if ancestor.id() != ours.id() {
            return Err(Error::data(format!(
                "{} was replaced by another table since {ancestor}",
                ours.location
            )));
        }
        let in_ancestor = lasting_columns(&ancestor.layout, ancestor.version, ancestor).await?;
        Ok(Self {
            kind,
            ancestor: MergeSide::new(ancestor, &in_ancestor, all)?,
            theirs: MergeSide::new(theirs, &inherited[0], all)?,
            ours: MergeSide::new(ours, &inherited[1], all)?,
            keys: keys.to_vec(),
        })
    }

    /// The error for something that both sides have changed, such as "the column `a`".
    pub(crate) fn clash(&self, what: impl std::fmt::Display) -> Error {
        let problem = match self.kind {
            MergeKind::Revert => format!("a later commit has changed {what} again"),
            MergeKind::Publish => format!("both the table and the branch have changed {what}"),
        };
        self.conflict(&problem)
    }

    /// The error for a conflict, with the ways on.
    pub(crate) fn conflict(&self, problem: &str) -> Error {
        let table = &self.ours.table.location;
        let hint = match self.kind {
            MergeKind::Revert => format!(
                "revert the later commit first, or go back with `limno restore {table} --version-as-of {}`",
                self.theirs.table.version
            ),
            MergeKind::Publish => {
                format!("`limno revert` the change on one side, or do the work again on a new branch of {table}")
            }
        };
        Error::new(ErrorKind::Check, format!("nothing was committed: {problem}")).with_hint(hint)
    }
}

/// The value that has the changes of both sides, unless they have changed it in different ways.
pub(super) fn merged_value<T: PartialEq>(ancestor: T, theirs: T, ours: T) -> Option<T> {
    if theirs == ancestor {
        Some(ours)
    } else if ours == ancestor || ours == theirs {
        Some(theirs)
    } else {
        None
    }
}
