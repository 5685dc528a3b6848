//! Rows of cells: delimited text, fixed-width text and the sheets of workbooks.
//!
//! Types are guessed from the first rows and checked on every row as it is read. If one does not fit, the load starts
//! again with the evidence of all of them. The guess is the plainest type that fits the sample, so both ways agree.

mod boundaries;
mod dialect;
mod examine;
mod file;
mod fixed;
mod footer;
mod grid;
mod header;
mod known_header;
mod layout;
mod ods;
mod reader;
mod rows;
mod split;
mod stops;
mod survey;
#[cfg(test)]
mod tests;
mod units;
mod workbook;
mod xlsx;

pub(super) use self::boundaries::{RecordLines, has_header, record_with};
pub(crate) use self::grid::Sheet;
pub(super) use self::reader::CellReader;
pub(super) use self::survey::open;
pub(super) use self::workbook::sheets_of;
