//! Evaluates rules. Every rule that can name its failing rows becomes a flag, and one scan counts all the flags.

use datafusion::common::{JoinType, NullEquality};
use datafusion::prelude::{DataFrame, Expr, ident};

use super::context::RuleContext;
use super::evaluation::Evaluation;
use super::finding::Finding;
use super::intervals::Intervals;
use super::rule::{Rule, RuleKind};
use super::{aggregates, drift, relations, values};
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::functions::quick_flag;
use crate::exec::operators::counter::with_counter;
use crate::exec::operators::join::{alike, join};
use crate::exec::operators::row_numbers::{mark_rows, number_rows};
use crate::exec::run::count_rows;
use crate::table::catalog::Catalog;
use crate::types::names::working;

/// What rules are evaluated with.
pub(crate) struct RuleEvaluator<'a> {
    pub session: &'a Session,
    pub catalog: &'a dyn Catalog,
    /// The rows that the checked ones are about to join.
    pub existing: Option<DataFrame>,
}

/// A rule before the scan that counts.
#[derive(Default)]
struct PlannedRule {
    /// True in the rows that fail, for a rule that has such rows.
    flag: Option<Expr>,
    /// The numbers of those rows, if finding them takes more than an expression. They become the flag.
    failing_rows: Option<DataFrame>,
    /// Known already, for a rule that does not count rows.
    finding: Option<Finding>,
    /// True in the rows that it applies to, unless that is all.
    scope: Option<Expr>,
}

impl RuleEvaluator<'_> {
    pub async fn evaluate(&self, rules: &[Rule], frame: DataFrame) -> Result<Evaluation> {
        let numbered = number_rows(self.session, frame).await?;
        let mut frame = numbered.clone();
        let mut plans = Vec::new();
        for (index, rule) in rules.iter().enumerate() {
            let session = &self
                .session
                .with_dialect(rule.dialect.unwrap_or(self.session.dialect()));
            let context = RuleContext {
                session,
                catalog: self.catalog,
                existing: self.existing.as_ref(),
            };
            let mut plan = plan_rule(rule, &numbered, &context)
                .await
                .at(format_args!("rule `{}`", rule.title()))?;
            if let Some(failing_rows) = plan.failing_rows.take() {
                let mark = working(format_args!("rule_{index}"));
                frame = mark_rows(self.session, frame, failing_rows, &mark).await?;
                plan.flag = Some(ident(mark));
            }
            plans.push(plan);
        }
        let uncounted = plans.iter().filter(|plan| plan.finding.is_none());
        let conditions = uncounted
            .flat_map(|plan| plan.flag.iter().chain(&plan.scope))
            .cloned()
            .collect();
        let (counting, counter) = with_counter(frame.clone(), conditions, None)?;
        count_rows(self.session, &counting).await?;
        let totals = counter
            .totals()
            .ok_or_else(|| Error::internal("the rows were not counted"))?;

        let mut counts = totals.flagged.into_iter();
        let mut evaluation = Evaluation::new(frame);
        for (rule, plan) in rules.iter().zip(plans) {
            let finding = plan.finding.unwrap_or_else(|| {
                let failing = counts.next().unwrap_or(0);
                let checked = plan.scope.and_then(|_| counts.next()).unwrap_or(totals.rows);
                Finding::of_rows(failing, checked, totals.rows)
            });
            tracing::debug!("rule `{}`: {}", rule.title(), finding.detail);
            evaluation.push(finding.into_result(rule), plan.flag);
        }
        evaluation.find_examples(self.session).await?;
        Ok(evaluation)
    }
}

async fn plan_rule(rule: &Rule, numbered: &DataFrame, context: &RuleContext<'_>) -> Result<PlannedRule> {
    let kind = rule.kind()?;
    let scope = context.scope(rule, numbered)?;
    if let Some(failure) = values::failure_condition(rule, &kind, numbered, context.session)? {
        let schema = numbered.logical_plan().schema();
        return Ok(PlannedRule {
            flag: Some(quick_flag(scope.clone(), failure, schema)?),
            scope: scope.map(|scope| quick_flag(None, scope, schema)).transpose()?,
            ..PlannedRule::default()
        });
    }
    let rows = context.in_scope(rule, numbered.clone())?;
    let by_rows = |failing_rows| PlannedRule {
        failing_rows: Some(failing_rows),
        scope,
        ..PlannedRule::default()
    };
    let as_whole = |finding| PlannedRule {
        finding: Some(finding),
        ..PlannedRule::default()
    };
    Ok(match &kind {
        RuleKind::References(reference) => by_rows(relations::unmatched(rule, reference, rows, context).await?),
        RuleKind::Metric(sql, allowed) => plan_metric(rule, "metric", sql, allowed, rows, context).await?,
        RuleKind::Count(allowed) => plan_metric(rule, "count", "count(*)", allowed, rows, context).await?,
        RuleKind::Every(period) => as_whole(aggregates::gaps(rule, *period, rows, context).await?),
        RuleKind::MaxAge(micros) => as_whole(aggregates::freshness(rule, *micros, rows, context).await?),
        RuleKind::Drift(baseline) => as_whole(drift::compare(rule, Some(baseline), rows, context).await?),
        RuleKind::Uniform => as_whole(drift::compare(rule, None, rows, context).await?),
        _ => by_rows(relations::duplicates(rule, rows, context).await?),
    })
}

/// If the rule removes rows, they are all those of the groups that fail.
async fn plan_metric(
    rule: &Rule,
    name: &str,
    sql: &str,
    allowed: &Intervals,
    rows: DataFrame,
    context: &RuleContext<'_>,
) -> Result<PlannedRule> {
    let (finding, failing_groups) = aggregates::metric(rule, name, sql, allowed, rows.clone(), context).await?;
    let mut plan = PlannedRule {
        finding: Some(finding),
        ..PlannedRule::default()
    };
    if rule.removes_rows() {
        let keys = alike(&rows.resolve(&rule.group_by)?);
        plan.failing_rows = Some(join(
            rows,
            failing_groups,
            &keys,
            JoinType::LeftSemi,
            NullEquality::NullEqualsNull,
            None,
        )?);
    }
    Ok(plan)
}
