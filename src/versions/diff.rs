//! The differences between two versions, or two tables.
//!
//! Rows are compared by 128-bit hashes of the columns that both sides have, so only hashes and row numbers are sorted.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::common::{JoinType, NullEquality};
use datafusion::prelude::{DataFrame, Expr, ident, lit};
use serde::Serialize;

use super::comparison::{ColumnComparison, fits};
use super::pairing::{CONTENT, IS_NEW, KEY, NEW, OLD, Pairing, REPEATED};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{idents, null_of};
use crate::exec::extension::{self, InputOrder};
use crate::exec::materialize::materialize;
use crate::exec::operators::join::{alike, join, right};
use crate::exec::operators::retype::align;
use crate::exec::operators::row_numbers::{ROW, mark_rows, number_rows};
use crate::exec::run::{count_rows, first_rows};
use crate::table::file::except;
use crate::table::renames::Renames;
use crate::table::{Rows, Table};
use crate::types::names::{field_of, find, working};
use crate::types::{self, render};

/// A column that one side lacks, or has in another type or under another name.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SchemaChange {
    /// Its name.
    pub column: String,
    /// `added`, `removed`, `retyped` or `renamed`. A renamed column may have another type too.
    pub change: &'static str,
    /// Its type before.
    pub from: Option<String>,
    /// Its type after.
    pub to: Option<String>,
    /// The name that it had, if it was renamed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub old_name: Option<String>,
}

/// What differs. Rows are compared on the columns that both sides have.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Diff {
    /// Rows that only the new side has.
    pub added: u64,
    /// Rows that only the old side has.
    pub removed: u64,
    /// Rows whose keys both sides have, with other values. Without keys there are none.
    pub changed: u64,
    /// The columns that differ.
    pub schema_changes: Vec<SchemaChange>,
    #[serde(skip)]
    paired: PairedRows,
}

