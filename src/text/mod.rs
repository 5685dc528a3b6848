//! Values as people write them: numbers, dates, durations and sizes. Nothing here rounds or guesses.

pub(crate) mod amount;
pub(crate) mod conflicting_format;
pub(crate) mod date;
pub(crate) mod number;
mod padded_date;
pub(crate) mod period;
pub(crate) mod reading;
mod strings;
pub(crate) mod zone;

use std::time::Duration;

use crate::error::{Error, Result};

/// A value in text, with what follows it in memory, so that a parser can load a fixed number of bytes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct CellBytes<'a> {
    pub onward: &'a [u8],
    pub length: usize,
}

impl<'a> CellBytes<'a> {
    #[inline(always)]
    pub fn text(self) -> &'a [u8] {
        &self.onward[..self.length]
    }

    /// Copies it to the start of `room`, whose first `N` bytes may all change. Copying a fixed number of bytes, of which
    /// the next value overwrites the surplus, takes no branch on each length.
    #[inline(always)]
    pub fn copy_to<const N: usize>(self, room: &mut [u8]) {
        match (self.onward.first_chunk::<N>(), room.first_chunk_mut::<N>()) {
            (Some(block), Some(start)) if self.length <= N => *start = *block,
            _ => room[..self.length].copy_from_slice(self.text()),
        }
    }
}

impl<'a> From<&'a [u8]> for CellBytes<'a> {
    #[inline(always)]
    fn from(text: &'a [u8]) -> Self {
        Self {
            onward: text,
            length: text.len(),
        }
    }
}

/// Reads `10s`, `15m`, `26h`, `7d` or `2 hours`.
pub(crate) fn duration(text: &str) -> Result<Duration> {
    let limit = Duration::from_secs(10_000 * 365 * 86_400);
    humantime::parse_duration(text.trim())
        .ok()
        .filter(|duration| *duration < limit)
        .ok_or_else(|| {
            Error::usage(format!("`{text}` is not a duration"))
                .with_hint("write a number and a unit, as in 30s, 15m, 26h or 7d")
        })
}

/// Reads a duration as microseconds, of which there must be at least one.
pub(crate) fn micros(text: &str) -> Result<i64> {
    i64::try_from(duration(text)?.as_micros())
        .ok()
        .filter(|micros| *micros > 0)
        .ok_or_else(|| Error::usage(format!("the duration `{text}` must be longer than zero")))
}

/// Reads `512MiB`, `2GB` or a plain number of bytes.
pub(crate) fn byte_size(text: &str) -> Result<usize> {
    let digits = text
        .find(|letter: char| !letter.is_ascii_digit() && letter != '.')
        .unwrap_or(text.len());
    let unit = match text[digits..].trim().to_lowercase().as_str() {
        "" | "b" => Some(1.0),
        "kb" => Some(1e3),
        "mb" => Some(1e6),
        "gb" => Some(1e9),
        "tb" => Some(1e12),
        "k" | "kib" => Some(1024.0),
        "m" | "mib" => Some(1024_f64.powi(2)),
        "g" | "gib" => Some(1024_f64.powi(3)),
        "t" | "tib" => Some(1024_f64.powi(4)),
        _ => None,
    };
    match (text[..digits].parse::<f64>(), unit) {
        (Ok(amount), Some(unit)) if amount > 0.0 => Ok((amount * unit) as usize),
        _ => Err(Error::usage(format!("`{text}` is not a size"))
            .with_hint("write a number and a unit, as in 512MiB or 2GiB")),
    }
}

/// `1234567` as `1,234,567`.
pub(crate) fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let mut text = String::new();
    for (at, digit) in digits.char_indices() {
        if at > 0 && (digits.len() - at).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

/// `1 row`, `2,729 rows`.
pub(crate) fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(number), if number == 1 { "" } else { "s" })
}

/// A value cut short for a message.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

/// A number to six significant digits, for people to read.
pub(crate) fn rounded(number: f64) -> String {
    let short: f64 = format!("{number:.5e}").parse().unwrap_or(number);
    if short != 0.0 && !(1e-5..1e15).contains(&short.abs()) {
        format!("{short:e}")
    } else {
        short.to_string()
    }
}

/// `0.125` as `12.50%`. A share too small to show is not rounded to nothing.
pub(crate) fn percentage(share: f64) -> String {
    if share > 0.0 && share < 1e-4 {
        "<0.01%".into()
    } else {
        format!("{:.2}%", share * 100.0)
    }
}

/// `1536` as `1.5 KiB`.
pub(crate) fn size_text(bytes: u64) -> String {
    match (bytes.max(1).ilog2() / 10).min(4) {
        0 => format!("{bytes} B"),
        power => {
            format!(
                "{:.1} {}iB",
                bytes as f64 / 1024_f64.powi(power as i32),
                ["K", "M", "G", "T"][power as usize - 1]
            )
        }
    }
}
