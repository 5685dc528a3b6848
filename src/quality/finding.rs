//! What was found of one rule, or how to find it.

use datafusion::prelude::{DataFrame, Expr};

use crate::error::Result;
use crate::exec::functions::quick_flag;
use crate::options::Keys;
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

    /// For a rule that the table passes or fails as a whole.
    pub fn of_table(passed: bool, detail: String) -> Self {
        Self {
            failing: (!passed).into(),
            checked: 1,
            detail,
            examples: Vec::new(),
        }
    }
}

/// A rule before the scan that counts.
#[derive(Default)]
pub(super) struct PlannedRule {
    /// True in the rows that fail, for a rule that has such rows.
    pub flag: Option<Expr>,
    /// The numbers of those rows, if finding them takes more than an expression. They become the flag.
    pub failing_rows: Option<DataFrame>,
    /// Known already, for a rule that does not count rows.
    pub finding: Option<Finding>,
    /// True in the rows that it applies to, unless that is all.
    pub scope: Option<Expr>,
}

impl PlannedRule {
    /// The rows of `frame` fail where both `scope` and `failure` are true.
    pub fn by_condition(failure: Expr, scope: Option<Expr>, frame: &DataFrame) -> Result<Self> {
        let schema = frame.logical_plan().schema();
        Ok(Self {
            flag: Some(quick_flag(scope.clone(), failure, schema)?),
            scope: scope.map(|scope| quick_flag(None, scope, schema)).transpose()?,
            ..Self::default()
        })
    }

    pub fn by_rows(failing_rows: DataFrame, scope: Option<Expr>) -> Self {
        Self {
            failing_rows: Some(failing_rows),
            scope,
            ..Self::default()
        }
    }

    pub fn as_whole(finding: Finding) -> Self {
        Self {
            finding: Some(finding),
            ..Self::default()
        }
    }
}
