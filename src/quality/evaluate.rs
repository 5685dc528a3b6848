//! Judges rows by rules. Every rule that can name its failing rows becomes a flag, and one scan counts all the flags.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use datafusion::common::{JoinType, NullEquality};
use datafusion::prelude::{DataFrame, Expr, concat_ws, ident, lit};
use futures::TryStreamExt;

use super::rule::{Kind, Rule};
use super::{aggregates, drift, relations, values};
use crate::error::{At, Error, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::batches::batch_column;
use crate::exec::columns::Columns;
use crate::exec::expr::{any, only_if};
use crate::exec::functions::quick_flag;
use crate::exec::operators::counter::{BadRowAction, RowCounter, with_counter};
use crate::exec::operators::join::{alike, join};
use crate::exec::operators::row_numbers::{mark_rows, number_rows};
use crate::exec::run::{count_rows, stream_rows};
use crate::options::Keys;
use crate::sql::plan_condition;
use crate::table::catalog::Catalog;
use crate::table::{CheckResult, OnFail};
use crate::text::{counted, grouped};
use crate::types::names::working;
use crate::types::render;

pub(super) const EXAMPLES: usize = 5;

/// What rules are judged with.
pub(crate) struct RuleEvaluator<'a> {
    pub session: &'a Session,
    pub catalog: &'a dyn Catalog,
    /// The rows that the judged ones are about to join.
    pub existing: Option<DataFrame>,
}

#[derive(Default)]
pub(super) struct Finding {
    pub failing: u64,
    pub checked: u64,
    pub detail: String,
    pub examples: Vec<Keys>,
}

struct Case {
    /// True in the rows that fail, if any can be blamed.
    flag: Option<Expr>,
    /// Known already, for a rule that does not count rows.
    finding: Option<Finding>,
    scope: Option<Expr>,
}

/// The results, and the judged rows with their flags.
pub(crate) struct Evaluation {
    pub results: Vec<CheckResult>,
    frame: DataFrame,
    flags: Vec<Option<Expr>>,
}

impl RuleEvaluator<'_> {
    pub(super) fn in_scope(&self, rule: &Rule, frame: DataFrame) -> Result<DataFrame> {
        let scope = rule
            .r#where
            .as_ref()
            .map(|condition| plan_condition(self.session, condition, &frame))
            .transpose()?;
        Ok(scope.into_iter().try_fold(frame, DataFrame::filter)?)
    }

    pub async fn evaluate(&self, rules: &[Rule], frame: DataFrame) -> Result<Evaluation> {
        let numbered = number_rows(self.session, frame).await?;
        let (mut frame, mut cases) = (numbered.clone(), Vec::new());
        for (index, rule) in rules.iter().enumerate() {
            let (case, blamed) = self
                .open_case(rule, &numbered)
                .await
                .at(format_args!("rule `{}`", rule.title()))?;
            let mark = working(format_args!("rule_{index}"));
            cases.push(match blamed {
                Some(blamed) => {
                    frame = mark_rows(self.session, frame, blamed, &mark).await?;
                    Case {
                        flag: Some(ident(mark)),
                        ..case
                    }
                }
                None => case,
            });
        }
        let counted = cases
            .iter()
            .filter(|case| case.finding.is_none())
            .flat_map(|case| case.flag.iter().chain(&case.scope))
            .cloned()
            .collect();
        let (counting, counts) = with_counter(frame.clone(), counted, None)?;
        count_rows(self.session, &counting).await?;
        let totals = counts
            .totals()
            .ok_or_else(|| Error::internal("the rows were not counted"))?;
        let (mut counts, mut judged) = (
            totals.flagged.into_iter(),
            Evaluation {
                results: Vec::new(),
                frame,
                flags: Vec::new(),
            },
        );
        for (rule, Case { flag, finding, scope }) in rules.iter().zip(cases) {
            let finding = finding.unwrap_or_else(|| {
                let failing = counts.next().unwrap_or(0);
                of_rows(
                    failing,
                    scope.and_then(|_| counts.next()).unwrap_or(totals.rows),
                    totals.rows,
                )
            });
            judged.results.push(result(rule, finding));
            judged.flags.push(flag);
        }
        judged.find_examples(self.session).await?;
        Ok(judged)
    }

    /// A rule's case, and the numbers of the rows to blame if finding them takes more than an expression.
    async fn open_case(&self, rule: &Rule, numbered: &DataFrame) -> Result<(Case, Option<DataFrame>)> {
        let kind = rule.kind()?;
        let scope = rule
            .r#where
            .as_ref()
            .map(|condition| plan_condition(self.session, condition, numbered))
            .transpose()?;
        if let Some(breach) = values::breach(rule, &kind, numbered, self.session)? {
            let schema = numbered.logical_plan().schema();
            let flag = Some(quick_flag(scope.clone(), breach, schema)?);
            let scope = scope.map(|scope| quick_flag(None, scope, schema)).transpose()?;
            return Ok((
                Case {
                    flag,
                    finding: None,
                    scope,
                },
                None,
            ));
        }
        let judged = self.in_scope(rule, numbered.clone())?;
        let metric = async |named, allowed| {
            let (finding, groups) = aggregates::metric(rule, named, allowed, judged.clone(), self).await?;
            let removes = matches!(rule.on_fail, Some(OnFail::Drop | OnFail::Quarantine));
            let members = || {
                join(
                    judged.clone(),
                    groups,
                    &alike(&judged.resolve(&rule.group_by)?),
                    JoinType::LeftSemi,
                    NullEquality::NullEqualsNull,
                    None,
                )
            };
            Ok::<_, Error>((Some(finding), removes.then(members).transpose()?))
        };
        let (finding, blamed) = match &kind {
            Kind::References(reference) => (None, Some(relations::strangers(rule, reference, judged, self).await?)),
            Kind::Metric(sql, allowed) => metric(("metric", *sql), allowed).await?,
            Kind::Count(allowed) => metric(("count", "count(*)"), allowed).await?,
            Kind::Every(period) => (Some(aggregates::gaps(rule, *period, judged, self).await?), None),
            Kind::MaxAge(micros) => (Some(aggregates::freshness(rule, *micros, judged, self).await?), None),
            Kind::Drift(baseline) => (Some(drift::compare(rule, Some(baseline), judged, self).await?), None),
            Kind::Uniform => (Some(drift::compare(rule, None, judged, self).await?), None),
            _ => (None, Some(relations::repeats(rule, judged, self).await?)),
        };
        Ok((
            Case {
                flag: None,
                finding,
                scope,
            },
            blamed,
        ))
    }
}

