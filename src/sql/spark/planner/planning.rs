//! The planner's state, and the steps that all its plans are made of.

use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::ident;

use super::aggregates::{TypedSortKey, sort_exprs};
use super::scope::{NamedValue, SparkRelation};
use super::typed::TypedExpr;
use crate::error::Result;
use crate::exec::Session;

pub(crate) struct SparkPlanner<'a> {
    pub(super) session: &'a Session,
    /// One for each table that the query names.
    pub(super) tables: Vec<LogicalPlan>,
    /// What the enclosing `WITH` clauses define.
    pub(super) defined: Vec<(String, SparkRelation)>,
    columns_named: usize,
}

impl<'a> SparkPlanner<'a> {
    pub fn new(session: &'a Session, tables: Vec<LogicalPlan>) -> Self {
        Self {
            session,
            tables,
            defined: Vec::new(),
            columns_named: 0,
        }
    }

    /// A name that no other column has.
    pub(super) fn fresh_name(&mut self, stem: &str) -> String {
        self.columns_named += 1;
        format!("{stem}#{}", self.columns_named)
    }

    /// Makes a value a column of its own, and gives the expression that a plan needs for that.
    pub(super) fn make_column(&mut self, stem: &str, value: &mut TypedExpr) -> Expr {
        let name = self.fresh_name(stem);
        std::mem::replace(&mut value.expr, ident(&name)).alias(name)
    }

    /// A relation of these values alone.
    pub(super) fn project(
        &mut self,
        plan: LogicalPlan,
        mut columns: Vec<NamedValue>,
        mut order: Vec<TypedSortKey>,
    ) -> Result<SparkRelation> {
        let originals: Vec<TypedExpr> = columns.iter().map(|column| column.value.clone()).collect();
        let mut selected = Vec::new();
        for column in &mut columns {
            selected.push(self.make_column(&column.name, &mut column.value));
        }
        for key in &mut order {
            match originals.iter().position(|original| *original == key.value) {
                Some(index) => key.value = columns[index].value.clone(),
                None => selected.push(self.make_column("order", &mut key.value)),
            }
        }
        let plan = LogicalPlanBuilder::from(plan).project(selected)?.build()?;
        Ok(SparkRelation { plan, columns, order })
    }
}

/// The plan with further columns.
pub(super) fn extend(plan: LogicalPlan, added: Vec<Expr>) -> Result<LogicalPlan> {
    let kept = plan.schema().columns().into_iter().map(Expr::Column);
    let selected: Vec<Expr> = kept.chain(added).collect();
    Ok(LogicalPlanBuilder::from(plan).project(selected)?.build()?)
}

pub(super) fn filtered(plan: LogicalPlan, condition: Option<Expr>) -> Result<LogicalPlan> {
    Ok(match condition {
        Some(condition) => LogicalPlanBuilder::from(plan).filter(condition)?.build()?,
        None => plan,
    })
}

pub(crate) fn sorted(plan: LogicalPlan, order: &[TypedSortKey]) -> Result<LogicalPlan> {
    if order.is_empty() {
        return Ok(plan);
    }
    Ok(LogicalPlanBuilder::from(plan).sort(sort_exprs(order))?.build()?)
}

/// The relation with no column, and one row.
pub(super) fn one_row() -> Result<SparkRelation> {
    Ok(SparkRelation {
        plan: LogicalPlanBuilder::empty(true).build()?,
        columns: Vec::new(),
        order: Vec::new(),
    })
}
