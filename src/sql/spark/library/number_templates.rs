//! `to_char` and `to_number`, whose templates look like `S$9,990.00`.

use std::rc::Rc;

use arrow::datatypes::DataType;

use super::function::{RowArguments, SparkFunction, ok, strict};
use crate::error::{Error, Result};
use crate::exec::functions::decimals::{MOST_DIGITS, Unscaled};
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::values::cast::{cast_exact, exact_number};
use crate::sql::spark::values::patterns::{CompiledCache, compiled};
use crate::sql::spark::values::scalar::Scalar;
use crate::sql::spark::values::text::plain_number;
use crate::text::excerpt;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("#to_char(decimal, string) string", |row| {
        ok(NumberTemplate::of(row.text(1))?.write(exact_number(row.get(0), &row.types[0])))
    }),
    strict("#to_number(string, string) any", to_number),
];

fn to_number(row: &RowArguments) -> Result<Scalar> {
    let number = NumberTemplate::of(row.text(1))?.read(row.text(0));
    number.and_then(|number| cast_exact(number, row.result)).ok_or_else(|| {
        Error::data(format!(
            "`{}` is not a number in the format {}",
            excerpt(row.text(0)),
            row.text(1)
        ))
        .with_hint("use try_to_number() to get a null")
    })
}

pub(crate) struct NumberTemplate {
    /// The signs before and after the digits: `$`, `S`, `M` for `MI`, and `<` and `>` for `PR`.
    before: String,
    after: String,
    /// The digits before the point, between the commas. A group that starts with 0 shows all its digits.
    groups: Vec<String>,
    /// How many digits come after the point, if there is one.
    places: Option<usize>,
}

impl NumberTemplate {
    pub fn of(text: &str) -> Result<Rc<Self>> {
        thread_local!(static CACHE: CompiledCache<NumberTemplate> = CompiledCache::default());
        compiled(&CACHE, text, || {
            Self::parse(text).ok_or_else(|| unsupported(format_args!("the number format `{text}`")))
        })
    }

    fn parse(text: &str) -> Option<Self> {
        let text = text
            .to_uppercase()
            .replace("MI", "M")
            .replace('G', ",")
            .replace('D', ".");
        let text = text.strip_suffix("PR").map_or(text.clone(), |text| format!("<{text}>"));
        let (before, rest) = text.split_at(text.find(['0', '9', '.'])?);
        let (digits, after) = rest.split_at(rest.rfind(['0', '9', '.'])? + 1);
        let (whole, fraction) = digits
            .split_once('.')
            .map_or((digits, None), |(whole, rest)| (whole, Some(rest)));
        let is_digits = |part: &str| part.bytes().all(|digit| b"09".contains(&digit));
        let template = Self {
            before: before.into(),
            after: after.into(),
            groups: whole.split_terminator(',').map(Into::into).collect(),
            places: fraction.map(str::len),
        };
        let is_valid = ["", "S", "M", "$", "S$", "M$", "<", "<$"].contains(&before)
            && ["", "S", "M", ">"].contains(&after)
            && template
                .groups
                .iter()
                .all(|group| !group.is_empty() && is_digits(group))
            && fraction.is_none_or(is_digits)
            && (1..=MOST_DIGITS as usize).contains(&(template.whole_digits() + template.scale()));
        is_valid.then_some(template)
    }

    fn whole_digits(&self) -> usize {
        self.groups.iter().map(String::len).sum()
    }

    fn scale(&self) -> usize {
        self.places.unwrap_or(0)
    }

    pub fn data_type(&self) -> DataType {
        DataType::Decimal128((self.whole_digits() + self.scale()) as u8, self.scale() as i8)
    }

    /// The digits before and after the point, as wide as the template. All are `#` if the number does not fit.
    fn digits(&self, number: Unscaled) -> (String, String) {
        let plain = plain_number(number);
        let (whole, fraction) = plain.split_once('.').unwrap_or((&plain, ""));
        let (whole, fraction) = (whole.trim_start_matches(['-', '0']), fraction.trim_end_matches('0'));
        let (width, places) = (self.whole_digits(), self.scale());
        if whole.len() > width || fraction.len() > places {
            return ("#".repeat(width), "#".repeat(places));
        }
        (format!("{whole:>width$}"), format!("{fraction:0<places$}"))
    }

    fn write(&self, number: Unscaled) -> String {
        let signs = |signs: &str| -> String {
            let shown = |sign| match (sign, number.unscaled.is_negative()) {
                ('$', _) => "$",
                ('S' | 'M', true) => "-",
                ('S', false) => "+",
                ('M', false) => " ",
                ('<', true) => "<",
                ('>', true) => ">",
                ('>', false) => "  ",
                _ => "",
            };
            signs.chars().map(shown).collect()
        };
        // A sign stays next to the first digit.
        let push = |text: &mut String, letter: char| match letter {
            ' ' if text.ends_with(['+', '-', '<']) => text.insert(text.len() - 1, ' '),
            _ => text.push(letter),
        };
        let (whole, fraction) = self.digits(number);
        let mut whole = whole.chars();
        let mut text = signs(&self.before);
        for (index, group) in self.groups.iter().enumerate() {
            if index > 0 {
                let follows_digit = text.ends_with(|last: char| last.is_ascii_digit());
                push(&mut text, if follows_digit { ',' } else { ' ' });
            }
            for digit in whole.by_ref().take(group.len()) {
                push(
                    &mut text,
                    if digit == ' ' && group.starts_with('0') {
                        '0'
                    } else {
                        digit
                    },
                );
            }
        }
        if self.places.is_some() {
            if text.ends_with(' ') {
                text.replace_range(text.len() - 1.., "0");
            }
            text.push(if fraction.is_empty() { ' ' } else { '.' });
        }
        text + &fraction + &signs(&self.after)
    }

    fn read(&self, text: &str) -> Option<Unscaled> {
        let mut rest = text.trim();
        let mut is_negative = false;
        for sign in self.before.chars() {
            let after = rest.strip_prefix(spellings(sign));
            is_negative ^= after.is_some() && rest.starts_with(['-', '<']);
            rest = if sign == '$' { after? } else { after.unwrap_or(rest) };
        }
        if self.before.starts_with('<') && is_negative != rest.ends_with('>') {
            return None;
        }
        for sign in self.after.chars() {
            is_negative ^= sign != '>' && rest.ends_with('-');
            rest = rest.strip_suffix(spellings(sign)).unwrap_or(rest);
        }
        let digits = rest.replace(char::is_whitespace, "");
        let (whole, fraction) = digits
            .split_once('.')
            .filter(|_| self.places.is_some())
            .unwrap_or((&digits, ""));
        let mut given = whole.rsplit(',');
        let fits = |group: &String| {
            let length = given.next().unwrap_or_default().len();
            length == group.len() || (length < group.len() && group.starts_with('9'))
        };
        let is_valid = self.groups.iter().rev().all(fits) && given.all(str::is_empty) && fraction.len() <= self.scale();
        let whole = whole.replace(',', "");
        let is_digits = whole
            .bytes()
            .chain(fraction.bytes())
            .all(|digit| digit.is_ascii_digit());
        let sign = if is_negative { "-" } else { "" };
        Unscaled::parse(&format!("{sign}{whole}.{fraction}")).filter(|_| is_valid && is_digits)
    }
}

/// What text may have where a template has this sign.
fn spellings(sign: char) -> &'static [char] {
    match sign {
        'S' => &['+', '-'],
        'M' => &['-'],
        '<' => &['<'],
        '>' => &['>'],
        _ => &['$'],
    }
}
