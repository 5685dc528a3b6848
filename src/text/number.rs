//! Numbers in text, read exactly or not at all.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, i8x16, u8x16, u16x8, u32x4, u64x2};
use serde::{Deserialize, Serialize};

use super::CellBytes;

/// How a file writes the decimal point and groups thousands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct NumberStyle {
    pub decimal: char,
    pub thousands: Option<char>,
}

impl NumberStyle {
    pub const PLAIN: Self = Self {
        decimal: '.',
        thousands: None,
    };

    /// The styles that detection tries, plainest first.
    pub const KNOWN: [Self; 7] = [
        Self::PLAIN,
        Self {
            decimal: ',',
            thousands: None,
        },
        Self {
            decimal: '.',
            thousands: Some(','),
        },
        Self {
            decimal: ',',
            thousands: Some('.'),
        },
        Self {
            decimal: '.',
            thousands: Some(' '),
        },
        Self {
            decimal: ',',
            thousands: Some(' '),
        },
        Self {
            decimal: '.',
            thousands: Some('\''),
        },
    ];

    /// Respells `text` in the plain style. Groups must be whole: `1,23` is not a hundred and twenty-three.
    pub fn to_plain<'a>(self, text: &'a [u8], scratch: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        if self == Self::PLAIN && text.first() != Some(&0xE2) {
            return Some(text);
        }
        scratch.clear();
        let mut digits = 0;
        let mut grouped = false;
        let mut whole = true;
        for letter in std::str::from_utf8(text).ok()?.chars() {
            let letter = match letter {
                '\u{a0}' | '\u{202f}' | '\u{2009}' => ' ',
                '\u{2019}' => '\'',
                '\u{2212}' => '-',
                other => other,
            };
            if Some(letter) == self.thousands {
                let leading_zero = scratch.iter().find(|byte| byte.is_ascii_digit()) == Some(&b'0');
                if !whole || leading_zero || digits == 0 || digits > 3 || (grouped && digits != 3) {
                    return None;
                }
                (digits, grouped) = (0, true);
            } else if letter == self.decimal {
                if grouped && digits != 3 {
                    return None;
                }
                (whole, grouped) = (false, false);
                scratch.push(b'.');
            } else if letter == '.' || !letter.is_ascii() {
                return None;
            } else {
                digits += usize::from(letter.is_ascii_digit());
                scratch.push(letter as u8);
            }
        }
        (!grouped || digits == 3).then_some(scratch.as_slice())
    }
}

/// A plain number taken apart.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Number<'a> {
    text: &'a str,
    negative: bool,
    whole: &'a [u8],
    fraction: Option<&'a [u8]>,
    exponent: Option<i32>,
}

impl<'a> Number<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let digits = |rest: &'a [u8]| rest.split_at(rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        let signed = matches!(bytes.first()?, b'-' | b'+');
        let (whole, mut rest) = digits(&bytes[usize::from(signed)..]);
        let mut fraction = None;
        if let Some(after) = rest.strip_prefix(b".") {
            let (found, after) = digits(after);
            (fraction, rest) = (Some(found), after);
        }
        if whole.is_empty() && fraction.is_none_or(<[u8]>::is_empty) {
            return None;
        }
        let exponent = match rest {
            [] => None,
            [b'e' | b'E', power @ ..] => Some(i32::from(std::str::from_utf8(power).ok()?.parse::<i16>().ok()?)),
            _ => return None,
        };
        Some(Self {
            text: std::str::from_utf8(bytes).ok()?,
            negative: bytes[0] == b'-',
            whole,
            fraction,
            exponent,
        })
    }

    /// Whether the spelling matters, as in the postal code `02134` or the telephone number `+4915112345678`.
    pub fn is_identifier(&self) -> bool {
        (self.whole.len() > 1 && self.whole[0] == b'0')
            || (self.text.starts_with('+') && self.is_integer() && self.whole.len() >= 7)
    }

    /// Whether it is written without a point or an exponent.
    pub fn is_integer(&self) -> bool {
        self.fraction.is_none() && self.exponent.is_none()
    }

    fn digits(&self) -> impl DoubleEndedIterator<Item = u8> + Clone {
        self.whole.iter().chain(self.fraction.unwrap_or_default()).copied()
    }

    /// The digits from the first to the last that is not zero.
    pub fn significant(&self) -> impl Iterator<Item = u8> + Clone {
        let trailing = self.digits().rev().take_while(|digit| *digit == b'0').count();
        self.digits()
            .take(self.digits().count() - trailing)
            .skip_while(|digit| *digit == b'0')
    }

    /// Digits after the point.
    pub fn scale(&self) -> i32 {
        self.fraction.map_or(0, <[u8]>::len).min(100_000) as i32 - self.exponent.unwrap_or(0)
    }

    /// Digits before the point.
    pub fn whole_digits(&self) -> i32 {
        (self.digits().skip_while(|digit| *digit == b'0').take(200_000).count() as i32 - self.scale()).max(0)
    }

    /// The value times ten to the `scale`, if that is whole and has at most 38 digits.
    pub fn scaled(&self, scale: i32) -> Option<i128> {
        let shift = scale - self.scale();
        let dropped = usize::try_from(-shift).unwrap_or(0);
        if self.digits().rev().take(dropped).any(|digit| digit != b'0') {
            return None;
        }
        let mut kept = self.digits().take(self.digits().count().saturating_sub(dropped));
        let mut value = kept.try_fold(0_i128, |value, digit| {
            value.checked_mul(10)?.checked_add(i128::from(digit - b'0'))
        })?;
        if value != 0 && shift > 0 {
            value = value.checked_mul(10_i128.checked_pow(shift.unsigned_abs())?)?;
        }
        (value < 10_i128.pow(38)).then_some(if self.negative { -value } else { value })
    }

    pub fn long(&self) -> Option<i64> {
        self.scaled(0).and_then(|value| value.try_into().ok())
    }

    /// The nearest double, unless it overflows or underflows.
    pub fn nearest_double(&self) -> Option<f64> {
        let value: f64 = fast_float2::parse(self.text).ok()?;
        (value.is_finite() && (value != 0.0 || self.significant().next().is_none())).then_some(value)
    }

    /// The double, if it keeps every digit that was written.
    pub fn double(&self) -> Option<f64> {
        let value = self.nearest_double()?;
        let count = self.significant().count();
        if self.is_integer() && value.abs() >= 9_007_199_254_740_992.0 {
            return None;
        }
        if count <= 15 {
            return Some(value);
        }
        let same = |printed: &str| {
            Number::parse(printed.as_bytes()).is_some_and(|printed| printed.significant().eq(self.significant()))
        };
        // Programs print doubles in the shortest form, or to 17 digits, or in scientific form to any length.
        let printed_from_double = same(ryu::Buffer::new().format_finite(value))
            || ((count <= 17 || (self.exponent.is_some() && count < 60)) && same(&format!("{value:.*e}", count - 1)));
        printed_from_double.then_some(value)
    }
}

