//! Finding the commit at which a rule began to fail.

use super::definition::varying_calls;
use crate::error::Result;
use crate::options::Options;
use crate::quality::{self, Bisection, Rule};
use crate::table::{Commit, Table};

impl Table {
    /// The commit at which a rule began to fail, if it fails in this version and that commit can be known.
    pub async fn bisect(&self, rule: &Rule) -> Result<Option<Commit>> {
        Ok(self.bisection(rule).await?.commit)
    }

    pub(crate) async fn bisection(&self, rule: &Rule) -> Result<Bisection> {
        let mut found = quality::first_failure(self, rule, &self.catalog()).await?;
        let calls = varying_calls([rule.to_keys()], self.session.sql_functions());
        if let Some(call) = calls.first().filter(|_| found.commit.is_some()) {
            let doubt = format!(
                "it uses {}, so old versions were not judged as they were then",
                call.text
            );
            found.doubt.get_or_insert(doubt);
        }
        Ok(found)
    }
}