fn of_rows(failing: u64, checked: u64, all: u64) -> Finding {
    let detail = match (failing, checked, all) {
        (_, _, 0) => "the table is empty".into(),
        (0, ..) => format!("{} checked", counted(checked, "row")),
        _ => format!("{} of {} fail", grouped(failing), counted(checked, "row")),
    };
    Finding {
        failing,
        checked,
        detail,
        examples: Vec::new(),
    }
}

fn result(
    rule: &Rule,
    Finding {
        failing,
        checked,
        detail,
        examples,
    }: Finding,
) -> CheckResult {
    let passed = failing == 0
        || rule
            .mostly
            .is_some_and(|least| checked.saturating_sub(failing) as f64 / checked as f64 >= least);
    let (share, on_fail) = (
        failing as f64 / checked.max(1) as f64,
        rule.on_fail.unwrap_or(OnFail::Fail),
    );
    CheckResult {
        name: rule.title(),
        passed,
        failing_rows: failing,
        checked_rows: checked,
        share,
        on_fail,
        detail,
        examples,
    }
}

impl Evaluation {
    /// One more scan finds the first few failing rows of every rule, and stops when it has them.
    async fn find_examples(&mut self, session: &Session) -> Result<()> {
        let lacks = |result: &CheckResult| (result.examples.len() as u64) < result.failing_rows.min(EXAMPLES as u64);
        let name = |index: usize| working(format_args!("example_{index}"));
        let wanted: Vec<(usize, Expr)> = self
            .flags
            .iter()
            .enumerate()
            .filter_map(|(index, flag)| Some((index, flag.clone().filter(|_| lacks(&self.results[index]))?)))
            .collect();
        if wanted.is_empty() {
            return Ok(());
        }
        let flagged = self.frame.clone().with(
            wanted
                .iter()
                .map(|(index, flag)| (name(*index), flag.clone()))
                .collect(),
        )?;
        let mut batches = stream_rows(
            session,
            &flagged.filter(any(wanted.iter().map(|(index, _)| ident(name(*index)))))?,
        )
        .await?;
        let shown: Vec<usize> = (0..self.frame.names().len()).collect();
        while self.results.iter().any(lacks)
            && let Some(batch) = batches.try_next().await?
        {
            for (index, _) in &wanted {
                let (examples, flags) = (
                    &mut self.results[*index].examples,
                    batch_column(&batch, &name(*index))?.as_boolean(),
                );
                let rows: RecordBatch = arrow::compute::filter_record_batch(&batch.project(&shown)?, flags)?;
                examples.extend(render::objects(
                    &rows.slice(0, rows.num_rows().min(EXAMPLES - examples.len())),
                )?);
            }
        }
        Ok(())
    }

    /// The rows that may be committed, and the counter that will hold the quarantined ones. Fails if a rule says so.
    pub fn admit(&self) -> Result<(DataFrame, Arc<RowCounter>)> {
        let failed = |on_fail: OnFail| {
            self.results
                .iter()
                .zip(&self.flags)
                .filter(move |(result, _)| !result.passed && result.on_fail == on_fail)
        };
        let lines: Vec<String> = failed(OnFail::Fail).map(|(result, _)| explain(result)).collect();
        if !lines.is_empty() {
            let hint = "correct the data, or give the rule on-fail = \"warn\", \"drop\" or \"quarantine\"";
            return Err(Error::new(
                ErrorKind::Check,
                format!("{} failed\n{}", counted(lines.len() as u64, "check"), lines.join("\n")),
            )
            .with_hint(hint));
        }
        let blamed = |on_fail| failed(on_fail).filter_map(|(result, flag)| Some((result, flag.clone()?.is_true())));
        let reasons: Vec<Expr> = blamed(OnFail::Quarantine)
            .map(|(result, flag)| only_if(flag, lit(format!("fails the rule `{}`", result.name))))
            .collect();
        let reason = only_if(
            any(blamed(OnFail::Quarantine).map(|(_, flag)| flag)),
            concat_ws(lit("; "), reasons.clone()),
        );
        let (frame, rejects) = with_counter(
            self.frame.clone(),
            Vec::new(),
            (!reasons.is_empty()).then_some((
                reason,
                BadRowAction::Quarantine {
                    source: "checks".into(),
                },
            )),
        )?;
        Ok((
            frame
                .filter(!any(blamed(OnFail::Drop).map(|(_, flag)| flag)))?
                .without_working()?,
            rejects,
        ))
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
