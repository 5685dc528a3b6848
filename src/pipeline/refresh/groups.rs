//! The groups of `refresh-by` that have changed, as a condition on rows.

use std::collections::HashSet;

use datafusion::common::ScalarValue;
use datafusion::prelude::{DataFrame, Expr, ident, lit};

use crate::error::{Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{all, varies};
use crate::exec::run::first_rows;
use crate::pipeline::job::Job;
use crate::sql::plan_row_expression;
use crate::types;
use crate::types::names::working;

/// With more changed groups than this, computing all is about as quick.
const MOST_GROUPS: usize = 100_000;

/// For each expression of `refresh-by`, the values that it has in changed rows. Every combination of them counts as
/// changed, which may be more groups than did.
#[derive(Clone)]
pub(crate) struct ChangedGroups {
    values: Vec<(String, Vec<ScalarValue>)>,
    pub count: u64,
}

/// The expressions of `refresh-by`, over the columns of `frame`.
pub(super) fn plan_groups(job: &Job, frame: &DataFrame, session: &Session) -> Result<Vec<Expr>> {
    job.write
        .refresh_by
        .iter()
        .map(|sql| plan_group(sql, frame, session))
        .collect()
}

fn plan_group(sql: &str, frame: &DataFrame, session: &Session) -> Result<Expr> {
    let group = match frame.field(sql) {
        Ok(field) => ident(field.name()),
        Err(_) => plan_row_expression(session, sql, frame)?,
    };
    let data_type = frame.type_of(&group)?;
    if data_type.is_floating() || data_type.is_nested() {
        let problem = format!("`{sql}` is {}, which cannot name a group", types::name(&data_type));
        return Err(Error::usage(problem).with_hint("use a date, a whole number or text"));
    }
    if varies(&group) {
        return Err(Error::usage(format!("`{sql}` may give a row another group next time")));
    }
    Ok(group)
}

impl ChangedGroups {
    pub(super) fn none(job: &Job) -> Self {
        let values = job.write.refresh_by.iter().map(|sql| (sql.clone(), Vec::new()));
        Self {
            values: values.collect(),
            count: 0,
        }
    }

    /// The groups of `rows`, in which `groups` are the job's. Nothing if there are very many.
    pub(super) async fn of(job: &Job, groups: Vec<Expr>, rows: DataFrame, session: &Session) -> Result<Option<Self>> {
        let named = groups
            .into_iter()
            .enumerate()
            .map(|(index, group)| group.alias(working(index)));
        let found = first_rows(
            session,
            &rows.select(named.collect::<Vec<_>>())?.distinct()?,
            MOST_GROUPS,
        )
        .await?;
        if found.num_rows() == MOST_GROUPS {
            return Ok(None);
        }
        let mut values = Vec::new();
        let mut count = 1_u64;
        for (sql, column) in job.write.refresh_by.iter().zip(found.columns()) {
            let distinct = (0..found.num_rows()).map(|row| ScalarValue::try_from_array(column, row));
            let distinct = distinct.collect::<Result<HashSet<_>, _>>()?;
            count = count.saturating_mul(distinct.len() as u64);
            values.push((sql.clone(), distinct.into_iter().collect()));
        }
        Ok(Some(Self { values, count }))
    }

    /// True in the rows of `frame` that are in a changed group.
    pub fn condition(&self, frame: &DataFrame, session: &Session) -> Result<Expr> {
        let mut conditions = Vec::new();
        for (sql, values) in &self.values {
            let group = plan_group(sql, frame, session)?;
            let present: Vec<Expr> = values
                .iter()
                .filter(|value| !value.is_null())
                .cloned()
                .map(lit)
                .collect();
            let has_null = present.len() < values.len();
            let is_listed = if present.is_empty() {
                lit(false)
            } else {
                group.clone().in_list(present, false)
            };
            conditions.push(if has_null {
                is_listed.or(group.is_null())
            } else {
                is_listed
            });
        }
        Ok(all(conditions))
    }

    pub fn filter(&self, frame: DataFrame, session: &Session) -> Result<DataFrame> {
        let condition = self.condition(&frame, session)?;
        Ok(frame.filter(condition)?)
    }
}
