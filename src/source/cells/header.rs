//! Finds where the table starts in a file, and whether its first row names the columns.
//!
//! A row above the table is passed over only if it is unlike the table, and a header follows that the types or the
//! table's known names bear out.

use std::collections::HashSet;

use super::rows::{FirstRows, RowRole};
use super::units::is_under_header;
use crate::source::candidates::Family;
use crate::source::context::ReadContext;
use crate::types::names::same_name;

/// Titles are looked for among this many rows.
const MOST_TITLES: usize = 60;

/// What shows that a row is the header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum HeaderProof {
    /// The table has columns of these names.
    Names,
    /// The values below have other types.
    Types,
    Nothing,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct TableStart {
    /// The position in [`FirstRows::rows`] of the table's first row.
    pub row: usize,
    /// How many rows make the names.
    pub header_rows: usize,
    pub proof: HeaderProof,
    /// Whether the header leaves out the first column, as R does with the names of its rows.
    pub lacks_first_name: bool,
    /// Whether the first row could as well be the header as data.
    pub is_in_doubt: bool,
}

pub(super) struct HeaderSearch<'a> {
    pub top: &'a FirstRows<'a>,
    pub context: &'a ReadContext,
    /// Whether tabs or spaces stand between the cells.
    pub is_spaced: bool,
}

