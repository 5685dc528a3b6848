//! Keeps text that comes from data from driving a terminal.

use std::borrow::Cow;

/// Text with its control characters and its marks of writing direction spelt out, but for those in `keep`.
pub(super) fn escape_controls<'a>(text: &'a str, keep: &[char]) -> Cow<'a, str> {
    let needs_escape = |letter: char| {
        let sets_direction = matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        (letter.is_control() || sets_direction) && !keep.contains(&letter)
    };
    if !text.contains(needs_escape) {
        return text.into();
    }
    let mut escaped = String::new();
    for letter in text.chars() {
        if needs_escape(letter) {
            escaped.extend(letter.escape_default());
        } else {
            escaped.push(letter);
        }
    }
    escaped.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_spelt_out_unless_they_are_kept() {
        assert_eq!(escape_controls("a\x1b[2J\n\u{202e}é", &[]), r"a\u{1b}[2J\n\u{202e}é");
        assert_eq!(escape_controls("a\n\tb", &['\n']), "a\n\\tb");
    }
}
