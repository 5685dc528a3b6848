//! The sorts of value that a sample has had at one place. One of another sort could have led to another type or to a
//! warning, even where it fits the type that was chosen.

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::tape::{NodeId, NodeKind, Tape};
use crate::text::amount::Amount;
use crate::text::number::special_double;
use crate::text::reading::{Reading, is_null_marker, trim};

/// A set of the constants below.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct ValueSorts(u8);

impl ValueSorts {
    pub const BARE: u8 = 1;
    /// A string that could not stand for a missing or special number.
    pub const TEXT: u8 = 1 << 1;
    /// A string such as `NaN`.
    pub const SPECIAL: u8 = 1 << 2;
    /// A string such as `N/A`.
    pub const MARKER: u8 = 1 << 3;
    /// A string such as `$5`, in a column of numbers.
    pub const AMOUNT: u8 = 1 << 4;
    pub const LIST: u8 = 1 << 5;
    pub const EMPTY_OBJECT: u8 = 1 << 6;
    pub const OBJECT: u8 = 1 << 7;

    /// Each sort, with whether it is in the set.
    pub fn of(sorts: [(u8, bool); 8]) -> Self {
        Self(sorts.iter().map(|(sort, is_in)| sort * u8::from(*is_in)).sum())
    }

    /// The first of some values that is of another sort.
    pub(super) fn first_outside(self, tape: &Tape, values: &[NodeId], reading: &Reading) -> Option<NodeId> {
        let takes_any_string = reading.data_type == DataType::Utf8 && self.0 & Self::TEXT != 0;
        let reads_amounts = reading.currency.is_some();
        values.iter().copied().find(|id| {
            let sorts = match tape.node(*id).kind {
                NodeKind::Null => 0,
                NodeKind::Bare => Self::BARE,
                NodeKind::Text | NodeKind::EscapedText if takes_any_string => 0,
                NodeKind::Text | NodeKind::EscapedText => of_string(tape.content(*id), &reading.nulls, reads_amounts),
                NodeKind::List => Self::LIST,
                NodeKind::Object if tape.within(*id).next().is_none() => Self::EMPTY_OBJECT,
                NodeKind::Object => Self::OBJECT,
            };
            sorts & !self.0 != 0
        })
    }
}

#[inline]
fn of_string(text: &[u8], nulls: &[String], reads_amounts: bool) -> u8 {
    if text.is_empty() || nulls.iter().any(|null| null.as_bytes() == text) {
        return 0;
    }
    // Most are dates, which need no closer look.
    if !reads_amounts && matches!(text, [b'0'..=b'9', .., b'0'..=b'9' | b'Z']) {
        return ValueSorts::TEXT;
    }
    if is_null_marker(text) {
        return ValueSorts::MARKER;
    }
    if special_double(text).is_some() {
        return ValueSorts::SPECIAL;
    }
    match trim(text) {
        text if !text.is_empty() && is_null_marker(text) => ValueSorts::TEXT | ValueSorts::MARKER,
        text if reads_amounts && Amount::parse(text).is_some() => ValueSorts::TEXT | ValueSorts::AMOUNT,
        _ => ValueSorts::TEXT,
    }
}