/// `NaN` and the infinities.
pub(crate) fn special_double(text: &[u8]) -> Option<f64> {
    let (sign, word) = match text {
        [b'-', word @ ..] => (-1.0, word),
        [b'+', word @ ..] | word => (1.0, word),
    };
    if word.eq_ignore_ascii_case(b"inf") || word.eq_ignore_ascii_case(b"infinity") {
        Some(sign * f64::INFINITY)
    } else {
        word.eq_ignore_ascii_case(b"nan").then_some(f64::NAN)
    }
}

/// The everyday integer: an optional minus, up to 18 digits, no leading zero.
#[inline]
pub(crate) fn quick_long(text: &[u8]) -> Option<i64> {
    let negative = *text.first()? == b'-';
    let digits = &text[usize::from(negative)..];
    if digits.is_empty() || digits.len() > 18 || (digits[0] == b'0' && digits.len() > 1) {
        return None;
    }
    let mut value = 0;
    for byte in digits {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        value = value * 10 + i64::from(digit);
    }
    Some(if negative { -value } else { value })
}

/// [`quick_long`], which reads up to eight digits at once.
#[inline(always)]
pub(crate) fn quick_long_in(cell: CellBytes) -> Option<i64> {
    const ONES: u64 = u64::MAX / 255;
    let negative = *cell.onward.first()? == b'-';
    let length = cell.length.wrapping_sub(usize::from(negative));
    let (Some(bytes), 1..=8) = (cell.onward[usize::from(negative)..].first_chunk::<8>(), length) else {
        return quick_long(cell.text());
    };
    // The digits move to the end, with zeros before them.
    let digits = (u64::from_le_bytes(*bytes) ^ (ONES * 0x30)) << (64 - 8 * length);
    let others = (digits.wrapping_add(ONES * 0x76) | digits) & (ONES * 0x80);
    if (others != 0) | ((bytes[0] == b'0') & (length > 1)) {
        return None;
    }
    let pairs = (digits.wrapping_mul(10 << 8 | 1) >> 8) & 0x00FF_00FF_00FF_00FF;
    let fours = (pairs.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_FFFF_0000_FFFF;
    let value = (fours.wrapping_mul(10_000 << 32 | 1) >> 32).cast_signed();
    Some(if negative { -value } else { value })
}

/// The everyday decimal fraction: up to 15 digits, so one exact division gives the nearest double.
pub(crate) fn quick_double(text: &[u8], point: u8) -> Option<f64> {
    dispatch!(Level::new(), simd => quick_double_with(simd, text.into(), point))
}

/// [`quick_double`] for a loop that has chosen its instructions. It works on all the bytes at once and hardly branches,
/// since lengths and signs are too random to predict.
#[inline(always)]
pub(crate) fn quick_double_with<S: Simd>(simd: S, cell: CellBytes, point: u8) -> Option<f64> {
    const POWERS: [f64; 16] = [
        1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
    ];
    const PLACES: [i8; 16] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15];
    let negative = *cell.onward.first()? == b'-';
    let onward = &cell.onward[usize::from(negative)..];
    let length = cell.length.wrapping_sub(usize::from(negative));
    if !(1..=15).contains(&length) {
        return None;
    }
    let bytes = match onward.first_chunk() {
        Some(bytes) => u8x16::load_array_ref(simd, bytes),
        None => u8x16::load_array(simd, padded(onward)),
    };
    let digits = bytes ^ b'0';
    let end = 1 << length;
    let others = digits.simd_gt(9).to_bitmask() & (end - 1);
    let whole = (others | end).trailing_zeros() as usize;
    let misplaced = (others & others.wrapping_sub(1)) | (others & !bytes.simd_eq(point).to_bitmask());
    if (misplaced != 0) | (whole == 0) | ((onward[0] == b'0') & (whole > 1)) {
        return None;
    }
    // The digits move to the end, closing over the point, with zeros before them.
    let count = length - usize::from(others != 0);
    let from = i8x16::load_array(simd, PLACES) + (count as i8 - 16);
    let from = from - from.simd_ge(whole as i8).to_vector();
    let pairs = (digits
        .swizzle_dyn_precise(from.bitcast::<u8x16<S>>())
        .bitcast::<u16x8<S>>()
        * (10 << 8 | 1))
        >> 8;
    let fours = (pairs.bitcast::<u32x4<S>>() * (100 << 16 | 1)) >> 16;
    let [high, low] = fours.bitcast::<u64x2<S>>().to_array();
    let eight = |fours: u64| fours.wrapping_mul(10_000 << 32 | 1) >> 32;
    let value = (eight(high) * 100_000_000 + eight(low)).cast_signed() as f64 / POWERS[(count - whole) & 15];
    Some(f64::from_bits(value.to_bits() | u64::from(negative) << 63))
}

