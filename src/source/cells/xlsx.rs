//! What an xlsx file says about its cells, besides their values.

use std::io::{Cursor, Read};

use bytes::Bytes;
use calamine::{Xlsx, XlsxError};
use memchr::memmem;

/// A cell whose format puts zeros before its number.
pub(super) struct PaddedCell {
    pub place: (u32, u32),
    /// The least number of digits that it shows.
    pub digits: usize,
}

/// Whether the workbook asks to be computed when it is opened, as those do whose writer computes nothing.
pub(super) fn is_computed_on_load(file: &Bytes) -> bool {
    let read = || {
        let mut archive = zip::ZipArchive::new(Cursor::new(file)).ok()?;
        let mut xml = Vec::new();
        archive.by_name("xl/workbook.xml").ok()?.read_to_end(&mut xml).ok()?;
        Some(xml)
    };
    let xml = read().unwrap_or_default();
    let name = b"fullCalcOnLoad=";
    memmem::find(&xml, name).is_some_and(|at| matches!(xml[at + name.len()..], [_, b'1' | b't', ..]))
}

/// The cells of a sheet with a format such as `00000`. The sheet is read only if the workbook has such a format.
pub(super) fn padded_cells(workbook: &mut Xlsx<Cursor<Bytes>>, sheet: &str) -> Result<Vec<PaddedCell>, XlsxError> {
    let mut reader = workbook.worksheet_cells_reader(sheet)?;
    let formats = reader.styles().iter().map(|style| style.number_format.as_ref());
    let by_style: Vec<Option<usize>> = formats.map(|format| padded_digits(&format?.format_code)).collect();
    let mut cells = Vec::new();
    if by_style.iter().any(Option::is_some) {
        while let Some((row, column, style)) = reader.next_style_id()? {
            let place = (row, column);
            let digits = by_style.get(style).copied().flatten();
            cells.extend(digits.map(|digits| PaddedCell { place, digits }));
        }
    }
    Ok(cells)
}

/// The number of digits in a format of nothing but zeros and separators, such as `000\-00\-0000`.
fn padded_digits(format: &str) -> Option<usize> {
    let for_positive = format.split(';').next()?;
    let digits = for_positive.matches('0').count();
    let is_code = for_positive.chars().all(|letter| "0-\\\" ()".contains(letter));
    (is_code && digits > 1).then_some(digits)
}
