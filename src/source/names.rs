//! Column names as a table needs them: none blank, no two alike, and in snake_case if that is asked for.

use std::collections::{HashMap, HashSet};
use std::sync::LazyLock;

use regex::Regex;

use super::remembered::NameSource;
use crate::types::names::same_name;

pub(super) struct WantedName {
    /// As the source has it.
    pub source: String,
    /// What it is called unless that is taken.
    pub name: String,
}

impl WantedName {
    /// A name that is blank, or has nothing left once it is spelt, is numbered by its position.
    pub fn at(position: usize, source: &str, spelt: String) -> Self {
        let or_numbered = |name: String| {
            if name.is_empty() {
                format!("column_{}", position + 1)
            } else {
                name
            }
        };
        Self {
            source: or_numbered(source.trim().into()),
            name: or_numbered(spelt),
        }
    }

    /// A known name that feeds the column which this one wants, and differs from it in its signs.
    pub fn namesake<'a>(&self, known: &[&'a NameSource]) -> Option<&'a NameSource> {
        let is_namesake = |known: &&NameSource| {
            known.source != self.source
                && same_name(&known.column, &self.name)
                && signs(&known.source) != signs(&self.source)
        };
        known.iter().copied().find(is_namesake)
    }

    /// Whether that column holds something else, as `Price $` does for `Price €`. A name with no sign goes with any.
    fn conflicts_with(&self, known: &[&NameSource]) -> bool {
        let has_signs = |name: &str| !signs(name).is_empty();
        self.source != self.name
            && has_signs(&self.source)
            && self.namesake(known).is_some_and(|known| has_signs(&known.source))
    }
}

/// The characters of a name that carry meaning and that cleaning removes, such as `€`, `%` and `<`.
fn signs(name: &str) -> Vec<&str> {
    static SIGN: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r"[[\p{Symbol}%‰#]--[|`´]]").ok());
    let found = SIGN.iter().flat_map(|sign| sign.find_iter(name));
    found.map(|sign| sign.as_str()).collect()
}

/// Trims the names, numbers the blank ones by position, and gives a repeated one a suffix: `a`, `a_2`.
pub(super) fn distinct(names: impl IntoIterator<Item = impl AsRef<str>>, clean: bool) -> Vec<String> {
    let spelt = |name: &str| if clean { snake_case(name) } else { name.trim().into() };
    let wanted = names
        .into_iter()
        .enumerate()
        .map(|(position, name)| WantedName::at(position, name.as_ref(), spelt(name.as_ref())));
    number_collisions(&wanted.collect::<Vec<_>>(), &[], &[])
}

/// A name that is `known` keeps its column. Any other takes the name that it wants, unless that could be the column of
/// another, and then gets a number.
pub(super) fn number_collisions(wanted: &[WantedName], known: &[&NameSource], in_table: &[String]) -> Vec<String> {
    let mut by_source: HashMap<&str, Vec<&str>> = HashMap::new();
    for known in known {
        by_source.entry(&known.source).or_default().push(&known.column);
    }
    let mut reserved: HashSet<String> = known.iter().map(|known| known.column.to_lowercase()).collect();
    // A column that has never had to share its name is fed by that very name.
    let lower_in_table: HashSet<String> = in_table.iter().map(|name| name.to_lowercase()).collect();
    for name in in_table {
        let lower = name.to_lowercase();
        if !reserved.contains(&lower) && !lower_in_table.contains(&format!("{lower}_2")) {
            by_source.entry(name).or_insert_with(|| vec![name]);
        }
    }
    let mut taken = HashSet::new();
    let recall = |wanted: &WantedName| {
        let mut columns = by_source.get(wanted.source.as_str())?.iter().copied();
        // An earlier load may have been without --clean-names.
        let column = columns.find(|column| !taken.contains(&column.to_lowercase()))?;
        let is_respelt_now = column == wanted.source && column != wanted.name;
        (!is_respelt_now && taken.insert(column.to_lowercase())).then(|| column.to_string())
    };
    let recalled: Vec<Option<String>> = wanted.iter().map(recall).collect();
    let is_repeat = |known: &NameSource| {
        by_source
            .get(known.source.as_str())
            .is_some_and(|columns| columns.len() > 1)
    };
    for known in known.iter().filter(|known| !is_repeat(known)) {
        if let Some(name) = &known.numbered_from {
            taken.extend([name.to_lowercase(), known.column.to_lowercase()]);
        }
    }
    reserved.extend(wanted.iter().map(|wanted| wanted.name.to_lowercase()));
    let settle = |(wanted, recalled): (&WantedName, Option<String>)| match recalled {
        Some(column) => column,
        None if !wanted.conflicts_with(known) && taken.insert(wanted.name.to_lowercase()) => wanted.name.clone(),
        None => {
            let mut numbered = (2..).map(|count| format!("{}_{count}", wanted.name));
            numbered
                .find(|name| reserved.insert(name.to_lowercase()))
                .unwrap_or_default()
        }
    };
    wanted.iter().zip(recalled).map(settle).collect()
}

