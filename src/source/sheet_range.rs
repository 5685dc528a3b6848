//! Ranges of cells in a spreadsheet's notation: `B3:F200`, `B3:F`, `B:F`, `3:200`, or `B3` for all from there on.

use std::fmt;

use crate::error::{Error, Result};

/// The first and last row and column, from 0. An open end is `u32::MAX`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct SheetRange {
    first: (u32, u32),
    last: (u32, u32),
}

impl SheetRange {
    pub fn parse(text: &str) -> Result<Self> {
        let plain = text.trim().replace('$', "").to_ascii_uppercase();
        let (first, last) = plain.split_once(':').unwrap_or((&plain, ""));
        let corners = corner(first, 0).zip(corner(last, u32::MAX));
        match corners.filter(|(first, last)| first.0 <= last.0 && first.1 <= last.1 && !plain.is_empty()) {
            Some((first, last)) => Ok(Self { first, last }),
            None => Err(Error::usage(format!(
                "--range takes the first and last cell, as in B3:F200, not `{text}`"
            ))
            .with_hint("the sheet is named with --sheet")),
        }
    }

    pub fn contains(self, place: (u32, u32)) -> bool {
        self.overlaps(place, place)
    }

    pub fn overlaps(self, first: (u32, u32), last: (u32, u32)) -> bool {
        first.0 <= self.last.0 && last.0 >= self.first.0 && first.1 <= self.last.1 && last.1 >= self.first.1
    }

    pub fn rows_before(self) -> u32 {
        self.first.0
    }
}

impl fmt::Display for SheetRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", cell_name(self.first), cell_name(self.last))
    }
}

/// A row and a column, each of which is `absent` if it is not given.
fn corner(text: &str, absent: u32) -> Option<(u32, u32)> {
    let (letters, digits) = text.split_at(text.bytes().take_while(u8::is_ascii_uppercase).count());
    let column = match letters.len() {
        0 => absent,
        1..=3 => {
            letters
                .bytes()
                .fold(0, |column, letter| column * 26 + u32::from(letter - b'A') + 1)
                - 1
        }
        _ => return None,
    };
    let row = if digits.is_empty() {
        absent
    } else {
        digits.parse::<u32>().ok()?.checked_sub(1)?
    };
    Some((row, column))
}

/// `(2, 1)` is `B3`.
pub(super) fn cell_name((row, column): (u32, u32)) -> String {
    let mut name = row.checked_add(1).map_or(String::new(), |number| number.to_string());
    let mut rest = column.checked_add(1).unwrap_or(0);
    while rest > 0 {
        name.insert(0, char::from(b'A' + ((rest - 1) % 26) as u8));
        rest = (rest - 1) / 26;
    }
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_end_may_be_open() {
        for (text, printed) in [
            ("b3:$AA$200", "B3:AA200"),
            ("B:F", "B1:F"),
            ("3:9", "A3:9"),
            ("Z7", "Z7:"),
        ] {
            assert_eq!(SheetRange::parse(text).unwrap().to_string(), printed);
        }
        for wrong in ["", "F1:B1", "A0:B2", "Sheet1!A1:B2", "A1:B2:C3"] {
            assert!(SheetRange::parse(wrong).is_err(), "{wrong}");
        }
    }
}
