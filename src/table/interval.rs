//! Periods as Delta's table properties spell them: `interval 1 week 2 days`.

use std::time::Duration;

const UNITS: [(&str, u64); 7] = [
    ("week", 604_800_000_000),
    ("day", 86_400_000_000),
    ("hour", 3_600_000_000),
    ("minute", 60_000_000),
    ("second", 1_000_000),
    ("millisecond", 1_000),
    ("microsecond", 1),
];

/// The first word may be left out. Months and years have no one length, and Delta refuses them.
pub(super) fn parse(text: &str) -> Option<Duration> {
    let text = text.trim().to_lowercase();
    let words: Vec<&str> = text
        .strip_prefix("interval")
        .unwrap_or(&text)
        .split_whitespace()
        .collect();
    let (pairs @ [_, ..], []) = words.as_chunks::<2>() else {
        return None;
    };
    let mut micros = 0_u64;
    for [count, unit] in pairs {
        let (_, length) = UNITS
            .iter()
            .find(|(name, _)| *name == unit.strip_suffix('s').unwrap_or(unit))?;
        micros = micros.checked_add(count.parse::<u64>().ok()?.checked_mul(*length)?)?;
    }
    Some(Duration::from_micros(micros))
}

/// In the one form that every engine reads: a single count, of the longest unit up to a day that fits.
pub(super) fn text(period: Duration) -> String {
    let micros = period.as_micros();
    let fitting = UNITS[1..]
        .iter()
        .find(|(_, length)| micros.is_multiple_of(u128::from(*length)));
    let (unit, length) = fitting.unwrap_or(&("microsecond", 1));
    format!("interval {} {unit}s", micros / u128::from(*length))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn periods_are_read_as_spark_reads_them() {
        let hours = |text| parse(text).map(|period| period.as_secs() / 3600);
        assert_eq!(
            ["interval 30 days", "INTERVAL 1 week 2 hours", "1 day"].map(hours),
            [720, 170, 24].map(Some)
        );
        for text in [
            "",
            "interval",
            "30",
            "forever",
            "interval 1 month",
            "interval -1 days",
            "7d",
            "1 day 2",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }

    #[test]
    fn a_period_is_written_in_one_unit() {
        assert_eq!(text(Duration::from_secs(14 * 86_400)), "interval 14 days");
        assert_eq!(text(Duration::from_secs(90 * 60)), "interval 90 minutes");
    }
}
