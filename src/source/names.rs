//! Column names as a table needs them: none blank, and no two alike.

use std::collections::HashSet;

/// Trims the names, numbers the blank ones by position, and gives a repeated one a suffix: `a`, `a_2`.
pub(super) fn distinct(names: impl IntoIterator<Item = impl AsRef<str>>, clean: bool) -> Vec<String> {
    let spelt = |(index, name): (usize, String)| {
        if name.is_empty() {
            format!("column_{}", index + 1)
        } else {
            name
        }
    };
    let names = names.into_iter().map(|name| {
        if clean {
            snake_case(name.as_ref())
        } else {
            name.as_ref().trim().into()
        }
    });
    let names: Vec<String> = names.enumerate().map(spelt).collect();
    let (mut taken, mut seen): (HashSet<String>, _) =
        (names.iter().map(|name| name.to_lowercase()).collect(), HashSet::new());
    let unique = |name: String| match seen.insert(name.to_lowercase()) {
        true => name,
        false => (2..)
            .map(|count| format!("{name}_{count}"))
            .find(|name| taken.insert(name.to_lowercase()))
            .unwrap_or(name),
    };
    names.into_iter().map(unique).collect()
}

pub(super) fn snake_case(name: &str) -> String {
    let letters: Vec<char> = name.chars().collect();
    let mut snake = String::new();
    for (index, letter) in letters.iter().enumerate() {
        let before = index.checked_sub(1).map(|before| letters[before]);
        let ends_acronym =
            before.is_some_and(char::is_uppercase) && letters.get(index + 1).is_some_and(|next| next.is_lowercase());
        let new_word = letter.is_uppercase()
            && (before.is_some_and(|before| before.is_lowercase() || before.is_numeric()) || ends_acronym);
        if (new_word || !letter.is_alphanumeric()) && !snake.is_empty() && !snake.ends_with('_') {
            snake.push('_');
        }
        snake.extend(letter.to_lowercase().filter(|letter| letter.is_alphanumeric()));
    }
    snake.trim_end_matches('_').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blank_and_repeated_names_get_numbers() {
        assert_eq!(
            distinct(["a", "", "A", "a_2", " b "], false),
            ["a", "column_2", "A_3", "a_2", "b"]
        );
        assert_eq!(
            distinct(["Unit Price ($)", "HTTPStatus", "orderID", "Größe"], true),
            ["unit_price", "http_status", "order_id", "größe"]
        );
    }
}
