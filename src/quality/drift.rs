//! The rules that compare distributions, by the population stability index.

use std::collections::BTreeMap;

use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::Case;
use datafusion::prelude::{DataFrame, Expr, ident, lit};
use serde_json::Value;

use super::context::RuleContext;
use super::distribution::{Distribution, DistributionRequest, position};
use super::finding::{EXAMPLES, Finding};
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
const DECILES: [f64; 9] = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9];
const MOST_CATEGORIES: usize = 100;

/// Numbers and times fall between the deciles of the baseline; other values are each a bin, the rarest sharing one.
enum Bins {
    Edges(Vec<f64>),
    Categories(Vec<String>),
}

impl Bins {
    async fn of(baseline: &DataFrame, column: &str, context: &RuleContext<'_>) -> Result<Self> {
        let request = DistributionRequest {
            commonest: MOST_CATEGORIES,
            quantiles: &DECILES,
            bins: 1,
        };
        let found = Distribution::of(baseline, &baseline.field(column)?, &request, context.session).await?;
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
        context: &RuleContext<'_>,
    ) -> Result<BTreeMap<String, BTreeMap<u64, f64>>> {
        let field = frame.field(column)?;
        let tests: Vec<Expr> = match self {
            Self::Edges(edges) => {
                let mut tests: Vec<Expr> = edges.iter().map(|edge| position(&field).lt_eq(lit(*edge))).collect();
                // Where deciles coincide, values below the first get a bin of their own.
                if edges.len() < DECILES.len() {
                    tests.insert(0, position(&field).lt(lit(edges[0])));
                }
                tests
            }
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
        for mut row in render::objects(&collect_rows(context.session, &counts).await?)? {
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
    context: &RuleContext<'_>,
) -> Result<Finding> {
    let column = rule.column.as_deref().unwrap_or_default();
    let groups = frame.resolve(&rule.uniform_by)?;
    let baseline = match reference {
        Some(reference) => context
            .in_scope(rule, context.catalog.frame(reference).await?)
            .at(reference)?,
        None => frame.clone(),
    };
    let ours = frame.field(column)?;
    let theirs = baseline.field(column).at(reference.unwrap_or_default())?;
    if types::common(ours.data_type(), theirs.data_type()).is_none() {
        return Err(Error::usage(format!(
            "column `{column}` is {} here and {} in the baseline",
            types::name(ours.data_type()),
            types::name(theirs.data_type())
        )));
    }
    let bins = Bins::of(&baseline, column, context).await?;
    let expected = bins.count(baseline, column, &[], context).await?.into_values().next();
    let actual = bins.count(frame, column, &groups, context).await?;
    if expected.is_none() && !actual.is_empty() {
        return Err(Error::data(format!(
            "the baseline has no values of `{column}` to compare with"
        )));
    }
    let expected = expected.unwrap_or_default();
    let indexes = actual.into_iter().map(|(group, counts)| GroupIndex {
        group,
        psi: stability_index(&expected, &counts),
    });
    judge(indexes.collect(), rule)
}

struct GroupIndex {
    /// The group's keys, as JSON.
    group: String,
    psi: f64,
}

fn judge(mut indexes: Vec<GroupIndex>, rule: &Rule) -> Result<Finding> {
    indexes.sort_by(|a, b| b.psi.total_cmp(&a.psi));
    let limit = rule.max_psi.unwrap_or(USUAL_LIMIT);
    let failing = indexes.iter().take_while(|index| index.psi > limit).count();
    let mut examples = Vec::new();
    for index in &indexes[..failing.min(EXAMPLES)] {
        let mut example: Keys = serde_json::from_str(&index.group)?;
        example.insert("psi".into(), index.psi.into());
        examples.push(example);
    }
    let checked = indexes.len() as u64;
    let detail = match indexes.first() {
        None => "it has no values".into(),
        Some(only) if rule.uniform_by.is_empty() => format!("the PSI is {}", rounded(only.psi)),
        Some(greatest) => format!(
            "{} of {} fail; the greatest PSI is {}",
            grouped(failing as u64),
            counted(checked, "group"),
            rounded(greatest.psi)
        ),
    };
    Ok(Finding {
        failing: failing as u64,
        checked,
        detail,
        examples,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_compares_shares_and_not_counts() {
        let even = BTreeMap::from([(1, 5.0), (2, 5.0)]);
        assert_eq!(stability_index(&even, &BTreeMap::from([(1, 50.0), (2, 50.0)])), 0.0);
        // 0.25 ln 1.5 - 0.25 ln 0.5
        let skewed = stability_index(&even, &BTreeMap::from([(1, 3.0), (2, 1.0)]));
        assert!((skewed - 0.25 * 3_f64.ln()).abs() < 1e-12);
    }

    #[test]
    fn a_bin_that_one_side_lacks_keeps_the_index_finite() {
        let index = stability_index(&BTreeMap::from([(1, 1.0)]), &BTreeMap::from([(2, 1.0)]));
        assert!(index.is_finite() && index > USUAL_LIMIT);
    }
}
