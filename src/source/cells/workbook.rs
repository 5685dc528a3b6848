//! Workbooks. A sheet becomes rows of cells that keep what they were stored as: text, or a number, boolean or date.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Cursor, Read};
use std::sync::Arc;

use calamine::{Data, Dimensions, ExcelDateTime, Reader, SheetType, SheetVisible, Sheets};
use chrono::{Datelike, NaiveTime, TimeDelta};

use super::grid::{Cells, Record, Sheet, SheetValue};
use super::ods;
use super::xlsx::{self, PaddedCell};
use crate::error::{Error, ErrorKind, Result, some_of};
use crate::source::context::ReadContext;
use crate::source::evidence::ValueKind;
use crate::source::files::Document;
use crate::source::findings::Findings;
use crate::source::limits;
use crate::source::sheet_range::{SheetRange, cell_name};
use crate::text::counted;

type Workbook = Sheets<Cursor<bytes::Bytes>>;

#[derive(Clone)]
struct SheetCell {
    text: String,
    stored: SheetValue,
}

/// The cells that are not empty, by row and column from 0.
type SparseCells = BTreeMap<(u32, u32), SheetCell>;

#[derive(Default)]
struct SheetContent {
    cells: SparseCells,
    merged: Vec<Dimensions>,
    /// The places of the formulas that were saved without a result.
    uncomputed: Vec<(u32, u32)>,
    /// The formulas whose saved result is 0, with their places.
    zeros: Vec<((u32, u32), String)>,
    /// The columns in which some formula has another result.
    computed_columns: BTreeSet<u32>,
    padded: Vec<PaddedCell>,
    /// Many cells may share one long text in the file.
    text_bytes: u64,
}

fn unreadable(error: impl std::fmt::Display) -> Error {
    Error::data(format!("it is not a workbook that can be read: {error}"))
}

/// A document for each sheet that the options choose. Must be called where blocking is allowed.
pub(in crate::source) fn sheets_of(
    document: &Document,
    context: &ReadContext,
    findings: &mut Findings,
) -> Result<Vec<Document>> {
    let options = &context.options;
    let mut bytes = Vec::new();
    document.open()?.read_to_end(&mut bytes)?;
    let bytes = bytes::Bytes::from(bytes);
    ods::check_repeats(&bytes)?;
    let mut workbook: Workbook =
        calamine::open_workbook_auto_from_rs(Cursor::new(bytes.clone())).map_err(unreadable)?;
    let range = options.range.as_deref().map(SheetRange::parse).transpose()?;
    let reads_all = options.sheet.as_deref() == Some("*");
    let mut documents = Vec::new();
    for name in candidate_sheets(&workbook, options.sheet.as_deref())? {
        let mut content = SheetContent::read(&mut workbook, &name, bytes.len() as u64)?;
        if !content.zeros.is_empty() && xlsx::is_computed_on_load(&bytes) {
            content.replace_placeholders();
        } else {
            content.zeros.clear();
        }
        if content.cells.is_empty() {
            continue;
        }
        let mut own = document.clone();
        own.narrow_to(&range.map_or(name.clone(), |range| format!("{name}!{range}")));
        if reads_all {
            own.name = format!("{} (sheet {name})", document.name);
            own.source = format!("{} (sheet {name})", document.source);
        }
        findings.note(format!("sheet `{name}`"));
        own.sheet = Some(Arc::new(content.into_sheet(range, &own.name, findings)?));
        documents.push(own);
        if !reads_all {
            let names = worksheets(&workbook, |_| true);
            if names.len() > 1 && options.sheet.is_none() {
                let (file, names) = (&document.name, some_of(&names, 10));
                findings.warn(format!(
                    "{file} has the sheets {names}; only `{name}` was read. --sheet picks another, and --sheet '*' all"
                ));
            }
            break;
        }
    }
    Ok(documents)
}

