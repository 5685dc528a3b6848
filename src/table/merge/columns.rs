//! Merges the columns of the three versions, and brings the rows of each into the merged ones.

use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::prelude::{DataFrame, Expr, ident, lit};

use super::sides::{ColumnOrigin, MergeKind, MergeSide, ThreeWayMerge, TracedLayout, merged_value};
use crate::error::Result;
use crate::exec::expr::null_of;
use crate::exec::functions::{InternalFunction, converted};
use crate::exec::run::first_rows;
use crate::table::file::except;
use crate::table::schema::SchemaField;
use crate::table::{Table, identity};
use crate::types::{self, render};

impl ThreeWayMerge {
    /// The columns of the result, each with its origin.
    pub(super) async fn merged_columns(&self) -> Result<Vec<(ColumnOrigin, SchemaField)>> {
        self.check_identities()?;
        let (ours, theirs) = (&self.ours.traced.origins, &self.theirs.traced.origins);
        let (first, second) = if *ours == self.ancestor.traced.origins {
            (theirs, ours)
        } else {
            (ours, theirs)
        };
        let mut origins = first.clone();
        origins.extend(second.iter().filter(|origin| !first.contains(origin)).cloned());
        let mut columns = Vec::new();
        for origin in origins {
            if let Some(column) = self.merged_column(&origin).await? {
                columns.push((origin, column));
            }
        }
        Ok(columns)
    }

    async fn merged_column(&self, origin: &ColumnOrigin) -> Result<Option<SchemaField>> {
        let ancestor = self.ancestor.traced.column(origin);
        let (theirs, ours) = (self.theirs.traced.column(origin), self.ours.traced.column(origin));
        let clash = |column: &SchemaField| self.clash(format_args!("the column `{}`", column.name));
        match (theirs, ours) {
            (Some(theirs), Some(ours)) => {
                let name = merged_value(
                    ancestor.map(|column| &column.name),
                    Some(&theirs.name),
                    Some(&ours.name),
                );
                let rest = merged_value(ancestor.map(unnamed), Some(unnamed(theirs)), Some(unnamed(ours)));
                let (name, rest) = name.flatten().zip(rest.flatten()).ok_or_else(|| clash(ours))?;
                Ok(Some(SchemaField {
                    name: name.clone(),
                    ..rest
                }))
            }
            _ if ancestor.is_none() => Ok(theirs.or(ours).cloned()),
            // The column came with the reverted commit, and stays for the later ones that have filled it.
            (None, Some(ours)) if self.has_new_values(&self.ours, origin).await? => match self.kind {
                MergeKind::Revert => Ok(Some(ours.clone())),
                MergeKind::Publish => Err(clash(ours)),
            },
            (Some(theirs), None) => {
                // Rows come back without a column that was dropped since, unless it may go on under another name.
                let is_added = |origin: &ColumnOrigin| matches!(origin, ColumnOrigin::Added(_));
                let may_drop = self.kind == MergeKind::Revert && !self.ours.traced.origins.iter().any(is_added);
                if !may_drop && self.has_new_values(&self.theirs, origin).await? {
                    return Err(clash(theirs));
                }
                Ok(None)
            }
            (None, _) => Ok(None),
        }
    }

    /// Two lines of commits that both give out values of an identity column give out the same ones.
    fn check_identities(&self) -> Result<()> {
        for column in &self.ancestor.table.layout.columns {
            let has_moved = |side: &MergeSide| {
                identity::mark_in(&side.table.layout, column) != identity::mark_in(&self.ancestor.table.layout, column)
            };
            if self.kind == MergeKind::Publish
                && column.is_identity()
                && has_moved(&self.theirs)
                && has_moved(&self.ours)
            {
                return Err(self.clash(format_args!("the next value of the identity column `{}`", column.name)));
            }
        }
        Ok(())
    }

