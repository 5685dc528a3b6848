//! Checking a version of a table, and finding where a rule began to fail.

use chrono::{DateTime, Utc};
use datafusion::prelude::DataFrame;
use futures::{FutureExt, TryStreamExt};

use super::evaluate::RuleEvaluator;
use super::rule::Rule;
use crate::error::{ErrorKind, Result};
use crate::exec::Session;
use crate::exec::columns::Columns;
use crate::exec::run::with_enough_memory;
use crate::source::delta::changes_rows;
use crate::table::catalog::Catalog;
use crate::table::log::{Log, LogEntry};
use crate::table::renames::Renames;
use crate::table::{AsOf, CheckResult, Commit, Table, Version};
use crate::types::names::find;
use crate::versions::comparison::{can_convert, fits, value_as};

/// So many versions are tried one by one before the search starts to double its distance.
const SINGLE_STEPS: usize = 16;

/// Judges the table by those of the rules that are meant for it.
pub(crate) async fn check(table: &Table, rules: &[Rule], catalog: &dyn Catalog) -> Result<Vec<CheckResult>> {
    let mut rules = rules.to_vec();
    rules.retain(|rule| rule.applies_to(&table.location));
    check_rows(&table.session, table.frame()?, &rules, catalog).await
}

async fn check_rows(
    session: &Session,
    rows: DataFrame,
    rules: &[Rule],
    catalog: &dyn Catalog,
) -> Result<Vec<CheckResult>> {
    let rows = &rows;
    let judge = |session| async move {
        let evaluator = RuleEvaluator {
            session: &session,
            catalog,
            existing: None,
        };
        Ok(evaluator.evaluate(rules, rows.clone()).await?.results)
    };
    with_enough_memory(session, judge).await
}

/// Where a rule began to fail. It has neither a commit nor a doubt if the rule holds.
#[derive(Default)]
pub(crate) struct Bisection {
    pub commit: Option<Commit>,
    /// Why no commit can be named, or why the one that is named may not be to blame.
    pub doubt: Option<String>,
}

impl Bisection {
    fn unknown(reason: String) -> Self {
        Self {
            commit: None,
            doubt: Some(format!("it is not known where it began to fail: {reason}")),
        }
    }
}

/// How a version fares under a rule.
#[derive(Clone, Copy, PartialEq)]
enum RuleOutcome {
    Holds,
    Fails,
    /// The rule could not fail, since its column was not there.
    LacksColumn,
}

/// The first commit of the run of versions, up to this one, in which the rule fails. Far back, the search skips
/// versions, and may pass over a few in which the rule held.
pub(crate) async fn first_failure(table: &Table, rule: &Rule, catalog: &dyn Catalog) -> Result<Bisection> {
    let results = check(table, std::slice::from_ref(rule), catalog).await?;
    if results.iter().all(|result| result.passed) {
        return Ok(Bisection::default());
    }
    if rule.max_age.is_some() {
        return Ok(Bisection::unknown("rows grow old without any commit".into()));
    }
    let search = RuleSearch { table, rule, catalog };
    let history = table.history(None).await?;
    let mut readable = Vec::new();
    for commit in &history {
        if commit.readable || commit.version == table.version {
            readable.push(commit.version);
        }
    }
    let boundary = search.boundary(&readable).boxed().await?;
    let culprit = match search.culprit(&boundary).boxed().await? {
        Ok(version) => history.into_iter().find(|commit| commit.version == version),
        Err(reason) => return Ok(Bisection::unknown(reason)),
    };
    match culprit {
        Some(commit) => search.with_reference_data(commit, boundary.failing).boxed().await,
        None => Ok(Bisection::default()),
    }
}

/// Two readable versions with no other between them.
struct RuleBoundary {
    failing: Version,
    /// Absent if the rule fails in the oldest readable version.
    before: Option<(Version, RuleOutcome)>,
}

struct RuleSearch<'a> {
    /// The version in which the rule is known to fail.
    table: &'a Table,
    rule: &'a Rule,
    catalog: &'a dyn Catalog,
}

