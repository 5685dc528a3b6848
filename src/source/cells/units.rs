//! Rows that stand between a header and its data: units, or a rule of dashes.

use super::rows::{FirstRows, is_line};
use crate::source::candidates::Family;

const UNITS: &str = "s ms us ns sec min h hr d yr mm cm m km ft in mi um nm g kg mg ug t lb oz l ml m2 m3 ha k c f \
    degc degf deg rad celsius kelvin pa hpa kpa mpa bar mbar psi v mv kv a ma w kw mw gw wh kwh mwh kvar j kj n hz \
    khz mhz rpm db dbm ohm ppm ppb mol mph kph kn knots lux psu ntu usd eur gbp pcs count seconds minutes hours days \
    years meters metres degrees percent volts amps watts utc";

fn is_unit(cell: &[u8]) -> bool {
    let text = String::from_utf8_lossy(cell).to_lowercase();
    let is_word = |word: &str| {
        UNITS
            .split(' ')
            .any(|unit| unit == word.trim_end_matches(['2', '3', '²', '³', '^']))
    };
    let is_bracketed = matches!(cell, [b'(', .., b')'] | [b'[', .., b']']) && text.contains(char::is_alphabetic);
    let is_sign =
        text.contains(['°', 'µ', 'μ']) || matches!(text.as_str(), "%" | "$" | "€" | "£" | "[%]" | "(%)" | "[-]");
    let is_compound = text
        .split(['/', ' ', '_', '*'])
        .any(|word| word.len() > 1 && is_word(word))
        && text.len() <= 12;
    is_bracketed
        || is_sign
        || is_compound
        || text.split('/').all(is_word)
        || text.contains("yyyy")
        || text.contains("hh:mm")
}

/// Whether a row is a line that is drawn with dashes or the like.
pub(super) fn is_rule(top: &FirstRows, row: usize) -> bool {
    top.texts(row).all(is_line) && top.texts(row).any(|text| text.len() >= 3)
}

/// Whether a row has no value in any typed column, and mostly units.
pub(super) fn is_units(top: &FirstRows, row: usize) -> bool {
    let columns = top.families_below(row);
    let likeness = top.likeness(row, &columns);
    if likeness.alike > 0 || likeness.unlike == 0 {
        return false;
    }
    let texts = || {
        top.texts(row)
            .zip(&top.rows[row].families)
            .filter(|(_, family)| **family != Family::Null)
    };
    let units = texts().filter(|(text, _)| is_unit(text)).count();
    // One letter in one column may as well be a flag for a missing value.
    let is_enough = units >= 2 || texts().count() == 1;
    units * 2 >= texts().count() && units > 0 && is_enough
}

/// Whether a row belongs under a header, and so is not one itself.
pub(super) fn is_under_header(top: &FirstRows, row: usize) -> bool {
    is_rule(top, row) || is_units(top, row)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_told_from_words_for_a_missing_value() {
        for unit in ["m/s", "degC", "°F", "[kWh]", "kg/m3", "%", "deg C"] {
            assert!(is_unit(unit.as_bytes()), "{unit}");
        }
        for word in ["pending", "n.a.", "none", "error", "TBD", "(12)"] {
            assert!(!is_unit(word.as_bytes()), "{word}");
        }
    }
}
