//! Works out a file's dialect, header and first row from its first lines.

use super::header::{FirstRows, Start};
use super::split::{Cells, Dialect, count_lines};
use crate::error::{Error, Result};
use crate::source::context::ReadContext;
use crate::source::evidence::{Candidates, Family};
use crate::source::findings::Findings;
use crate::source::options::character;
use crate::source::{limits, names};
use crate::text::{counted, excerpt};

const DELIMITERS: [u8; 5] = *b",;\t| ";
const JUDGED_BYTES: usize = 32 << 10;
const JUDGED_LINES: usize = 100;

/// How one file is laid out.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub(super) struct FileLayout {
    pub dialect: Dialect,
    pub names: Vec<String>,
    pub has_header: bool,
    /// The bytes and lines before the first row of data.
    pub offset: usize,
    pub lines: u64,
}

/// `head` is the start of the text, or all of it if `whole`. Gives nothing for a file with no rows at all.
pub(super) fn sniff(
    head: &[u8],
    whole: bool,
    fixed: Option<Dialect>,
    context: &ReadContext,
    candidates: &Candidates,
    findings: &mut Findings,
) -> Result<Option<FileLayout>> {
    let options = &context.options;
    let (mut skipped, hinted) = separator_line(head);
    skipped = skipped.max(after_lines(head, options.skip_rows.unwrap_or(0)));
    let text = &head[skipped..];
    let judged = &text[..after_lines(text, JUDGED_LINES).max(JUDGED_BYTES).min(text.len())];
    let mut dialect = match fixed {
        Some(dialect) => dialect,
        None => choose(judged, whole && judged.len() == text.len(), hinted, context, candidates)?,
    };
    let cells = Cells::split(text.to_vec(), dialect, whole);
    let top = FirstRows::new(&cells, candidates);
    let Start { row, has_header, .. } = top.start(context);
    let Some(first) = top.rows.get(row) else {
        return if whole { Ok(None) } else { Err(limits::row_too_long()) };
    };
    if cells.raw(first).len() >= limits::ROW_BYTES {
        return Err(limits::row_too_long());
    }
    limits::check_columns(first.width as usize)?;
    if has_header && (first.unclosed || std::str::from_utf8(cells.raw(first)).is_err()) {
        let line = count_lines(&head[..skipped]) as u32 + first.line;
        return Err(Error::data(format!(
            "line {line}: the header has a quote that is never closed, or is not valid text"
        ))
        .with_hint("correct it, or name the --encoding"));
    }
    let data = &top.rows[row + usize::from(has_header)..];
    // A delimiter at the end of every line makes no column.
    let mut width = first.width;
    let unused = |column: u32| {
        top.rows[row..]
            .iter()
            .all(|record| column >= record.width || cells.cell(record.first_cell + column).trim_ascii().is_empty())
    };
    while width > 1 && unused(width - 1) && (has_header || width as usize > context.known_columns().len()) {
        width -= 1;
    }
    let names = if has_header {
        let header = cells.of(first).take(width as usize).enumerate().map(|(index, name)| {
            if index == 0 {
                name.strip_prefix(b"# ").unwrap_or(name)
            } else {
                name
            }
        });
        names::distinct(header.map(String::from_utf8_lossy), options.clean_names)
    } else {
        findings.note("no header");
        headerless_names(width as usize, context)?
    };
    let quoted = |record: &&super::split::Record| {
        (record.first_cell..record.first_cell + record.width)
            .all(|cell| cells.is_quoted(cell) || candidates.family(cells.cell(cell)) != Family::Text)
    };
    dialect.quoted_empty_is_text =
        fixed.is_none() && width > 1 && !(quoted(first) && data.iter().take(JUDGED_LINES).all(quoted));

    describe(dialect, fixed.is_some(), findings);
    if let Some(title) = top.rows.first().filter(|_| row > 0) {
        findings.note(format!(
            "{} above the header passed over (`{}`)",
            counted(row as u64, "line"),
            excerpt(&String::from_utf8_lossy(cells.raw(title)))
        ));
    }
    let after_header = || {
        cells
            .records
            .iter()
            .find(|record| record.start > first.start)
            .map_or(cells.length, |next| next.start as usize)
    };
    let offset = skipped
        + if has_header {
            after_header()
        } else {
            first.start as usize
        };
    Ok(Some(FileLayout {
        dialect,
        names,
        has_header,
        offset,
        lines: count_lines(&head[..offset]) as u64,
    }))
}