fn padded(text: &[u8]) -> [u8; 16] {
    let mut bytes = [0; 16];
    bytes[..text.len()].copy_from_slice(text);
    bytes
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn number(text: &str) -> Number<'_> {
        Number::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn a_double_is_refused_where_it_would_lose_digits() {
        for kept in [
            "0.1",
            "10.357019999999999",
            "0.30000000000000004",
            "1.000000000000000056e-01",
            "1e300",
        ] {
            assert_eq!(number(kept).double(), kept.parse().ok(), "{kept}");
        }
        for lost in [
            "9007199254740993",
            "12345678901234.567",
            "0.12345678901234567891",
            "1e999",
            "1e-999",
        ] {
            assert_eq!(number(lost).double(), None, "{lost}");
        }
    }

    #[test]
    fn scaling_never_rounds() {
        assert_eq!(number("-12.50").scaled(1), Some(-125));
        assert_eq!(number("1.5e3").scaled(2), Some(150_000));
        assert_eq!(number("12.55").scaled(1), None);
        assert_eq!(number("-9223372036854775808").long(), Some(i64::MIN));
        assert_eq!(number("9223372036854775808").long(), None);
    }

    #[test]
    fn thousands_come_in_whole_groups() {
        let plain = |text: &str| {
            NumberStyle::KNOWN[3]
                .to_plain(text.as_bytes(), &mut Vec::new())
                .map(<[u8]>::to_vec)
        };
        assert_eq!(plain("-1.234.567,5").unwrap(), b"-1234567.5");
        for wrong in ["1.23", "1234.567", "0.123", "1,234.567", ".123", "1.23,4"] {
            assert_eq!(plain(wrong), None, "{wrong}");
        }
    }

    #[test]
    fn the_quick_paths_agree_with_the_standard_library() {
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        for _ in 0..200_000 {
            let text: String = (0..random.random_range(1..18))
                .map(|_| char::from(b"01234567890123456789.-e+"[random.random_range(0..24)]))
                .collect();
            let quick = quick_double(text.as_bytes(), b'.').map(f64::to_bits);
            assert!(
                quick.is_none() || quick == text.parse().ok().map(f64::to_bits),
                "{text}"
            );
            // Neither what follows the text nor the processor may matter.
            let followed = format!("{text}{}", ["7", ".", ",-"][random.random_range(0..3)].repeat(16));
            let cell = CellBytes {
                onward: followed.as_bytes(),
                length: text.len(),
            };
            assert_eq!(quick_long_in(cell), quick_long(text.as_bytes()), "{text}");
            let level = [Level::baseline(), Level::new()][random.random_range(0..2)];
            assert_eq!(
                dispatch!(level, simd => quick_double_with(simd, cell, b'.')).map(f64::to_bits),
                quick,
                "{text}"
            );
            let everyday = text.len() < 16 && text.starts_with(['1', '7']) && !text.contains(['e', '-', '+']);
            assert!(
                !everyday || quick_double(text.as_bytes(), b'.') == text.parse().ok(),
                "{text}"
            );
            if let Some(value) = quick_long(text.as_bytes()) {
                assert_eq!(Ok(value), text.parse(), "{text}");
            }
            if let Some(value) = Number::parse(text.as_bytes()).and_then(|number| number.double()) {
                assert_eq!(Ok(value), text.parse(), "{text}");
            }
        }
    }
}
