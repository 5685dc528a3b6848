//! Breaks lines between words, where a terminal would break them within one.

use comfy_table::Table;
use unicode_width::UnicodeWidthStr;

/// The width of the terminal on stdout. Without one, there is no limit.
pub(super) fn stdout_width() -> usize {
    width_of(&Table::new())
}

pub(super) fn stderr_width() -> usize {
    width_of(Table::new().use_stderr())
}

fn width_of(table: &Table) -> usize {
    table.width().filter(|width| *width > 0).map_or(usize::MAX, usize::from)
}

/// The text with its long lines broken. What is in backticks stays whole, and so does a command, to be copied.
pub(super) fn wrap_lines(text: &str, width: usize) -> String {
    let wrap = |line: &str| {
        if line.width() <= width || line.trim_start().starts_with("limno ") {
            line.to_string()
        } else {
            wrap_line(line, width)
        }
    };
    text.split('\n').map(wrap).collect::<Vec<_>>().join("\n")
}

fn wrap_line(line: &str, width: usize) -> String {
    let rest = line.trim_start_matches([' ', '│', '├', '└', '─']);
    let start = &line[..line.len() - rest.len()];
    // The branches of a tree go on beside the further lines.
    let indent = start.replace('├', "│").replace(['└', '─'], " ") + "  ";
    let mut is_quoted = false;
    let words = rest.split(|letter: char| {
        is_quoted ^= letter == '`';
        letter == ' ' && !is_quoted
    });
    let mut wrapped = start.to_string();
    let mut used = start.width();
    for (index, word) in words.enumerate() {
        if index > 0 && used + 1 + word.width() > width {
            wrapped.push('\n');
            wrapped.push_str(&indent);
            used = indent.width();
        } else if index > 0 {
            wrapped.push(' ');
            used += 1;
        }
        wrapped.push_str(word);
        used += word.width();
    }
    wrapped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_broken_between_words_and_never_within_backticks() {
        assert_eq!(
            wrap_lines("try `limno show t` next\n", 16),
            "try\n  `limno show t`\n  next\n"
        );
        assert_eq!(wrap_lines("├─ 東京 three rows", 14), "├─ 東京 three\n│    rows");
    }
}