fn headerless_names(width: usize, context: &ReadContext) -> Result<Vec<String>> {
    match context.known_columns() {
        known if known.len() == width => Ok(known.to_vec()),
        known if known.is_empty() || !context.adds_rows => Ok(names::distinct(vec![""; width], false)),
        known => Err(Error::data(format!(
            "it has no header and {}, where the table has {}",
            counted(width as u64, "column"),
            known.len()
        ))
        .with_hint("give it a header; if it has one, say so with --header")),
    }
}

fn describe(dialect: Dialect, fixed: bool, findings: &mut Findings) {
    if fixed {
        return;
    }
    findings.note(match dialect.delimiter {
        None => "a single column".into(),
        Some(b'\t') => "delimiter tab".into(),
        Some(b' ') => "delimiter space".into(),
        Some(delimiter) => format!("delimiter `{}`", char::from(delimiter)),
    });
    let features = [
        (dialect.quote == Some(b'\''), "single quotes"),
        (dialect.backslash, "backslash escapes"),
        (dialect.padded, "spaces around values trimmed"),
    ];
    features
        .into_iter()
        .filter(|(found, _)| *found)
        .for_each(|(_, feature)| findings.note(feature));
}

/// The position after so many lines.
fn after_lines(text: &[u8], lines: usize) -> usize {
    let mut ends =
        memchr::memchr2_iter(b'\n', b'\r', text).filter(|at| text[*at] == b'\n' || text.get(at + 1) != Some(&b'\n'));
    lines
        .checked_sub(1)
        .map_or(0, |last| ends.nth(last).map_or(text.len(), |end| end + 1))
}

/// The length of Excel's `sep=;` line, and the delimiter that it names.
fn separator_line(head: &[u8]) -> (usize, Option<u8>) {
    let length = after_lines(head, 1);
    let line: Vec<u8> = head[..length.min(16)]
        .iter()
        .copied()
        .filter(|byte| !b"\"\r\n".contains(byte))
        .collect();
    match line.split_at_checked(4) {
        Some((start, [delimiter, ..]))
            if start.eq_ignore_ascii_case(b"sep=") && line[4..].iter().all(|byte| byte == delimiter) =>
        {
            (length, Some(*delimiter))
        }
        _ => (0, None),
    }
}

/// Tries each dialect that the text allows, and takes the one under which it looks most like a table.
fn choose(
    text: &[u8],
    whole: bool,
    hinted: Option<u8>,
    context: &ReadContext,
    candidates: &Candidates,
) -> Result<Dialect> {
    let options = &context.options;
    let present = |byte: &u8| text.contains(byte);
    let delimiters: Vec<Option<u8>> = match (&options.delimiter, hinted) {
        (Some(delimiter), _) => vec![character("delimiter", delimiter)?],
        (None, Some(hinted)) => vec![Some(hinted)],
        (None, None) => DELIMITERS.into_iter().filter(present).map(Some).chain([None]).collect(),
    };
    let quotes: Vec<Option<u8>> = match &options.quote {
        Some(quote) => vec![character("quote", quote)?],
        None => [Some(b'"')]
            .into_iter()
            .chain(present(&b'\'').then_some(Some(b'\'')))
            .collect(),
    };
    let mut best: Option<(f64, Dialect)> = None;
    for (delimiter, quote) in delimiters
        .iter()
        .flat_map(|delimiter| quotes.iter().map(move |quote| (*delimiter, *quote)))
    {
        // Spaces are the delimiter only if nothing else makes a fair table.
        if delimiter == Some(b' ') && delimiters.len() > 1 && best.is_some_and(|(score, _)| score > 0.6) {
            continue;
        }
        let escapes = text
            .windows(2)
            .any(|pair| pair[0] == b'\\' && (Some(pair[1]) == quote || Some(pair[1]) == delimiter));
        for backslash in [false].into_iter().chain(escapes.then_some(true)) {
            let mut dialect = Dialect {
                delimiter,
                quote,
                backslash,
                padded: false,
                quoted_empty_is_text: false,
            };
            dialect.padded = is_padded(text, whole, dialect);
            let score = score(
                &Cells::split(text.to_vec(), dialect, whole),
                dialect,
                context,
                candidates,
            );
            if best.is_none_or(|(best, _)| score > best + 1e-9) {
                best = Some((score, dialect));
            }
        }
    }
    best.map(|(_, dialect)| dialect)
        .ok_or_else(|| Error::internal("no dialect was tried"))
}

