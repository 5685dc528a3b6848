//! The grid of rules and versions.

use std::collections::{HashMap, HashSet};

use maud::{Markup, html};

use crate::table::{CheckResult, Commit, OnFail};
use crate::text::{excerpt, grouped};

const MOST_RULES: usize = 50;
/// As many as fit the page's full width.
const MOST_VERSIONS: usize = 14;

/// `history` is newest first, and so are the columns: a narrow screen then hides the oldest.
pub(super) fn section(history: &[Commit]) -> Markup {
    let mut checked: Vec<&Commit> = history.iter().filter(|commit| !commit.checks.is_empty()).collect();
    let has_older = checked.len() > MOST_VERSIONS;
    checked.truncate(MOST_VERSIONS);
    let rules = rules_of(&checked);
    let columns: Vec<HashMap<&str, &CheckResult>> = checked.iter().copied().map(results_by_name).collect();
    html! {
        section {
            h2 {
                "Checks"
                @if has_older { small { "the newest " (MOST_VERSIONS) " checked versions" } }
                @if rules.len() > MOST_RULES { small { (MOST_RULES) " of " (grouped(rules.len() as u64)) " rules, failures first" } }
            }
            @if rules.is_empty() {
                p.card.quiet { "No rules have guarded these commits." }
            } @else {
                .card.scrolls { table {
                    tr { th { "Rule" } @for commit in &checked { th.mark { "v" (commit.version) } } }
                    @for rule in rules.iter().take(MOST_RULES) {
                        tr {
                            td { (excerpt(&rule.name)) p.quiet { (excerpt(&rule.detail)) @if !rule.passed { " · on fail: " (rule.on_fail) } } }
                            @for results in &columns { (cell(results.get(rule.name.as_str()).copied())) }
                        }
                    }
                } }
            }
        }
    }
}

/// Of two rules with one name, the one that failed.
fn results_by_name(commit: &Commit) -> HashMap<&str, &CheckResult> {
    let mut results = HashMap::new();
    for result in &commit.checks {
        let kept = results.entry(result.name.as_str()).or_insert(result);
        if kept.passed && !result.passed {
            *kept = result;
        }
    }
    results
}

/// The newest result of each rule. If not all can be shown, those that ever failed come first.
fn rules_of<'a>(commits: &[&'a Commit]) -> Vec<&'a CheckResult> {
    let mut rules = Vec::new();
    let mut seen = HashSet::new();
    let mut failed = HashSet::new();
    for result in commits.iter().copied().flat_map(|commit| &commit.checks) {
        if seen.insert(&result.name) {
            rules.push(result);
        }
        if !result.passed {
            failed.insert(&result.name);
        }
    }
    if rules.len() > MOST_RULES {
        rules.sort_by_key(|rule| !failed.contains(&rule.name));
    }
    rules
}

fn cell(result: Option<&CheckResult>) -> Markup {
    html! {
        @match result {
            Some(result) if result.passed => td.mark { span.pass { "✓" } },
            Some(result) => td.mark title=(excerpt(&result.detail)) { span.fail.warn[result.on_fail == OnFail::Warn] { "✕" small { (grouped(result.failing_rows)) } } },
            None => td {},
        }
    }
}
