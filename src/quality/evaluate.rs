//! Evaluates rules. Every rule that can name its failing rows becomes a flag, and one scan counts many flags.

use datafusion::common::{JoinType, NullEquality};
use datafusion::prelude::{DataFrame, ident};
use futures::FutureExt;

use super::context::RuleContext;
use super::evaluation::Evaluation;
use super::expectations::plan_expectation;
use super::finding::{Finding, PlannedRule};
use super::flags::count_flags;
use super::intervals::Intervals;
use super::rule::{Rule, RuleKind};
use super::{aggregates, drift, relations, values};
use crate::error::{At, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::operators::join::{alike, join};
use crate::exec::operators::row_numbers::{mark_rows, number_rows};
use crate::table::catalog::Catalog;
use crate::table::{CheckResult, OnFail};
use crate::types::names::working;

/// Planning a query takes time in the square of its expressions, so many rules are counted in several.
const RULES_IN_A_SCAN: usize = 50;

/// What rules are evaluated with.
pub(crate) struct RuleEvaluator<'a> {
    pub session: &'a Session,
    pub catalog: &'a dyn Catalog,
    /// The rows that the checked ones are about to join.
    pub existing: Option<DataFrame>,
}

impl RuleEvaluator<'_> {
    pub async fn evaluate(&self, rules: &[Rule], frame: DataFrame) -> Result<Evaluation> {
        let numbered = number_rows(self.session, frame).await?;
        let mut evaluation = Evaluation::new(numbered.clone());
        for rules in rules.chunks(RULES_IN_A_SCAN) {
            self.evaluate_in_one_scan(rules, &numbered, &mut evaluation).await?;
        }
        evaluation.fetch_examples(&numbered, self.session).await?;
        Ok(evaluation)
    }

    async fn evaluate_in_one_scan(
        &self,
        rules: &[Rule],
        numbered: &DataFrame,
        evaluation: &mut Evaluation,
    ) -> Result<()> {
        let mut frame = evaluation.frame.clone();
        let mut plans = Vec::new();
        for (index, rule) in (evaluation.results.len()..).zip(rules) {
            let session = &self
                .session
                .with_dialect(rule.dialect.unwrap_or(self.session.dialect()));
            let context = RuleContext {
                session,
                catalog: self.catalog,
                existing: self.existing.as_ref(),
            };
            let mut plan = plan_rule(rule, numbered, &context)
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
        let totals = count_flags(self.session, &frame, conditions).await?;

        let mut counts = totals.flagged.into_iter();
        let mut judged = Vec::new();
        for (rule, plan) in rules.iter().zip(plans) {
            let finding = plan.finding.unwrap_or_else(|| {
                let failing = counts.next().unwrap_or(0);
                let checked = plan.scope.and_then(|_| counts.next()).unwrap_or(totals.rows);
                Finding::of_rows(failing, checked, totals.rows)
            });
            tracing::debug!("rule `{}`: {}", rule.title(), finding.detail);
            judged.push((result_of(rule, finding), plan.flag));
        }
        evaluation.extend(judged, frame, self.session).await
    }
}

fn result_of(rule: &Rule, finding: Finding) -> CheckResult {
    let passing_share = finding.checked.saturating_sub(finding.failing) as f64 / finding.checked as f64;
    CheckResult {
        name: rule.title(),
        passed: finding.failing == 0 || rule.least_share().is_some_and(|least| passing_share >= least),
        failing_rows: finding.failing,
        checked_rows: finding.checked,
        share: finding.failing as f64 / finding.checked.max(1) as f64,
        on_fail: rule.on_fail.unwrap_or(OnFail::Fail),
        detail: finding.detail,
        examples: finding.examples,
    }
}

async fn plan_rule(rule: &Rule, numbered: &DataFrame, context: &RuleContext<'_>) -> Result<PlannedRule> {
    let kind = rule.kind()?;
    if let RuleKind::Expectation(expectation) = &kind {
        return plan_expectation(rule, expectation, numbered, context).boxed().await;
    }
    let scope = context.scope(rule, numbered)?;
    if let Some(failure) = values::failure_condition(rule, &kind, numbered, context.session)? {
        return PlannedRule::by_condition(failure, scope, numbered);
    }
    let rows = context.in_scope(rule, numbered.clone())?;
    let by_rows = |failing_rows| PlannedRule::by_rows(failing_rows, scope);
    let as_whole = PlannedRule::as_whole;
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
    let mut plan = PlannedRule::as_whole(finding);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mostly_includes_its_own_share() {
        let rule = Rule::new().not_null(["a"]).mostly(0.9);
        assert!(result_of(&rule, Finding::of_rows(1, 10, 10)).passed);
        assert!(!result_of(&rule, Finding::of_rows(2, 10, 10)).passed);
        assert!(result_of(&rule, Finding::of_rows(0, 0, 0)).passed);
    }
}
