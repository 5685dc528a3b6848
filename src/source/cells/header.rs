//! Finds where the table starts in a file, and whether its first row names the columns.

use std::collections::HashMap;

use super::split::{Cells, Record};
use crate::source::context::ReadContext;
use crate::source::evidence::{Candidates, Family};
use crate::source::names::snake_case;
use crate::text::number::quick_long;
use crate::types::names::same_name;

/// Titles and comments are looked for among this many rows.
const MOST_PREAMBLE: usize = 60;
const ROWS_COMPARED: usize = 50;

/// The first rows of a file, cut by one dialect.
pub(super) struct FirstRows<'a> {
    pub cells: &'a Cells,
    /// Those with anything in them.
    pub rows: Vec<&'a Record>,
    /// The commonest number of cells in a row.
    usual_width: u32,
    candidates: &'a Candidates,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Start {
    /// The position in [`FirstRows::rows`] of the table's first row.
    pub row: usize,
    pub has_header: bool,
    /// Whether the types or the known names bear the header out.
    pub proven: bool,
}

impl<'a> FirstRows<'a> {
    pub fn new(cells: &'a Cells, candidates: &'a Candidates) -> Self {
        let mut top = Self {
            cells,
            rows: Vec::new(),
            usual_width: 1,
            candidates,
        };
        top.rows = cells.records.iter().filter(|record| top.filled(record) > 0).collect();
        let mut widths: HashMap<u32, (usize, usize)> = HashMap::new();
        for (index, row) in top.rows.iter().enumerate().filter(|(_, row)| !top.is_marked(row)) {
            let seen = widths.entry(row.width).or_default();
            *seen = (seen.0 + 1, index);
        }
        top.usual_width = widths
            .into_iter()
            .max_by_key(|(_, seen)| *seen)
            .map(|(width, _)| width)
            .or(top.rows.last().map(|row| row.width))
            .unwrap_or(1);
        top
    }

    pub fn filled(&self, record: &Record) -> usize {
        self.cells
            .of(record)
            .filter(|cell| !cell.trim_ascii().is_empty())
            .count()
    }

    /// Whether a row starts as a comment does.
    pub fn is_marked(&self, record: &Record) -> bool {
        self.cells.raw(record).starts_with(b"#")
    }

    fn is_after_blank(&self, row: usize) -> bool {
        row > 0
            && self
                .cells
                .records
                .iter()
                .any(|record| (self.rows[row - 1].line + 1..self.rows[row].line).contains(&record.line))
    }

    pub fn start(&self, context: &ReadContext) -> Start {
        let options = &context.options;
        let row = if options.skip_rows.is_some() || options.no_header {
            0
        } else {
            self.first_row(context)
        };
        let (named, vote) = (self.has_known_names(row, context), self.vote(row));
        let headerless_before =
            context.remembered.headerless && context.known_columns().len() == self.usual_width as usize;
        let has_header = !options.no_header && (options.header || named || vote.unwrap_or(!headerless_before));
        Start {
            row,
            has_header,
            proven: named || vote == Some(true),
        }
    }

    fn has_known_names(&self, row: usize, context: &ReadContext) -> bool {
        let (known, Some(record)) = (context.known_columns(), self.rows.get(row)) else {
            return false;
        };
        let is_known = |cell: &&[u8]| {
            let name = String::from_utf8_lossy(cell.trim_ascii());
            let name = if context.options.clean_names {
                snake_case(&name).into()
            } else {
                name
            };
            known.iter().any(|known| same_name(known, &name))
        };
        record.width + 1 >= self.usual_width
            && self.cells.of(record).take(100).filter(is_known).count() * 2 >= self.filled(record).min(100)
    }