    /// Whether a side has some value in a column more often than the ancestor has it.
    async fn has_new_values(&self, side: &MergeSide, origin: &ColumnOrigin) -> Result<bool> {
        let (Some(old), Some(new)) = (self.ancestor.traced.column(origin), side.traced.column(origin)) else {
            return Ok(false);
        };
        let counted = |table: &Table, other: &Table, name: &str, weight: i64| -> Result<DataFrame> {
            let rows = table.with_files(except(&table.files, &other.files)).frame()?;
            let value = InternalFunction::RowHash.call(vec![ident(name)]);
            let values = rows.filter(ident(name).is_not_null())?;
            Ok(values.select([value.alias("value"), lit(weight).alias("weight")])?)
        };
        let (ancestor, side) = (&self.ancestor.table, &side.table);
        if except(&side.files, &ancestor.files).is_empty() {
            return Ok(false);
        }
        let values = counted(side, ancestor, &new.name, 1)?.union(counted(ancestor, side, &old.name, -1)?)?;
        let balance = values.aggregate(vec![ident("value")], vec![sum(ident("weight")).alias("gained")])?;
        let gained = balance.filter(ident("gained").gt(lit(0_i64)))?;
        Ok(first_rows(&side.session, &gained, 1).await?.num_rows() > 0)
    }

    /// Rows of a side in the merged columns, to be written. One with a value that would not be the same is a conflict.
    pub(super) async fn rows_to_write(
        &self,
        side: &MergeSide,
        rows: DataFrame,
        merged: &TracedLayout,
    ) -> Result<DataFrame> {
        for (origin, wanted) in merged.origins.iter().zip(merged.layout.schema.fields()) {
            let Some(own) = side.field(origin).filter(|own| own.data_type() != wanted.data_type()) else {
                continue;
            };
            let there = InternalFunction::WhereExact(wanted.data_type().clone()).call(vec![ident(own.name())]);
            let back = InternalFunction::WhereExact(own.data_type().clone()).call(vec![there]);
            let hash = |value: Expr| InternalFunction::RowHash.call(vec![value]);
            let changed = rows.clone().filter(hash(ident(own.name())).not_eq(hash(back)))?;
            let examples = render::objects(&first_rows(&side.table.session, &changed, 10).await?)?;
            if !examples.is_empty() {
                let lines: String = examples
                    .iter()
                    .map(|row| format!("\n  {}", render::sentence(row)))
                    .collect();
                let (name, new_type) = (own.name(), types::name(wanted.data_type()));
                let problem = format!("conflict: `{name}` would become {new_type}, which changes its value in{lines}");
                return Err(self.conflict(&problem));
            }
        }
        side.in_merged_columns(rows, merged)
    }

    /// A hash of a side's rows in some of the merged columns, which is the same for equal values on any side.
    pub(super) fn hash_of(&self, side: &MergeSide, merged: &TracedLayout, positions: &[usize]) -> Result<Expr> {
        let mut values = Vec::new();
        for position in positions {
            let origin = &merged.origins[*position];
            let wanted = merged.layout.schema.field(*position).data_type();
            let own = side.field(origin);
            values.push(match own {
                None => null_of(wanted)?,
                Some(own) if own.data_type() == wanted => ident(own.name()),
                Some(own) => InternalFunction::WhereExact(wanted.clone()).call(vec![ident(own.name())]),
            });
            // A value that the merged type cannot hold is not the same as a null.
            let sides = [&self.ancestor, &self.theirs, &self.ours].into_iter();
            if sides
                .filter_map(|side| side.field(origin))
                .any(|field| field.data_type() != wanted)
            {
                values.push(own.map_or(lit(true), |own| ident(own.name()).is_null()));
            }
        }
        Ok(InternalFunction::RowHash.call(values))
    }
}

impl MergeSide {
    fn field(&self, origin: &ColumnOrigin) -> Option<&arrow::datatypes::Field> {
        let position = self.traced.position(origin)?;
        Some(self.table.layout.schema.field(position))
    }

    /// Some of its rows in the merged columns. A value that does not fit is an error.
    pub(super) fn in_merged_columns(&self, rows: DataFrame, merged: &TracedLayout) -> Result<DataFrame> {
        let mut columns = Vec::new();
        for (origin, wanted) in merged.origins.iter().zip(merged.layout.schema.fields()) {
            let value = match self.field(origin) {
                None => null_of(wanted.data_type())?,
                Some(own) if own.data_type() == wanted.data_type() => ident(own.name()),
                Some(own) => {
                    let place = format!("column `{}` of {}", own.name(), self.table);
                    converted(ident(own.name()), wanted.data_type(), place)
                }
            };
            columns.push(value.alias(wanted.name()));
        }
        Ok(rows.select(columns)?)
    }
}

/// All that a column declares but its name.
pub(super) fn unnamed(column: &SchemaField) -> SchemaField {
    SchemaField {
        name: String::new(),
        ..column.clone()
    }
}
