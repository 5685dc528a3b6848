//! Turns an expectation into the flags or the finding of a rule.

use std::sync::Arc;

use arrow::array::Int64Array;
use datafusion::prelude::{DataFrame, Expr, lit};

use super::demand::{Demand, Expectation};
use super::operand::{TestedValue, ValueLimits};
use super::rows::RowDemand;
use super::statistics::judge_number;
use super::type_names::is_object;
use crate::error::{ErrorKind, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::balanced;
use crate::exec::run::count_rows;
use crate::quality::context::RuleContext;
use crate::quality::finding::{Finding, PlannedRule};
use crate::quality::rule::Rule;
use crate::types;

/// As in Great Expectations, one that does not suit the table's columns fails, and the others are still judged. It is
/// an error only if it is to remove rows, since it could name none.
pub(in crate::quality) async fn plan_expectation(
    rule: &Rule,
    expectation: &Expectation,
    numbered: &DataFrame,
    context: &RuleContext<'_>,
) -> Result<PlannedRule> {
    let planner = ExpectationPlanner {
        rule,
        expectation,
        context,
    };
    match planner.plan(numbered).await {
        Err(error) if matches!(error.kind(), ErrorKind::Usage | ErrorKind::UnknownColumn) && !rule.removes_rows() => {
            Ok(PlannedRule::as_whole(Finding::of_table(false, error.to_string())))
        }
        planned => planned,
    }
}

struct ExpectationPlanner<'a> {
    rule: &'a Rule,
    expectation: &'a Expectation,
    context: &'a RuleContext<'a>,
}

impl ExpectationPlanner<'_> {
    /// True in the rows that it is about and for which `also` is, unless that is all.
    fn scope(&self, frame: &DataFrame, also: Option<Expr>) -> Result<Option<Expr>> {
        let mut conditions = Vec::from_iter(self.context.scope(self.rule, frame)?);
        if let Some(condition) = &self.expectation.row_condition {
            conditions.push(condition.plan(frame, self.context.session)?);
        }
        conditions.extend(also);
        Ok(balanced(conditions, Expr::and))
    }

    fn in_scope(&self, frame: &DataFrame, also: Option<Expr>) -> Result<DataFrame> {
        match self.scope(frame, also)? {
            Some(scope) => Ok(frame.clone().filter(scope)?),
            None => Ok(frame.clone()),
        }
    }

    async fn plan(&self, frame: &DataFrame) -> Result<PlannedRule> {
        let session = self.context.session;
        let finding = match &self.expectation.demand {
            Demand::Rows(demand) => return self.plan_rows(demand, frame),
            Demand::Values(column, demand) => demand.judge(column, self.in_scope(frame, None)?, session).await?,
            Demand::RowCount(limits) => {
                let rows = count_rows(session, &self.in_scope(frame, None)?).await?;
                judge_count("the number of rows", rows, limits, session).await?
            }
            Demand::ColumnCount(limits) => {
                judge_count("the number of columns", frame.names().len() as u64, limits, session).await?
            }
            Demand::Columns(demand) => demand.judge(&frame.names()),
            Demand::Type(column, names) => {
                let value = TestedValue::column(frame, column)?;
                let fits = names.include(&value.data_type);
                if !fits && is_object(&value.data_type) {
                    return PlannedRule::by_condition(lit(true), self.scope(frame, Some(value.is_present()))?, frame);
                }
                Finding::of_table(fits, format!("its type is {}", types::name(&value.data_type)))
            }
        };
        Ok(PlannedRule::as_whole(finding))
    }

    fn plan_rows(&self, demand: &RowDemand, frame: &DataFrame) -> Result<PlannedRule> {
        let scope = self.scope(frame, demand.scope(frame)?)?;
        if let Some(failure) = demand.failure(frame)? {
            return PlannedRule::by_condition(failure, scope, frame);
        }
        let judged_rows = |frame: &DataFrame| self.in_scope(frame, demand.scope(frame)?);
        // A table that lacks the columns so far has no values to repeat.
        let existing = self.context.existing.and_then(|existing| judged_rows(existing).ok());
        Ok(PlannedRule::by_rows(
            demand.duplicates(judged_rows(frame)?, existing)?,
            scope,
        ))
    }
}

async fn judge_count(name: &str, count: u64, limits: &ValueLimits, session: &Session) -> Result<Finding> {
    judge_number(name, Arc::new(Int64Array::from(vec![count as i64])), limits, session).await
}