impl HeaderSearch<'_> {
    pub fn start(&self) -> TableStart {
        let options = &self.context.options;
        let is_given = options.skip_rows.is_some() || options.lacks_header();
        let row = if is_given {
            0
        } else {
            self.after_titles(self.after_comments())
        };
        let role = self.top.role(row);
        let proof = match role {
            _ if self.has_known_names(row) => HeaderProof::Names,
            RowRole::Header | RowRole::LikelyHeader => HeaderProof::Types,
            _ => HeaderProof::Nothing,
        };
        let lacks_first_name = !options.lacks_header() && !options.ragged && self.has_row_names(row);
        let was_headerless =
            self.context.remembered.headerless && self.context.known_columns().len() == self.top.usual_width;
        let seems_header =
            proof != HeaderProof::Nothing || lacks_first_name || (role == RowRole::Unknown && !was_headerless);
        let header_rows = match options.header_rows {
            Some(rows) => rows,
            None => usize::from(!options.no_header && (options.header || seems_header)),
        };
        TableStart {
            row: if is_given {
                0
            } else {
                self.first_of_header(row, header_rows)
            },
            header_rows,
            proof,
            lacks_first_name,
            is_in_doubt: role == RowRole::HeaderOrData
                && header_rows == 0
                && !options.lacks_header()
                && !was_headerless,
        }
    }

    /// Where a header of several rows starts, so that its last row is the last above the data. Its upper rows may be
    /// sparse, and so have been taken for titles, or hold years, and so have been taken for data.
    fn first_of_header(&self, found: usize, count: usize) -> usize {
        let top = self.top;
        let is_header = |row: usize| matches!(top.role(row), RowRole::Header | RowRole::LikelyHeader);
        let starts_header = |first: &usize| {
            let is_below_titles = (found..*first).all(|title| top.rows[title].filled == 1);
            let is_unbroken = (first + 1..first + count).all(|row| !top.rows[row].is_after_blank);
            is_below_titles && is_unbroken && is_header(first + count - 1) && top.role(first + count) != RowRole::Header
        };
        if count <= 1 {
            return found;
        }
        let mut firsts =
            (found + 1).saturating_sub(count)..top.rows.len().saturating_sub(count).min(found + MOST_TITLES);
        firsts.find(starts_header).unwrap_or(found)
    }

    fn has_known_names(&self, row: usize) -> bool {
        let known = self.context.known_columns();
        let Some(own) = self.top.rows.get(row).filter(|_| !known.is_empty()) else {
            return false;
        };
        let is_known = |cell: &&[u8]| {
            let name = self.context.spelt(&String::from_utf8_lossy(cell));
            known.iter().any(|known| same_name(known, &name))
        };
        own.width() + 1 >= self.top.usual_width
            && self.top.texts(row).take(100).filter(is_known).count() * 2 >= own.filled.min(100)
    }

    /// Whether every row below has one more cell, and starts with a name of its own.
    fn has_row_names(&self, row: usize) -> bool {
        let top = self.top;
        let Some(header) = top.rows.get(row).filter(|header| header.width() + 1 == top.usual_width) else {
            return false;
        };
        let mut names = HashSet::new();
        let is_named = |other: usize| {
            top.rows[other].width() == top.usual_width
                && !top.cell(other, 0).is_empty()
                && names.insert(top.cell(other, 0))
        };
        if !top.below(row).all(is_named) || top.below(row).all(|other| top.cell(other, header.width()).is_empty()) {
            return false;
        }
        let is_quoted = header.record.cells().all(|cell| top.cells.is_quoted(cell))
            && top
                .below(row)
                .all(|other| top.cells.is_quoted(top.rows[other].record.first_cell));
        let first_number = u32::from(top.cell(row + 1, 0) != b"0");
        let is_numbered = top
            .below(row)
            .zip(first_number..)
            .all(|(other, number)| top.cell(other, 0) == number.to_string().as_bytes());
        let types = top.families_below(row);
        let names_rows = is_numbered || (types[0].is_none() && types[1..].iter().all(Option::is_some));
        let is_text = header.families.iter().all(|family| *family == Family::Text);
        is_quoted || (self.is_spaced && header.width() >= 2 && is_text && names_rows)
    }

    /// The first row that is no comment. A row that starts with `#` and fits the table is its header, or data.
    fn after_comments(&self) -> usize {
        let top = self.top;
        let marked = top.rows.iter().take_while(|row| row.is_marked).count();
        if marked == 0 {
            return 0;
        }
        let next_role = top.role(marked);
        let columns = top.families_below(marked);
        let is_comment = |row: &usize| {
            let is_set_off = self.is_set_off(*row);
            let is_prose = is_set_off && (top.usual_width == 1 || top.is_prose(*row));
            match next_role {
                _ if top.rows[*row].width() != top.usual_width => true,
                _ if marked == top.rows.len() || (top.is_like_data(*row, &columns) && !is_prose) => false,
                _ if self.is_preamble(*row, next_role) => true,
                RowRole::Header if (top.usual_width == 1 && is_set_off) || !is_under_header(top, marked) => true,
                _ if row + 1 < marked => is_set_off,
                RowRole::Unknown => is_prose && !top.is_prose(marked),
                _ => false,
            }
        };
        (0..top.rows.len().min(marked + 1))
            .find(|row| *row == marked || !is_comment(row))
            .unwrap_or(0)
    }

    /// Whether a row is a `##` line such as those that open a VCF file. Right above data, a bare list may be its names.
    fn is_preamble(&self, row: usize, next_role: RowRole) -> bool {
        let top = self.top;
        let is_list = !top.is_prose(row) && !top.cells.raw(top.rows[row].record).contains(&b'=');
        let is_last = top.rows.get(row + 1).is_some_and(|next| !next.is_marked);
        let may_be_names = is_list && is_last && matches!(next_role, RowRole::Data | RowRole::LikelyData);
        let has_text = top
            .cell(row, 0)
            .strip_prefix(b"##")
            .is_some_and(|text| !text.is_empty());
        has_text && !may_be_names
    }

    /// The first row from `first` on that is a header with nothing but titles above it, or else `first`.
    fn after_titles(&self, first: usize) -> usize {
        let top = self.top;
        let is_full = |row: usize| top.rows[row].filled * 2 > top.most_filled;
        if first >= top.rows.len() || (is_full(first) && self.has_known_names(first)) {
            return first;
        }
        let rows = first + 1..top.rows.len().min(first + MOST_TITLES);
        let mut candidates = rows.filter(|row| is_full(*row) && self.leads_table(*row));
        candidates
            .find(|row| self.has_only_titles_above(first, *row))
            .unwrap_or(first)
    }

    /// Whether a row has the shape to head the rows below it.
    fn leads_table(&self, row: usize) -> bool {
        let top = self.top;
        let own = &top.rows[row];
        let is_above_header = || top.role(row + 1) == RowRole::Header && !is_under_header(top, row + 1);
        // Cut at its spaces, a line of prose is as wide as the table now and then, but the next lines seldom are.
        let is_cut_at_spaces =
            self.is_spaced && !top.cells.raw(own.record).contains(&b'\t') && !self.context.options.ragged;
        if is_cut_at_spaces
            && top
                .below(row)
                .take(2)
                .any(|next| top.rows[next].width() != top.usual_width)
        {
            return false;
        }
        match own.width().abs_diff(top.usual_width) {
            0 if !own.is_marked && own.filled == top.most_filled => true,
            0 => !is_above_header(),
            1 => !own.is_marked && !is_above_header(),
            _ => false,
        }
    }

    /// Whether a row's mark stands apart from its text, as that of `#7` does not.
    fn is_set_off(&self, row: usize) -> bool {
        matches!(
            self.top.cells.raw(self.top.rows[row].record),
            b"#" | [b'#', b' ' | b'#', ..]
        )
    }

    fn has_only_titles_above(&self, first: usize, header: usize) -> bool {
        let top = self.top;
        let own = &top.rows[header];
        let is_sparse = |row: &usize| {
            let title = &top.rows[*row];
            let is_comment = title.is_marked && (title.width() != top.usual_width || self.is_set_off(*row));
            (is_comment && *row > first) || (title.filled <= (top.most_filled / 2).max(1) && title.filled < own.filled)
        };
        let full: Vec<usize> = (first..header)
            .filter(|row| !is_sparse(row) && top.rows[*row].width() == top.usual_width)
            .collect();
        let are_sentences = full.len() <= 2 && full.iter().all(|row| top.is_prose(*row) && !top.is_prose(header));
        // Above a table of two columns, a list of keys and values is as wide as the table.
        let are_set_apart = own.is_after_blank && (full.len() == 1 || top.usual_width == 2);
        // A sheet pads a title of a few cells to the width of the table.
        let is_short_title = matches!(full[..], [row] if top.cells.used_width(top.rows[row].record) < own.filled);
        let rivals =
            (first..header).filter(|row| !is_sparse(row) && top.rows[*row].width().abs_diff(top.usual_width) <= 1);
        if !(are_sentences || are_set_apart || is_short_title) || (rivals.count() > 3 && !own.is_after_blank) {
            return false;
        }
        let columns = top.families_below(header);
        let shares_a_value = |row: usize| {
            top.texts(row)
                .zip(top.texts(header))
                .any(|(a, b)| a == b && !a.is_empty())
        };
        if full
            .iter()
            .any(|row| shares_a_value(*row) || (top.is_like_data(*row, &columns) && !top.is_prose(*row)))
        {
            return false;
        }
        let all_sparse = (first..header).all(|row| is_sparse(&row));
        match top.role(header) {
            _ if self.has_known_names(header) => true,
            RowRole::Header => own.is_after_blank || top.rows[header - 1].filled == 1 || !is_under_header(top, header),
            RowRole::LikelyHeader => all_sparse,
            RowRole::Unknown if all_sparse && header + 1 < top.rows.len() => self.is_header_of_text(first, header),
            _ => false,
        }
    }

    /// Whether a row of text is a header although no type shows it, by how the rows above it stand out.
    fn is_header_of_text(&self, first: usize, header: usize) -> bool {
        let top = self.top;
        let own = &top.rows[header];
        let is_lone_cell = |row: usize| {
            let title = &top.rows[row];
            title.is_marked
                || title.width() == 1
                || (title.filled == 1 && own.filled >= 3 && own.filled == top.most_filled)
        };
        own.families
            .iter()
            .all(|family| matches!(family, Family::Text | Family::Null))
            && (own.is_after_blank || ((first..header).all(is_lone_cell) && !top.is_prose(header)))
    }
}
