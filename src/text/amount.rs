//! Money and percentages as reports show them: `$1,234.50`, `1.234,50 €`, `(12.00)`, `12.00-`, `12%`.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::number::{Number, NumberStyle};

/// The currencies that are written in letters.
const CURRENCY_WORDS: &str = "\
    AED ARS AUD BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KRW MXN MYR NGN NOK \
    NZD PHP PLN RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR Fr Ft Kč RM Rp Rs kr lei zł руб 元 円";

/// Before these signs were put to a number, it had a decimal point.
const POINT_CURRENCIES: [&str; 5] = ["$", "US$", "£", "¥", "₹"];

/// A number with a currency, a percent sign, or an accountant's minus.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Amount<'a> {
    /// Without a sign, and with the marks that it was written with.
    pub digits: &'a [u8],
    negative: bool,
    /// A currency, or `%`.
    unit: Option<&'a str>,
}

impl<'a> Amount<'a> {
    /// Nothing for an ordinary number, which needs no help.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let mut start = text.iter().position(u8::is_ascii_digit)?;
        let end = text.iter().rposition(u8::is_ascii_digit)? + 1;
        let follows_a_word = start >= 4 && text[..4].iter().all(u8::is_ascii_alphabetic);
        let is_undecorated = start == 0 && end == text.len();
        if is_undecorated || start > 12 || text.len() - end > 12 || follows_a_word {
            return None;
        }
        // The point of `$.50` is the number's, and that of `kr.50` is the currency's.
        if text[..start].ends_with(b".") && !text[..start - 1].last().is_some_and(u8::is_ascii_alphabetic) {
            start -= 1;
        }
        let before = std::str::from_utf8(&text[..start]).ok()?;
        let after = std::str::from_utf8(&text[end..]).ok()?;
        let is_minus = |letter: char| matches!(letter, '-' | '\u{2212}');
        let brackets = before.matches('(').count();
        let minuses = before.matches(is_minus).count() + after.matches(is_minus).count();
        if brackets != after.matches(')').count() || brackets + minuses + before.matches('+').count() > 1 {
            return None;
        }
        let first =
            before.trim_matches(|letter: char| letter.is_whitespace() || is_minus(letter) || "(+".contains(letter));
        let last = after.trim_matches(|letter: char| letter.is_whitespace() || is_minus(letter) || letter == ')');
        let unit = match (first, last) {
            ("", "") if brackets == 0 && !after.contains(is_minus) => return None,
            ("", "") => None,
            ("", "%") => Some(last),
            (unit, "") | ("", unit) if is_currency(unit) => Some(unit),
            _ => return None,
        };
        // `USD-12` may be a code, and `12,- €` means twelve.
        let is_code = first.ends_with(char::is_alphabetic) && before.ends_with(is_minus) && !before.contains(' ');
        let digits = &text[start..end];
        let is_bare = !digits
            .iter()
            .any(|byte| byte.is_ascii_alphabetic() || b"+-".contains(byte));
        (is_bare && !is_code).then_some(Self {
            digits,
            negative: brackets + minuses == 1,
            unit,
        })
    }

    pub fn currency(&self) -> Option<&'a str> {
        self.unit.filter(|unit| *unit != "%")
    }

    pub fn is_percentage(&self) -> bool {
        self.unit == Some("%")
    }

    /// Whether its currency shows that a point marks its decimals.
    pub fn has_decimal_point(&self) -> bool {
        self.unit.is_some_and(|unit| POINT_CURRENCIES.contains(&unit))
    }

    /// Its value as a plain number, if its digits are in this style.
    pub fn to_plain(self, style: NumberStyle) -> Option<Vec<u8>> {
        let mut plain = if self.negative { vec![b'-'] } else { Vec::new() };
        plain.extend_from_slice(style.to_plain(self.digits, &mut Vec::new())?);
        if self.is_percentage() {
            plain.extend_from_slice(b"e-2");
        }
        Number::parse(&plain).is_some().then_some(plain)
    }

    /// Its value where nothing else tells the style. Nothing if it could be meant two ways, as `1.234 €` could.
    pub fn to_plain_alone(self) -> Option<Vec<u8>> {
        let is_ordinary = self.currency().is_none() && !self.digits.contains(&b',');
        let mut readings = NumberStyle::KNOWN
            .iter()
            .filter_map(|style| Some((style.decimal, self.to_plain(*style)?)));
        let (_, first) = readings.clone().next()?;
        if readings.clone().all(|(_, plain)| plain == first) {
            return Some(first);
        }
        let with_point = readings.find(|(decimal, _)| *decimal == '.');
        with_point
            .filter(|_| is_ordinary || self.has_decimal_point())
            .map(|(_, plain)| plain)
    }
}

fn is_currency(unit: &str) -> bool {
    let is_sign = |letter: char| matches!(letter, '$' | '£' | '¥' | '฿' | '￥' | '\u{20a0}'..='\u{20c0}');
    match unit.strip_suffix(is_sign) {
        Some(country) => country.len() <= 3 && country.bytes().all(|letter| letter.is_ascii_uppercase()),
        None => {
            let word = unit.trim_end_matches('.');
            CURRENCY_WORDS.contains(word) && CURRENCY_WORDS.split(' ').any(|known| known == word)
        }
    }
}

/// The one currency of a column: the first that any reader of the column meets. Clones share it.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Option<String>", into = "Option<String>")]
pub(crate) struct ColumnCurrency(Arc<OnceLock<String>>);

impl ColumnCurrency {
    /// The column's currency, if it is another than this one.
    pub fn conflict_with(&self, currency: &str) -> Option<&str> {
        Some(self.0.get_or_init(|| currency.into()).as_str()).filter(|first| *first != currency)
    }
}

impl From<Option<String>> for ColumnCurrency {
    fn from(known: Option<String>) -> Self {
        Self(Arc::new(known.map_or_else(OnceLock::new, OnceLock::from)))
    }
}

impl From<ColumnCurrency> for Option<String> {
    fn from(currency: ColumnCurrency) -> Self {
        currency.0.get().cloned()
    }
}

// What has been met so far is no part of how a column is read, so it does not tell two plans apart.
impl PartialEq for ColumnCurrency {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for ColumnCurrency {}

impl Hash for ColumnCurrency {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl fmt::Debug for ColumnCurrency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ColumnCurrency")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn alone(text: &str) -> Option<f64> {
        let plain = Amount::parse(text.as_bytes())?.to_plain_alone()?;
        String::from_utf8(plain).unwrap().parse().ok()
    }

    #[test]
    fn signs_and_units_may_stand_on_either_side() {
        let amounts = [
            ("$1,234.50", 1234.5),
            ("1.234,50 €", 1234.5),
            ("(12.00)", -12.0),
            ("12.00-", -12.0),
            ("-$.50", -0.5),
            ("$(1,234)", -1234.0),
            ("CHF 1'200.05", 1200.05),
            ("kr.50", 50.0),
            ("12%", 0.12),
            ("-1,5 %", -0.015),
            ("1.125%", 0.01125),
        ];
        for (text, value) in amounts {
            assert_eq!(alone(text), Some(value), "{text}");
        }
    }

    #[test]
    fn what_is_malformed_or_in_doubt_is_no_amount() {
        for text in [
            "(12",
            "-(12)",
            "-12-",
            "$12%",
            "$5 €",
            "12 kg",
            "1-2-",
            "USD-12",
            "12,- €",
            "1.234 €",
            "(1,234)",
        ] {
            assert_eq!(alone(text), None, "{text}");
        }
    }
}
