//! Text in aligned columns that fit the terminal.

use arrow::array::RecordBatch;
use comfy_table::{CellAlignment, ColumnConstraint, ContentArrangement, Table, TableComponent, presets};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::escape::escape_controls;
use crate::error::Result;
use crate::types::render;

const WIDEST_CELL: usize = 60;
/// A column up to this width is never wrapped.
const WIDEST_UNWRAPPED: usize = 24;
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

/// Without a terminal, there is no limit.
pub(super) fn terminal_width() -> usize {
    Table::new()
        .width()
        .filter(|width| *width > 0)
        .map_or(usize::MAX, usize::from)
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

    /// Long cells are wrapped. Columns with nothing in them are left out.
    pub fn wrapped(mut self) -> String {
        for column in (0..self.header.len()).rev() {
            if !self.rows.is_empty() && self.rows.iter().all(|row| row[column].is_empty()) {
                self.remove(column);
            }
        }
        let mut table = self.table();
        table.set_content_arrangement(ContentArrangement::Dynamic);
        for (index, column) in table.column_iter_mut().enumerate() {
            if self.width(index) <= WIDEST_UNWRAPPED {
                column.set_constraint(ColumnConstraint::ContentWidth);
            }
        }
        format!("{}\n", table.trim_fmt())
    }

    /// Each row stays on one line: long cells are cut, and columns are left out from the right. Also gives how many.
    pub fn fitted(mut self) -> (String, usize) {
        let room = terminal_width();
        let columns = self.header.len();
        let used = |grid: &Self| {
            (0..grid.header.len())
                .map(|column| grid.width(column) + GAP)
                .sum::<usize>()
                .saturating_sub(GAP)
        };
        for widest in [WIDEST_CELL * 4, WIDEST_CELL, WIDEST_CELL / 2] {
            if widest > WIDEST_CELL || used(&self) > room {
                for cell in self.rows.iter_mut().chain([&mut self.header]).flatten() {
                    *cell = cut(cell, widest.min(room));
                }
            }
        }
        while self.header.len() > 1 && used(&self) > room {
            self.remove(self.header.len() - 1);
        }
        (format!("{}\n", self.table().trim_fmt()), columns - self.header.len())
    }

    fn remove(&mut self, column: usize) {
        self.numeric.remove(column);
        for row in self.rows.iter_mut().chain([&mut self.header]) {
            row.remove(column);
        }
    }
}
