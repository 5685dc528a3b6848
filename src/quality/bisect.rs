//! Checking a version of a table, and finding where a rule began to fail.

use super::evaluate::RuleEvaluator;
use super::rule::Rule;
use crate::error::{ErrorKind, Result};
use crate::exec::run::with_enough_memory;
use crate::table::catalog::Catalog;
use crate::table::{AsOf, CheckResult, Commit, Table};

/// So many versions are tried one by one before the search starts to double its distance.
const SINGLE_STEPS: usize = 16;

/// Judges the table by those of the rules that are meant for it.
pub(crate) async fn check(table: &Table, rules: &[Rule], catalog: &dyn Catalog) -> Result<Vec<CheckResult>> {
    let rules: Vec<Rule> = rules
        .iter()
        .filter(|rule| rule.applies_to(&table.location.canonical()))
        .cloned()
        .collect();
    let rules = &rules;
    let judge = |session| async move {
        let evaluator = RuleEvaluator {
            session: &session,
            catalog,
            existing: None,
        };
        Ok(evaluator.evaluate(rules, table.frame()?).await?.results)
    };
    with_enough_memory(&table.session, judge).await
}

/// The first commit of the run of readable versions, up to this one, in which the rule fails. Far back, the search
/// skips versions, and may pass over a few in which the rule held.
pub(crate) async fn first_failure(table: &Table, rule: &Rule, catalog: &dyn Catalog) -> Result<Option<Commit>> {
    let mut commits = table.history(None).await?;
    commits.retain(|commit| commit.readable);
    let fails = async |back: usize| {
        let version = table.as_of(AsOf::Version(commits[back].version)).await?;
        match check(&version, std::slice::from_ref(rule), catalog).await {
            // Before its column was there, the rule could not fail.
            Err(error) if back > 0 && matches!(error.kind(), ErrorKind::UnknownColumn | ErrorKind::Usage) => Ok(false),
            results => results.map(|results| results.iter().any(|result| !result.passed)),
        }
    };
    if commits.is_empty() || !fails(0).await? {
        return Ok(None);
    }
    // Both count versions back: the rule fails at the first, and holds or has no version at the second.
    let mut failing = 0;
    let mut holding = commits.len();
    while failing + 1 < holding {
        let next = if holding < commits.len() {
            failing.midpoint(holding)
        } else if failing < SINGLE_STEPS {
            failing + 1
        } else {
            (failing * 2).min(holding - 1)
        };
        tracing::debug!("trying the rule on version {}", commits[next].version);
        if fails(next).await? {
            failing = next;
        } else {
            holding = next;
        }
    }
    Ok(Some(commits.swap_remove(failing)))
}