/// The names of the sheets that hold cells, rather than a chart, and whose visibility passes a test.
fn worksheets(workbook: &Workbook, test: fn(SheetVisible) -> bool) -> Vec<String> {
    let sheets = workbook.sheets_metadata().iter();
    sheets
        .filter(|sheet| sheet.typ == SheetType::WorkSheet && test(sheet.visible))
        .map(|sheet| sheet.name.clone())
        .collect()
}

fn candidate_sheets(workbook: &Workbook, wanted: Option<&str>) -> Result<Vec<String>> {
    let wanted = match wanted {
        None => return Ok(worksheets(workbook, |visible| visible == SheetVisible::Visible)),
        Some("*") => return Ok(worksheets(workbook, |_| true)),
        Some(wanted) => wanted,
    };
    let names = workbook.sheet_names();
    let by_name = names.iter().find(|name| name.to_lowercase() == wanted.to_lowercase());
    let Some(name) = by_name.or_else(|| names.get(wanted.parse::<usize>().ok()?.checked_sub(1)?)) else {
        return Err(Error::unknown("sheet", wanted, names.iter().map(String::as_str)).with_kind(ErrorKind::NotFound));
    };
    let with_cells = worksheets(workbook, |_| true);
    if !with_cells.contains(name) {
        let error = Error::data(format!("the sheet `{name}` has no cells, but a chart or the like"));
        return Err(error.with_hint(format!("choose a --sheet from {}", some_of(&with_cells, 10))));
    }
    Ok(vec![name.clone()])
}

impl SheetContent {
    fn read(workbook: &mut Workbook, sheet: &str, file_bytes: u64) -> Result<Self> {
        let mut content = Self::default();
        // Cell by cell where that is offered, since one value in a far corner would make a whole range enormous.
        if let Sheets::Xlsx(workbook) = workbook {
            content.merged = workbook.merge_cells_by_sheet_name(sheet).map_err(unreadable)?;
            content.padded = xlsx::padded_cells(workbook, sheet).map_err(unreadable)?;
            let mut reader = workbook.worksheet_cells_reader(sheet).map_err(unreadable)?;
            while let Some(cell) = reader.next_cell_with_formula().map_err(unreadable)? {
                content.add(cell.pos, &cell.value.into(), cell.formula.as_deref());
                limits::check_expansion(file_bytes, content.text_bytes)?;
            }
            return Ok(content);
        }
        content.merged = match workbook {
            Sheets::Xls(workbook) => workbook.merge_cells_by_sheet_name(sheet).map_err(unreadable)?,
            Sheets::Xlsb(workbook) => workbook.merge_cells_by_sheet_name(sheet).map_err(unreadable)?,
            _ => Vec::new(),
        };
        let range = workbook.worksheet_range(sheet).map_err(unreadable)?;
        let (top, left) = range.start().unwrap_or_default();
        for (row, column, value) in range.used_cells() {
            content.add((top + row as u32, left + column as u32), value, None);
        }
        Ok(content)
    }

    fn add(&mut self, place: (u32, u32), value: &Data, formula: Option<&str>) {
        match (value, formula) {
            (_, None) | (Data::Empty, _) => {}
            (value, Some(formula)) if is_zero(value) => self.zeros.push((place, formula.into())),
            _ => {
                self.computed_columns.insert(place.1);
            }
        }
        let (text, kind) = match (value, formula) {
            (Data::Empty, Some(formula)) => {
                self.uncomputed.push(place);
                (format!("={formula}"), ValueKind::Untyped)
            }
            (Data::String(text), _) => (text.clone(), ValueKind::Text),
            (Data::Float(number), _) if number.fract() != 0.0 || number.abs() >= 9e15 => {
                (ryu::Buffer::new().format(*number).into(), ValueKind::Typed)
            }
            (Data::DateTime(time), _) => (spell_time(time), ValueKind::Typed),
            (Data::DateTimeIso(time), _) => (time.trim_end_matches("T00:00:00").into(), ValueKind::Typed),
            (other, _) => (other.to_string(), ValueKind::Typed),
        };
        self.text_bytes += text.len() as u64;
        if !text.is_empty() {
            self.cells.insert(
                place,
                SheetCell {
                    text,
                    stored: SheetValue::Stored(kind),
                },
            );
        }
    }