impl RuleSearch<'_> {
    /// `versions` are newest first.
    async fn boundary(&self, versions: &[Version]) -> Result<RuleBoundary> {
        let mut boundary = RuleBoundary {
            failing: self.table.version,
            before: None,
        };
        // Both count versions back: the rule fails at the first, and holds or has no version at the second.
        let mut failing = 0;
        let mut holding = versions.len();
        while failing + 1 < holding {
            let next = if holding < versions.len() {
                failing.midpoint(holding)
            } else if failing < SINGLE_STEPS {
                failing + 1
            } else {
                (failing * 2).min(holding - 1)
            };
            tracing::debug!("trying the rule on version {}", versions[next]);
            match self.outcome(versions[next], self.rule).boxed().await? {
                RuleOutcome::Fails => (failing, boundary.failing) = (next, versions[next]),
                outcome => (holding, boundary.before) = (next, Some((versions[next], outcome))),
            }
        }
        Ok(boundary)
    }

    /// Judges an old version under today's names of its columns, and in today's types where its values fit them.
    async fn outcome(&self, version: Version, rule: &Rule) -> Result<RuleOutcome> {
        let session = &self.table.session;
        let old = self.table.as_of(AsOf::Version(version)).await?;
        let rows = Renames::between(&old, self.table).await?.apply(old.frame()?)?;
        let mut exact = Vec::new();
        let mut all = Vec::new();
        for field in self.table.layout.schema.fields() {
            let (name, to) = (field.name(), field.data_type());
            let from = find(rows.schema().as_arrow(), name).map(|old| old.data_type());
            if from.is_some_and(|from| from != to && can_convert(from, to)) {
                let converted = (name.clone(), value_as(&rows, name, to)?);
                if fits(session, &rows, name, to).await? {
                    exact.push(converted.clone());
                }
                all.push(converted);
            }
        }
        let rules = std::slice::from_ref(rule);
        let has_misfits = exact.len() < all.len();
        let mut results = check_rows(session, rows.clone().with(exact)?, rules, self.catalog).await;
        let is_about_types = |kind| matches!(kind, ErrorKind::Usage | ErrorKind::Data);
        if has_misfits && results.as_ref().is_err_and(|error| is_about_types(error.kind())) {
            results = check_rows(session, rows.with(all)?, rules, self.catalog).await;
        }
        match results {
            Ok(results) if results.iter().all(|result| result.passed) => Ok(RuleOutcome::Holds),
            Ok(_) => Ok(RuleOutcome::Fails),
            Err(error) if matches!(error.kind(), ErrorKind::UnknownColumn | ErrorKind::Usage) => {
                Ok(RuleOutcome::LacksColumn)
            }
            Err(error) => Err(error),
        }
    }

    /// The one commit at the boundary that changed rows, or why there is no such one.
    async fn culprit(&self, boundary: &RuleBoundary) -> Result<Result<Version, String>> {
        let failing = boundary.failing;
        let first = boundary.before.map_or(0, |(version, _)| version + 1);
        let entries = Log::of(&self.table.location).entries(first..=failing);
        let entries: Vec<LogEntry> = entries.try_collect().await?;
        let is_whole = entries.len() as u64 == failing + 1 - first;
        let changing: Vec<&LogEntry> = entries.iter().filter(|entry| changes_rows(entry)).collect();
        let ([only], true) = (changing.as_slice(), is_whole) else {
            let known = match boundary.before {
                Some((holding, _)) => format!("it held in version {holding} and fails in version {failing}"),
                None => format!("it fails in version {failing} already"),
            };
            return Ok(Err(format!("{known}, and the versions just before that were vacuumed")));
        };
        if let Some((before, RuleOutcome::LacksColumn)) = boundary.before
            && self.has_dropped_columns(before, failing).await?
        {
            return Ok(Err(format!(
                "it fails since its column came in version {}, which may have given an older column a new name",
                only.version
            )));
        }
        Ok(Ok(only.version))
    }

    async fn has_dropped_columns(&self, old: Version, new: Version) -> Result<bool> {
        let old = self.table.as_of(AsOf::Version(old)).await?;
        let new = self.table.as_of(AsOf::Version(new)).await?;
        let rows = Renames::between(&old, &new).await?.apply(old.frame()?)?;
        Ok(rows.names().iter().any(|name| find(&new.layout.schema, name).is_none()))
    }

    /// Old versions were judged by today's reference data, so a commit is to blame only if that was the same then,
    /// or if the rule failed by what it was then too. `failing` is a readable version with the commit's rows.
    async fn with_reference_data(&self, commit: Commit, failing: Version) -> Result<Bisection> {
        let certain = |commit| Bisection {
            commit: Some(commit),
            doubt: None,
        };
        let Some(reference) = self.rule.references.as_ref().or(self.rule.drift_from.as_ref()) else {
            return Ok(certain(commit));
        };
        let version = commit.version;
        let title = self.rule.title();
        let mut has_passed = commit.checks.iter().any(|check| check.name == title && check.passed);
        match self.reference_at(reference, commit.timestamp).await {
            ReferenceData::Same => return Ok(certain(commit)),
            ReferenceData::Older(older) => {
                let mut rule = self.rule.clone();
                for name in [&mut rule.references, &mut rule.drift_from].into_iter().flatten() {
                    name.clone_from(&older);
                }
                match self.outcome(failing, &rule).boxed().await? {
                    RuleOutcome::Fails => return Ok(certain(commit)),
                    outcome => has_passed |= outcome == RuleOutcome::Holds,
                }
            }
            ReferenceData::Unknown => {}
        }
        if has_passed {
            return Ok(Bisection::unknown(format!(
                "version {version} passed it when it was committed, and {reference} has changed since"
            )));
        }
        Ok(Bisection {
            commit: Some(commit),
            doubt: Some(format!(
                "version {version} fails by {reference} as it is now, and what that held then is not known"
            )),
        })
    }

    async fn reference_at(&self, reference: &str, time: DateTime<Utc>) -> ReferenceData {
        let Ok(now) = self.catalog.table(reference).await else {
            let file = std::fs::metadata(reference).ok().filter(|file| file.is_file());
            return match file.and_then(|file| file.modified().ok()) {
                Some(modified) if DateTime::<Utc>::from(modified) <= time => ReferenceData::Same,
                _ => ReferenceData::Unknown,
            };
        };
        match now.as_of(AsOf::Timestamp(time)).await {
            Ok(then) if then.version >= now.version => ReferenceData::Same,
            Ok(then) => ReferenceData::Older(format!("{}@v{}", then.location.canonical(), then.version)),
            Err(_) => ReferenceData::Unknown,
        }
    }
}

/// What a rule's reference data was at the time of a commit.
enum ReferenceData {
    Same,
    /// This version of a table.
    Older(String),
    Unknown,
}
