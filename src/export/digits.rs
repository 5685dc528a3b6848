//! Writes the commonest numbers, dates and times as [`crate::types::render`] does, several times faster. A function that
//! gives `false` has written nothing, and leaves the value to that module.

const ZEROS: u64 = u64::from_le_bytes([b'0'; 8]);
const EIGHT_DIGITS: u64 = 100_000_000;
/// The days of the years 1 to 9999, counted from 1970.
const FOUR_DIGIT_YEARS: std::ops::RangeInclusive<i32> = -719_162..=2_932_896;
/// From the first of March of the year 0 to 1970.
const DAYS_TO_1970: i32 = 719_468;
const MICROS_IN_A_DAY: i64 = 86_400_000_000;

/// The digits of a number below 10^8, one in each byte, with the first in the lowest. It halves the number three times,
/// and divides all the parts at once, by multiplying.
#[inline]
fn digit_bytes(number: u32) -> u64 {
    let fours = u64::from(number / 10_000) | u64::from(number % 10_000) << 32;
    let hundreds = ((fours * 10_486) >> 20) & 0x0000_007F_0000_007F;
    let pairs = hundreds | (fours - hundreds * 100) << 16;
    let tens = ((pairs * 103) >> 10) & 0x000F_000F_000F_000F;
    tens | (pairs - tens * 10) << 8
}

#[inline]
fn padded(number: u32) -> [u8; 8] {
    (digit_bytes(number) | ZEROS).to_le_bytes()
}

/// Copying a fixed number of bytes and then dropping some is faster than copying the right number.
#[inline]
pub(super) fn push_start<const N: usize>(bytes: &[u8; N], count: usize, out: &mut Vec<u8>) {
    let length = out.len() + count;
    out.extend_from_slice(bytes);
    out.truncate(length);
}

#[inline]
fn small_whole(number: u32, out: &mut Vec<u8>) {
    let digits = digit_bytes(number);
    let zeros = (digits.trailing_zeros() / 8).min(7);
    push_start(
        &((digits | ZEROS) >> (zeros * 8)).to_le_bytes(),
        8 - zeros as usize,
        out,
    );
}

fn large_whole(number: u64, out: &mut Vec<u8>) {
    unsigned(number / EIGHT_DIGITS, out);
    out.extend_from_slice(&padded((number % EIGHT_DIGITS) as u32));
}

#[inline]
fn unsigned(number: u64, out: &mut Vec<u8>) {
    if number < EIGHT_DIGITS {
        small_whole(number as u32, out);
    } else {
        large_whole(number, out);
    }
}

#[inline]
fn sign(is_negative: bool, out: &mut Vec<u8>) {
    if is_negative {
        out.push(b'-');
    }
}

#[inline]
pub(super) fn integer(number: i64, out: &mut Vec<u8>) {
    sign(number < 0, out);
    unsigned(number.unsigned_abs(), out);
}

/// A number that is below 2^51 once it is multiplied by `scale`, as that many parts of one, if it reads back from them.
#[inline]
fn as_parts(size: f64, scale: u32) -> Option<u64> {
    // At this size doubles are whole numbers, so adding it rounds, and leaves the result in the low bits.
    const ROUNDING: f64 = (1_u64 << 52) as f64;
    let shifted = size * f64::from(scale) + ROUNDING;
    ((shifted - ROUNDING) / f64::from(scale) == size).then(|| shifted.to_bits().wrapping_sub(ROUNDING.to_bits()))
}

/// Takes those with at most eight digits before the point and seven after it. No two decimals of fifteen digits are the
/// same double, so one that reads back as this double is its shortest form.
#[inline]
pub(super) fn double(number: f64, out: &mut Vec<u8>) -> bool {
    const SCALE: u32 = 10_000_000;
    let size = number.abs();
    if size < 1e6
        && let Some(hundredths) = as_parts(size, 100)
    {
        sign(number.is_sign_negative(), out);
        small_hundredths(hundredths as u32, out);
        return true;
    }
    let Some(parts) = as_parts(size, SCALE).filter(|_| (1e-3..1e8).contains(&size)) else {
        return false;
    };
    sign(number.is_sign_negative(), out);
    small_whole((parts / u64::from(SCALE)) as u32, out);
    let fraction = digit_bytes((parts % u64::from(SCALE)) as u32);
    let trailing_zeros = (fraction.leading_zeros() / 8).min(6);
    let mut text = (fraction | ZEROS).to_le_bytes();
    text[0] = b'.';
    push_start(&text, 8 - trailing_zeros as usize, out);
    true
}