    /// XlsxWriter saves 0 for a result that it was not given. Takes the zeros for that where a column has no other
    /// result, and leaves the rest in `zeros`.
    fn replace_placeholders(&mut self) {
        for (place, formula) in std::mem::take(&mut self.zeros) {
            if self.computed_columns.contains(&place.1) {
                self.zeros.push((place, formula));
            } else {
                self.add(place, &Data::Empty, Some(&formula));
            }
        }
    }

    /// Warns of the cells that are not read as a spreadsheet would show them. `name` is what to call the sheet.
    fn warn_of_cells(&self, name: &str, findings: &mut Findings) {
        let remedy = "open it in a spreadsheet, recalculate and save it";
        let is_kept = |place: &&(u32, u32)| self.cells.contains_key(*place);
        let formulas = |places: Vec<&(u32, u32)>| {
            Some((
                cell_name(**places.iter().min()?),
                counted(places.len() as u64, "formula"),
            ))
        };
        if let Some((first, count)) = formulas(self.uncomputed.iter().filter(is_kept).collect()) {
            findings.warn(format!(
                "{name} has {count} with no saved result, such as {first}, read as the formula's text; {remedy}"
            ));
        }
        if let Some((first, count)) = formulas(self.zeros.iter().map(|(place, _)| place).filter(is_kept).collect()) {
            findings.warn(format!(
                "{name} has {count} read as 0, such as {first}, which may only stand in for a result; {remedy}"
            ));
        }
        let unpadded = |padded: &PaddedCell| {
            let cell = self.cells.get(&padded.place)?;
            let is_whole = cell.stored == SheetValue::Stored(ValueKind::Typed)
                && cell.text.bytes().all(|byte| byte.is_ascii_digit());
            (is_whole && cell.text.len() < padded.digits).then_some((padded.place, padded.digits, &cell.text))
        };
        let mut numbers = self.padded.iter().filter_map(unpadded);
        if let Some((place, digits, number)) = numbers.next() {
            findings.warn(format!(
                "{name} has {} shown with leading zeros that are not stored, such as {}: `{number:0>digits$}` was read as {number}; lpad(CAST(COLUMN AS STRING), {digits}, '0') in SQL puts them back",
                counted(1 + numbers.count() as u64, "number"),
                cell_name(place)
            ));
        }
    }

    /// Gives each row of a merged range its value, and gives the last row and the name of each such range.
    fn spread_merged(&mut self) -> Result<Vec<(u32, String)>> {
        let last_row = self.cells.keys().next_back().map_or(0, |(row, _)| *row);
        let last_column = self.cells.keys().map(|(_, column)| *column).max().unwrap_or(0);
        let own_cells = self.cells.len() as u64;
        let mut spread = Vec::new();
        for Dimensions { start, end } in &self.merged {
            let Some(value) = self.cells.get(start).cloned() else {
                continue;
            };
            for row in start.0..=end.0.min(last_row) {
                self.cells.entry((row, start.1)).or_insert_with(|| value.clone());
                for column in (start.1..=end.1.min(last_column)).skip(1) {
                    self.cells.entry((row, column)).or_insert(SheetCell {
                        text: String::new(),
                        stored: SheetValue::MergedLeft,
                    });
                }
                limits::check_expansion(
                    own_cells,
                    self.cells.len() as u64 * (limits::CELL_BYTES + value.text.len() as u64),
                )?;
            }
            spread.push((
                end.0.saturating_add(1),
                format!("{}:{}", cell_name(*start), cell_name(*end)),
            ));
        }
        Ok(spread)
    }

