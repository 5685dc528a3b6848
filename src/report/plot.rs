//! Draws a series. The drawing stretches to any width; its labels are HTML, so they stay readable on a phone.

use std::fmt::Write;

use maud::{Markup, html};

use super::series::{BUCKETS, Extent, Plots, PlottedColumn, Points};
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
    fn of(series: &PlottedColumn) -> Self {
        let removed = extent(&series.removed);
        let kept = if series.values.count == 0 {
            removed
        } else {
            extent(&series.values)
        };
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
    let axis = ValueAxis::of(series);
    let beyond = axis.beyond(&series.removed);
    let grid: String = axis
        .ticks
        .iter()
        .map(|tick| format!("M0 {}H{BUCKETS}", axis.y(*tick)))
        .collect();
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
                .scale { @for tick in axis.ticks.iter().rev() { span { (rounded(*tick)) } } }
                svg viewBox=(format!("0 0 {BUCKETS} {HEIGHT}")) preserveAspectRatio="none" role="img" aria-label=(format!("{} over time", excerpt(&series.column))) {
                    path.grid d=(grid) {}
                    path.values d=(axis.line(&series.values)) {}
                    path.filled d=(axis.dots(&series.filled)) {}
                    path.removed d=(axis.dots(&series.removed)) {}
                }
                .times { @for share in [0.0, 0.5, 1.0] { span { (time_label(plots.span, share)) } } }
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
