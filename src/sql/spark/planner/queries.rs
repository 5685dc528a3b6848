//! A whole query: `WITH`, set operations, and limits.

use arrow::datatypes::DataType;
use datafusion::logical_expr::LogicalPlanBuilder;

use super::from::apply_alias;
use super::planning::{SparkPlanner, sorted};
use super::scope::{NameScope, NamedValue, SparkRelation};
use super::typed::{shared_type, shared_units};
use crate::error::{Error, Result};
use crate::sql::spark::syntax::tree::{QueryBody, SetOperatorKind, SortItem, SparkExpr, SparkQuery};

impl SparkPlanner<'_> {
    pub fn query(&mut self, query: &SparkQuery, outer: &NameScope) -> Result<SparkRelation> {
        let defined = self.defined.len();
        for definition in &query.with {
            let alias = &definition.alias;
            let mut relation = match definition.most_levels {
                Some(most_levels) => self.recursive(definition, most_levels, outer)?,
                None => self.query(&definition.query, outer)?,
            };
            apply_alias(&mut relation.columns, alias)?;
            self.defined.push((alias.name.clone().unwrap_or_default(), relation));
        }
        let mut relation = self.body(&query.body, &query.order_by, outer)?;
        self.defined.truncate(defined);
        let limit = self.row_count(query.limit.as_ref(), "LIMIT")?;
        let offset = self.row_count(query.offset.as_ref(), "OFFSET")?;
        if limit.is_some() || offset.is_some() {
            let plan = LogicalPlanBuilder::from(sorted(relation.plan, &relation.order)?);
            relation.plan = plan.limit(offset.unwrap_or(0), limit)?.build()?;
        }
        Ok(relation)
    }

    fn row_count(&mut self, count: Option<&SparkExpr>, clause: &str) -> Result<Option<usize>> {
        let Some(count) = count else { return Ok(None) };
        let count = self
            .expression(count, &NameScope::default())?
            .constant(&DataType::Int32, clause)?;
        let count = count.present().and_then(|count| usize::try_from(count.int()).ok());
        count
            .map(Some)
            .ok_or_else(|| Error::usage(format!("{clause} cannot be negative or null")))
    }

    pub(super) fn body(&mut self, body: &QueryBody, order_by: &[SortItem], outer: &NameScope) -> Result<SparkRelation> {
        let mut relation = match body {
            QueryBody::Select(select) => return self.select(select, order_by, outer),
            QueryBody::Relation(item) => self.relation(item, outer)?,
            QueryBody::SetOperation { operator, all, sides } => {
                let left = self.body(&sides[0], &[], outer)?;
                let right = self.body(&sides[1], &[], outer)?;
                self.set_operation(*operator, *all, left, right)?
            }
        };
        if order_by.is_empty() {
            return Ok(relation);
        }
        relation.order = self.result_order(order_by, &relation.columns, &outer.with_columns(&relation.columns))?;
        self.project(relation.plan, relation.columns, relation.order)
    }

    fn set_operation(
        &mut self,
        operator: SetOperatorKind,
        all: bool,
        left: SparkRelation,
        right: SparkRelation,
    ) -> Result<SparkRelation> {
        if left.columns.len() != right.columns.len() {
            return Err(Error::usage(
                "the two sides of UNION, EXCEPT or INTERSECT must have as many columns",
            ));
        }
        let mut left_columns = Vec::new();
        let mut right_columns = Vec::new();
        for (ours, theirs) in left.columns.into_iter().zip(right.columns) {
            let shared = shared_type([&ours.value, &theirs.value])?;
            let units = shared_units([&ours.value, &theirs.value]);
            left_columns.push(NamedValue::new(ours.name, ours.value.to(&shared)?.with_units(units)));
            right_columns.push(NamedValue::new(theirs.name, theirs.value.to(&shared)?));
        }
        let mut relation = self.project(left.plan, left_columns, Vec::new())?;
        let other = self.project(right.plan, right_columns, Vec::new())?.plan;
        relation.plan = match operator {
            SetOperatorKind::Union if all => LogicalPlanBuilder::from(relation.plan).union(other)?.build()?,
            SetOperatorKind::Union => LogicalPlanBuilder::from(relation.plan).union_distinct(other)?.build()?,
            SetOperatorKind::Except => LogicalPlanBuilder::except(relation.plan, other, all)?,
            SetOperatorKind::Intersect => LogicalPlanBuilder::intersect(relation.plan, other, all)?,
        };
        Ok(relation)
    }
}
