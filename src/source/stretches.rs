//! Cuts large text files between records, for a cluster, without reading them on the client.
//!
//! Each executor takes the first line of its stretch for the start of a record, and reads on to the first record of the
//! next stretch. Where that is not the line which the next one took, a quoted cell has a line break in it, and that
//! stretch is measured again. So every cut, and every line number, is the one that reading from the start would give.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::cells::CellReader;
use super::chunks::TextPosition;
use super::files::{Blob, Window};
use crate::error::{At, ErrorKind, Result};
use crate::exec::Session;
use crate::exec::remote::{FileTask, run_file_tasks};

/// The rows of a file, and about where to cut them.
pub(super) struct TextToCut {
    pub name: String,
    pub blob: Blob,
    /// A reader of that file alone, unless every line is a record.
    pub cells: Option<Arc<CellReader>>,
    pub rows: Window,
    /// Rising offsets in the file.
    pub cuts: Vec<u64>,
}

/// Finds the records that start from one offset on, and before another.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct MeasureStretch {
    name: String,
    blob: Blob,
    cells: Option<Arc<CellReader>>,
    from: u64,
    /// Whether a record is taken to start at `from`, and not at the first line from there on.
    is_at_record: bool,
    until: u64,
    /// Where the rows of the file end.
    end: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct StretchBounds {
    start: u64,
    end: u64,
    lines: u64,
}

impl FileTask for MeasureStretch {
    type Output = StretchBounds;

    fn run(&self) -> Result<StretchBounds> {
        self.measure().at(&self.name)
    }
}

impl MeasureStretch {
    fn measure(&self) -> Result<StretchBounds> {
        let start = if self.is_at_record {
            self.from
        } else {
            self.from - 1 + self.first_line_after(self.from - 1, 1)?.offset
        };
        let rest = Window {
            start,
            length: self.end - start,
            lines_before: 0,
        };
        let found = match (&self.cells, self.until.saturating_sub(start)) {
            (_, 0) => Ok(TextPosition::default()),
            (Some(cells), length) => cells.first_record_after(rest, length),
            (None, length) => self.first_line_after(start, length),
        };
        let next = match found {
            // Either no record starts here, or reading the rest of the file in one piece will give this error again.
            Err(error) if error.kind() == ErrorKind::Data => TextPosition {
                offset: rest.length,
                lines: 0,
            },
            found => found?,
        };
        Ok(StretchBounds {
            start,
            end: start + next.offset,
            lines: next.lines,
        })
    }

    /// Counted from `start`, the first line that starts `length` or more bytes on, or else the end of the rows.
    fn first_line_after(&self, start: u64, length: u64) -> Result<TextPosition> {
        let mut bytes = self.blob.prefix(self.end).open()?;
        bytes.seek(SeekFrom::Start(start))?;
        let mut bytes = BufReader::with_capacity(256 << 10, bytes);
        let mut position = TextPosition::default();
        loop {
            let block = bytes.fill_buf()?;
            let found = memchr::memchr2(b'\n', b'\r', block);
            let used = found.map_or(block.len(), |at| at + 1);
            let is_return = found.is_some_and(|at| block[at] == b'\r');
            bytes.consume(used);
            position.offset += used as u64;
            let ends_line = found.is_some() && !(is_return && bytes.fill_buf()?.starts_with(b"\n"));
            position.lines += u64::from(ends_line);
            if used == 0 || (ends_line && position.offset >= length) {
                return Ok(position);
            }
        }
    }
}

/// What is known of the stretch before one cut.
#[derive(Default)]
struct StretchMeasures {
    by_start: HashMap<u64, StretchBounds>,
    /// Where it ended when it was first measured. From a wrong start, that is still nearly always right.
    likely_end: Option<u64>,
}

impl TextToCut {
    fn end(&self) -> u64 {
        self.rows.start + self.rows.length
    }

    /// The task for the stretch before a cut, from the start of a record if one is known.
    fn task(&self, cut: usize, record: Option<u64>) -> MeasureStretch {
        MeasureStretch {
            name: self.name.clone(),
            blob: self.blob.clone(),
            cells: self.cells.clone(),
            from: record.unwrap_or_else(|| self.cuts[cut - 1]),
            is_at_record: record.is_some(),
            until: self.cuts[cut],
            end: self.end(),
        }
    }

    /// Its windows, or else the stretches that must still be measured, by their positions.
    fn follow(&self, stretches: &[StretchMeasures]) -> Result<Vec<Window>, Vec<(usize, MeasureStretch)>> {
        let mut windows = Vec::new();
        let mut tasks = Vec::new();
        let mut record = Some(self.rows.start);
        let mut lines_before = self.rows.lines_before;
        for (cut, stretch) in stretches.iter().enumerate() {
            let Some(measured) = record.and_then(|start| stretch.by_start.get(&start)) else {
                tasks.push((cut, self.task(cut, record)));
                record = stretch.likely_end;
                continue;
            };
            windows.push(Window {
                start: measured.start,
                length: measured.end - measured.start,
                lines_before,
            });
            lines_before += measured.lines;
            record = Some(measured.end);
        }
        let Some(start) = record.filter(|_| tasks.is_empty()) else {
            return Err(tasks);
        };
        windows.push(Window {
            start,
            length: self.end() - start,
            lines_before,
        });
        windows.retain(|window| window.length > 0);
        Ok(windows)
    }
}

/// For each text, its rows as consecutive windows. Nothing if the executors cannot read the files.
pub(super) async fn cut_remotely(session: &Session, texts: &[TextToCut]) -> Result<Option<Vec<Vec<Window>>>> {
    let unmeasured = |text: &TextToCut| text.cuts.iter().map(|_| StretchMeasures::default()).collect();
    let mut stretches: Vec<Vec<StretchMeasures>> = texts.iter().map(unmeasured).collect();
    loop {
        let mut windows = Vec::new();
        let mut places = Vec::new();
        let mut tasks = Vec::new();
        for (index, text) in texts.iter().enumerate() {
            match text.follow(&stretches[index]) {
                Ok(found) => windows.push(found),
                Err(wanted) => {
                    places.extend(wanted.iter().map(|(cut, _)| (index, *cut)));
                    tasks.extend(wanted.into_iter().map(|(_, task)| task));
                }
            }
        }
        if tasks.is_empty() {
            return Ok(Some(windows));
        }
        tracing::debug!("measuring {} stretches of text", tasks.len());
        let Some(results) = run_file_tasks(session, tasks).await? else {
            return Ok(None);
        };
        for ((index, cut), measured) in places.into_iter().zip(results) {
            let stretch = &mut stretches[index][cut];
            stretch.likely_end.get_or_insert(measured.end);
            stretch.by_start.insert(measured.start, measured);
        }
    }
}
