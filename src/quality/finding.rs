//! What was found of one rule, and whether that passes.

use super::rule::Rule;
use crate::options::Keys;
use crate::table::{CheckResult, OnFail};
use crate::text::{counted, grouped};

/// The most failing rows that a result shows.
pub(super) const EXAMPLES: usize = 5;

/// The counts are of rows, or of the groups or gaps that the rule judges.
#[derive(Default)]
pub(super) struct Finding {
    pub failing: u64,
    pub checked: u64,
    pub detail: String,
    pub examples: Vec<Keys>,
}

impl Finding {
    /// For a rule that checked some of a table's `total` rows.
    pub fn of_rows(failing: u64, checked: u64, total: u64) -> Self {
        let detail = if total == 0 {
            "the table is empty".into()
        } else if failing == 0 {
            format!("{} checked", counted(checked, "row"))
        } else {
            format!("{} of {} fail", grouped(failing), counted(checked, "row"))
        };
        Self {
            failing,
            checked,
            detail,
            examples: Vec::new(),
        }
    }

    pub fn into_result(self, rule: &Rule) -> CheckResult {
        let passing_share = self.checked.saturating_sub(self.failing) as f64 / self.checked as f64;
        CheckResult {
            name: rule.title(),
            passed: self.failing == 0 || rule.mostly.is_some_and(|least| passing_share >= least),
            failing_rows: self.failing,
            checked_rows: self.checked,
            share: self.failing as f64 / self.checked.max(1) as f64,
            on_fail: rule.on_fail.unwrap_or(OnFail::Fail),
            detail: self.detail,
            examples: self.examples,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mostly_includes_its_own_share() {
        let rule = Rule::new().not_null(["a"]).mostly(0.9);
        assert!(Finding::of_rows(1, 10, 10).into_result(&rule).passed);
        assert!(!Finding::of_rows(2, 10, 10).into_result(&rule).passed);
        assert!(Finding::of_rows(0, 0, 0).into_result(&rule).passed);
    }
}
