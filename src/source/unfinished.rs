//! What is left to a later load of the files that are still being written.

use std::collections::HashSet;
use std::io::Read;

use super::context::ReadContext;
use super::files::{Blob, FileStatus, SourceFile, Writers};
use super::growth::LineFile;
use crate::error::{At, Error, Result};

/// Under `--follow`, leaves out the files that are being written, but for the whole records of logs. Gives whether any
/// is being written. It may block.
pub(super) fn wait_for_writers(files: &mut Vec<SourceFile>, context: &ReadContext) -> Result<bool> {
    let writers = Writers::new(context.options.interval()?);
    let mut any_is_busy = false;
    let mut waiting = Vec::new();
    let mut ready = Vec::new();
    for mut file in std::mem::take(files) {
        if !writers.is_busy(&file) {
            ready.push(file);
            continue;
        }
        any_is_busy = true;
        let is_new = file.status == FileStatus::New || (file.status == FileStatus::Resent && context.keeps_resent());
        let is_log = file.is_known_to_grow() || (is_new && writers.is_log(&file));
        match LineFile::of(&file, context)?.filter(|_| is_log) {
            Some(lines) if lines.has_a_record_on_each_line().at(&file.name)? => {
                if let Some((_, start)) = lines.open_record(context).at(&file.name)? {
                    file.cut_to(start);
                }
                if file.has_bytes() { &mut ready } else { &mut waiting }.push(file);
            }
            _ => waiting.push(file),
        }
    }
    // Loading a path forgets what was loaded from it before, which the file that has left the path still needs.
    while let Some(file) = waiting.pop() {
        let left = file.previous.as_ref().filter(|_| file.has_moved);
        let paths = [left.map(|left| &left.location), file.rotated_from.as_ref()];
        waiting.extend(ready.extract_if(.., |other| {
            let is_its_copy = other.copy_of.is_some() && other.copy_of == file.location;
            is_its_copy || (other.location.is_some() && paths.contains(&other.location.as_ref()))
        }));
    }
    *files = ready;
    Ok(any_is_busy)
}

/// A quick look, which spares most files a closer one.
fn may_be_one_line(file: &SourceFile) -> Result<bool> {
    const LONGEST_HEADER: u64 = 64 << 10;
    let is_short = |blob: &&Blob| file.local_path().is_some() && (1..LONGEST_HEADER).contains(&blob.size);
    let Some(blob) = file.blob.as_ref().filter(is_short) else {
        return Ok(false);
    };
    let mut head = Vec::new();
    blob.open()?.take(1024).read_to_end(&mut head)?;
    Ok(!head.contains(&b'\n'))
}

/// Tells the files that are likely to get more bytes.
pub(super) struct GrowingFiles<'a> {
    writers: Writers,
    all_grow: bool,
    context: &'a ReadContext,
}

impl<'a> GrowingFiles<'a> {
    pub fn new(context: &'a ReadContext, all_grow: bool) -> Self {
        Self {
            writers: Writers::default(),
            all_grow: all_grow || context.options.follow,
            context,
        }
    }

    fn has(&self, file: &SourceFile) -> bool {
        self.all_grow || file.is_known_to_grow() || self.writers.is_open(file)
    }

    /// Leaves out those that have only a header without a line ending, whose names may be cut short. It may block.
    pub fn hold_back_headers(&self, files: &mut Vec<SourceFile>) -> Result<Vec<String>> {
        let mut held = HashSet::new();
        let mut warnings = Vec::new();
        for file in files.iter().filter(|file| file.status != FileStatus::Unchanged) {
            if may_be_one_line(file).at(&file.name)?
                && let Some(lines) = LineFile::of(file, self.context)?
                && lines.is_open_header(self.context).at(&file.name)?
                && self.has(file)
            {
                warnings.push(format!("{}: its header waits for a line ending", file.name));
                held.insert(file.location.clone());
            }
        }
        files.retain(|file| !held.contains(&file.location));
        Ok(warnings)
    }

    /// Leaves out the records without an end that may have caused `error`, and gives a warning for each. It may block.
    pub fn hold_back_records(&self, files: &mut Vec<SourceFile>, error: &Error) -> Result<Vec<String>> {
        let mut suspects = Vec::new();
        for (index, file) in files.iter().enumerate() {
            if file.status != FileStatus::Unchanged
                && self.has(file)
                && let Some(lines) = LineFile::of(file, self.context)?
                && let Some(record) = lines.open_record(self.context).at(&file.name)?
            {
                suspects.push((index, record));
            }
        }
        let message = error.to_string();
        let is_named = |index: usize| {
            [",", ":"]
                .iter()
                .any(|mark| message.contains(&format!("{}{mark}", files[index].name)))
        };
        if suspects.iter().any(|(index, _)| is_named(*index)) {
            suspects.retain(|(index, _)| is_named(*index));
        }
        let mut warnings = Vec::new();
        for (index, (line, start)) in suspects.into_iter().rev() {
            let name = &files[index].name;
            warnings.push(format!(
                "line {line} of {name} waits for its end, since it cannot be loaded as it is: {message}"
            ));
            files[index].cut_to(start);
            if !files[index].has_bytes() {
                files.remove(index);
            }
        }
        Ok(warnings)
    }
}
