//! The rules that compare distributions, by the population stability index.

use std::collections::BTreeMap;

use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::Case;
use datafusion::prelude::{DataFrame, Expr, ident, lit};
use serde_json::Value;

use super::distribution::{Distribution, Wanted, position};
use super::evaluate::{EXAMPLES, Finding, RuleEvaluator};
use super::rule::Rule;
use crate::error::{At, Error, Result};
use crate::exec::columns::Columns;
use crate::exec::expr::{idents, is_missing};
use crate::exec::functions::text_of;
use crate::exec::run::collect_rows;
use crate::options::Keys;
use crate::text::{counted, grouped, rounded};
use crate::types::names::working;
use crate::types::{self, render};

const USUAL_LIMIT: f64 = 0.2;
/// The share that an empty bin counts as, so that the index stays finite.
const LEAST_SHARE: f64 = 1e-4;
const MOST_CATEGORIES: usize = 100;

/// Numbers and times fall between the deciles of the baseline; other values are each a bin, the rarest sharing one.
enum Bins {
    Edges(Vec<f64>),
    Categories(Vec<String>),
}

impl Bins {
    async fn of(baseline: &DataFrame, column: &str, bench: &RuleEvaluator<'_>) -> Result<Self> {
        let wanted = Wanted {
            commonest: MOST_CATEGORIES,
            quantiles: &[0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9],
            bins: 1,
        };
        let found = Distribution::of(baseline, &baseline.field(column)?, &wanted, bench.session).await?;
        let mut edges = found.quantiles;
        edges.dedup();
        Ok(if edges.is_empty() {
            Self::Categories(found.commonest.iter().map(|(value, _)| render::plain(value)).collect())
        } else {
            Self::Edges(edges)
        })
    }

    /// For each group, as JSON, the rows in each bin.
    async fn count(
        &self,
        frame: DataFrame,
        column: &str,
        groups: &[String],
        bench: &RuleEvaluator<'_>,
    ) -> Result<BTreeMap<String, BTreeMap<u64, f64>>> {
        let field = frame.field(column)?;
        let tests: Vec<Expr> = match self {
            Self::Edges(edges) => [position(&field).lt(lit(edges[0]))]
                .into_iter()
                .filter(|_| edges.len() < 9)
                .chain(edges.iter().map(|edge| position(&field).lt_eq(lit(*edge))))
                .collect(),
            Self::Categories(values) => values
                .iter()
                .map(|value| text_of(ident(field.name())).eq(lit(value)))
                .collect(),
        };
        let cases: Vec<_> = tests
            .into_iter()
            .zip(1_u64..)
            .map(|(test, bin)| (Box::new(test), Box::new(lit(bin))))
            .collect();
        let bin = if cases.is_empty() {
            lit(0_u64)
        } else {
            Expr::Case(Case::new(None, cases, Some(Box::new(lit(0_u64)))))
        };
        let by = idents(groups).into_iter().chain([bin.alias(working("bin"))]).collect();
        let counts = frame
            .filter(!is_missing(&field))?
            .aggregate(by, vec![count_all().alias(working("count"))])?;
        let mut found: BTreeMap<String, BTreeMap<u64, f64>> = BTreeMap::new();
        for mut row in render::objects(&collect_rows(&bench.session, &counts).await?)? {
            let [count, bin] = ["count", "bin"].map(|name| {
                row.shift_remove(&working(name))
                    .and_then(|number| number.as_u64())
                    .unwrap_or(0)
            });
            found
                .entry(Value::from(row).to_string())
                .or_default()
                .insert(bin, count as f64);
        }
        Ok(found)
    }
}

fn stability_index(expected: &BTreeMap<u64, f64>, actual: &BTreeMap<u64, f64>) -> f64 {
    let share = |counts: &BTreeMap<u64, f64>, bin| {
        (counts.get(bin).unwrap_or(&0.0) / counts.values().sum::<f64>()).max(LEAST_SHARE)
    };
    let bins: std::collections::BTreeSet<&u64> = expected.keys().chain(actual.keys()).collect();
    bins.into_iter()
        .map(|bin| (share(expected, bin), share(actual, bin)))
        .map(|(expected, actual)| (actual - expected) * (actual / expected).ln())
        .sum()
}

/// Compares each group of the frame with the baseline, which without a `reference` is the whole frame.
pub(super) async fn compare(
    rule: &Rule,
    reference: Option<&str>,
    frame: DataFrame,
    bench: &RuleEvaluator<'_>,
) -> Result<Finding> {
    let (column, groups) = (
        rule.column.as_deref().unwrap_or_default(),
        frame.resolve(&rule.uniform_by)?,
    );
    let baseline = match reference {
        Some(reference) => bench
            .in_scope(rule, bench.catalog.frame(reference).await?)
            .at(reference)?,
        None => frame.clone(),
    };
    let (ours, theirs) = (
        frame.field(column)?,
        baseline.field(column).at(reference.unwrap_or_default())?,
    );
    if types::common(ours.data_type(), theirs.data_type()).is_none() {
        return Err(Error::usage(format!(
            "column `{column}` is {} here and {} in the baseline",
            types::name(ours.data_type()),
            types::name(theirs.data_type())
        )));
    }
    let bins = Bins::of(&baseline, column, bench).await?;
    let (expected, actual) = (
        bins.count(baseline, column, &[], bench).await?.into_values().next(),
        bins.count(frame, column, &groups, bench).await?,
    );
    let Some(expected) = expected.or(actual.is_empty().then(BTreeMap::new)) else {
        return Err(Error::data(format!(
            "the baseline has no values of `{column}` to compare with"
        )));
    };
    let mut indexes: Vec<(&String, f64)> = actual
        .iter()
        .map(|(group, counts)| (group, stability_index(&expected, counts)))
        .collect();
    indexes.sort_by(|a, b| b.1.total_cmp(&a.1));
    let failing: Vec<_> = indexes
        .iter()
        .take_while(|(_, index)| *index > rule.max_psi.unwrap_or(USUAL_LIMIT))
        .collect();
    let example = |(group, index): &&(&String, f64)| {
        Ok(serde_json::from_str::<Keys>(group)?
            .into_iter()
            .chain([("psi".into(), (*index).into())])
            .collect())
    };
    let detail = match (indexes.first(), groups.len()) {
        (None, _) => "it has no values".into(),
        (Some((_, index)), 0) => format!("the PSI is {}", rounded(*index)),
        (Some((_, index)), _) => format!(
            "{} of {} fail; the greatest PSI is {}",
            grouped(failing.len() as u64),
            counted(indexes.len() as u64, "group"),
            rounded(*index)
        ),
    };
    Ok(Finding {
        failing: failing.len() as u64,
        checked: indexes.len() as u64,
        detail,
        examples: failing.iter().take(EXAMPLES).map(example).collect::<Result<_>>()?,
    })
}