/// Whether a character is part of the letter before it, as accents, tone marks and viramas are.
pub(super) fn is_combining(letter: char) -> bool {
    static MARK: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r"[\p{Mark}\p{Join_Control}]").ok());
    !letter.is_ascii()
        && MARK
            .as_ref()
            .is_some_and(|mark| mark.is_match(letter.encode_utf8(&mut [0; 4])))
}

pub(super) fn snake_case(name: &str) -> String {
    snake_case_keeping(name, is_combining)
}

/// Besides letters and digits, the characters for which `is_kept` is true stay within a word.
pub(super) fn snake_case_keeping(name: &str, is_kept: fn(char) -> bool) -> String {
    let letters: Vec<char> = name.chars().collect();
    let mut snake = String::new();
    for (index, letter) in letters.iter().enumerate() {
        let is_in_word = !snake.is_empty() && !snake.ends_with('_');
        if is_in_word && is_kept(*letter) {
            snake.push(*letter);
            continue;
        }
        let before = index.checked_sub(1).map(|before| letters[before]);
        let ends_acronym =
            before.is_some_and(char::is_uppercase) && letters.get(index + 1).is_some_and(|next| next.is_lowercase());
        let follows_word = before.is_some_and(|before| before.is_lowercase() || before.is_numeric());
        let starts_word = letter.is_uppercase() && (follows_word || ends_acronym);
        if is_in_word && (starts_word || !letter.is_alphanumeric()) {
            snake.push('_');
        }
        snake.extend(letter.to_lowercase().filter(|letter| letter.is_alphanumeric()));
    }
    snake.trim_end_matches('_').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wanted(names: &[(&str, &str)]) -> Vec<WantedName> {
        names
            .iter()
            .map(|(source, name)| WantedName {
                source: source.to_string(),
                name: name.to_string(),
            })
            .collect()
    }

    #[test]
    fn blank_and_repeated_names_get_numbers() {
        assert_eq!(
            distinct(["a", "", "A", "a_2", " b "], false),
            ["a", "column_2", "A_3", "a_2", "b"]
        );
    }

    #[test]
    fn a_remembered_name_keeps_its_column_in_any_order() {
        let source = |source: &str, column: &str| NameSource {
            scope: String::new(),
            source: source.into(),
            column: column.into(),
            numbered_from: (column != "fee").then(|| "fee".into()),
        };
        let known = [source("Fee $", "fee"), source("Fee %", "fee_2")];
        let columns = |names: &[(&str, &str)]| number_collisions(&wanted(names), &[&known[0], &known[1]], &[]);
        assert_eq!(columns(&[("Fee %", "fee"), ("Fee $", "fee")]), ["fee_2", "fee"]);
        assert_eq!(columns(&[("Fee %", "fee")]), ["fee_2"]);
        assert_eq!(columns(&[("Fee €", "fee")]), ["fee_3"]);
    }

    #[test]
    fn words_are_cut_at_capitals_and_signs_but_not_at_marks() {
        let names = [
            "Unit Price ($)",
            "HTTPStatus",
            "orderID",
            "Größe",
            "Cafe\u{301} No",
            "น้ำ",
            "संख्या",
        ];
        let cleaned = [
            "unit_price",
            "http_status",
            "order_id",
            "größe",
            "cafe\u{301}_no",
            "น้ำ",
            "संख्या",
        ];
        assert_eq!(names.map(snake_case), cleaned);
    }
}
