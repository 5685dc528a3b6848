//! A second way to read a column's text, which its file suggests and its table does not use.

use serde::{Deserialize, Serialize};

use super::amount::Amount;
use super::date::DateFormat;
use super::number::{Number, NumberStyle};

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum ConflictingFormat {
    Numbers(NumberStyle),
    Dates(DateFormat),
}

impl ConflictingFormat {
    /// Whether it reads trimmed text.
    pub fn reads(&self, text: &[u8]) -> bool {
        match self {
            Self::Numbers(style) => plain(text, *style).is_some(),
            Self::Dates(format) => format.parse(text).is_some(),
        }
    }

    /// Whether it reads trimmed text as one value, and the column's own style or formats as another.
    pub fn disagrees(&self, text: &[u8], numbers: NumberStyle, dates: &[DateFormat]) -> bool {
        match self {
            Self::Numbers(style) => differ(plain(text, *style), plain(text, numbers)),
            Self::Dates(format) => differ(format.parse(text), dates.iter().find_map(|own| own.parse(text))),
        }
    }
}

fn differ<T: PartialEq>(a: Option<T>, b: Option<T>) -> bool {
    a.zip(b).is_some_and(|(a, b)| a != b)
}

/// The digits of a number or an amount, with a decimal point and no other mark.
fn plain(text: &[u8], style: NumberStyle) -> Option<Vec<u8>> {
    let digits = Amount::parse(text).map_or(text, |amount| amount.digits);
    let plain = style.to_plain(digits, &mut Vec::new())?.to_vec();
    Number::parse(&plain).is_some().then_some(plain)
}