/// Amounts and most measurements, in half the work.
#[inline]
fn small_hundredths(hundredths: u32, out: &mut Vec<u8>) {
    let digits = digit_bytes(hundredths);
    let leading_zeros = (digits | 1 << 40).trailing_zeros() / 8;
    let ends_in_zero = digits >> 56 == 0;
    let digits = digits | ZEROS;
    let first_eight = (digits & 0xFFFF_FFFF_FFFF) | u64::from(b'.') << 48 | (digits >> 48) << 56;
    let text = u128::from(first_eight) | u128::from(digits >> 56) << 64;
    let length = 9 - leading_zeros as usize - usize::from(ends_in_zero);
    push_start(&(text >> (leading_zeros * 8)).to_le_bytes(), length, out);
}

/// Takes those of up to eighteen digits, with one to eight after the point.
#[inline]
pub(super) fn decimal(digits: i128, scale: i8, out: &mut Vec<u8>) -> bool {
    let (Ok(digits), Ok(scale @ 1..=8)) = (i64::try_from(digits), u32::try_from(scale)) else {
        return false;
    };
    sign(digits < 0, out);
    let unit = 10_u64.pow(scale);
    unsigned(digits.unsigned_abs() / unit, out);
    out.push(b'.');
    let fraction = digit_bytes((digits.unsigned_abs() % unit) as u32) | ZEROS;
    push_start(&(fraction >> (64 - scale * 8)).to_le_bytes(), scale as usize, out);
    true
}

/// Takes the years 1 to 9999.
#[inline]
pub(super) fn date(days: i32, out: &mut Vec<u8>) -> bool {
    if !FOUR_DIGIT_YEARS.contains(&days) {
        return false;
    }
    // Neri and Schneider's method. Its years start in March, so that a leap day comes last.
    let quarters = 4 * (days + DAYS_TO_1970).cast_unsigned() + 3;
    let in_century = (quarters % 146_097) | 3;
    let year = quarters / 146_097 * 100 + in_century / 1461;
    let in_year = 2141 * (in_century % 1461 / 4) + 197_913;
    let (month, day) = (in_year >> 16, (in_year & 0xFFFF) / 2141 + 1);
    let into_next_year = if month > 12 { 10_000 - 1200 } else { 0 };
    let [y1, y2, y3, y4, m1, m2, d1, d2] = padded(year * 10_000 + month * 100 + day + into_next_year);
    out.extend_from_slice(&[y1, y2, y3, y4, b'-', m1, m2, b'-', d1, d2]);
    true
}

/// Takes the years 1 to 9999.
#[inline]
pub(super) fn timestamp(micros: i64, is_utc: bool, out: &mut Vec<u8>) -> bool {
    if !date(micros.div_euclid(MICROS_IN_A_DAY) as i32, out) {
        return false;
    }
    let of_day = micros.rem_euclid(MICROS_IN_A_DAY);
    let seconds = (of_day / 1_000_000) as u32;
    let [_, _, h1, h2, m1, m2, s1, s2] = padded(seconds / 3600 * 10_000 + seconds / 60 % 60 * 100 + seconds % 60);
    out.extend_from_slice(&[b'T', h1, h2, b':', m1, m2, b':', s1, s2]);
    let fraction = (of_day % 1_000_000) as u32;
    if fraction > 0 {
        let mut text = padded(fraction * 10);
        text[0] = b'.';
        push_start(&text, if fraction.is_multiple_of(1000) { 4 } else { 7 }, out);
    }
    if is_utc {
        out.push(b'Z');
    }
    true
}
