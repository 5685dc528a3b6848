//! The results of rules, with examples, and what they let into a commit.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::compute::filter_record_batch;
use datafusion::prelude::{DataFrame, Expr, concat_ws, ident, lit};
use futures::TryStreamExt;

use super::finding::EXAMPLES;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::batches::batch_column;
use crate::exec::columns::Columns;
use crate::exec::expr::{any, only_if};
use crate::exec::operators::counter::{BadRowAction, RowCounter, with_counter};
use crate::exec::run::stream_rows;
use crate::table::{CheckResult, OnFail};
use crate::text::counted;
use crate::types::names::working;
use crate::types::render;

/// The results, and the checked rows with their flags.
pub(crate) struct Evaluation {
    pub results: Vec<CheckResult>,
    frame: DataFrame,
    /// For each result, what is true in its failing rows, if it has such rows.
    flags: Vec<Option<Expr>>,
}

fn lacks_examples(result: &CheckResult) -> bool {
    (result.examples.len() as u64) < result.failing_rows.min(EXAMPLES as u64)
}

impl Evaluation {
    pub(super) fn new(frame: DataFrame) -> Self {
        Self {
            results: Vec::new(),
            frame,
            flags: Vec::new(),
        }
    }

    pub(super) fn push(&mut self, result: CheckResult, flag: Option<Expr>) {
        self.results.push(result);
        self.flags.push(flag);
    }

    /// One more scan finds the first few failing rows of every rule, and stops when it has them.
    pub(super) async fn find_examples(&mut self, session: &Session) -> Result<()> {
        let flag_name = |rule: usize| working(format_args!("example_{rule}"));
        let mut rules = Vec::new();
        let mut flags = Vec::new();
        for (rule, (result, flag)) in self.results.iter().zip(&self.flags).enumerate() {
            if let Some(flag) = flag
                && lacks_examples(result)
            {
                rules.push(rule);
                flags.push((flag_name(rule), flag.clone()));
            }
        }
        if rules.is_empty() {
            return Ok(());
        }
        let fails_any = any(rules.iter().map(|rule| ident(flag_name(*rule))));
        let failing = self.frame.clone().with(flags)?.filter(fails_any)?;
        let mut shown = Vec::new();
        for name in self.frame.names() {
            shown.push(failing.schema().as_arrow().index_of(&name)?);
        }
        let mut batches = stream_rows(session, &failing).await?;
        while self.results.iter().any(lacks_examples)
            && let Some(batch) = batches.try_next().await?
        {
            for rule in &rules {
                let fails = batch_column(&batch, &flag_name(*rule))?.as_boolean();
                let rows = filter_record_batch(&batch.project(&shown)?, fails)?;
                let examples = &mut self.results[*rule].examples;
                let count = rows.num_rows().min(EXAMPLES - examples.len());
                examples.extend(render::objects(&rows.slice(0, count))?);
            }
        }
        Ok(())
    }

    /// The rules with this `on-fail` that failed, each with its flag.
    fn failed(&self, on_fail: OnFail) -> impl Iterator<Item = (&CheckResult, &Option<Expr>)> {
        self.results
            .iter()
            .zip(&self.flags)
            .filter(move |(result, _)| !result.passed && result.on_fail == on_fail)
    }

    /// The rows that may be committed, and the counter that will hold the quarantined ones. Fails if a rule says so.
    pub fn admit(&self) -> Result<(DataFrame, Arc<RowCounter>)> {
        let lines: Vec<String> = self.failed(OnFail::Fail).map(|(result, _)| explain(result)).collect();
        if !lines.is_empty() {
            let message = format!("{} failed\n{}", counted(lines.len() as u64, "check"), lines.join("\n"));
            let hint = "correct the data, or give the rule on-fail = \"warn\", \"drop\" or \"quarantine\"";
            return Err(Error::new(ErrorKind::Check, message).with_hint(hint));
        }
        let source = "checks".into();
        let quarantined = self
            .quarantine_reason()
            .map(|reason| (reason, BadRowAction::Quarantine { source }));
        let (frame, rejects) = with_counter(self.frame.clone(), Vec::new(), quarantined)?;
        let dropped = self
            .failed(OnFail::Drop)
            .filter_map(|(_, flag)| flag.clone())
            .map(Expr::is_true);
        Ok((frame.filter(!any(dropped))?.without_working()?, rejects))
    }

    /// Why a row is quarantined, or null if it is not. There is none if no rule quarantines any.
    fn quarantine_reason(&self) -> Option<Expr> {
        let mut flags = Vec::new();
        let mut reasons = Vec::new();
        for (result, flag) in self.failed(OnFail::Quarantine) {
            if let Some(flag) = flag {
                let fails = flag.clone().is_true();
                reasons.push(only_if(fails.clone(), lit(format!("fails the rule `{}`", result.name))));
                flags.push(fails);
            }
        }
        (!flags.is_empty()).then(|| only_if(any(flags), concat_ws(lit("; "), reasons)))
    }
}

fn explain(result: &CheckResult) -> String {
    let examples = result
        .examples
        .iter()
        .take(3)
        .map(|row| format!("\n    {}", render::sentence(row)));
    format!("  {}: {}{}", result.name, result.detail, examples.collect::<String>())
}
