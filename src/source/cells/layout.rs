//! The layout of one file of cells: its column names and its first row of data. All that is passed over is named.

use arrow::datatypes::DataType;

use super::grid::{Cells, Record};
use super::header::{HeaderProof, HeaderSearch, TableStart};
use super::rows::{FirstRows, RowRole};
use super::units::{is_rule, is_units};
use crate::error::{Error, Result};
use crate::source::candidates::Family;
use crate::source::context::ReadContext;
use crate::source::findings::Findings;
use crate::source::limits;
use crate::source::naming;
use crate::text::{counted, excerpt};

pub(super) struct FileLayout {
    /// The names as the file has them, if it has any.
    pub header: Option<Vec<String>>,
    /// The position among the records of the first that may be data.
    pub first_record: usize,
    /// The columns that the first rows use.
    pub width: usize,
    /// The columns that the file has room for. A delimiter at the end of every line makes none, until it gets a value.
    pub full_width: usize,
}

/// Lays out the first rows of a file.
pub(super) struct LayoutFinder<'a> {
    pub search: HeaderSearch<'a>,
    /// What to call the file.
    pub name: &'a str,
    /// The lines of the file before these rows.
    pub lines_before: u64,
}

impl LayoutFinder<'_> {
    fn top(&self) -> &FirstRows<'_> {
        self.search.top
    }

    fn line(&self, row: usize) -> u64 {
        self.lines_before + u64::from(self.top().rows[row].record.line)
    }

    fn shown(&self, row: usize) -> String {
        shown(self.top().cells, self.top().rows[row].record)
    }

    /// Nothing for a file with no rows at all.
    pub fn find(&self, findings: &mut Findings) -> Result<Option<FileLayout>> {
        let top = self.top();
        let context = self.search.context;
        let start = self.search.start();
        let Some(first) = top.rows.get(start.row) else {
            return Ok(None);
        };
        tracing::info!("{}: {start:?}", self.name);
        self.check(start)?;
        self.report_titles(start, findings);
        let after_header = top.rows.len().min(start.row.saturating_add(start.header_rows));
        let header = (start.header_rows > 0).then(|| self.header(start, after_header));
        let first_record = match &header {
            Some(names) => {
                top.rows[after_header - 1 + self.rows_under_header(after_header, names, findings)].position + 1
            }
            None if start.row == 0 && context.options.keep_empty_rows => 0,
            None => first.position,
        };
        if header.is_none() {
            findings.note("no header");
        }
        self.report_doubts(start, findings);
        self.report_nulls_in_first_row(start, findings);
        let full_width = header.as_ref().map_or(first.width(), Vec::len);
        let least = match &header {
            Some(names) => names
                .iter()
                .rposition(|name| !name.is_empty())
                .map_or(1, |last| last + 1),
            None => context.known_columns().len().clamp(1, full_width),
        };

        let mut layout = FileLayout {
            header,
            first_record,
            width: least,
            full_width,
        };
        layout.widen(top.cells.widest_from(first_record), context)?;
        Ok(Some(layout))
    }

    fn check(&self, start: TableStart) -> Result<()> {
        let top = self.top();
        let first = top.rows[start.row].record;
        if top.cells.raw(first).len() >= limits::ROW_BYTES {
            return Err(limits::row_too_long());
        }
        limits::check_columns(first.width as usize)?;
        let line = self.line(start.row);
        if start.header_rows > 0 && (first.unclosed || std::str::from_utf8(top.cells.raw(first)).is_err()) {
            let error = Error::data(format!(
                "line {line}: the header has a quote that is never closed, or is not valid text"
            ));
            return Err(error.with_hint("correct it, or name the --encoding"));
        }
        let widths = &self.search.context.options.widths;
        if !widths.is_empty() && first.width as usize > widths.len() && !self.search.context.options.ragged {
            let error = Error::data(format!("line {line} is longer than the --widths add up to"));
            return Err(error.with_hint("add a width, or keep the rest with --ragged; --skip-rows passes over a title"));
        }
        if start.is_in_doubt {
            let error = Error::data(format!(
                "line {line} (`{}`) could be the header or data",
                self.shown(start.row)
            ));
            return Err(error.with_hint("say which with --header or --no-header"));
        }
        Ok(())
    }

    /// The names, each made of its column's cells in the header rows.
    fn header(&self, start: TableStart, after_header: usize) -> Vec<String> {
        let top = self.top();
        let rows = start.row..after_header;
        let width = rows.clone().map(|row| top.rows[row].width()).max().unwrap_or(0);
        let part = |row: usize, column: usize| {
            let first_cell = top.rows[row].record.first_cell;
            let is_own =
                |column: &usize| start.header_rows == 1 || !top.cells.is_merged_left(first_cell + *column as u32);
            let text = top.cell(row, (0..=column).rfind(is_own).unwrap_or(column));
            let text = text.strip_prefix(b"# ").filter(|_| column == 0).unwrap_or(text);
            String::from_utf8_lossy(text).trim().to_string()
        };
        let name = |column: usize| {
            let mut parts: Vec<String> = rows
                .clone()
                .map(|row| part(row, column))
                .filter(|part| !part.is_empty())
                .collect();
            parts.dedup();
            parts.join(" ")
        };
        let mut names: Vec<String> = (0..width).map(name).collect();
        if start.lacks_first_name {
            names.insert(0, String::new());
        }
        names
    }

    /// Passes over a rule and a row of units, and gives how many rows those were.
    fn rows_under_header(&self, first: usize, names: &[String], findings: &mut Findings) -> usize {
        let top = self.top();
        let context = self.search.context;
        if context.options.header_rows.is_some() {
            return 0;
        }
        // A table that once took such a row for data has only text, and goes on taking it.
        let is_text_in_table = |(name, family): (&String, Option<Family>)| {
            family.is_none() || context.expected_type(&context.spelt(name)) == Some(&DataType::Utf8)
        };
        let mut row = first;
        while row + 1 < top.rows.len()
            && row < first + 2
            && !names.iter().zip(top.families_below(row)).all(is_text_in_table)
        {
            let (line, text) = (self.line(row), self.shown(row));
            if is_rule(top, row) {
                findings.note(format!("a rule on line {line} passed over"));
            } else if is_units(top, row) {
                let warning = format!(
                    "{}, line {line} (`{text}`) was passed over as a row of units; --header-rows 2 puts it in the names, and --header-rows 1 loads it",
                    self.name
                );
                findings.warn_once("units", warning);
            } else {
                break;
            }
            row += 1;
        }
        row - first
    }

    /// Names the rows above the table, with a warning if they could be more than titles.
    fn report_titles(&self, start: TableStart, findings: &mut Findings) {
        let top = self.top();
        if start.row == 0 {
            return;
        }
        let lines = counted(start.row as u64, "line");
        let place = if start.header_rows > 0 { "header" } else { "table" };
        findings.note(format!("{lines} above the {place} passed over (`{}`)", self.shown(0)));
        let titles: Vec<usize> = (0..start.row).filter(|row| !top.rows[*row].is_marked).collect();
        let several_cells = || {
            titles
                .iter()
                .filter(|row| top.rows[**row].filled > 1 && !top.is_prose(**row))
        };
        let is_apart = top.rows[start.row].is_after_blank;
        let is_unproven = start.proof == HeaderProof::Nothing && !is_apart && !titles.is_empty();
        let may_be_names = !is_apart && several_cells().any(|row| row + 1 == start.row);
        let columns = top.families_below(start.row);
        let may_be_data = several_cells().count() >= 2
            || several_cells().any(|row| top.rows[*row].filled * 2 > top.most_filled)
            || titles.iter().any(|row| top.is_like_data(*row, &columns));
        if is_unproven || may_be_names || may_be_data {
            let names = if may_be_names {
                ", and --header-rows 2 joins two rows of names"
            } else {
                ""
            };
            let warning = format!(
                "{}: the header was taken from line {}, and the {lines} above it, from `{}` on, passed over; --skip-rows says where the table starts{names}",
                self.name,
                self.line(start.row),
                self.shown(0),
            );
            findings.warn_once("titles", warning);
        }
    }

    /// Warns where nulls hide the types that would tell a header from data.
    fn report_nulls_in_first_row(&self, start: TableStart, findings: &mut Findings) {
        let top = self.top();
        let context = self.search.context;
        let options = &context.options;
        let is_given = options.lacks_header() || options.header || options.header_rows.is_some();
        if is_given || start.proof != HeaderProof::Nothing || !context.known_columns().is_empty() {
            return;
        }
        // A first column with no name is an index, as pandas writes it.
        let is_blank_above_types = || {
            let mut columns = top.families_below(start.row).into_iter().enumerate().skip(1);
            columns.any(|(column, family)| family.is_some() && top.cell(start.row, column).is_empty())
        };
        let outcome = match start.header_rows {
            0 if top.role(start.row) == RowRole::LikelyData => "was loaded as data; --header makes it the names",
            1 if !start.lacks_first_name && is_blank_above_types() => "was taken for the header; --no-header loads it",
            _ => return,
        };
        let (line, text) = (self.line(start.row), self.shown(start.row));
        findings.warn_once("first row", format!("{}, line {line} (`{text}`) {outcome}", self.name));
    }

    fn report_doubts(&self, start: TableStart, findings: &mut Findings) {
        let top = self.top();
        let context = self.search.context;
        let first = &top.rows[start.row];
        if start.lacks_first_name {
            findings.note("a first column of row names");
        }
        if start.lacks_first_name && !top.cells.is_quoted(first.record.first_cell) {
            let warning = format!(
                "{}: the header is one name short, so the first column was taken to have none; with --ragged it is the last",
                self.name
            );
            findings.warn_once("row names", warning);
        }
        let is_lone_zero = first.width() == 1 && top.cell(start.row, 0) == b"0" && top.rows.len() > start.row + 1;
        let is_guessed =
            start.header_rows == 0 && !context.options.lacks_header() && context.known_columns().is_empty();
        if is_lone_zero && is_guessed && top.below(start.row).all(|row| top.cell(row, 0).contains(&b'.')) {
            let warning = format!(
                "{}: the `0` on line {} was loaded as a value; --header makes it the name",
                self.name,
                self.line(start.row)
            );
            findings.warn_once("zero", warning);
        }
    }
}

