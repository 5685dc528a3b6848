//! The page. Every value goes in through the template, which escapes it, so data is always text and never markup.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde_json::Value;

use super::series::Plots;
use super::{checks, plot};
use crate::quality::{ColumnProfile, Profile};
use crate::table::{Commit, Detail, Table};
use crate::text::{counted, excerpt, grouped, percentage, size_text};
use crate::types::render::brief;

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
                section {
                    h2 { "History" @if (history.len() as u64) <= detail.version { small { "the newest " (counted(history.len() as u64, "version")) } } }
                    (timeline(history))
                }
                (checks::section(history))
                @if !plots.series.is_empty() {
                    section {
                        h2 { "Over time" small { "by " (excerpt(&plots.time)) @if let Some(earlier) = &plots.compared { ", compared with " (earlier) } } }
                        @for series in &plots.series { (plot::draw(plots, series)) }
                    }
                }
                @if !plots.decompositions.is_empty() {
                    section {
                        h2 { "Decomposition" small { "into trend, season and residual" } }
                        @for parts in &plots.decompositions { (plot::draw_decomposition(plots, parts)) }
                    }
                }
                section {
                    h2 {
                        "Columns"
                        @if profile.columns.len() < detail.schema.len() { small { "the first " (profile.columns.len()) } }
                        @if profile.columns.iter().any(|column| !column.approximate.is_empty()) { small { "≈ marks an estimate, as are the charts" } }
                    }
                    .columns { @for column in &profile.columns { (card(column, profile.rows)) } }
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
    let has_long_figures = column.mean.is_none() || figures.iter().any(|(_, value)| brief(value).len() > 10);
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
                span.nulls[column.nulls > 0] { (counted(column.nulls, "null")) @if column.nulls > 0 { " (" (percentage(column.nulls as f64 / rows as f64)) ")" } }
            }
            @if column.histogram.len() <= 1 {
                @for common in column.commonest.iter().take(5) {
                    .common { span { (brief(&common.value)) } (bar(common.count as f64 / column.commonest[0].count as f64)) span { (grouped(common.count)) } }
                }
            } @else {
                svg.histogram viewBox=(format!("0 0 {} 60", column.histogram.len() * 10 - 1)) preserveAspectRatio="none" role="img" aria-label="histogram" { path d=(bars) {} }
            }
            dl.figures.long[has_long_figures] { @for (name, value) in figures.iter().filter(|(_, value)| !value.is_null()) { div { dt { (name) } dd { (about(name)) (brief(value)) } } } }
            @if !column.not_numbers.is_empty() {
                p.nulls { "Not numbers: " (column.not_numbers.iter().take(5).map(|odd| brief(&odd.value)).collect::<Vec<_>>().join(", ")) }
            }
        }
    }
}
