//! The differences between two versions, or two tables.
//!
//! Rows are compared by 128-bit hashes of the columns that both sides have, so only hashes and row numbers are sorted.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema};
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
    found: Found,
}

#[derive(Debug, Clone)]
struct Found {
    session: Session,
    /// The old rows and the new, numbered.
    sides: [DataFrame; 2],
    /// The numbers of an old row, a new row, or both.
    pairs: DataFrame,
    keys: Vec<String>,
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
        let (session, schemas) = (&self.session, [self.schema(), new.schema()]);
        let key = |name: &str| {
            field_of(&schemas[0], name)
                .at(self)
                .and_then(|_| field_of(&schemas[1], name).at(new))
                .map(|field| field.name().clone())
        };
        let keys = keys.iter().map(|name| key(name.as_ref())).collect::<Result<Vec<_>>>()?;
        // A column that changed to another family of types is compared as text.
        let shared = |field: &FieldRef| {
            Some((
                field.name().clone(),
                types::common(find(&schemas[0], field.name())?.data_type(), field.data_type())
                    .unwrap_or(DataType::Utf8),
            ))
        };
        let shared = types::schema(schemas[1].fields().iter().filter_map(shared));
        let all = types::merge(
            shared.fields(),
            &schemas
                .iter()
                .rev()
                .flat_map(|side| side.fields())
                .filter(|field| find(&shared, field.name()).is_none())
                .cloned()
                .collect(),
            types::common,
        )?;
        let same_table = self.id() == new.id()
            && self
                .layout
                .stored
                .fields()
                .iter()
                .zip(new.layout.stored.fields())
                .all(|(a, b)| a.metadata() == b.metadata());

        let (mut sides, mut hashed) = (Vec::new(), Vec::new());
        for (is_new, table, other) in [(false, self, new), (true, new, self)] {
            let own = if same_table {
                table.with_files(except(&table.files, &other.files))
            } else {
                table.clone()
            };
            let side = number_rows(session, align(own.frame()?, &Schema::new(all.clone()))?).await?;
            let hash = |columns: Vec<Expr>| InternalFunction::RowHash.call([vec![lit(true)], columns].concat());
            let content = hash(shared.fields().iter().map(|field| ident(field.name())).collect());
            let hashes = if keys.is_empty() {
                vec![content.alias(KEY)]
            } else {
                vec![hash(idents(&keys)).alias(KEY), content.alias(CONTENT)]
            };
            hashed.push(
                side.clone()
                    .select([hashes, vec![lit(is_new).alias(IS_NEW), ident(ROW)]].concat())?,
            );
            sides.push(side);
        }
        let input_order = InputOrder {
            groups: vec![KEY.into()],
            order: Vec::new(),
        };
        let pairs = extension::apply_operator(
            hashed[0].clone().union(hashed[1].clone())?,
            Arc::new(Pairing {
                input_order,
                keyed: !keys.is_empty(),
            }),
        )?;
        let found = Found {
            session: session.clone(),
            sides: [sides[0].clone(), sides[1].clone()],
            pairs: materialize(session, &pairs).await?,
            keys,
        };
        found.refuse_repeated_keys([self, new]).await?;
        let count = async |old, new| count_rows(session, &found.pairs_with(old, new)?).await;
        let (added, removed, changed) = (
            count(false, true).await?,
            count(true, false).await?,
            count(true, true).await?,
        );
        Ok(Diff {
            added,
            removed,
            changed,
            schema_changes: schema_changes(&schemas[0], &schemas[1]),
            found,
        })
    }
}

impl Found {
    fn pairs_with(&self, old: bool, new: bool) -> Result<DataFrame> {
        Ok(self.pairs.clone().filter(
            ident(OLD)
                .is_not_null()
                .eq(lit(old))
                .and(ident(NEW).is_not_null().eq(lit(new))),
        )?)
    }

    /// The rows of one side whose numbers are in `pairs`.
    async fn rows(&self, side: usize, pairs: DataFrame) -> Result<DataFrame> {
        let (numbers, mark) = (pairs.select([ident([OLD, NEW][side]).alias(ROW)])?, working("differs"));
        mark_rows(&self.session, self.sides[side].clone(), numbers, &mark)
            .await?
            .filter(ident(mark))?
            .without_working()
    }

    async fn refuse_repeated_keys(&self, tables: [&Table; 2]) -> Result<()> {
        for (side, name) in [OLD, NEW].into_iter().enumerate() {
            let repeated = self.pairs.clone().filter(
                ident([NEW, OLD][side])
                    .eq(lit(REPEATED))
                    .and(ident(name).not_eq(lit(REPEATED))),
            )?;
            if count_rows(&self.session, &repeated).await? > 0 {
                let row = first_rows(&self.session, &self.rows(side, repeated).await?.only(&self.keys)?, 1).await?;
                let example = render::objects(&row)?.first().map(render::sentence).unwrap_or_default();
                return Err(
                    Error::data(format!("{} has more than one row with {example}", tables[side]))
                        .with_hint("add a column to --keys, or leave --keys out"),
                );
            }
        }
        Ok(())
    }
}

impl Diff {
    /// The rows that differ, after a column `change` that says how. With keys, every other column comes twice, as
    /// `NAME_old` and `NAME_new`.
    pub async fn rows(&self) -> Result<Rows> {
        let (found, mut parts) = (&self.found, Vec::new());
        let (keys, names) = (&found.keys, found.sides[0].names());
        let change = if found.sides[0].field("change").is_ok() {
            "_change"
        } else {
            "change"
        };
        for (word, old, new) in [
            ("removed", true, false),
            ("added", false, true),
            ("changed", true, true),
        ] {
            let (pairs, mut columns) = (found.pairs_with(old, new)?, vec![lit(word).alias(change)]);
            let mut rows = found.rows(usize::from(!old), pairs.clone()).await?;
            columns.extend(idents(if keys.is_empty() { &names } else { keys }));
            for name in names.iter().filter(|name| !keys.is_empty() && !keys.contains(name)) {
                let none = null_of(rows.field(name)?.data_type())?;
                columns.push(if old { ident(name) } else { none.clone() }.alias(format!("{name}_old")));
                columns.push(
                    if !new {
                        none
                    } else {
                        ident(if old { right(name) } else { name.clone() })
                    }
                    .alias(format!("{name}_new")),
                );
            }
            if old && new && !keys.is_empty() {
                rows = join(
                    rows,
                    found.rows(1, pairs).await?,
                    &alike(keys),
                    JoinType::Inner,
                    NullEquality::NullEqualsNull,
                    None,
                )?;
            }
            parts.push(rows.select(columns)?);
        }
        let all = parts[0].clone().union(parts[1].clone())?.union(parts[2].clone())?;
        let order = keys
            .iter()
            .map(|key| Ok(all.comparable(key)?.sort(true, false)))
            .collect::<Result<Vec<_>>>()?;
        Ok(Rows::new(
            &found.session,
            if order.is_empty() { all } else { all.sort(order)? },
        ))
    }
}
