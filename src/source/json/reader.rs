//! Reads the rows of JSON files whose columns have been planned.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

use super::build::ColumnPlan;
use super::file::{JsonChunk, JsonFile};
use super::records::Framing;
use crate::error::{At, Error, Result};
use crate::source::chunks::{Parsed, good_rows};
use crate::source::file_chunks::map_chunks;
use crate::source::files::{Document, Folders, Window};

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::source) struct JsonReader {
    pub(super) files: Arc<Vec<JsonFile>>,
    pub(super) plan: Arc<ColumnPlan>,
    pub(super) folders: Folders,
    pub schema: SchemaRef,
    /// Whether the columns and the encodings come from a sample.
    pub guessed: bool,
    pub(super) chunk_bytes: usize,
}

impl JsonReader {
    pub fn documents(&self) -> Vec<&Document> {
        self.files.iter().map(|file| &file.document).collect()
    }

    pub fn read(self: Arc<Self>, threads: usize) -> BoxStream<'static, Result<Parsed>> {
        let files = self.files.clone();
        let chunk_bytes = self.chunk_bytes;
        map_chunks(
            files,
            chunk_bytes,
            threads,
            move |chunk| self.parse(chunk),
            Parsed::join,
        )
    }

    /// The rows of a file, if they can be cut.
    pub fn window(&self, index: usize) -> Result<Option<Window>> {
        let file = &self.files[index];
        let window = file.document.as_window(file.encoding, file.loaded, None)?;
        Ok(window.filter(|_| file.framing == Framing::Lines))
    }

    /// A reader of some of the files, by their positions, or of stretches of them.
    pub fn share(&self, pieces: &[(usize, Option<Window>)]) -> Result<Self> {
        let mut files = Vec::new();
        for (index, window) in pieces {
            let mut file = self.files[*index].clone();
            file.document.window = *window;
            files.push(file);
        }
        let folders = self.folders.of(pieces.iter().map(|(index, _)| *index))?;
        Ok(Self {
            files: Arc::new(files),
            folders,
            ..self.clone()
        })
    }

    fn parse(&self, chunk: JsonChunk) -> Result<Parsed> {
        let name = &self.files[chunk.file].document.name;
        if self.guessed && chunk.lacking.is_some() {
            return Err(Error::data("some objects have nothing at the --json-path").at(name));
        }
        let mut built = chunk.records.build_rows(&self.plan, self.guessed).at(name)?;
        for (_, bad) in built.bad.iter_mut().filter(|_| self.guessed) {
            bad.doubts_guess |= std::str::from_utf8(&bad.raw).is_err();
        }
        let rows = chunk.records.records.len();
        let columns = [built.columns, self.folders.arrays(chunk.file, rows)?].concat();
        Ok(Parsed {
            document: chunk.file,
            lines_before: chunk.lines_before,
            lines: chunk.records.lines,
            batch: good_rows(&self.schema, columns, rows, built.bad.iter().map(|(row, _)| *row))?,
            bad: built.bad.into_iter().map(|(_, bad)| bad).collect(),
            blank: 0,
            warnings: built.warnings,
        })
    }
}
