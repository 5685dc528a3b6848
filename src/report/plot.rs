//! Draws a series. The drawing stretches to any width; its labels are HTML, so they stay readable on a phone.

use std::fmt::Write;

use maud::{Markup, html};

use super::series::{Plots, Points, SLIVERS, Series};
use crate::text::{counted, excerpt, grouped, rounded};

const HEIGHT: f64 = 400.0;

fn extent<'a>(points: impl IntoIterator<Item = &'a Points>) -> (f64, f64) {
    points.into_iter().flat_map(|points| &points.slivers).fold(
        (f64::INFINITY, f64::NEG_INFINITY),
        |(least, greatest), [_, low, high]| (least.min(*low), greatest.max(*high)),
    )
}

/// Round values that enclose a range.
fn ticks((low, high): (f64, f64)) -> Vec<f64> {
    let (low, high) = if high > low {
        (low, high)
    } else {
        (low - low.abs().max(1.0) / 2.0, low + low.abs().max(1.0) / 2.0)
    };
    let rough = (high / 6.0 - low / 6.0).max(f64::MIN_POSITIVE);
    let unit = 10_f64.powf(rough.log10().floor());
    let step = [1.0, 2.0, 5.0, 10.0]
        .into_iter()
        .map(|times| times * unit)
        .find(|step| *step >= rough)
        .unwrap_or(rough);
    let first = (low / step).floor();
    (0..=((high / step).ceil() - first).clamp(1.0, 8.0) as u32)
        .map(|index| (first + f64::from(index)) * step)
        .collect()
}

pub(super) fn draw(plots: &Plots, series: &Series) -> Markup {
    let (own, gone) = (extent([&series.values]), extent([&series.removed]));
    if series.values.count + series.removed.count == 0 {
        return html! {};
    }
    // A far outlier would flatten all the rest, so the scale follows it only so far, and it is drawn at the edge.
    let own = if series.values.count == 0 { gone } else { own };
    let resolver = (own.1 - own.0) / 2.0;
    let ticks = ticks((
        own.0.min(gone.0.max(own.0 - resolver)),
        own.1.max(gone.1.min(own.1 + resolver)),
    ));
    let (low, high) = (ticks[0], ticks[ticks.len() - 1]);
    let y = |value: f64| (HEIGHT * (high - value) / (high - low)).clamp(0.0, HEIGHT).round();

    let mut line = String::new();
    let usual_step = (SLIVERS / series.values.slivers.len() as f64 * 4.0).max(4.0);
    for (index, [x, least, greatest]) in series.values.slivers.iter().enumerate() {
        let joined = index > 0 && x - series.values.slivers[index - 1][0] <= usual_step;
        _ = write!(
            line,
            "{}{x} {}V{}",
            if joined { 'L' } else { 'M' },
            y(*least),
            y(*greatest)
        );
    }
    let dots = |points: &Points| {
        let dots = points
            .slivers
            .iter()
            .flat_map(|[x, low, high]| [Some((x, y(*low))), (y(*low) != y(*high)).then_some((x, y(*high)))])
            .flatten();
        dots.map(|(x, y)| format!("M{x} {y}h0")).collect::<String>()
    };
    let beyond: Vec<String> = [
        (gone.0 < low).then(|| format!("down to {}", rounded(gone.0))),
        (gone.1 > high).then(|| format!("up to {}", rounded(gone.1))),
    ]
    .into_iter()
    .flatten()
    .collect();
    let long = plots.span.1 - plots.span.0 > 4.0 * 86_400e6;
    let time = |share: f64| {
        let moment =
            chrono::DateTime::from_timestamp_micros((plots.span.0 + (plots.span.1 - plots.span.0) * share) as i64)
                .unwrap_or_default();
        moment
            .format(if long { "%Y-%m-%d" } else { "%Y-%m-%d %H:%M" })
            .to_string()
    };
    html! {
        figure.card {
            figcaption {
                h3 { (excerpt(&series.column)) }
                span.key.values { (counted(series.values.count, "value")) }
                @if series.filled.count > 0 { span.key.filled { (grouped(series.filled.count)) " filled" } }
                @if series.removed.count > 0 {
                    span.key.removed { (grouped(series.removed.count)) " removed or changed" @if !beyond.is_empty() { ", " (beyond.join(" and ")) } }
                }
            }
            .plot {
                .scale { @for tick in ticks.iter().rev() { span { (rounded(*tick)) } } }
                svg viewBox=(format!("0 0 {SLIVERS} {HEIGHT}")) preserveAspectRatio="none" role="img" aria-label=(format!("{} over time", excerpt(&series.column))) {
                    path.grid d=(ticks.iter().map(|tick| format!("M0 {}H{SLIVERS}", y(*tick))).collect::<String>()) {}
                    path.values d=(line) {}
                    path.filled d=(dots(&series.filled)) {}
                    path.removed d=(dots(&series.removed)) {}
                }
                .times { @for share in [0.0, 0.5, 1.0] { span { (time(share)) } } }
            }
        }
    }
}
