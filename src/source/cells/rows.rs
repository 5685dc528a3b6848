//! The first rows of a file, and how each compares with those below it.

use std::collections::HashMap;

use super::grid::{Cells, Record, is_blank};
use crate::source::candidates::{Candidates, Family};
use crate::text::number::quick_long;

/// So many rows are looked at, besides the comments at the top.
pub(super) const ROWS_JUDGED: usize = 120;
const ROWS_COMPARED: usize = 50;
const COLUMNS_JUDGED: usize = 200;

/// A row with anything in it.
pub(super) struct JudgedRow<'a> {
    pub record: &'a Record,
    /// Its position among all the records.
    pub position: usize,
    pub families: Vec<Family>,
    /// How many of its cells are not blank.
    pub filled: usize,
    /// Whether it starts as a comment does.
    pub is_marked: bool,
    pub is_after_blank: bool,
}

impl JudgedRow<'_> {
    pub fn width(&self) -> usize {
        self.record.width as usize
    }
}

pub(super) struct FirstRows<'a> {
    pub cells: &'a Cells,
    pub rows: Vec<JudgedRow<'a>>,
    /// The commonest number of cells in a row.
    pub usual_width: usize,
    /// The most cells that a row of about that width fills.
    pub most_filled: usize,
}

/// How the cells of a row compare with the columns that have a type.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Likeness {
    pub alike: usize,
    pub unlike: usize,
}

/// What a row is, by how it differs from those below.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RowRole {
    Header,
    /// Half of its typed cells are odd.
    LikelyHeader,
    Data,
    /// It has null markers where the rows below have types, or types where they have only nulls.
    LikelyData,
    /// It counts from zero, as the names of pandas do, and as data may.
    HeaderOrData,
    /// Among columns of text there is no telling.
    Unknown,
}

impl<'a> FirstRows<'a> {
    pub fn new(cells: &'a Cells, candidates: &Candidates) -> Self {
        let mut rows: Vec<JudgedRow> = Vec::new();
        let mut comments = 0;
        for (position, record) in cells.records.iter().enumerate() {
            let filled = cells.of(record).filter(|cell| !is_blank(cell)).count();
            if filled == 0 {
                continue;
            }
            let is_marked = !cells.is_sheet() && cells.raw(record).starts_with(b"#");
            let family = |cell: &[u8]| match cell.strip_prefix(b"#").filter(|_| is_marked) {
                _ if is_line(cell) => Family::Null,
                unmarked => candidates.family(unmarked.unwrap_or(cell)),
            };
            let follows = |last: &JudgedRow| {
                if cells.is_sheet() {
                    last.record.line + 1 == record.line
                } else {
                    last.position + 1 == position
                }
            };
            comments += usize::from(is_marked && comments == rows.len() && comments < 2000);
            let is_after_blank = rows.last().is_some_and(|last| !follows(last));
            let families = cells.of(record).take(COLUMNS_JUDGED).map(family).collect();
            rows.push(JudgedRow {
                record,
                position,
                families,
                filled,
                is_marked,
                is_after_blank,
            });
            if rows.len() >= comments + ROWS_JUDGED {
                break;
            }
        }
        let table = if comments < rows.len() {
            &rows[comments..]
        } else {
            &rows[..]
        };
        // Of widths that are equally common the later wins, since titles come first.
        let mut counts: HashMap<usize, usize> = HashMap::new();
        for row in table {
            *counts.entry(row.width()).or_default() += 1;
        }
        let usual_width = table
            .iter()
            .map(JudgedRow::width)
            .max_by_key(|width| counts[width])
            .unwrap_or(1);
        let usual = table.iter().filter(|row| row.width().abs_diff(usual_width) <= 1);
        let most_filled = usual.map(|row| row.filled).max().unwrap_or(0);
        Self {
            cells,
            rows,
            usual_width,
            most_filled,
        }
    }

