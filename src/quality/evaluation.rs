//! The results of rules, with examples, and what they let into a commit.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::prelude::{DataFrame, Expr, concat_ws, ident, lit};
use futures::TryStreamExt;

use super::finding::EXAMPLES;
use super::flags::first_flagged;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::expr::{any, only_if};
use crate::exec::operators::counter::{BadRowAction, RowCounter, with_counter};
use crate::exec::operators::row_numbers::{ROW, row_numbers};
use crate::exec::run::stream_rows;
use crate::table::{CheckResult, OnFail};
use crate::text::counted;
use crate::types::names::WORKING;
use crate::types::render;

/// The results, and the checked rows with their flags.
pub(crate) struct Evaluation {
    pub results: Vec<CheckResult>,
    /// Numbered, and with the marks that the rules which remove rows need.
    pub(super) frame: DataFrame,
    /// For each result, what is true in its failing rows, if it has such rows.
    flags: Vec<Option<Expr>>,
    /// The rows to show, by number, each with the places of the results that it is an example for.
    example_rows: BTreeMap<u64, Vec<usize>>,
}

impl Evaluation {
    pub(super) fn new(numbered: DataFrame) -> Self {
        Self {
            results: Vec::new(),
            frame: numbered,
            flags: Vec::new(),
            example_rows: BTreeMap::new(),
        }
    }

    /// Adds results with their flags, which are about `marked`: its own frame, with further marks.
    pub(super) async fn extend(
        &mut self,
        judged: Vec<(CheckResult, Option<Expr>)>,
        marked: DataFrame,
        session: &Session,
    ) -> Result<()> {
        let mut places = Vec::new();
        let mut flags = Vec::new();
        let mut wanted = Vec::new();
        let mut removes_rows = false;
        for (result, flag) in judged {
            if let Some(flag) = &flag
                && result.failing_rows > 0
                && result.examples.is_empty()
            {
                places.push(self.results.len());
                flags.push(flag.clone());
                wanted.push(result.failing_rows.min(EXAMPLES as u64) as usize);
            }
            removes_rows |= !result.passed && matches!(result.on_fail, OnFail::Drop | OnFail::Quarantine);
            self.results.push(result);
            self.flags.push(flag);
        }
        let first_rows = first_flagged(session, &marked, flags, &wanted).await?;
        for (place, rows) in places.into_iter().zip(first_rows) {
            for row in rows {
                self.example_rows.entry(row).or_default().push(place);
            }
        }
        if removes_rows {
            self.frame = marked;
        }
        Ok(())
    }

    /// One more scan fetches the first few failing rows of every rule, and stops when it has them.
    pub(super) async fn fetch_examples(&mut self, numbered: &DataFrame, session: &Session) -> Result<()> {
        if self.example_rows.is_empty() {
            return Ok(());
        }
        let numbers = self.example_rows.keys().map(|row| lit(*row)).collect();
        let chosen = numbered.clone().filter(ident(ROW).in_list(numbers, false))?;
        let mut shown = Vec::new();
        for (index, field) in chosen.schema().fields().iter().enumerate() {
            if !field.name().starts_with(WORKING) {
                shown.push(index);
            }
        }
        let mut batches = stream_rows(session, &chosen).await?;
        while !self.example_rows.is_empty()
            && let Some(batch) = batches.try_next().await?
        {
            let examples = render::objects(&batch.project(&shown)?)?;
            for (row, example) in row_numbers(&batch)?.iter().zip(examples) {
                for place in self.example_rows.remove(row).unwrap_or_default() {
                    self.results[place].examples.push(example.clone());
                }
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
