//! Draws a series. The drawing stretches to any width; its labels are HTML, so they stay readable on a phone.

use std::fmt::Write;

use maud::{Markup, html};

use super::series::{BUCKETS, Extent, LAST_SEASONS, Plots, PlottedColumn, PlottedDecomposition, Points};
use crate::text::{counted, excerpt, grouped, rounded};

const HEIGHT: f64 = 400.0;

fn extent(points: &Points) -> Extent {
    let mut extent = Extent::default();
    for bucket in &points.buckets {
        extent.include(bucket.values.low);
        extent.include(bucket.values.high);
    }
    extent
}

/// Round values that enclose a range.
fn ticks(Extent { low, high }: Extent) -> Vec<f64> {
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

/// The vertical axis.
struct ValueAxis {
    ticks: Vec<f64>,
    extent: Extent,
}

impl ValueAxis {
    /// A far outlier would flatten all the rest, so the axis follows a removed value only so far.
    fn of(values: &Points, removed: &Points) -> Self {
        let removed = extent(removed);
        let kept = if values.count == 0 { removed } else { extent(values) };
        let margin = kept.length() / 2.0;
        let ticks = ticks(Extent {
            low: kept.low.min(removed.low.max(kept.low - margin)),
            high: kept.high.max(removed.high.min(kept.high + margin)),
        });
        let extent = Extent {
            low: ticks[0],
            high: ticks[ticks.len() - 1],
        };
        Self { ticks, extent }
    }

    /// A value beyond the axis is drawn at the edge.
    fn y(&self, value: f64) -> f64 {
        (HEIGHT * (self.extent.high - value) / self.extent.length())
            .clamp(0.0, HEIGHT)
            .round()
    }

    /// An SVG path through the points, which breaks where they are unusually far apart.
    fn line(&self, points: &Points) -> String {
        let longest_step = (BUCKETS / points.buckets.len() as f64 * 4.0).max(4.0);
        let mut path = String::new();
        let mut previous = f64::NEG_INFINITY;
        for bucket in &points.buckets {
            let x = bucket.number;
            let command = if x - previous <= longest_step { 'L' } else { 'M' };
            _ = write!(
                path,
                "{command}{x} {}V{}",
                self.y(bucket.values.low),
                self.y(bucket.values.high)
            );
            previous = x;
        }
        path
    }

    fn dots(&self, points: &Points) -> String {
        let mut path = String::new();
        for bucket in &points.buckets {
            let mut heights = vec![self.y(bucket.values.low), self.y(bucket.values.high)];
            heights.dedup();
            for y in heights {
                _ = write!(path, "M{} {y}h0", bucket.number);
            }
        }
        path
    }

    /// Says in words how far the points go beyond it.
    fn beyond(&self, points: &Points) -> Vec<String> {
        let reached = extent(points);
        let mut phrases = Vec::new();
        if reached.low < self.extent.low {
            phrases.push(format!("down to {}", rounded(reached.low)));
        }
        if reached.high > self.extent.high {
            phrases.push(format!("up to {}", rounded(reached.high)));
        }
        phrases
    }
}

/// The time that is this share of the way through `span`.
fn time_label(span: Extent, share: f64) -> String {
    let time = chrono::DateTime::from_timestamp_micros((span.low + span.length() * share) as i64).unwrap_or_default();
    let format = if span.length() > 4.0 * 86_400e6 {
        "%Y-%m-%d"
    } else {
        "%Y-%m-%d %H:%M"
    };
    time.format(format).to_string()
}

pub(super) fn draw(plots: &Plots, series: &PlottedColumn) -> Markup {
    if series.values.count + series.removed.count == 0 {
        return html! {};
    }
    let axis = ValueAxis::of(&series.values, &series.removed);
    let beyond = axis.beyond(&series.removed);
    let paths = html! {
        path.values d=(axis.line(&series.values)) {}
        path.filled d=(axis.dots(&series.filled)) {}
        path.removed d=(axis.dots(&series.removed)) {}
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
            (panel(&excerpt(&series.column), &axis, paths, Some(plots.span)))
        }
    }
}

/// Paths within their axes. The times are labelled if their `span` is given.
fn panel(label: &str, axis: &ValueAxis, paths: Markup, span: Option<Extent>) -> Markup {
    let grid: String = axis
        .ticks
        .iter()
        .map(|tick| format!("M0 {}H{BUCKETS}", axis.y(*tick)))
        .collect();
    html! {
        .plot {
            .scale { @for tick in axis.ticks.iter().rev() { span { (rounded(*tick)) } } }
            svg viewBox=(format!("0 0 {BUCKETS} {HEIGHT}")) preserveAspectRatio="none" role="img" aria-label=(format!("{label} over time")) {
                path.grid d=(grid) {}
                (paths)
            }
            @if let Some(span) = span { .times { @for share in [0.0, 0.5, 1.0] { span { (time_label(span, share)) } } } }
        }
    }
}

/// One low panel with a heading.
fn component(label: &str, points: &Points, span: Option<Extent>) -> Markup {
    if points.count == 0 {
        return html! {};
    }
    let axis = ValueAxis::of(points, &Points::default());
    html! {
        .component {
            p.quiet { (label) }
            (panel(label, &axis, html! { path.values d=(axis.line(points)) {} }, span))
        }
    }
}

/// The trend is drawn over the values, and the other components below them along the same times.
pub(super) fn draw_decomposition(plots: &Plots, parts: &PlottedDecomposition) -> Markup {
    if parts.values.count == 0 {
        return html! {};
    }
    let axis = ValueAxis::of(&parts.values, &parts.trend);
    let paths = html! {
        path.behind d=(axis.line(&parts.values)) {}
        path.trend d=(axis.line(&parts.trend)) {}
    };
    html! {
        figure.card {
            figcaption {
                h3 { (excerpt(&parts.column)) }
                span.key.behind { (counted(parts.values.count, "value")) }
                span.key.trend { "trend" }
            }
            (panel(&excerpt(&parts.column), &axis, paths, None))
            (component("season", &parts.season, None))
            (component("residual", &parts.residual, Some(plots.span)))
            @if let Some((span, points)) = &parts.last_seasons {
                (component(&format!("the last {LAST_SEASONS} periods of the season"), points, Some(*span)))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_enclose_the_values() {
        assert_eq!(
            ticks(Extent { low: 3.0, high: 47.0 }),
            [0.0, 10.0, 20.0, 30.0, 40.0, 50.0]
        );
        let around_one_value = ticks(Extent { low: 8.0, high: 8.0 });
        assert_eq!(around_one_value, [4.0, 6.0, 8.0, 10.0, 12.0]);
    }
}
