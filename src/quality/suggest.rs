//! A first rules file, drawn from what a table holds.

use super::{ColumnProfile, Rule, check};
use crate::document::write_section;
use crate::error::Result;
use crate::options::Options;
use crate::table::Table;
use crate::table::catalog::Catalog;
use crate::types::render::plain;

const MOST_MEMBERS: u64 = 12;

/// Rules that this version passes, as the text of a rules file.
pub(crate) async fn suggest(table: &Table, catalog: &dyn Catalog) -> Result<String> {
    let profile = table.profile(false).await?;
    let complete: Vec<String> = profile
        .columns
        .iter()
        .filter(|column| column.nulls == 0)
        .map(|column| column.column.clone())
        .collect();
    let mut rules = vec![
        Rule::new()
            .name("has rows")
            .count(format!("[{}, inf)", profile.rows.min(1))),
    ];
    if !complete.is_empty() {
        rules.push(Rule::new().name("required columns have values").not_null(complete));
    }
    rules.extend(
        profile
            .columns
            .iter()
            .filter(|column| column.count > 1)
            .filter_map(rule_for),
    );
    // A profile may be an estimate, so each rule is tried before it is offered.
    let results = check(table, &rules, catalog).await?;
    let mut text = format!(
        "# Rules that version {} passes. Keep those that should always hold, and widen their bounds.\n",
        profile.version
    );
    for (rule, result) in rules.iter().zip(results) {
        if result.passed {
            write_section("check", &rule.to_keys(), &mut text);
        }
    }
    Ok(text)
}

fn rule_for(column: &ColumnProfile) -> Option<Rule> {
    let name = column.column.as_str();
    let is_text = column.data_type == "string";
    let rule = |what: &str| Rule::new().name(format!("{name} {what}"));
    let least_distinct_share = if column.approximate.is_empty() { 1.0 } else { 0.95 };
    let all_differ = column.distinct as f64 >= column.count as f64 * least_distinct_share;
    let may_be_key =
        is_text || ["long", "integer", "date", "timestamp", "timestamp_ntz"].contains(&column.data_type.as_str());
    if all_differ && column.nulls == 0 && may_be_key {
        Some(rule("is unique").unique([name]))
    } else if is_text && column.distinct <= MOST_MEMBERS && !column.commonest.is_empty() {
        let mut members: Vec<String> = column.commonest.iter().map(|common| plain(&common.value)).collect();
        members.sort();
        Some(rule("is a known value").column(name).one_of(members))
    } else {
        let (low, high) = (plain(&column.min), plain(&column.max));
        (column.mean.is_some() && !low.ends_with("inf") && !high.ends_with("inf"))
            .then(|| rule("is in range").column(name).range(format!("[{low}, {high}]")))
    }
}
