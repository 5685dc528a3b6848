//! The page. Every value goes in through the template, which escapes it, so data is always text and never markup.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde_json::Value;

use super::plot;
use super::series::Plots;
use crate::quality::{ColumnProfile, Profile};
use crate::table::{CheckResult, Commit, Detail, Table};
use crate::text::{counted, excerpt, grouped, size_text};
use crate::types::render::brief;

const MOST_COLUMNS: usize = 200;
const MOST_RULES: usize = 50;
const MOST_CHECKED_VERSIONS: usize = 30;

pub(super) fn render(table: &Table, detail: &Detail, history: &[Commit], profile: &Profile, plots: &Plots) -> Markup {
    let name = table.location.path().filename().unwrap_or("table");
    let facts = [
        (grouped(detail.rows), "rows"),
        (grouped(detail.schema.len() as u64), "columns"),
        (grouped(detail.version + 1), "versions"),
        (size_text(detail.size_bytes), "on disk"),
    ];
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { (name) " · version " (detail.version) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header {
                    div { h1 { (name) } p.quiet { "Version " (detail.version) ", committed " (detail.timestamp.format("%Y-%m-%d %H:%M:%S UTC")) } }
                    dl.facts { @for (value, label) in facts { div { dd { (value) } dt { (label) } } } }
                }
                section { h2 { "History" } (timeline(history)) }
                section { h2 { "Checks" } (checks(history)) }
                @if !plots.series.is_empty() {
                    section {
                        h2 { "Over time" small { "by " (excerpt(&plots.time)) @if let Some(earlier) = &plots.compared { ", compared with " (earlier) } } }
                        @for series in &plots.series { (plot::draw(plots, series)) }
                    }
                }
                @for parts in &plots.decompositions {
                    section {
                        h2 { "Decomposition" small { (excerpt(&parts[0].column)) " as trend, season and residual" } }
                        @for part in parts { (plot::draw(plots, part)) }
                    }
                }
                section {
                    h2 {
                        "Columns"
                        @if profile.columns.len() > MOST_COLUMNS { small { "the first " (MOST_COLUMNS) } }
                        @if profile.columns.iter().any(|column| !column.approximate.is_empty()) { small { "≈ marks an estimate, as are the charts" } }
                    }
                    .columns { @for column in profile.columns.iter().take(MOST_COLUMNS) { (card(column, profile.rows)) } }
                }
                footer.quiet { "Made by limno " (env!("CARGO_PKG_VERSION")) }
            }
        }
    }
}

fn bar(share: f64) -> Markup {
    html! { span.bar { i style=(format!("width:{:.1}%", share * 100.0)) {} } }
}

fn shortened(text: &str) -> String {
    match text.char_indices().nth(400) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

fn timeline(history: &[Commit]) -> Markup {
    let most = history
        .iter()
        .filter_map(|commit| commit.rows)
        .max()
        .unwrap_or(0)
        .max(1);
    html! {
        ol.card.timeline {
            @for commit in history {
                li.gone[!commit.readable] {
                    b { "v" (commit.version) }
                    div {
                        (shortened(&commit.summary))
                        @for tag in commit.tags.iter().take(5) { " " span.tag { (tag) } }
                        @if !commit.readable { " " span.tag { "vacuumed" } }
                        p.quiet { (commit.timestamp.format("%Y-%m-%d %H:%M:%S")) @if let Some(message) = &commit.message { " · " q { (shortened(message)) } } }
                    }
                    @if let Some(rows) = commit.rows { .rows { (counted(rows, "row")) (bar(rows as f64 / most as f64)) } }
                }
            }
        }
    }
}

fn checks(history: &[Commit]) -> Markup {
    let mut checked: Vec<&Commit> = history
        .iter()
        .filter(|commit| !commit.checks.is_empty())
        .take(MOST_CHECKED_VERSIONS)
        .collect();
    let mut latest: Vec<&CheckResult> = Vec::new();
    for result in checked.iter().flat_map(|commit| &commit.checks) {
        if latest.len() < MOST_RULES && latest.iter().all(|known| known.name != result.name) {
            latest.push(result);
        }
    }
    checked.reverse();
    html! {
        @if latest.is_empty() {
            p.card.quiet { "No rules have guarded these commits." }
        } @else {
            .card.scrolls { table {
                tr { th { "Rule" } @for commit in &checked { th.mark { "v" (commit.version) } } }
                @for rule in latest {
                    tr {
                        td { (excerpt(&rule.name)) p.quiet { (excerpt(&rule.detail)) @if !rule.passed { " · on fail: " (rule.on_fail) } } }
                        @for commit in &checked {
                            @match commit.checks.iter().find(|result| result.name == rule.name) {
                                Some(result) if result.passed => td.mark { span.pass { "✓" } },
                                Some(result) => td.mark { span.fail { "✕ " (grouped(result.failing_rows)) } },
                                None => td {},
                            }
                        }
                    }
                }
            } }
        }
    }
}

fn card(column: &ColumnProfile, rows: u64) -> Markup {
    let about = |field: &str| if column.approximate.contains(&field) { "≈" } else { "" };
    let mean = Value::from(column.mean);
    let deviation = Value::from(column.std);
    let figures = [
        ("min", &column.min),
        ("max", &column.max),
        ("median", &column.median),
        ("mean", &mean),
        ("q1", &column.q1),
        ("q3", &column.q3),
        ("std", &deviation),
    ];
    let tallest = column.histogram.iter().map(|bin| bin.count).max().unwrap_or(0).max(1) as f64;
    // A bin with anything in it stays visible.
    let height = |count: u64| {
        if count == 0 {
            0.0
        } else {
            (count as f64 / tallest * 60.0).max(1.5)
        }
    };
    let bars: String = column
        .histogram
        .iter()
        .enumerate()
        .map(|(index, bin)| format!("M{} 60h9v-{:.1}h-9z", index * 10, height(bin.count)))
        .collect();
    html! {
        article.card {
            h3 { (excerpt(&column.column)) small { (excerpt(&column.data_type)) } }
            p.quiet {
                (about("distinct")) (grouped(column.distinct)) " distinct · "
                span.nulls[column.nulls > 0] { (counted(column.nulls, "null")) @if column.nulls > 0 { (format!(" ({:.1}%)", column.nulls as f64 * 100.0 / rows as f64)) } }
            }
            @if column.histogram.is_empty() {
                @for common in column.commonest.iter().take(5) {
                    .common { span { (brief(&common.value)) } (bar(common.count as f64 / column.commonest[0].count as f64)) span { (grouped(common.count)) } }
                }
            } @else {
                svg.histogram viewBox=(format!("0 0 {} 60", column.histogram.len() * 10 - 1)) preserveAspectRatio="none" role="img" aria-label="histogram" { path d=(bars) {} }
            }
            dl.figures.long[column.mean.is_none()] { @for (name, value) in figures.iter().filter(|(_, value)| !value.is_null()) { div { dt { (name) } dd { (about(name)) (brief(value)) } } } }
            @if !column.not_numbers.is_empty() {
                p.nulls { "Not numbers: " (column.not_numbers.iter().take(5).map(|odd| brief(&odd.value)).collect::<Vec<_>>().join(", ")) }
            }
        }
    }
}
