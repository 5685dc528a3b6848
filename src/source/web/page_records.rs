//! The records of all the pages of a web API, collected in temporary files.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};

use tempfile::NamedTempFile;
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::next_page::values_at;
use crate::error::{At, Error, Result};
use crate::exec::Session;
use crate::source::files::Blob;
use crate::source::{InputFormat, ReadOptions, json};

/// What the records are, which is the same on every page.
#[derive(Debug, Clone, PartialEq, Eq)]
enum PageFormat {
    Json,
    /// Delimited text, under this header line. It is empty with `--no-header`.
    Text(Vec<u8>),
}

/// Takes the pages one by one. Its calls block.
pub(super) struct RecordCollector {
    format: Option<PageFormat>,
    /// The records, end to end.
    texts: BufWriter<NamedTempFile>,
    /// For each record, its hash and its length.
    index: BufWriter<NamedTempFile>,
    count: u64,
}

impl RecordCollector {
    pub fn new() -> Result<Self> {
        let file = || NamedTempFile::new().map(BufWriter::new).at("a temporary file");
        Ok(Self {
            format: None,
            texts: file()?,
            index: file()?,
            count: 0,
        })
    }

    /// Gives a hash of the page's records, unless it has none.
    pub fn add_page(
        &mut self,
        body: &[u8],
        kind: InputFormat,
        is_last: bool,
        options: &ReadOptions,
    ) -> Result<Option<u128>> {
        if body.trim_ascii().is_empty() {
            return Ok(None);
        }
        let before = self.count;
        let mut page_hash = Xxh3::new();
        let mut add = |record: &[u8]| {
            let hash = xxh3_64(record).to_le_bytes();
            page_hash.update(&hash);
            self.count += 1;
            self.texts.write_all(record)?;
            self.index.write_all(&hash)?;
            self.index.write_all(&(record.len() as u64).to_le_bytes())
        };
        let format = match kind {
            InputFormat::Json | InputFormat::Jsonl => cut_json(body, is_last, options, &mut add)?,
            InputFormat::Csv if !body.contains(&0) => cut_text(body, options, &mut add)?,
            _ => {
                return Err(Error::unsupported(
                    "a page must be JSON or delimited text, and not in UTF-16",
                ));
            }
        };
        if *self.format.get_or_insert_with(|| format.clone()) != format {
            let error = Error::data("it has another format or another header than the pages before it");
            return Err(error.with_hint("if the pages have no header, say --no-header"));
        }
        Ok((self.count > before).then(|| page_hash.digest128()))
    }

    pub fn finish(self) -> Result<PageRecords> {
        let flushed =
            |file: BufWriter<NamedTempFile>| file.into_inner().map_err(io::Error::from).at("a temporary file");
        Ok(PageRecords {
            format: self.format,
            texts: flushed(self.texts)?,
            index: flushed(self.index)?,
            count: self.count,
        })
    }
}

type AddRecord<'a> = &'a mut dyn FnMut(&[u8]) -> io::Result<()>;

fn cut_json(body: &[u8], is_last: bool, options: &ReadOptions, add: AddRecord) -> Result<PageFormat> {
    let path = json::records_path(options);
    let Err(error) = json::each_record(body, path.as_deref(), add) else {
        return Ok(PageFormat::Json);
    };
    // Some APIs leave out a list that is empty. A page with neither records nor a next page may be an error's text.
    let lacks_list = path.is_some_and(|path| values_at(body, &path).is_ok_and(|found| found.is_empty()));
    if lacks_list && (!is_last || body.trim_ascii() == b"{}") {
        return Ok(PageFormat::Json);
    }
    Err(error)
}

fn cut_text(body: &[u8], options: &ReadOptions, add: AddRecord) -> Result<PageFormat> {
    if options.json_path.is_some() {
        return Err(Error::data("it is not JSON, so it has nothing at the --json-path"));
    }
    let quote = options.quote_character()?;
    let mut is_quoted = false;
    let mut previous = b'\n';
    let rows = body.split(|byte| {
        // A quote after a letter or a digit, as in 5" disk, opens nothing.
        is_quoted ^= Some(*byte) == quote && (is_quoted || !previous.is_ascii_alphanumeric());
        previous = *byte;
        *byte == b'\n' && !is_quoted
    });
    let mut rows = rows
        .map(|row| row.strip_suffix(b"\r").unwrap_or(row))
        .filter(|row| !row.is_empty());
    let header = if options.lacks_header() { None } else { rows.next() };
    rows.try_for_each(add).at("a temporary file")?;
    if is_quoted {
        return Err(Error::data("a quote is never closed").with_hint("--quote none reads quotes as text"));
    }
    Ok(PageFormat::Text(header.unwrap_or_default().to_vec()))
}

/// All that the pages held. Its calls block.
pub(super) struct PageRecords {
    /// Absent if no page had any text.
    format: Option<PageFormat>,
    texts: NamedTempFile,
    index: NamedTempFile,
    pub count: u64,
}

impl PageRecords {
    pub fn input_format(&self) -> InputFormat {
        match self.format {
            Some(PageFormat::Text(_)) => InputFormat::Csv,
            _ => InputFormat::Json,
        }
    }

    /// The hash of each record, in order.
    pub fn hashes(&self) -> Result<impl Iterator<Item = io::Result<u64>>> {
        let mut index = BufReader::new(self.index.reopen()?);
        Ok((0..self.count).map(move |_| read_entry(&mut index).map(|(hash, _)| hash)))
    }

    /// One file of the records that `is_wanted` takes, given each one's hash in order.
    pub fn to_file(&self, session: &Session, mut is_wanted: impl FnMut(u64) -> bool) -> Result<Blob> {
        let (start, separator, end): (Vec<u8>, &[u8], &[u8]) = match &self.format {
            Some(PageFormat::Text(header)) if header.is_empty() => (Vec::new(), b"\n", b"\n"),
            Some(PageFormat::Text(header)) => ([header.as_slice(), b"\n"].concat(), b"\n", b"\n"),
            _ => (b"[".to_vec(), b",\n", b"]"),
        };
        let mut index = BufReader::new(self.index.reopen()?);
        let mut texts = BufReader::new(self.texts.reopen()?);
        Blob::spool(session, |file| {
            let mut file = BufWriter::new(file);
            file.write_all(&start)?;
            let mut record = Vec::new();
            let mut is_first = true;
            for _ in 0..self.count {
                let (hash, length) = read_entry(&mut index)?;
                record.clear();
                texts.by_ref().take(length).read_to_end(&mut record)?;
                if is_wanted(hash) {
                    if !std::mem::take(&mut is_first) {
                        file.write_all(separator)?;
                    }
                    file.write_all(&record)?;
                }
            }
            file.write_all(end)?;
            Ok(file.flush()?)
        })
    }
}

/// A record's hash and length.
fn read_entry(index: &mut BufReader<File>) -> io::Result<(u64, u64)> {
    let mut entry = [[0; 8]; 2];
    index.read_exact(entry.as_flattened_mut())?;
    Ok((u64::from_le_bytes(entry[0]), u64::from_le_bytes(entry[1])))
}