    /// A trimmed cell, which is empty if the row is too short.
    pub fn cell(&self, row: usize, column: usize) -> &'a [u8] {
        let record = self.rows[row].record;
        if column < record.width as usize {
            self.cells.cell(record.first_cell + column as u32).trim_ascii()
        } else {
            b""
        }
    }

    pub fn texts(&self, row: usize) -> impl Iterator<Item = &'a [u8]> {
        (0..self.rows[row].width().min(COLUMNS_JUDGED)).map(move |column| self.cell(row, column))
    }

    pub fn below(&self, row: usize) -> std::ops::Range<usize> {
        row + 1..self.rows.len().min(row + 1 + ROWS_COMPARED)
    }

    /// For each column, the family of most of the values below `row`, unless that is text.
    pub fn families_below(&self, row: usize) -> Vec<Option<Family>> {
        let below = self.rows.get(self.below(row)).unwrap_or_default();
        let column = |column: usize| {
            let families = below
                .iter()
                .filter_map(|row| row.families.get(column))
                .filter(|family| **family != Family::Null);
            let values = families.clone().count();
            let is_usual = |family: &Family| families.clone().filter(|seen| *seen == family).count() * 3 > values * 2;
            [Family::Number, Family::Time, Family::Boolean]
                .into_iter()
                .find(is_usual)
        };
        (0..self.usual_width.min(COLUMNS_JUDGED)).map(column).collect()
    }

    pub fn likeness(&self, row: usize, columns: &[Option<Family>]) -> Likeness {
        let mut likeness = Likeness::default();
        for (own, usual) in self.rows[row].families.iter().zip(columns) {
            match usual {
                Some(usual) if usual == own => likeness.alike += 1,
                Some(_) if *own != Family::Null => likeness.unlike += 1,
                _ => {}
            }
        }
        likeness
    }

    /// Whether a row has the width of the table and the types of its columns.
    pub fn is_like_data(&self, row: usize, columns: &[Option<Family>]) -> bool {
        let likeness = self.likeness(row, columns);
        self.rows[row].width() == self.usual_width && likeness.alike > 0 && likeness.unlike == 0
    }

    /// Whether a row reads as a sentence that was cut up: at its punctuation, or by fixed widths within a word.
    pub fn is_prose(&self, row: usize) -> bool {
        let record = self.rows[row].record;
        if self.cells.is_sheet() || record.cells().any(|cell| self.cells.is_quoted(cell)) {
            return false;
        }
        let is_cut_up = |pair: &[(u32, u32)]| match self.cells.data.get(pair[0].1 as usize..pair[1].1 as usize) {
            Some([b',' | b';', b' ', ..]) => true,
            Some([letter, ..]) => letter.is_ascii_lowercase() && pair[0].1 == pair[1].0,
            _ => false,
        };
        self.cells.spans[record.first_cell as usize..record.cells().end as usize]
            .windows(2)
            .any(is_cut_up)
    }

    pub fn role(&self, row: usize) -> RowRole {
        let Some(own) = self.rows.get(row) else {
            return RowRole::Unknown;
        };
        if row + 1 == self.rows.len() {
            let is_typed = own
                .families
                .iter()
                .any(|family| !matches!(family, Family::Text | Family::Null));
            return if is_typed { RowRole::Data } else { RowRole::Unknown };
        }
        let Likeness { alike, unlike } = self.likeness(row, &self.families_below(row));
        match self.role_of_numbers(row, unlike) {
            _ if unlike > alike => RowRole::Header,
            Some(role) if alike > 0 => role,
            _ if unlike == alike && unlike > 0 => RowRole::LikelyHeader,
            _ if alike > 0 || self.is_like_text_below(row) => RowRole::Data,
            _ if self.differs_by_nulls(row) => RowRole::LikelyData,
            _ => RowRole::Unknown,
        }
    }

    /// Whether a row has a null marker above a typed column, or a typed value above a column of nulls.
    fn differs_by_nulls(&self, row: usize) -> bool {
        let columns = self.families_below(row);
        let is_null_below = |column: usize| {
            self.below(row)
                .all(|other| self.rows[other].families.get(column) == Some(&Family::Null))
        };
        let differs = |(column, (own, usual)): (usize, (&Family, &Option<Family>))| match own {
            // `Na` is sodium.
            Family::Null => {
                let text = self.cell(row, column);
                usual.is_some() && text != b"Na" && (text == b"-" || !is_line(text.strip_prefix(b"#").unwrap_or(text)))
            }
            Family::Text => false,
            _ => is_null_below(column),
        };
        self.rows[row].width() == self.usual_width
            && self.rows[row].families.iter().zip(&columns).enumerate().any(differs)
    }

    /// Whether most cells of a row recur in their columns, or are codes of the pattern that all below them have.
    fn is_like_text_below(&self, row: usize) -> bool {
        let pattern = |text: &'a [u8]| text.iter().map(|byte| if byte.is_ascii_digit() { b'0' } else { *byte });
        // A header comes again where files were joined.
        let below: Vec<usize> = self
            .below(row)
            .filter(|other| !self.texts(*other).eq(self.texts(row)))
            .collect();
        let is_usual = |(column, text): &(usize, &'a [u8])| {
            let others = below.iter().map(|other| self.cell(*other, *column));
            let is_code = text.len() >= 5 && text.iter().any(u8::is_ascii_digit) && below.len() >= 2;
            let recurs = others.clone().filter(|other| other == text).count() >= 2;
            !text.is_empty() && (recurs || (is_code && others.clone().all(|other| pattern(other).eq(pattern(text)))))
        };
        self.texts(row).enumerate().filter(is_usual).count() * 2 >= self.rows[row].families.len()
    }

    /// The role of a row whose whole numbers run as years or positions do, unlike those of the next row.
    fn role_of_numbers(&self, row: usize, unlike: usize) -> Option<RowRole> {
        let numbers = |row: usize| -> Vec<i64> { self.texts(row).filter_map(quick_long).collect() };
        let (own, next) = (numbers(row), numbers(row + 1));
        let is_run = |numbers: &[i64]| numbers.windows(2).all(|pair| pair[1] == pair[0] + 1);
        let are_years = |numbers: &[i64]| !numbers.is_empty() && numbers.iter().all(|year| (1800..2200).contains(year));
        let are_positions = own.first() == Some(&0)
            && is_run(&own)
            && own.len() == self.texts(row).filter(|text| !text.is_empty()).count();
        let has_index = self.cell(row, 0).is_empty() && self.below(row).all(|other| !self.cell(other, 0).is_empty());
        if are_positions && has_index && own.len() + 1 == self.rows[row].families.len() {
            return Some(RowRole::Header);
        }
        if own.len() < 2 || !own.is_sorted_by(|a, b| a < b) {
            return None;
        }
        let all_numbers = self.rows[row]
            .families
            .iter()
            .filter(|family| **family == Family::Number)
            .count()
            == own.len();
        let is_long_run = all_numbers && own.len() >= 3 && is_run(&own) && (0..=1).contains(&own[0]);
        let runs_below = self
            .below(row)
            .any(|other| numbers(other).len() == own.len() && is_run(&numbers(other)));
        let are_names =
            unlike > 0 || (are_years(&own) && !are_years(&next)) || (are_positions && next.len() < own.len());
        let has_label = has_index || (own.len() >= 5 && !runs_below && own.len() < self.rows[row].filled);
        if are_names || (is_long_run && has_label) {
            return Some(RowRole::Header);
        }
        (is_long_run && are_positions && !runs_below).then_some(RowRole::HeaderOrData)
    }
}

/// Whether a cell has nothing but dashes or the like.
pub(super) fn is_line(cell: &[u8]) -> bool {
    cell.iter().all(|byte| b"-=+ ".contains(byte))
}