    fn into_sheet(mut self, range: Option<SheetRange>, name: &str, findings: &mut Findings) -> Result<Sheet> {
        let is_wanted = |place: &(u32, u32)| range.is_none_or(|range| range.contains(*place));
        let is_touched = |merged: &Dimensions| range.is_none_or(|range| range.overlaps(merged.start, merged.end));
        self.merged.retain(is_touched);
        let merged = self.spread_merged()?;
        let filled = |cells: &SparseCells| cells.values().filter(|cell| !cell.text.is_empty()).count() as u64;
        let all = filled(&self.cells);
        self.cells.retain(|place, _| is_wanted(place));
        if let Some(range) = range {
            findings.note(format!(
                "{} outside {range} passed over",
                counted(all - filled(&self.cells), "cell")
            ));
        }
        self.warn_of_cells(name, findings);
        Ok(Sheet {
            cells: into_rows(self.cells)?,
            rows_before: range.map_or(0, |range| range.rows_before()),
            merged,
        })
    }
}

fn is_zero(value: &Data) -> bool {
    match value {
        Data::Int(number) => *number == 0,
        Data::Float(number) => *number == 0.0,
        Data::DateTime(time) => time.as_f64() == 0.0,
        _ => false,
    }
}

/// A date or time in ISO 8601. A duration, or a time of day, is hours, minutes and seconds.
fn spell_time(time: &ExcelDateTime) -> String {
    let days = time.as_f64();
    if time.is_duration() || days.abs() < 1.0 {
        let millis = (days.abs() * 86_400_000.0).round() as i64;
        let seconds = millis / 1000;
        let sign = if days < 0.0 { "-" } else { "" };
        let fraction = if millis % 1000 == 0 {
            String::new()
        } else {
            format!(".{:03}", millis % 1000)
        };
        return format!(
            "{sign}{:02}:{:02}:{:02}{fraction}",
            seconds / 3600,
            seconds / 60 % 60,
            seconds % 60
        );
    }
    // calamine adds a day before March 1900 for Excel's false leap day, which the writers of negative days do not have.
    let corrected = |time: chrono::NaiveDateTime| match days < 0.0 && (time.year(), time.month()) < (1900, 3) {
        true => time.checked_sub_signed(TimeDelta::days(1)),
        false => Some(time),
    };
    match Some(time)
        .filter(|_| days.abs() < 1e8)
        .and_then(ExcelDateTime::as_datetime)
        .and_then(corrected)
    {
        Some(time) if time.time() == NaiveTime::MIN => time.date().to_string(),
        Some(time) => time.to_string(),
        None => days.to_string(),
    }
}

/// Rows of equal width, without the columns and rows that are empty.
fn into_rows(sparse: SparseCells) -> Result<Cells> {
    let sparse: Vec<((u32, u32), SheetCell)> = sparse.into_iter().collect();
    let mut columns: Vec<u32> = sparse
        .iter()
        .filter(|(_, cell)| !cell.text.is_empty())
        .map(|((_, column), _)| *column)
        .collect();
    columns.sort_unstable();
    columns.dedup();
    limits::check_columns(columns.len())?;
    let mut cells = Cells::default();
    for row in sparse.chunk_by(|(a, _), (b, _)| a.0 == b.0) {
        let first_cell = cells.spans.len() as u32;
        let start = cells.data.len() as u32;
        for column in &columns {
            let cell = row
                .binary_search_by_key(column, |((_, column), _)| *column)
                .ok()
                .map(|found| &row[found].1);
            let cell_start = cells.data.len() as u32;
            cells.data.extend(cell.map_or("", |cell| &cell.text).bytes());
            cells.spans.push((cell_start, cells.data.len() as u32));
            cells
                .stored
                .push(cell.map_or(SheetValue::Stored(ValueKind::Untyped), |cell| cell.stored));
        }
        limits::check_expansion(sparse.len() as u64, 4 * cells.spans.len() as u64)?;
        if cells.data.len() > i32::MAX as usize {
            return Err(Error::data("a sheet holds more than 2 GiB of text"));
        }
        let ((row, _), _) = row[0];
        let end = cells.data.len() as u32;
        cells.records.push(Record {
            first_cell,
            width: columns.len() as u32,
            start,
            end,
            line: row.saturating_add(1),
            unclosed: false,
        });
    }
    cells.length = cells.data.len();
    Ok(cells)
}
