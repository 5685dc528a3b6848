//! The quick way to read the everyday date, whose digits are at fixed places: `2026-01-31` or `31/01/2026 08:15`.

/// Where the fields of a date of ten bytes start, and the two marks between them with their places.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(super) struct PaddedDate {
    pub year: usize,
    pub month: usize,
    pub day: usize,
    pub marks: [(usize, u8); 2],
}

#[inline(always)]
fn two_digits(text: &[u8], at: usize) -> Option<u32> {
    let [tens, ones] = text.get(at..)?.first_chunk::<2>()?.map(|byte| byte.wrapping_sub(b'0'));
    ((tens < 10) & (ones < 10)).then(|| u32::from(tens) * 10 + u32::from(ones))
}

/// Days since 1970. It leaves 29 February, and the year 0, to the general way.
#[inline(always)]
fn day_number(year: u32, month: u32, day: u32) -> Option<i32> {
    const LENGTHS: [u32; 12] = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    /// The days since the last 1 March.
    const BEFORE: [u32; 12] = [306, 337, 0, 31, 61, 92, 122, 153, 184, 214, 245, 275];
    const MARCH_OF_YEAR_0: i32 = -719_468;
    let index = month.wrapping_sub(1) as usize;
    if day.wrapping_sub(1) >= *LENGTHS.get(index)? || year == 0 {
        return None;
    }
    let years = year - u32::from(month < 3);
    let days = years * 365 + years / 4 - years / 100 + years / 400 + BEFORE[index] + day - 1;
    Some(MARCH_OF_YEAR_0 + days as i32)
}

impl PaddedDate {
    /// The date that the text starts with, in days since 1970, and what follows it.
    #[inline(always)]
    pub fn read<'a>(&self, text: &'a [u8]) -> Option<(i32, &'a [u8])> {
        let (date, rest) = text.split_at_checked(10)?;
        if self.marks.iter().any(|(at, mark)| date.get(*at) != Some(mark)) {
            return None;
        }
        let year = two_digits(date, self.year)? * 100 + two_digits(date, self.year + 2)?;
        let (month, day) = (two_digits(date, self.month)?, two_digits(date, self.day)?);
        Some((day_number(year, month, day)?, rest))
    }
}

/// The microseconds since midnight, and whether a `Z` follows, of what comes after a date: ` 08:15`, `T08:15:30Z`.
#[inline(always)]
pub(super) fn padded_time(text: &[u8]) -> Option<(i64, bool)> {
    let clock = text.strip_suffix(b"Z").unwrap_or(text);
    let second = match clock {
        [b' ' | b'T', _, _, b':', _, _] => 0,
        [b' ' | b'T', _, _, b':', _, _, b':', _, _] => two_digits(clock, 7)?,
        _ => return None,
    };
    let (hour, minute) = (two_digits(clock, 1)?, two_digits(clock, 4)?);
    let micros = i64::from(hour * 3600 + minute * 60 + second) * 1_000_000;
    (hour < 24 && minute < 60 && second < 60).then_some((micros, clock.len() < text.len()))
}