    /// Skips comments, and then titles if a header follows them.
    fn first_row(&self, context: &ReadContext) -> usize {
        let (rows, width) = (&self.rows, self.usual_width as usize);
        let is_comment = |row: usize| {
            let followed = || {
                self.vote(row + 1).unwrap_or(
                    self.cells.raw(rows[row]).starts_with(b"# ")
                        || rows.get(row + 1).is_some_and(|next| self.is_marked(next)),
                )
            };
            self.is_marked(rows[row]) && row + 1 < rows.len() && (rows[row].width as usize != width || followed())
        };
        let first = (0..rows.len()).find(|row| !is_comment(*row)).unwrap_or(0);
        if self.has_known_names(first, context) && self.filled(rows[first]) * 2 > width {
            return first;
        }
        for row in first + 1..rows.len().min(first + MOST_PREAMBLE) {
            let (above, filled) = (&rows[first..row], self.filled(rows[row]));
            let sparse = above.iter().all(|title| {
                self.is_marked(title) || (self.filled(title) <= (width / 2).max(1) && self.filled(title) < filled)
            });
            let apart = self.is_after_blank(row);
            if !(sparse || apart)
                || (rows[row].width as usize).abs_diff(width) > 1
                || filled * 2 <= width
                || self.is_marked(rows[row])
            {
                continue;
            }
            let proven = || self.has_known_names(row, context) || self.vote(row) == Some(true);
            let narrow = above.iter().all(|title| title.width == 1 || self.is_marked(title));
            let like_a_header = || {
                self.cells
                    .of(rows[row])
                    .all(|cell| matches!(self.candidates.family(cell), Family::Text | Family::Null))
            };
            let holds_data = || {
                above
                    .iter()
                    .any(|title| title.width as usize == width && self.fits_below(title, row))
            };
            if if sparse {
                proven() || ((narrow || apart) && row + 1 < rows.len() && like_a_header())
            } else {
                proven() && !holds_data()
            } {
                return row;
            }
        }
        first
    }

    /// For each column, the family of most of the values below `row`, unless that is text.
    fn families_below(&self, row: usize) -> Vec<Option<Family>> {
        let below: Vec<&&Record> = self
            .rows
            .iter()
            .skip(row + 1)
            .filter(|record| record.width.abs_diff(self.usual_width) <= 1)
            .take(ROWS_COMPARED)
            .collect();
        let column = |column: u32| {
            let cells = below
                .iter()
                .filter(|record| column < record.width)
                .map(|record| self.cells.cell(record.first_cell + column));
            let families: Vec<Family> = cells
                .map(|cell| self.candidates.family(cell))
                .filter(|family| *family != Family::Null)
                .collect();
            [Family::Number, Family::Time, Family::Boolean]
                .into_iter()
                .find(|family| families.iter().filter(|seen| *seen == family).count() * 3 > families.len() * 2)
        };
        (0..self.usual_width.min(200)).map(column).collect()
    }

    /// Whether a record has, in every typed column, what the rows below `row` have.
    fn fits_below(&self, record: &Record, row: usize) -> bool {
        self.cells
            .of(record)
            .zip(self.families_below(row))
            .all(|(cell, below)| {
                below.is_none_or(|below| [below, Family::Null].contains(&self.candidates.family(cell)))
            })
    }

    /// Whether a row is a header, by how it differs from those below. Among columns of text there is no telling.
    fn vote(&self, row: usize) -> Option<bool> {
        let record = self.rows.get(row)?;
        let families: Vec<Family> = self
            .cells
            .of(record)
            .take(200)
            .map(|cell| self.candidates.family(cell))
            .collect();
        if row + 1 == self.rows.len() {
            return families
                .iter()
                .any(|family| !matches!(family, Family::Text | Family::Null))
                .then_some(false);
        }
        let typed: Vec<(Family, Family)> = families
            .into_iter()
            .zip(self.families_below(row))
            .filter_map(|(own, below)| Some((own, below?)))
            .collect();
        let alike = typed.iter().filter(|(own, below)| own == below).count();
        let unlike = typed
            .iter()
            .filter(|(own, below)| own != below && *own != Family::Null)
            .count();
        (alike + unlike > 0).then(|| unlike >= alike || self.names_columns_by_number(row, unlike > 0))
    }

    /// Whether a row's numbers run as years or positions do, and those of the next row do not.
    fn names_columns_by_number(&self, row: usize, partly_named: bool) -> bool {
        let numbers = |record: &Record| {
            self.cells
                .of(record)
                .filter_map(|cell| quick_long(cell.trim_ascii()))
                .collect::<Vec<_>>()
        };
        let (own, next) = (numbers(self.rows[row]), numbers(self.rows[row + 1]));
        let rising = |numbers: &[i64]| numbers.len() >= 2 && numbers.is_sorted_by(|a, b| a < b);
        let years = |numbers: &[i64]| numbers.iter().all(|year| (1800..2200).contains(year));
        let positions = own.iter().copied().eq(0..own.len() as i64)
            && next.len() < own.len()
            && own.len() == self.filled(self.rows[row]);
        rising(&own) && (partly_named || positions || (years(&own) && (next.is_empty() || !years(&next))))
    }
}
