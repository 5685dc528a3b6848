//! The `FROM` clause: tables, inline values and joins.

use datafusion::common::JoinType;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Operator};

use super::generators::rename;
use super::operators::{coalesce, compare};
use super::planning::{SparkPlanner, one_row};
use super::scope::{NameScope, NamedValue, SparkRelation, find_among};
use super::typed::{TypedExpr, exprs, shared_units, unify};
use crate::error::{Error, Result};
use crate::exec::expr::all;
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::syntax::tree::{FromItem, JoinClause, JoinCondition, RelationAlias, SparkExpr};
use crate::types::names::{WORKING, same_name};

/// The columns of a plan from outside the dialect, without its working columns.
pub(crate) fn columns_of(plan: &LogicalPlan) -> Result<Vec<NamedValue>> {
    let mut columns = Vec::new();
    for (column, field) in plan.schema().columns().into_iter().zip(plan.schema().fields()) {
        if !field.name().starts_with(WORKING) {
            columns.push(NamedValue::new(
                field.name(),
                TypedExpr::foreign(Expr::Column(column), field.data_type())?,
            ));
        }
    }
    Ok(columns)
}

pub(super) fn apply_alias(columns: &mut Vec<NamedValue>, alias: &RelationAlias) -> Result<()> {
    columns.retain(|column| !column.hidden);
    for column in columns.iter_mut() {
        column.qualifier.clone_from(&alias.name);
    }
    rename(columns, &alias.columns)
}

impl SparkPlanner<'_> {
    pub(super) fn relation(&mut self, item: &FromItem, outer: &NameScope) -> Result<SparkRelation> {
        match item {
            FromItem::Table(index) => {
                let plan = self.tables[*index].clone();
                let columns = columns_of(&plan)?;
                self.project(plan, columns, Vec::new())
            }
            FromItem::Defined(name) => {
                let found = self.defined.iter().rfind(|(known, _)| same_name(known, name));
                let (_, relation) = found
                    .cloned()
                    .ok_or_else(|| Error::internal(format!("{name} is not defined")))?;
                self.project(relation.plan, relation.columns, relation.order)
            }
            FromItem::Query(query) => self.query(query, outer),
            FromItem::Values(rows) => self.inline_table(rows),
            FromItem::Function(call) => {
                let generator = self.generator(call, &outer.with_columns(&[]))?;
                self.generate(one_row()?, generator)
            }
            FromItem::Aliased(item, alias) => {
                let mut relation = self.relation(item, outer)?;
                apply_alias(&mut relation.columns, alias)?;
                Ok(relation)
            }
            FromItem::Join(join) => self.join(join, outer),
            FromItem::LateralView(view) => {
                let input = self.relation(&view.input, outer)?;
                let mut generator = self.generator(&view.generator, &outer.with_columns(&input.columns))?;
                generator.outer |= view.outer;
                apply_alias(&mut generator.columns, &view.alias)?;
                self.generate(input, generator)
            }
            FromItem::Pivot(pivot) => self.pivot(pivot, outer),
            FromItem::Unpivot(unpivot) => self.unpivot(unpivot, outer),
        }
    }

    fn inline_table(&mut self, rows: &[Vec<SparkExpr>]) -> Result<SparkRelation> {
        let mut columns: Vec<Vec<TypedExpr>> = vec![Vec::new(); rows[0].len()];
        for row in rows {
            if row.len() != columns.len() {
                return Err(Error::usage("the rows of VALUES must have the same number of values"));
            }
            for (column, value) in columns.iter_mut().zip(self.values(row, &NameScope::default())?) {
                column.push(value);
            }
        }
        let units: Vec<_> = columns.iter().map(shared_units).collect();
        let columns = columns
            .into_iter()
            .map(|column| unify(column).map(exprs))
            .collect::<Result<Vec<_>>>()?;
        let values = (0..rows.len()).map(|row| columns.iter().map(|column| column[row].clone()).collect());
        let plan = LogicalPlanBuilder::values(values.collect())?.build()?;
        let mut named = columns_of(&plan)?;
        for (index, (column, first)) in named.iter_mut().zip(&rows[0]).enumerate() {
            column.value = column.value.clone().with_units(units[index]);
            column.name = first.own_name().map_or_else(|| format!("col{}", index + 1), Into::into);
        }
        self.project(plan, named, Vec::new())
    }

    fn join(&mut self, join: &JoinClause, outer: &NameScope) -> Result<SparkRelation> {
        let left = self.relation(&join.left, outer)?;
        let mut conditions = Vec::new();
        let right = if join.is_lateral {
            if !matches!(join.kind, JoinType::Inner | JoinType::Left) {
                return Err(unsupported("LATERAL in this kind of join"));
            }
            let relation = self.relation(&join.right, &outer.with_columns(&left.columns).for_subquery())?;
            let (plan, belongs) = self.decorrelate(&left.plan, relation.plan)?;
            conditions.push(belongs);
            SparkRelation { plan, ..relation }
        } else {
            self.relation(&join.right, outer)?
        };
        let mut columns = [left.columns.as_slice(), &right.columns].concat();
        let mut merged = Vec::new();
        if let JoinCondition::On(condition) = &join.condition {
            conditions.push(self.expression(condition, &outer.with_columns(&columns))?.truth()?);
        }
        for name in shared_keys(&join.condition, &left.columns, &right.columns) {
            let (left_key, right_key) = (key_named(&left.columns, &name)?, key_named(&right.columns, &name)?);
            conditions.push(compare(left_key.value.clone(), Operator::Eq, right_key.value.clone())?);
            let value = match join.kind {
                JoinType::Right => right_key.value.clone(),
                JoinType::Full => coalesce(vec![left_key.value.clone(), right_key.value.clone()])?,
                _ => left_key.value.clone(),
            };
            merged.push(NamedValue::new(&left_key.name, value));
            for column in &mut columns {
                column.hidden |= same_name(&column.name, &name);
            }
        }
        if let JoinType::LeftSemi | JoinType::LeftAnti = join.kind {
            columns.truncate(left.columns.len());
        }
        let builder = LogicalPlanBuilder::from(left.plan);
        let joined = if conditions.is_empty() && join.kind == JoinType::Inner {
            builder.cross_join(right.plan)?
        } else {
            builder.join_on(right.plan, join.kind, [all(conditions)])?
        };
        if merged.is_empty() {
            return Ok(SparkRelation {
                plan: joined.build()?,
                columns,
                order: Vec::new(),
            });
        }
        self.project(joined.build()?, [merged, columns].concat(), Vec::new())
    }
}

fn shared_keys(condition: &JoinCondition, left: &[NamedValue], right: &[NamedValue]) -> Vec<String> {
    let is_shared =
        |column: &&NamedValue| !column.hidden && right.iter().any(|other| same_name(&other.name, &column.name));
    match condition {
        JoinCondition::Using(names) => names.clone(),
        JoinCondition::Natural => left
            .iter()
            .filter(is_shared)
            .map(|column| column.name.clone())
            .collect(),
        JoinCondition::Always | JoinCondition::On(_) => Vec::new(),
    }
}

fn key_named<'a>(columns: &'a [NamedValue], name: &str) -> Result<&'a NamedValue> {
    let unknown = || Error::unknown("column", name, columns.iter().map(|column| column.name.as_str()));
    find_among(columns, None, name)?.ok_or_else(unknown)
}