/// Whether spaces surround so many cells that they are layout. A few values that have them keep them.
fn is_padded(text: &[u8], whole: bool, dialect: Dialect) -> bool {
    let cells = Cells::split(text.to_vec(), dialect, whole);
    let rows = || {
        cells
            .records
            .iter()
            .filter(|record| record.width > 1 || dialect.delimiter.is_none())
    };
    let widest = rows().map(|record| record.width).max().unwrap_or(0).min(200);
    let padded = |cell: u32| !cells.is_quoted(cell) && cells.cell(cell).trim_ascii().len() < cells.cell(cell).len();
    let mostly = |column: u32| {
        let filled = rows()
            .filter(|record| column < record.width)
            .map(|record| record.first_cell + column)
            .filter(|cell| !cells.cell(*cell).is_empty());
        filled.clone().filter(|cell| padded(*cell)).count() * 2 >= filled.count().max(1)
    };
    (0..widest).filter(|column| mostly(*column)).count() as u32 >= (widest / 2).max(1)
}

fn score(cells: &Cells, dialect: Dialect, context: &ReadContext, candidates: &Candidates) -> f64 {
    let top = FirstRows::new(cells, candidates);
    let start = top.start(context);
    let Some(first) = top.rows.get(start.row) else {
        return -1.0;
    };
    let table = &top.rows[start.row..top.rows.len().min(start.row + JUDGED_LINES)];
    let used = |record: &super::split::Record| {
        cells
            .of(record)
            .rposition(|cell| !cell.is_empty())
            .map_or(0, |last| last + 1) as u32
    };
    let fits = table
        .iter()
        .filter(|record| !record.unclosed && record.width >= used(first) && used(record) <= first.width)
        .count();
    let titles = top.rows[..start.row]
        .iter()
        .filter(|title| !top.is_marked(title))
        .count();
    let regular = fits as f64 / table.len() as f64;

    let positions: Vec<u32> = table
        .iter()
        .flat_map(|record| record.first_cell..record.first_cell + record.width.min(50))
        .collect();
    let share = |test: &dyn Fn(u32) -> bool| {
        positions.iter().filter(|cell| test(**cell)).count() as f64 / positions.len() as f64
    };
    let is_text = |cell: u32| candidates.family(cells.cell(cell)) == Family::Text;
    let typed = share(&|cell| !is_text(cell) && !cells.cell(cell).is_empty());
    let foreign = share(&|cell| {
        !cells.is_quoted(cell) && cells.cell(cell).iter().any(|byte| b",;\t|".contains(byte)) && is_text(cell)
    });
    let wrapped = |cell: u32| {
        !cells.is_quoted(cell) && matches!(cells.cell(cell), [open @ (b'"' | b'\''), .., close] if open == close)
    };
    let unescaped = share(&|cell| {
        let text = cells.cell(cell);
        !dialect.backslash && (text.ends_with(b"\\") || text.windows(2).any(|pair| pair == b"\\\""))
    });
    let untidy = (cells.strays as f64 / positions.len() as f64).min(1.0) + share(&wrapped) + unescaped * 0.1;
    // A few values in single quotes are more likely to be spelt that way than to be the file's quoting.
    let doubtful = dialect.quote == Some(b'\'') && share(&|cell| cells.is_quoted(cell)) < 0.15;
    let bonus =
        0.1 * f64::from(start.proven) + 0.2 * typed - 0.1 * foreign - 0.3 * untidy - 0.06 * f64::from(titles > 0);
    let bonus = bonus
        - if doubtful {
            0.3 * share(&|cell| cells.is_quoted(cell)) + 0.001
        } else {
            0.0
        };
    let below = &table[1..];
    let even_below = below.len() > 1
        && below
            .iter()
            .all(|record| record.width == below[0].width && record.width > 1);
    match dialect.delimiter {
        // Any text is a regular single column, so that wins only if its values are typed or nothing else fits.
        None if foreign == 0.0 && typed >= 0.5 => 1.2 + bonus,
        None => {
            0.2 + bonus.min(0.0) * 0.1
                - 0.25
                    * f64::from(
                        cells.raw(first).iter().any(|byte| b",;\t|".contains(byte))
                            && !cells.is_quoted(first.first_cell),
                    )
        }
        Some(b' ') if first.width == 1 || regular < 0.9 || (typed == 0.0 && (first.width < 3 || table.len() < 3)) => {
            -1.0
        }
        Some(b' ') => 0.5 * regular + bonus,
        // One name above rows that all split alike: the rows will be reported, rather than be taken for one column.
        Some(_) if first.width == 1 => {
            if even_below {
                0.25
            } else {
                -0.5
            }
        }
        Some(_) => 0.3 + regular + bonus,
    }
}