#[derive(Debug, Clone)]
struct PairedRows {
    session: Session,
    /// Both are numbered, and have the new side's names.
    old: DataFrame,
    new: DataFrame,
    comparison: ColumnComparison,
    /// The numbers of an old row, a new row, or both.
    pairs: DataFrame,
    keys: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum DiffSide {
    Old,
    New,
}

impl DiffSide {
    /// The column of the pairs that has this side's row numbers.
    fn column(self) -> Expr {
        ident(if self == Self::Old { OLD } else { NEW })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum RowDifference {
    Removed,
    Added,
    Changed,
}

/// `old` has the new names.
fn schema_changes(old: &Schema, new: &Schema, renames: &Renames) -> Vec<SchemaChange> {
    let names = old
        .fields()
        .iter()
        .chain(new.fields().iter().filter(|field| find(old, field.name()).is_none()));
    let change = |field: &FieldRef| {
        let [from, to] = [old, new].map(|side| find(side, field.name()).map(|field| types::name(field.data_type())));
        let old_name = renames.old_name(field.name()).map(String::from);
        let change = if old_name.is_some() {
            "renamed"
        } else if from.is_none() {
            "added"
        } else if to.is_none() {
            "removed"
        } else {
            "retyped"
        };
        (from != to || old_name.is_some()).then(|| SchemaChange {
            column: field.name().clone(),
            change,
            from,
            to,
            old_name,
        })
    };
    names.filter_map(change).collect()
}

impl Table {
    /// What it takes to get from this version to `new`. With `keys`, which must be unique, rows are matched by them;
    /// without, by all their values, and a repeated row counts each time. Files that both share are not read.
    /// Between versions of one table, columns are followed through renames.
    pub async fn diff(&self, new: &Table, keys: &[impl AsRef<str>]) -> Result<Diff> {
        let session = &self.session;
        let renames = Renames::between(self, new).await?.without_takeovers(self);
        let old_rows = renames.apply(self.unshared_rows(new)?)?;
        let old_schema = old_rows.schema().as_arrow().clone();
        let new_schema = new.schema();
        let mut key_names = Vec::new();
        for key in keys {
            let key = key.as_ref();
            let key = find(&new_schema, key).map_or(renames.new_name(key), |_| key);
            field_of(&old_schema, key).at(self)?;
            key_names.push(field_of(&new_schema, key).at(new)?.name().clone());
        }
        let comparison = ColumnComparison::of(&old_schema, &new_schema);
        let old_rows = number_rows(session, old_rows).await?;
        let new_rows = number_rows(session, new.unshared_rows(self)?).await?;
        let old_hashes = hash_rows(&old_rows, DiffSide::Old, &key_names, &comparison)?;
        let new_hashes = hash_rows(&new_rows, DiffSide::New, &key_names, &comparison)?;
        let pairing = Pairing {
            input_order: InputOrder {
                groups: vec![KEY.into()],
                order: Vec::new(),
            },
            keyed: !key_names.is_empty(),
        };
        let pairs = extension::apply_operator(old_hashes.union(new_hashes)?, Arc::new(pairing))?;
        let paired = PairedRows {
            session: session.clone(),
            old: old_rows,
            new: new_rows,
            comparison,
            pairs: materialize(session, &pairs).await?,
            keys: key_names,
        };
        paired.refuse_repeated_keys(DiffSide::Old, self).await?;
        paired.refuse_repeated_keys(DiffSide::New, new).await?;
        Ok(Diff {
            added: count_rows(session, &paired.pairs_of(RowDifference::Added)?).await?,
            removed: count_rows(session, &paired.pairs_of(RowDifference::Removed)?).await?,
            changed: count_rows(session, &paired.pairs_of(RowDifference::Changed)?).await?,
            schema_changes: schema_changes(&old_schema, &new_schema, &renames),
            paired,
        })
    }

    /// Its rows, less those of the files that `other` has too and reads in the same way.
    fn unshared_rows(&self, other: &Table) -> Result<DataFrame> {
        let mut columns = self.layout.stored.fields().iter().zip(other.layout.stored.fields());
        if self.id() == other.id() && columns.all(|(a, b)| a.metadata() == b.metadata()) {
            self.with_files(except(&self.files, &other.files)).frame()
        } else {
            self.frame()
        }
    }
}

/// The input of [`Pairing`]. Without keys, a row's content is its key.
fn hash_rows(
    numbered: &DataFrame,
    side: DiffSide,
    keys: &[String],
    comparison: &ColumnComparison,
) -> Result<DataFrame> {
    let content = comparison.content_hash(numbered, &comparison.names())?;
    let mut columns = if keys.is_empty() {
        vec![content.alias(KEY)]
    } else {
        vec![comparison.key_hash(numbered, keys)?.alias(KEY), content.alias(CONTENT)]
    };
    columns.extend([lit(side == DiffSide::New).alias(IS_NEW), ident(ROW)]);
    Ok(numbered.clone().select(columns)?)
}

impl PairedRows {
    fn pairs_of(&self, difference: RowDifference) -> Result<DataFrame> {
        let condition = match difference {
            RowDifference::Removed => ident(NEW).is_null(),
            RowDifference::Added => ident(OLD).is_null(),
            RowDifference::Changed => ident(OLD).is_not_null().and(ident(NEW).is_not_null()),
        };
        Ok(self.pairs.clone().filter(condition)?)
    }

    /// The rows of one side whose numbers are in `pairs`.
    async fn rows(&self, side: DiffSide, pairs: DataFrame) -> Result<DataFrame> {
        let rows = if side == DiffSide::Old { &self.old } else { &self.new };
        let numbers = pairs.select([side.column().alias(ROW)])?;
        let mark = working("differs");
        mark_rows(&self.session, rows.clone(), numbers, &mark)
            .await?
            .filter(ident(mark))?
            .without_working()
    }

    /// The columns of both sides. A retyped one has a type that holds all its values, which may be only text.
    async fn shown_columns(&self) -> Result<Schema> {
        let mut fields = Vec::new();
        for name in self.comparison.names() {
            let (old, new) = (self.old.field(&name)?, self.new.field(&name)?);
            let mut shown = types::common(old.data_type(), new.data_type()).unwrap_or(DataType::Utf8);
            for side in [&self.old, &self.new] {
                if shown != DataType::Utf8 && !fits(&self.session, side, &name, &shown).await? {
                    shown = DataType::Utf8;
                }
            }
            fields.push(types::field(name, shown));
        }
        for side in [&self.new, &self.old] {
            let mut unshared = side.names();
            unshared.retain(|name| find(&self.comparison.shared, name).is_none());
            for name in unshared {
                fields.push(side.field(&name)?);
            }
        }
        Ok(Schema::new(fields))
    }

    /// Like [`Self::rows`], in the `shown` columns and with the hash of their keys.
    async fn shown_rows(&self, side: DiffSide, pairs: DataFrame, shown: &Schema) -> Result<DataFrame> {
        let rows = self.rows(side, pairs).await?;
        let key = self.comparison.key_hash(&rows, &self.keys)?;
        let mut fields = shown.fields().to_vec();
        fields.push(types::field(KEY, DataType::Binary));
        align(rows.with(vec![(KEY.into(), key)])?, &Schema::new(fields))
    }

    async fn refuse_repeated_keys(&self, side: DiffSide, table: &Table) -> Result<()> {
        let other = if side == DiffSide::Old {
            DiffSide::New
        } else {
            DiffSide::Old
        };
        let repeated = self.pairs.clone().filter(other.column().eq(lit(REPEATED)))?;
        if count_rows(&self.session, &repeated).await? == 0 {
            return Ok(());
        }
        let keys = self.rows(side, repeated).await?.only(&self.keys)?;
        let first = first_rows(&self.session, &keys, 1).await?;
        let example = render::objects(&first)?
            .first()
            .map(render::sentence)
            .unwrap_or_default();
        Err(Error::data(format!("{table} has more than one row with {example}"))
            .with_hint("add a column to --keys, or leave --keys out"))
    }

    /// The rows that differ in one way, in the columns of [`Diff::rows`].
    async fn describe(&self, difference: RowDifference, shown: &Schema) -> Result<DataFrame> {
        let (word, side) = match difference {
            RowDifference::Removed => ("removed", DiffSide::Old),
            RowDifference::Added => ("added", DiffSide::New),
            RowDifference::Changed => ("changed", DiffSide::Old),
        };
        let pairs = self.pairs_of(difference)?;
        let mut rows = self.shown_rows(side, pairs.clone(), shown).await?;
        let names = rows.names();
        let label = if rows.field("change").is_ok() {
            "_change"
        } else {
            "change"
        };
        let mut columns = vec![lit(word).alias(label)];
        if self.keys.is_empty() {
            columns.extend(idents(&names));
            return Ok(rows.select(columns)?);
        }
        columns.extend(idents(&self.keys));
        for name in names.iter().filter(|name| !self.keys.contains(name)) {
            let null = null_of(rows.field(name)?.data_type())?;
            let (old, new) = match difference {
                RowDifference::Removed => (ident(name), null),
                RowDifference::Added => (null, ident(name)),
                RowDifference::Changed => (ident(name), ident(right(name))),
            };
            columns.extend([old.alias(format!("{name}_old")), new.alias(format!("{name}_new"))]);
        }
        if difference == RowDifference::Changed {
            let new_rows = self.shown_rows(DiffSide::New, pairs, shown).await?;
            rows = join(
                rows,
                new_rows,
                &alike(&[KEY.into()]),
                JoinType::Inner,
                NullEquality::NullEqualsNull,
                None,
            )?;
        }
        Ok(rows.select(columns)?)
    }
}

impl Diff {
    /// The rows that differ, after a column `change` that says how. With keys, every other column comes twice, as
    /// `NAME_old` and `NAME_new`.
    pub async fn rows(&self) -> Result<Rows> {
        let paired = &self.paired;
        let shown = paired.shown_columns().await?;
        let mut rows = paired.describe(RowDifference::Removed, &shown).await?;
        for difference in [RowDifference::Added, RowDifference::Changed] {
            rows = rows.union(paired.describe(difference, &shown).await?)?;
        }
        if !paired.keys.is_empty() {
            let order = paired
                .keys
                .iter()
                .map(|key| Ok(rows.comparable(key)?.sort(true, false)))
                .collect::<Result<_>>()?;
            rows = rows.sort(order)?;
        }
        Ok(Rows::new(&paired.session, rows))
    }
}
