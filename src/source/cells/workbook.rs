//! Workbooks. A sheet becomes delimited text, so that it finds its header and its types as any other text does.

use std::io::{BufWriter, Write};

use calamine::{Data, Reader, SheetVisible, Sheets};

use super::Dialect;
use crate::error::{Error, ErrorKind, Result, some_of};
use crate::source::context::ReadContext;
use crate::source::files::{Blob, Document};
use crate::source::findings::Findings;
use crate::source::{InputFormat, limits};

const DIALECT: Dialect = Dialect {
    delimiter: Some(b','),
    quote: Some(b'"'),
    backslash: false,
    padded: false,
    quoted_empty_is_text: false,
};

type Workbook = Sheets<std::io::Cursor<bytes::Bytes>>;
/// A row and a column, and the cell there as a field of text.
type SheetCell = (u32, u32, String);

fn unreadable(error: impl std::fmt::Display) -> Error {
    Error::data(format!("it is not a workbook that can be read: {error}"))
}

pub(super) fn to_text(document: &Document, context: &ReadContext, findings: &mut Findings) -> Result<Document> {
    let mut bytes = Vec::new();
    std::io::Read::read_to_end(&mut document.open()?, &mut bytes)?;
    let mut workbook: Workbook =
        calamine::open_workbook_auto_from_rs(std::io::Cursor::new(bytes.into())).map_err(unreadable)?;
    let names = workbook.sheet_names();
    let shown = |name: &&String| {
        workbook
            .sheets_metadata()
            .iter()
            .any(|sheet| sheet.name == **name && sheet.visible == SheetVisible::Visible)
    };
    let wanted: Vec<String> = match &context.options.sheet {
        None => names.iter().filter(shown).cloned().collect(),
        Some(sheet) => {
            let found = names
                .iter()
                .find(|name| name.to_lowercase() == sheet.to_lowercase())
                .or_else(|| names.get(sheet.parse::<usize>().ok()?.checked_sub(1)?));
            vec![
                found
                    .ok_or_else(|| {
                        Error::unknown("sheet", sheet, names.iter().map(String::as_str)).with_kind(ErrorKind::NotFound)
                    })?
                    .clone(),
            ]
        }
    };
    let (mut cells, mut sheet) = (Vec::new(), String::new());
    for name in wanted {
        if cells.is_empty() {
            (cells, sheet) = (read_cells(&mut workbook, &name)?, name);
        }
    }
    findings.note(format!("sheet `{sheet}`"));
    if names.len() > 1 && context.options.sheet.is_none() {
        findings.warnings.push(format!(
            "{} has the sheets {}; only `{sheet}` was read, and --sheet picks another",
            document.name,
            some_of(&names, 10)
        ));
    }
    let blob = Blob::spool(&context.session, |file| write(cells, file))?;
    let mut document = document.clone();
    document.narrow_to(&sheet);
    Ok(Document {
        blob,
        compression: None,
        format: InputFormat::Csv,
        dialect: Some(DIALECT),
        loaded: 0,
        ..document
    })
}

fn read_cells(workbook: &mut Workbook, sheet: &str) -> Result<Vec<SheetCell>> {
    let mut cells = Vec::new();
    // Cell by cell where that is offered, since one value in a far corner would make a whole range enormous.
    if let Sheets::Xlsx(workbook) = workbook {
        let mut reader = workbook.worksheet_cells_reader(sheet).map_err(unreadable)?;
        while let Some(cell) = reader.next_cell().map_err(unreadable)? {
            let (row, column) = cell.get_position();
            cells.extend(field(&cell.get_value().clone().into()).map(|text| (row, column, text)));
        }
    } else {
        let range = workbook.worksheet_range(sheet).map_err(unreadable)?;
        let (top, left) = range.start().unwrap_or_default();
        cells.extend(
            range
                .used_cells()
                .filter_map(|(row, column, cell)| Some((top + row as u32, left + column as u32, field(cell)?))),
        );
    }
    cells.sort_by_key(|(row, column, _)| (*row, *column));
    Ok(cells)
}

fn field(cell: &Data) -> Option<String> {
    let clock = |millis: i64| {
        let (seconds, sign) = (millis.abs() / 1000, if millis < 0 { "-" } else { "" });
        let fraction = if millis % 1000 == 0 {
            String::new()
        } else {
            format!(".{:03}", millis.abs() % 1000)
        };
        format!(
            "{sign}{:02}:{:02}:{:02}{fraction}",
            seconds / 3600,
            seconds / 60 % 60,
            seconds % 60
        )
    };
    Some(match cell {
        Data::Empty => return None,
        Data::String(text) if text.is_empty() => return None,
        Data::String(text) => format!("\"{}\"", text.replace('"', "\"\"")),
        Data::Float(number) if number.fract() != 0.0 || number.abs() >= 9e15 => {
            ryu::Buffer::new().format(*number).into()
        }
        Data::DateTime(time) if time.is_duration() || time.as_f64() < 1.0 => {
            clock((time.as_f64() * 86_400_000.0).round() as i64)
        }
        Data::DateTime(time) => match time.as_datetime() {
            Some(time) if time.time() == chrono::NaiveTime::MIN => time.date().to_string(),
            Some(time) => time.to_string(),
            None => time.as_f64().to_string(),
        },
        Data::DateTimeIso(time) => time.trim_end_matches("T00:00:00").into(),
        other => other.to_string(),
    })
}

/// Each row goes on the line of its number, as far as cells with line breaks in them allow.
fn write(cells: Vec<SheetCell>, file: &mut std::fs::File) -> Result<()> {
    let mut columns: Vec<u32> = cells.iter().map(|(_, column, _)| *column).collect();
    columns.sort_unstable();
    columns.dedup();
    limits::check_columns(columns.len())?;
    let (mut out, mut line, mut written) = (BufWriter::new(file), 0, 0);
    for row in cells.chunk_by(|a, b| a.0 == b.0) {
        let mut fields = vec![""; columns.len()];
        row.iter()
            .for_each(|(_, column, text)| fields[columns.partition_point(|other| other < column)] = text);
        let text = format!(
            "{}{}\n",
            "\n".repeat(row[0].0.saturating_sub(line).min(1 << 20) as usize),
            fields.join(",")
        );
        (line, written) = (row[0].0.saturating_add(1), written + text.len() as u64);
        limits::check_expansion(cells.len() as u64, written)?;
        out.write_all(text.as_bytes())?;
    }
    Ok(out.flush()?)
}
