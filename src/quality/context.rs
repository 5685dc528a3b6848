//! What the evaluation of one rule works with.

use datafusion::prelude::{DataFrame, Expr};

use super::rule::Rule;
use crate::error::Result;
use crate::exec::Session;
use crate::sql::plan_condition;
use crate::table::catalog::Catalog;

pub(super) struct RuleContext<'a> {
    pub session: &'a Session,
    pub catalog: &'a dyn Catalog,
    /// The rows that the checked ones are about to join.
    pub existing: Option<&'a DataFrame>,
}

impl RuleContext<'_> {
    /// The rule's `where`, if it has one.
    pub fn scope(&self, rule: &Rule, frame: &DataFrame) -> Result<Option<Expr>> {
        rule.r#where
            .as_ref()
            .map(|condition| plan_condition(self.session, condition, frame))
            .transpose()
    }

    /// The rows that the rule applies to.
    pub fn in_scope(&self, rule: &Rule, frame: DataFrame) -> Result<DataFrame> {
        match self.scope(rule, &frame)? {
            Some(scope) => Ok(frame.filter(scope)?),
            None => Ok(frame),
        }
    }
}
