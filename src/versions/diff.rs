//! The differences between two versions, or two tables.
//!
//! Rows are compared by 128-bit hashes of the columns that both sides have, so only hashes and row numbers are sorted.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use datafusion::common::{JoinType, NullEquality};
use datafusion::prelude::{DataFrame, Expr, ident, lit};
use serde::Serialize;

use super::pairing::{CONTENT, IS_NEW, KEY, NEW, OLD, Pairing, REPEATED};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{idents, null_of};
use crate::exec::extension::{self, InputOrder};
use crate::exec::functions::InternalFunction;
use crate::exec::materialize::materialize;
use crate::exec::operators::join::{alike, join, right};
use crate::exec::operators::retype::align;
use crate::exec::operators::row_numbers::{ROW, mark_rows, number_rows};
use crate::exec::run::{count_rows, first_rows};
use crate::table::file::except;
use crate::table::{Rows, Table};
use crate::types::names::{field_of, find, working};
use crate::types::{self, render};

/// A column that one side lacks, or has in another type.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SchemaChange {
    /// Its name.
    pub column: String,
    /// `added`, `removed` or `retyped`.
    pub change: &'static str,
    /// Its type before.
    pub from: Option<String>,
    /// Its type after.
    pub to: Option<String>,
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
    /// Both are numbered, and have the columns of both sides.
    old: DataFrame,
    new: DataFrame,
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

fn schema_changes(old: &Schema, new: &Schema) -> Vec<SchemaChange> {
    let names = old
        .fields()
        .iter()
        .chain(new.fields().iter().filter(|field| find(old, field.name()).is_none()));
    let change = |field: &FieldRef| {
        let [from, to] = [old, new].map(|side| find(side, field.name()).map(|field| types::name(field.data_type())));
        let change = if from.is_none() {
            "added"
        } else if to.is_none() {
            "removed"
        } else {
            "retyped"
        };
        (from != to).then(|| SchemaChange {
            column: field.name().clone(),
            change,
            from,
            to,
        })
    };
    names.filter_map(change).collect()
}

impl Table {
    /// What it takes to get from this version to `new`. With `keys`, which must be unique, rows are matched by them;
    /// without, by all their values, and a repeated row counts each time. Files that both share are not read.
    pub async fn diff(&self, new: &Table, keys: &[impl AsRef<str>]) -> Result<Diff> {
        let session = &self.session;
        let old_schema = self.schema();
        let new_schema = new.schema();
        let mut key_names = Vec::new();
        for key in keys {
            field_of(&old_schema, key.as_ref()).at(self)?;
            key_names.push(field_of(&new_schema, key.as_ref()).at(new)?.name().clone());
        }
        let shared = shared_columns(&old_schema, &new_schema);
        let both_sides = new_schema.fields().iter().chain(old_schema.fields());
        let unshared = both_sides
            .filter(|field| find(&shared, field.name()).is_none())
            .cloned()
            .collect();
        let all = Schema::new(types::merge(shared.fields(), &unshared, types::common)?);

        let old_rows = number_rows(session, align(self.unshared_rows(new)?, &all)?).await?;
        let new_rows = number_rows(session, align(new.unshared_rows(self)?, &all)?).await?;
        let old_hashes = hash_rows(&old_rows, DiffSide::Old, &key_names, &shared)?;
        let new_hashes = hash_rows(&new_rows, DiffSide::New, &key_names, &shared)?;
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
            pairs: materialize(session, &pairs).await?,
            keys: key_names,
        };
        paired.refuse_repeated_keys(DiffSide::Old, self).await?;
        paired.refuse_repeated_keys(DiffSide::New, new).await?;
        Ok(Diff {
            added: count_rows(session, &paired.pairs_of(RowDifference::Added)?).await?,
            removed: count_rows(session, &paired.pairs_of(RowDifference::Removed)?).await?,
            changed: count_rows(session, &paired.pairs_of(RowDifference::Changed)?).await?,
            schema_changes: schema_changes(&old_schema, &new_schema),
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

/// The columns that both sides have. One that changed to another family of types is compared as text.
fn shared_columns(old: &Schema, new: &Schema) -> SchemaRef {
    types::schema(new.fields().iter().filter_map(|field| {
        let common = types::common(find(old, field.name())?.data_type(), field.data_type());
        Some((field.name().clone(), common.unwrap_or(DataType::Utf8)))
    }))
}

/// The input of [`Pairing`]. Without keys, a row's content is its key.
fn hash_rows(numbered: &DataFrame, side: DiffSide, keys: &[String], shared: &Schema) -> Result<DataFrame> {
    let hash = |columns: Vec<Expr>| InternalFunction::RowHash.call([vec![lit(true)], columns].concat());
    let content = hash(shared.fields().iter().map(|field| ident(field.name())).collect());
    let mut columns = if keys.is_empty() {
        vec![content.alias(KEY)]
    } else {
        let keys = keys.iter().map(|key| numbered.comparable(key)).collect::<Result<_>>()?;
        vec![hash(keys).alias(KEY), content.alias(CONTENT)]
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
    async fn describe(&self, difference: RowDifference) -> Result<DataFrame> {
        let (word, side) = match difference {
            RowDifference::Removed => ("removed", DiffSide::Old),
            RowDifference::Added => ("added", DiffSide::New),
            RowDifference::Changed => ("changed", DiffSide::Old),
        };
        let pairs = self.pairs_of(difference)?;
        let mut rows = self.rows(side, pairs.clone()).await?;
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
            let new_rows = self.rows(DiffSide::New, pairs).await?;
            rows = join(
                rows,
                new_rows,
                &alike(&self.keys),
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
        let mut rows = paired.describe(RowDifference::Removed).await?;
        for difference in [RowDifference::Added, RowDifference::Changed] {
            rows = rows.union(paired.describe(difference).await?)?;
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
