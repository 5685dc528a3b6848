//! Text in aligned columns that fit the terminal.

use arrow::array::RecordBatch;
use comfy_table::{CellAlignment, ColumnConstraint, ContentArrangement, Table, TableComponent, presets};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::escape::escape_controls;
use super::wrapping::stdout_width;
use crate::error::Result;
use crate::types::render;

const WIDEST_PIPED_CELL: usize = 240;
/// A timestamp with its microseconds is not cut.
const NARROWEST_CUT_CELL: usize = 27;
/// A column up to this width is never wrapped.
const WIDEST_UNWRAPPED: usize = 24;
/// The least that the names of a list take.
const NAME_WIDTH: usize = 10;
const GAP: usize = 2;

pub(super) struct Grid {
    header: Vec<String>,
    /// Which columns align to the right.
    numeric: Vec<bool>,
    rows: Vec<Vec<String>>,
}

/// Cuts text to a number of terminal cells.
pub(super) fn cut(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.into();
    }
    let mut used = 0;
    let fits = |letter: &char| {
        used += letter.width().unwrap_or(0);
        used < width
    };
    text.chars().take_while(fits).chain(['…']).collect()
}

/// Of columns of these widths, if none gets more than `widest`.
fn line_width(widths: &[usize], widest: usize) -> usize {
    let with_gaps: usize = widths.iter().map(|width| widest.min(*width) + GAP).sum();
    with_gaps.saturating_sub(GAP)
}

/// A line for each name, with its value beside it. Long values are wrapped.
pub(super) fn named_values<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let mut table = Table::new();
    table
        .load_preset(presets::NOTHING)
        .set_content_arrangement(ContentArrangement::Dynamic);
    for (name, value) in pairs {
        table.add_row([format!("{name:<NAME_WIDTH$}"), escape_controls(value, &[]).into_owned()]);
    }
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 0));
        if index == 0 {
            column.set_padding((0, GAP as u16));
            column.set_constraint(ColumnConstraint::ContentWidth);
        }
    }
    format!("{}\n", table.trim_fmt())
}

impl Grid {
    /// A name that starts with `>` aligns its column to the right.
    pub fn new(header: &[&str]) -> Self {
        Self {
            header: header.iter().map(|name| name.trim_start_matches('>').into()).collect(),
            numeric: header.iter().map(|name| name.starts_with('>')).collect(),
            rows: Vec::new(),
        }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(
            cells
                .into_iter()
                .map(|cell| escape_controls(&cell, &[]).into())
                .collect(),
        );
    }

    pub fn of_batch(batch: &RecordBatch) -> Result<Self> {
        let fields = batch.schema_ref().fields();
        let (header, numeric) = fields
            .iter()
            .map(|field| {
                (
                    escape_controls(field.name(), &[]).into_owned(),
                    field.data_type().is_numeric(),
                )
            })
            .unzip();
        let mut grid = Self {
            header,
            numeric,
            rows: Vec::new(),
        };
        let texts = batch.columns().iter().map(|column| render::texts(column));
        let texts = texts.collect::<Result<Vec<_>>>()?;
        let mut columns: Vec<_> = texts.iter().map(|column| column.iter()).collect();
        for _ in 0..batch.num_rows() {
            let cells = columns
                .iter_mut()
                .map(|column| column.next().flatten().unwrap_or("null"));
            grid.row(cells.map(String::from));
        }
        Ok(grid)
    }

    fn table(&self) -> Table {
        let mut table = Table::new();
        table
            .load_preset(presets::NOTHING)
            .set_style(TableComponent::HeaderLines, '─')
            .set_header(&self.header)
            .add_rows(&self.rows);
        for (index, (column, numeric)) in table.column_iter_mut().zip(&self.numeric).enumerate() {
            column.set_padding((0, if index + 1 == self.header.len() { 0 } else { GAP as u16 }));
            column.set_cell_alignment(if *numeric {
                CellAlignment::Right
            } else {
                CellAlignment::Left
            });
        }
        table
    }

    fn width(&self, column: usize) -> usize {
        self.rows
            .iter()
            .chain([&self.header])
            .map(|row| row[column].width())
            .max()
            .unwrap_or(0)
    }

    fn widths(&self) -> Vec<usize> {
        (0..self.header.len()).map(|column| self.width(column)).collect()
    }

    /// Long cells are wrapped. If that leaves too little room, each row becomes a list of its cells. Columns with
    /// nothing in them are left out.
    pub fn wrapped(mut self) -> String {
        for column in (0..self.header.len()).rev() {
            if !self.rows.is_empty() && self.rows.iter().all(|row| row[column].is_empty()) {
                self.remove(column);
            }
        }
        let widths = self.widths();
        if !self.rows.is_empty() && line_width(&widths, WIDEST_UNWRAPPED) > stdout_width() {
            return self.as_lists();
        }
        let mut table = self.table();
        table.set_content_arrangement(ContentArrangement::Dynamic);
        for (column, width) in table.column_iter_mut().zip(widths) {
            if width <= WIDEST_UNWRAPPED {
                column.set_constraint(ColumnConstraint::ContentWidth);
            }
        }
        format!("{}\n", table.trim_fmt())
    }

    fn as_lists(&self) -> String {
        let list = |row: &Vec<String>| {
            let cells = self.header.iter().zip(row).filter(|(_, cell)| !cell.is_empty());
            named_values(cells.map(|(name, cell)| (name.as_str(), cell.as_str())))
        };
        self.rows.iter().map(list).collect::<Vec<_>>().join("\n")
    }

    /// Like [`Self::fitted`], but a terminal shows all the columns, wrapped.
    pub fn whole(mut self) -> (String, usize) {
        self.cut_cells(WIDEST_PIPED_CELL);
        (self.wrapped(), 0)
    }

    /// Each row stays on one line: long cells are cut, and columns are left out from the right. Also gives how many.
    pub fn fitted(mut self) -> (String, usize) {
        let room = stdout_width();
        let mut widths = self.widths();
        let needed = |widest: usize| line_width(&widths, widest);
        let roomy = (NARROWEST_CUT_CELL..=WIDEST_PIPED_CELL).rfind(|widest| needed(*widest) <= room);
        let widest = roomy.unwrap_or(NARROWEST_CUT_CELL).min(room);
        let mut used = 0;
        let fits = |width: &&usize| {
            used += widest.min(**width) + GAP;
            used - GAP <= room
        };
        let shown = widths.iter().take_while(fits).count().max(1);
        let hidden = widths.len().saturating_sub(shown);
        widths.truncate(shown);
        for row in self.rows.iter_mut().chain([&mut self.header]) {
            row.truncate(shown);
        }
        // The room that the last columns have left goes to the cut ones.
        let widest = (widest..=WIDEST_PIPED_CELL)
            .rfind(|widest| line_width(&widths, *widest) <= room)
            .unwrap_or(widest);
        self.cut_cells(widest);
        (format!("{}\n", self.table().trim_fmt()), hidden)
    }

    fn cut_cells(&mut self, widest: usize) {
        for cell in self.rows.iter_mut().chain([&mut self.header]).flatten() {
            *cell = cut(cell, widest);
        }
    }

    fn remove(&mut self, column: usize) {
        self.numeric.remove(column);
        for row in self.rows.iter_mut().chain([&mut self.header]) {
            row.remove(column);
        }
    }
}
