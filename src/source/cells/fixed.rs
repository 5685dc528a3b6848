//! Text whose columns have fixed widths.

use super::grid::{Cells, Record};

/// Cuts each line after so many characters, and trims the cells. What follows the last column is one more cell. Unless
/// the text is `whole`, a last line that might go on is left out.
pub(super) fn split_fixed(text: Vec<u8>, widths: &[usize], whole: bool) -> Cells {
    let mut cells = Cells::default();
    while cells.length < text.len() {
        let start = cells.length;
        let end = memchr::memchr2(b'\n', b'\r', &text[start..]).map_or(text.len(), |length| start + length);
        if !whole && matches!(&text[end..], b"" | b"\r") {
            break;
        }
        let first_cell = cells.spans.len() as u32;
        let mut at = start;
        for width in widths {
            let next = at + length_of(&text[at..end], *width);
            cells.spans.push(trimmed(&text, at, next));
            at = next;
        }
        if !text[at..end].trim_ascii().is_empty() {
            cells.spans.push(trimmed(&text, at, end));
        }
        cells.lines += 1;
        cells.records.push(Record {
            first_cell,
            width: cells.spans.len() as u32 - first_cell,
            start: start as u32,
            end: end as u32,
            line: cells.lines,
            unclosed: false,
        });
        cells.length = text.len().min(end + 1 + usize::from(text[end..].starts_with(b"\r\n")));
    }
    cells.data = text;
    cells
}

/// The bytes that the first so many characters take.
fn length_of(line: &[u8], characters: usize) -> usize {
    let mut starts = line.iter().enumerate().filter(|(_, byte)| **byte & 0xC0 != 0x80);
    starts.nth(characters).map_or(line.len(), |(at, _)| at)
}

fn trimmed(text: &[u8], start: usize, end: usize) -> (u32, u32) {
    let start = end - text[start..end].trim_ascii_start().len();
    (start as u32, (start + text[start..end].trim_ascii_end().len()) as u32)
}

/// The widths of the columns, if the lines are aligned at gaps of which some are wider than a space.
pub(super) fn suggest_widths(lines: &[&[u8]]) -> Option<Vec<usize>> {
    let lines: Vec<Vec<char>> = lines
        .iter()
        .map(|line| String::from_utf8_lossy(line).trim_end().chars().take(1000).collect())
        .collect();
    let length = lines.iter().map(Vec::len).max()?;
    let is_gap = |at: usize| {
        lines
            .iter()
            .all(|line| line.get(at).is_none_or(|letter| *letter == ' '))
    };
    let first = (0..length).find(|at| !is_gap(*at))?;
    let mut starts = vec![0];
    starts.extend((first + 1..length).filter(|at| is_gap(at - 1) && !is_gap(*at)));
    starts.push(length);
    let is_padded = |line: &&Vec<char>| line[first.min(line.len())..].windows(2).any(|pair| pair == [' ', ' ']);
    let is_aligned = lines.len() >= 3 && starts.len() > 2 && lines.iter().filter(is_padded).count() * 2 >= lines.len();
    is_aligned.then(|| starts.windows(2).map(|pair| pair[1] - pair[0]).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn widths_count_characters_and_a_long_line_keeps_its_rest() {
        let cells = split_fixed("Åsa  12\r\nBo\nCy    3 x".into(), &[4, 3], true);
        let row = |record| {
            cells
                .of(record)
                .map(String::from_utf8_lossy)
                .collect::<Vec<_>>()
                .join("|")
        };
        assert_eq!(
            cells.records.iter().map(row).collect::<Vec<_>>(),
            ["Åsa|12", "Bo|", "Cy|3|x"]
        );
    }

    #[test]
    fn aligned_gaps_suggest_widths() {
        assert_eq!(
            suggest_widths(&[b"name     n", b"Ann Lee  5", b"Bo       7"]),
            Some(vec![9, 1])
        );
        assert_eq!(suggest_widths(&[b"Model 3", b"Model 5", b"Model 7"]), None);
    }
}