/// A record for a message.
pub(super) fn shown(cells: &Cells, record: &Record) -> String {
    excerpt(&String::from_utf8_lossy(&cells.as_line(record)))
}

impl FileLayout {
    /// Makes room for a row that uses so many cells, as far as the options allow.
    pub fn widen(&mut self, used: usize, context: &ReadContext) -> Result<()> {
        let room = if context.options.ragged { used } else { self.full_width };
        self.width = self.width.max(used.min(room));
        limits::check_columns(self.width)
    }

    /// Whether a row that has not been seen could add a column.
    pub fn may_widen(&self, context: &ReadContext) -> bool {
        context.options.ragged || self.width < self.full_width
    }

    /// The names of its columns in the table.
    pub fn column_names(&self, context: &ReadContext, findings: &mut Findings) -> Result<Vec<String>> {
        let known = context.known_columns();
        let numbered = |column: usize| format!("column_{}", column + 1);
        let Some(header) = &self.header else {
            let takes_known = known.len() == self.width || (context.options.ragged && context.adds_rows);
            if !takes_known && !known.is_empty() && context.adds_rows {
                let columns = counted(self.width as u64, "column");
                let error = Error::data(format!(
                    "it has no header and {columns}, where the table has {}",
                    known.len()
                ));
                return Err(error
                    .with_hint("give it a header; if it has one, say so with --header; --ragged matches by position"));
            }
            let name = |column: usize| {
                known
                    .get(column)
                    .filter(|_| takes_known)
                    .cloned()
                    .unwrap_or_else(|| numbered(column))
            };
            return Ok((0..self.width).map(name).collect());
        };
        let wanted = |column: usize| context.wanted_name(header.get(column).map_or("", String::as_str), column);
        Ok(naming::assign(
            naming::COLUMNS,
            (0..self.width).map(wanted).collect(),
            context,
            findings,
        ))
    }
}
